"""Data that has been acknowledged but is not yet on the medium."""

from bisect import bisect_left, bisect_right
from operator import attrgetter, itemgetter
from typing import NamedTuple


class Extent(NamedTuple):
    """A run of cached blocks."""

    start: int
    end: int
    data: bytes
    writer: int  #: the initiator that gets a deferred error if the data is lost
    age: int  #: lower is older


_START, _END = itemgetter(0), itemgetter(1)


class WriteCache:
    """Disjoint runs of blocks, in order of address.

    Each change is one assignment to one list, so Ctrl-C cannot catch data between two places.
    """

    def __init__(self, block_size: int) -> None:
        self.extents: list[Extent] = []
        self.blocks = 0
        self._block_size = block_size
        self._writes = 0

    def overlapping(self, start: int, end: int) -> list[Extent]:
        return self.extents[self._span(start, end)]

    def oldest_first(self) -> list[Extent]:
        return sorted(self.extents, key=attrgetter("age"))

    def put(self, start: int, data: bytes, writer: int) -> None:
        self._writes += 1
        end = start + len(data) // self._block_size
        self._replace(start, end, [Extent(start, end, data, writer, self._writes)])
        self.blocks += end - start

    def drop(self, start: int, end: int) -> None:
        self._replace(start, end, [])

    def clear(self) -> None:
        self.extents, self.blocks = [], 0

    def part(self, extent: Extent, start: int, end: int) -> bytes:
        """The data of those blocks from `start` to `end` that `extent` has."""
        size = self._block_size
        return extent.data[max(start - extent.start, 0) * size : (end - extent.start) * size]

    def _span(self, start: int, end: int) -> slice:
        first = bisect_right(self.extents, start, key=_END)
        return slice(first, bisect_left(self.extents, end, first, key=_START))

    def _replace(self, start: int, end: int, new: list[Extent]) -> None:
        span = self._span(start, end)
        if old := self.extents[span]:
            head, tail = old[0], old[-1]
            if head.start < start:
                new.insert(0, head._replace(end=start, data=self.part(head, head.start, start)))
            if tail.end > end:
                new.append(tail._replace(start=end, data=self.part(tail, end, tail.end)))
            self.blocks -= sum(min(e.end, end) - max(e.start, start) for e in old)
        self.extents[span] = new
