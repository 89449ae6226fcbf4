"""The Status_FIFO writer of one login, including unsolicited status."""

import dataclasses
from typing import TYPE_CHECKING

from busmodel.transactions import Transaction
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import Src, Status
from sbp2sim.scsi import ScsiStatus, Sense, SenseKey

if TYPE_CHECKING:
    from sbp2sim.target.login import LoginDescriptor

WRITE_ERROR = 0x0C


class StatusWriter:
    """Each write to UNSOLICITED_STATUS_ENABLE allows one unsolicited status block."""

    def __init__(self, login: "LoginDescriptor", address: int) -> None:
        self._login = login
        self._address = address
        self.unsolicited_enabled = False

    def write(self, status: Status) -> Transaction:
        login = self._login
        written = login.node.write(login.node_id, self._address, status.pack(), login.speed)
        if sense := _told_only_once(status):
            written.then(lambda: None if written.delivered else login.nexus.restore(sense))
        return written.about(Role.UNSOLICITED if status.src == Src.UNSOLICITED else Role.STATUS)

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
        self.write(
            Status(src=Src.UNSOLICITED, dead=dead, status=ScsiStatus.CHECK_CONDITION, sense=sense)
        )


def _told_only_once(status: Status) -> Sense | None:
    """The condition to keep if this block is not stored, since no repeat would show it."""
    sense = status.sense
    if sense is None or sense.deferred or status.src == Src.UNSOLICITED:
        return sense
    if (sense.key, sense.asc) == (SenseKey.MEDIUM_ERROR, WRITE_ERROR):  # cached data may be gone
        return dataclasses.replace(sense, deferred=True)
    return sense if sense.key in (SenseKey.UNIT_ATTENTION, SenseKey.RECOVERED_ERROR) else None
