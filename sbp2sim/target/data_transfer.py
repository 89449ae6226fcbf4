"""The data mover: a command's buffer as the logical unit sees it, one stream of bytes."""

from collections import deque

from busmodel.codes import ADDRESS_LIMIT, BROADCAST, MAX_PAYLOAD
from busmodel.transactions import Failure, TransactionError
from busmodel.transfer import Segment, Transfer
from sbp2sim.protocol.orb import Direction
from sbp2sim.protocol.pagetable import PageTableElement, page_table_fault, unpack_page_table
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import FailedObject, SbpStatus
from sbp2sim.scsi import CheckCondition, Nexus, Sense, SenseKey
from sbp2sim.target.connection import Connection
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.task_set import FetchedOrb

#: For a CDB that asks for a transfer that its ORB does not allow.
BUFFER_MISMATCH = Sense(SenseKey.ILLEGAL_REQUEST, 0x24)
# Looking up an enum's member is slow, and these are needed for every command.
_IN, _OUT = Direction.IN, Direction.OUT


class DataMover:
    """The `Task` that a logical unit is given. The page table is read when first needed."""

    def __init__(self, connection: Connection, nexus: Nexus, task: FetchedOrb) -> None:
        orb = task.orb
        if orb.data_size and orb.spd > connection.node.link_speed:
            raise RequestFailed(SbpStatus.SPEED_NOT_SUPPORTED)
        self.nexus, self.cdb = nexus, task.cdb
        self._connection, self.lun, self.orb = connection, connection.lun, orb
        self._segments: deque[Segment] | None = None
        self._table_start = task.page_table
        self._size = self._left = 0
        self._transfer: Transfer

    async def data_in_size(self) -> int:
        return (self._size or await self._open()) if self.orb.direction == _IN else 0

    async def data_out_size(self) -> int:
        return (self._size or await self._open()) if self.orb.direction == _OUT else 0

    async def send(self, data: bytes) -> None:
        if type(data) is not bytes:
            data = bytes(data)  # the length of an array is not in bytes
        if not (data and self.orb.data_size):
            return
        if not await self.data_in_size():
            raise CheckCondition(BUFFER_MISMATCH)
        data = data[: self._left]
        try:
            await self._transfer.write(self._take(len(data)), data)
        except TransactionError as error:
            raise RequestFailed.transport(FailedObject.DATA_BUFFER, error.failure) from None

    async def receive(self, length: int) -> bytes:
        if not length:
            return b""
        if not await self.data_out_size() or length > self._left:
            raise CheckCondition(BUFFER_MISMATCH)
        try:
            return await self._transfer.read(self._take(length))
        except TransactionError as error:
            raise RequestFailed.transport(FailedObject.DATA_BUFFER, error.failure) from None

    async def _open(self) -> int:
        """Find the buffer's segments, once, and return its size."""
        orb, connection = self.orb, self._connection
        if self._segments is not None or not orb.data_size:
            return self._size
        if orb.data_node_id == BROADCAST:
            what = FailedObject.PAGE_TABLE if orb.page_table_present else FailedObject.DATA_BUFFER
            raise RequestFailed.transport(what, Failure.MISSING_ACK)
        size = orb.data_size * (PageTableElement.SIZE if orb.page_table_present else 1)
        segments = [(orb.data_offset & POINTER_MASK, size)]
        if segments[0][0] + size > ADDRESS_LIMIT:
            raise RequestFailed.illegal()
        payload = min(orb.payload_bytes, MAX_PAYLOAD[orb.spd])
        limits = connection.node, orb.data_node_id, orb.spd, payload, orb.page_bytes
        self._transfer = Transfer(*limits, connection.tag(Role.DATA), bursts=True)
        if orb.page_table_present:
            table = Transfer(*limits, connection.tag(Role.PAGE_TABLE))
            start = self._table_start[:size]
            rest = [(segments[0][0] + len(start), size - len(start))] if len(start) < size else []
            try:
                segments = unpack_page_table(start + await table.read(rest))
            except TransactionError as error:
                raise RequestFailed.transport(FailedObject.PAGE_TABLE, error.failure) from None
            if page_table_fault(segments, orb.page_bytes):
                raise RequestFailed.illegal()
            size = sum([length for _, length in segments])
        self._segments = deque(segments)
        self._size = self._left = size
        return size

    def _take(self, length: int) -> list[Segment]:
        """The next `length` bytes of the buffer."""
        segments = self._segments
        assert segments is not None
        self._left -= length
        if not self._left:
            taken = list(segments)
            segments.clear()
            return taken
        taken = []
        while length:
            base, size = segments.popleft()
            if size > length:
                segments.appendleft((base + length, size - length))
                size = length
            taken.append((base, size))
            length -= size
        return taken
