"""The media of a replay: blank, until the recording says what was on them."""

import tempfile
from collections.abc import Callable, Iterator
from typing import IO

from busmodel.burst import pieces
from sbp2sim.storage import SavedState
from sbp2sim.storage.medium import IntervalSet, Medium

_PAGE = 1 << 14
_BLANK = bytes(_PAGE)
#: Beyond this many bytes a medium moves to a temporary file.
IN_MEMORY = 4 << 20


class ReplayMedium(Medium):
    """A sparse medium of any size. The pages that hold data lie end to end in a temporary file."""

    def __init__(self, size: int = 0, read_only: bool = False) -> None:
        self.size, self.read_only = size, read_only
        #: Called with the offset and length of a read that touches something for the first time.
        self.on_first_read: Callable[[int, int], object] = lambda offset, length: None
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._places: dict[int, int] = {}
        self._touched = IntervalSet()

    def preload(self, offset: int, data: bytes) -> None:
        """What was there at the start. It does not replace what has been read or written."""
        if self._file.closed:
            return
        for start, end in self._touched.gaps(offset, offset + len(data)):
            self.write(start, data[start - offset : end - offset])

    def read(self, offset: int, length: int) -> bytes:
        if self._touched.gaps(offset, offset + length):
            self.on_first_read(offset, length)
            self._touched.add(offset, offset + length)
        parts = []
        for start, size in pieces(offset, length, _PAGE, _PAGE):
            page, skip = divmod(start, _PAGE)
            if (place := self._places.get(page)) is None:
                parts.append(_BLANK[:size])
            else:
                self._file.seek(place + skip)
                parts.append(self._file.read(size))
        return b"".join(parts)

    def write(self, offset: int, data: bytes) -> None:
        self._touched.add(offset, offset + len(data))
        for start, size in pieces(offset, len(data), _PAGE, _PAGE):
            (page, skip), piece = divmod(start, _PAGE), data[start - offset : start - offset + size]
            if page not in self._places:
                if _BLANK.startswith(piece):
                    continue
                self._places[page] = _PAGE * len(self._places)
                piece, skip = (bytes(skip) + piece).ljust(_PAGE, b"\0"), 0
            self._file.seek(self._places[page] + skip)
            self._file.write(piece)

    def used(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        span = range(start // _PAGE, -(-end // _PAGE))
        for page in span if len(span) < len(self._places) else sorted(self._places):
            if page in span and page in self._places:
                low = max(start, page * _PAGE)
                yield low, min(end, (page + 1) * _PAGE) - low

    def erase(self, start: int, end: int) -> None:
        super().erase(start, end)
        self._touched.add(start, end)

    def close(self) -> None:
        self._file.close()
        self._places.clear()


class ReplayState(SavedState):
    """Saved state in memory, with its objects in `space`."""

    space: ReplayMedium

    def object_space(self, size: int, *, in_use: bool) -> Medium:
        self.space.size = size
        return self.space

    def close(self) -> None:
        self.space.close()
