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
        return await self._open() if self.orb.direction == Direction.IN else 0

    async def data_out_size(self) -> int:
        return await self._open() if self.orb.direction == Direction.OUT else 0

    async def send(self, data: bytes) -> None:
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
        orb = self.orb
        if self._segments is not None or not orb.data_size:
            return self._size
        if orb.data_node_id == BROADCAST:
            what = FailedObject.PAGE_TABLE if orb.page_table_present else FailedObject.DATA_BUFFER
            raise RequestFailed.transport(what, Failure.MISSING_ACK)
        address = orb.data_offset & POINTER_MASK
        size = orb.data_size * (PageTableElement.SIZE if orb.page_table_present else 1)
        if address + size > ADDRESS_LIMIT:
            raise RequestFailed.illegal()
        if orb.page_table_present:
            segments = await self._read_page_table(address, size)
        else:
            segments = [(address, size)]
        self._transfer = self._new_transfer(Role.DATA)
        self._segments = deque(segments)
        self._size = self._left = sum(length for _, length in segments)
        return self._size

    async def _read_page_table(self, address: int, size: int) -> list[Segment]:
        """Read as much of the page table as did not come with a FAST_START write."""
        table = self._table_start[:size]
        rest = [(address + len(table), size - len(table))] if len(table) < size else []
        try:
            table += await self._new_transfer(Role.PAGE_TABLE).read(rest)
        except TransactionError as error:
            raise RequestFailed.transport(FailedObject.PAGE_TABLE, error.failure) from None
        segments = unpack_page_table(table)
        if page_table_fault(segments, self.orb.page_bytes):
            raise RequestFailed.illegal()
        return segments

    def _new_transfer(self, role: Role) -> Transfer:
        """A transfer in packets that keep to the ORB's speed, max_payload and page size."""
        orb, connection = self.orb, self._connection
        payload = min(orb.payload_bytes, MAX_PAYLOAD[orb.spd])
        limits = orb.data_node_id, orb.spd, payload, orb.page_bytes
        return Transfer(connection.node, *limits, connection.tag(role), bursts=role is Role.DATA)

    def _take(self, length: int) -> list[Segment]:
        """The next `length` bytes of the buffer."""
        segments = self._segments
        assert segments is not None
        self._left -= length
        taken = []
        while length:
            base, size = segments.popleft()
            if size > length:
                segments.appendleft((base + length, size - length))
                size = length
            taken.append((base, size))
            length -= size
        return taken
