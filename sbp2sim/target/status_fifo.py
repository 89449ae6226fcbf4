"""The Status_FIFO writer of one login, including unsolicited status."""

import dataclasses
from collections.abc import Callable

from busmodel.transactions import Transaction
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import MIN_STATUS_SIZE, Src, Status, resized
from sbp2sim.scsi import Nexus, ScsiStatus, Sense, SenseKey
from sbp2sim.target.connection import Connection

WRITE_ERROR = 0x0C


class StatusWriter:
    """The writer of one login's status blocks.

    Each write to UNSOLICITED_STATUS_ENABLE allows one unsolicited block, which reports the oldest
    condition that is pending in `nexus`. `size` is that of each block with a SCSI status.
    """

    def __init__(
        self,
        connection: Connection,
        address: int,
        nexus: Nexus,
        agent: Callable[[], AgentState],
        size: int | None,
    ) -> None:
        self._connection, self._address = connection, address
        self._nexus, self._agent_state = nexus, agent
        self._size = size
        self.unsolicited_enabled = False

    def write(self, status: Status) -> Transaction:
        role = Role.UNSOLICITED if status.src == Src.UNSOLICITED else Role.STATUS
        block = status.pack()
        if self._size and len(block) > MIN_STATUS_SIZE:
            block = resized(block.ljust(self._size, b"\0"), self._size)
        written = self._connection.write(self._address, block, role)
        if sense := _sense_to_requeue(status):
            written.then(lambda: None if written.delivered else self._nexus.restore(sense))
        return written

    def enable_unsolicited(self) -> None:
        self.unsolicited_enabled = True
        self.offer_unsolicited()

    def offer_unsolicited(self) -> None:
        # Later, so that the response to the enabling write goes out first.
        if self.unsolicited_enabled:
            self._connection.node.timeline.call_soon(self._send_unsolicited)

    def _send_unsolicited(self) -> None:
        if self.unsolicited_enabled and self._nexus.pending:
            self.unsolicited_enabled = False
            sense, check = self._nexus.take(), ScsiStatus.CHECK_CONDITION
            dead = self._agent_state() is AgentState.DEAD
            self.write(Status(0, Src.UNSOLICITED, dead=dead, status=check, sense=sense))


def _sense_to_requeue(status: Status) -> Sense | None:
    """The condition to report again if this block is lost, since a retry would not show it."""
    sense = status.sense
    if sense is None or sense.deferred or status.src == Src.UNSOLICITED:
        return sense
    if (sense.key, sense.asc) == (SenseKey.MEDIUM_ERROR, WRITE_ERROR):  # cached data may be gone
        return dataclasses.replace(sense, deferred=True)
    return sense if sense.key in (SenseKey.UNIT_ATTENTION, SenseKey.RECOVERED_ERROR) else None
