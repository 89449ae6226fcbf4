"""Page tables: the scatter-gather lists of SBP-2."""

import struct
from collections.abc import Sequence

from busmodel.transfer import Segment
from configrom.wire import Wire, bits, wire
from sbp2sim.protocol.registers import OFFSET_MASK


@wire(size=8)
class PageTableElement(Wire):
    """One segment of a buffer. In a normalized table the low address bits are segment_offset."""

    segment_length: int = bits(16, "Bytes in the segment")
    segment_base: int = bits(48, "Where it starts", hex=True)


# Tables are long and on the hot path, so they are handled as whole octlets.
_LENGTH_SHIFT = PageTableElement.FIELDS[1].width


def pack_page_table(segments: Sequence[Segment]) -> bytes:
    """Build a page table from segments, each given as (address, length)."""
    octlets = [length << _LENGTH_SHIFT | base for base, length in segments]
    return struct.pack(f">{len(octlets)}Q", *octlets)


def unpack_page_table(table: bytes) -> list[Segment]:
    """The whole elements of `table`, as (address, length)."""
    count = memoryview(table).nbytes // PageTableElement.SIZE
    octlets = struct.unpack_from(f">{count}Q", table)
    return [(octlet & OFFSET_MASK, octlet >> _LENGTH_SHIFT) for octlet in octlets]


def page_table_fault(segments: Sequence[Segment], page: int) -> str | None:
    """What is wrong with a table, if anything. `page` is in bytes; 0 means unrestricted."""
    last = len(segments) - 1
    for index, (base, length) in enumerate(segments):
        if not length:
            return f"element {index} has segment_length 0"
        if base + length > OFFSET_MASK + 1:
            return f"element {index} runs past the end of the address space"
        if page:
            start = base % page
            if start + length > page:
                return f"element {index} crosses a {page}-byte page boundary"
            if start and index:
                return f"element {index} does not start at a page boundary"
            if start + length < page and index < last:
                return f"element {index} does not end at a page boundary"
    return None
