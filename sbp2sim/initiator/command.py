"""A command as the user states it, its place in memory, and its result."""

from dataclasses import dataclass, field
from itertools import starmap
from typing import Any

from busmodel.codes import MAX_PAYLOAD
from busmodel.memory import PAGE
from busmodel.node import Node
from busmodel.timeline import Future
from busmodel.transfer import Segment
from sbp2sim.errors import InputError
from sbp2sim.initiator.errors import StatusError
from sbp2sim.initiator.heap import Heap
from sbp2sim.protocol.fast_start import FastStart, FastStartHeader
from sbp2sim.protocol.orb import CommandOrb, Direction, RequestFormat
from sbp2sim.protocol.pagetable import PageTableElement, pack_page_table
from sbp2sim.protocol.registers import OFFSET_MASK
from sbp2sim.protocol.status import Status
from sbp2sim.scsi import Sense
from sbp2sim.units import describe_cdb
from sbp2sim.values import quoted

PAGE_TABLES = ("auto", "none", "unrestricted", "normalized")
MAX_DATA_SIZE = 0xFFFF
MAX_CDB = 255


def as_bytes(data: Any, what: str) -> bytes:
    """A copy of any buffer's bytes. The `len` of an array counts items, which can be wider."""
    if type(data) is bytes:
        return data
    try:
        return bytes(data if isinstance(data, list | tuple) else memoryview(data))
    except (TypeError, ValueError):
        raise InputError(f"{what} is bytes or another buffer, not {quoted(data)}") from None


@dataclass(frozen=True, slots=True)
class Command:
    """A CDB with its buffer, and how the ORB is to describe them.

    `data_in` is the size of a buffer for the target to fill, and `data_out` is data for it to read.
    With `notify` off the target sends status only for a failure. `dummy` makes a dummy ORB.
    `page_table` is "none", "unrestricted", "normalized" or "auto", which takes an unrestricted
    table for a buffer of more than `page_size` bytes. `speed` and `max_payload` (in bytes) default
    to the most that the path and the initiator allow. `buffer` is the node ID and offset of a
    direct buffer that you provide yourself.
    """

    cdb: bytes = b""
    data_in: int = 0
    data_out: bytes = b""
    notify: bool = field(default=True, kw_only=True)
    dummy: bool = field(default=False, kw_only=True)
    page_table: str = field(default="auto", kw_only=True)
    page_size: int = field(default=PAGE, kw_only=True)
    speed: int | None = field(default=None, kw_only=True)
    max_payload: int | None = field(default=None, kw_only=True)
    buffer: tuple[int, int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if type(self.cdb) is not bytes or type(self.data_out) is not bytes:
            object.__setattr__(self, "cdb", as_bytes(self.cdb, "a CDB"))
            object.__setattr__(self, "data_out", as_bytes(self.data_out, "data_out"))
        size = self.data_in or len(self.data_out)
        if len(self.cdb) > MAX_CDB:
            raise InputError(f"a CDB is bytes, at most {MAX_CDB} of them")
        if self.data_in < 0 or (self.data_in and self.data_out):
            raise InputError("an ORB has one buffer: give a size for data in, or data out")
        if self.page_table not in PAGE_TABLES:
            raise InputError(f"page_table is one of {', '.join(PAGE_TABLES)}")
        if self.page_size.bit_count() != 1 or not 512 <= self.page_size <= 32768:
            raise InputError("the page size is a power of two from 512 to 32768")
        payload = self.max_payload
        if payload is not None and (payload.bit_count() != 1 or not 4 <= payload <= 4 << 15):
            raise InputError("max_payload is a power of two from 4 to 131072 bytes")
        if self.speed is not None and not 0 <= self.speed <= 7:
            raise InputError("a speed code is from 0 to 7")
        if self.buffer and self.page_table not in ("auto", "none"):
            raise InputError("a buffer at a given address is a direct one: it has no page table")
        if self.buffer and self.buffer[1] % 4:
            raise InputError("a direct buffer starts at a multiple of 4")
        if size > MAX_DATA_SIZE * (1 if self.direct else self.page_size):
            how = "without a page table" if self.direct else f"in {self.page_size}-byte pages"
            raise InputError(f"one ORB cannot describe {size} bytes {how}")

    @property
    def direct(self) -> bool:
        """Whether the ORB points straight to the buffer, without a page table."""
        if self.page_table == "auto":
            return bool(self.buffer) or (self.data_in or len(self.data_out)) <= self.page_size
        return self.page_table == "none"


@dataclass(frozen=True, slots=True)
class Result:
    """The outcome of a command: its status block, and its whole incoming buffer as `data`.

    Bytes of the buffer that the target did not write are zero.
    """

    command: Command
    status: Status
    data: bytes

    @property
    def good(self) -> bool:
        """Whether the command succeeded. One that was aborted did not."""
        return self.status.good and (self.command.dummy or not self.status.sbp_status)

    @property
    def sense(self) -> Sense | None:
        """The sense data in the status block, if it has any."""
        return self.status.sense

    def check(self) -> bytes:
        """Return the data if the command succeeded, and raise StatusError if not."""
        if not self.good:
            raise StatusError(describe_cdb(self.command.cdb).name, self.status)
        return self.data


class MappedOrb:
    """A command in the initiator's memory: its ORB, and its buffer and page table if any.

    `number` counts the ORBs of its list, and `outcome` gets its result.
    """

    def __init__(
        self, heap: Heap, command: Command, node: Node, speed: int, size: int, number: int
    ) -> None:
        self._heap, self.command, self.number, node_id = heap, command, number, node.node_id
        self.outcome: Future[Result] = Future(node.timeline)
        #: The agent died before it started the command, so it is safe to send that again.
        self.never_ran = False
        self._blocks: list[int] = []
        self._segments: list[Segment] = []
        data_size, offset = command.data_in or len(command.data_out), 0
        table = bool(data_size) and not command.direct
        if command.buffer:
            node_id, offset = command.buffer
        elif table:
            offset, data_size = self._scatter(data_size), len(self._segments)
        elif data_size:
            offset = heap.allocate(data_size, 1, command.data_out)
            self._blocks, self._segments = [offset], [(offset, data_size)]
        spd = speed if command.speed is None else command.speed
        payload = command.max_payload or min(MAX_PAYLOAD[min(spd, speed)], node.max_rec)
        page = command.page_size if command.page_table == "normalized" else 0
        header = CommandOrb(
            null=True,
            data_node_id=node_id if data_size else 0,
            data_offset=offset & OFFSET_MASK,
            notify=command.notify,
            rq_fmt=RequestFormat.DUMMY if command.dummy else RequestFormat.NORMAL,
            direction=Direction.IN if command.data_in else Direction.OUT,
            spd=spd,
            max_payload=payload.bit_length() - 3,
            page_table_present=table,
            page_size=page and page.bit_length() - 9,
            data_size=data_size,
        ).pack()
        self.address = heap.store((header + command.cdb).ljust(size, b"\0"))

    def _scatter(self, size: int) -> int:
        """Put the pages at falling addresses, so that a target must follow the table."""
        heap, page, data = self._heap, self.command.page_size, self.command.data_out
        span = size + -size % page
        base = heap.allocate(span, page)
        top = base + span - page
        self._segments = segments = [(top - start, page) for start in range(0, size, page)]
        segments[-1] = (base, size - (span - page))
        for start in range(0, len(data), page):
            heap.memory.write(top - start, data[start : start + page])
        table = heap.store(pack_page_table(segments))
        self._blocks = [base, table]
        return table

    def fast_start(self, orb_size: int, longest: int) -> bytes:
        """A write to FAST_START with this ORB, and as much of its page table as fits."""
        orb, table = self._heap.memory.read(self.address, orb_size), b""
        if not self.command.direct:
            room = (longest - FastStartHeader.SIZE - orb_size) // PageTableElement.SIZE
            table = pack_page_table(self._segments[:room])
        return FastStart(None, self.address, orb, table).pack()

    def data(self) -> bytes:
        if not self.command.data_in:
            return b""
        return b"".join(starmap(self._heap.memory.read, self._segments))

    def free_buffer(self, *, in_doubt: bool) -> None:
        (self._heap.free_deferred if in_doubt else self._heap.free)(*self._blocks)
        self._blocks = []
