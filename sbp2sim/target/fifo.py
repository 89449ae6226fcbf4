"""The Status_FIFO writer of one login, including unsolicited status."""

from typing import TYPE_CHECKING

from busmodel.transactions import Transaction
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import Src, Status
from sbp2sim.scsi import ScsiStatus

if TYPE_CHECKING:
    from sbp2sim.target.login import Login


class StatusWriter:
    """Each write to UNSOLICITED_STATUS_ENABLE allows one unsolicited status block."""

    def __init__(self, login: "Login", address: int) -> None:
        self._login = login
        self._address = address
        self.unsolicited_enabled = False

    def write(self, status: Status) -> Transaction:
        login = self._login
        written = login.node.write(login.node_id, self._address, status.pack(), login.speed)
        return written.about("unsolicited" if status.src == Src.UNSOLICITED else "status")

    def enable_unsolicited(self) -> None:
        self.unsolicited_enabled = True
        self.offer_unsolicited()

    def offer_unsolicited(self) -> None:
        # Later, so that the response to the enabling write goes out first.
        if self.unsolicited_enabled:
            self._login.node.timeline.call_soon(self._send_unsolicited)

    def _send_unsolicited(self) -> None:
        login = self._login
        if not (self.unsolicited_enabled and login.nexus.pending):
            return
        self.unsolicited_enabled = False
        sense = login.nexus.take()
        assert sense is not None
        dead = login.agent.state is AgentState.DEAD
        transaction = self.write(
            Status(src=Src.UNSOLICITED, dead=dead, status=ScsiStatus.CHECK_CONDITION, sense=sense)
        )

        def keep_unless_stored() -> None:
            if transaction.error:
                login.nexus.restore(sense)

        transaction.then(keep_unless_stored)
