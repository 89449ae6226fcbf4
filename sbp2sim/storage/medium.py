"""Where the blocks are kept: in memory or in a raw image file."""

import errno
import os
import stat
import sys
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from sbp2sim.errors import InputError
from sbp2sim.locks import take_lock

PIECE = 1 << 20  # how much is moved at a time
PAGE = 4096
_BLANK = bytes(PAGE)
MAX_RANGES = 1 << 15


class Medium(ABC):
    """The bytes that a unit stores. Callers stay within `size`; a failure is an OSError."""

    size: int
    read_only: bool = False
    path: Path | None = None

    @abstractmethod
    def read(self, offset: int, length: int) -> bytes: ...

    @abstractmethod
    def write(self, offset: int, data: bytes) -> None: ...

    def used(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """(offset, length) of pieces that cover every non-zero byte from `start` to `end`."""
        return _pieces(start, end)

    def erase(self, start: int, end: int) -> None:
        """Make a range read as zeros, without filling its holes."""
        for offset, length in self.used(start, end):
            self.write(offset, bytes(length))

    def close(self) -> None:  # noqa: B027
        """Release the medium's files."""


def _pieces(start: int, end: int) -> Iterator[tuple[int, int]]:
    return ((offset, min(PIECE, end - offset)) for offset in range(start, end, PIECE))


class MemoryMedium(Medium):
    """A medium in memory. Only pages that hold something other than zeros take room."""

    def __init__(self, size_in_bytes: int) -> None:
        self.size = size_in_bytes
        self._pages: dict[int, bytes] = {}

    def read(self, offset: int, length: int) -> bytes:
        first, skip = divmod(offset, PAGE)
        page = self._pages.get
        if skip + length <= PAGE:
            return page(first, _BLANK)[skip : skip + length]
        last, rest = divmod(offset + length - 1, PAGE)
        parts = [page(number, _BLANK) for number in range(first, last + 1)]
        parts[0], parts[-1] = parts[0][skip:], parts[-1][: rest + 1]
        return b"".join(parts)

    def write(self, offset: int, data: bytes) -> None:
        pages, data = self._pages, bytes(data)
        number, skip = divmod(offset, PAGE)
        for start in range(-skip, len(data), PAGE):
            page = data[start if start > 0 else 0 : start + PAGE]
            if len(page) < PAGE:
                old, before = pages.get(number, _BLANK), max(-start, 0)
                page = old[:before] + page + old[before + len(page) :]
            if page == _BLANK:
                pages.pop(number, None)
            else:
                pages[number] = page
            number += 1

    def used(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        span = range(start // PAGE, -(-end // PAGE))
        candidates = span if len(span) < len(self._pages) else sorted(self._pages)
        for number in filter(self._pages.__contains__, candidates):
            yield from _pieces(max(start, number * PAGE), min(end, (number + 1) * PAGE))


class ImageMedium(Medium):
    """An existing raw image, locked against other writers. Its length never changes.

    A file that has no write permission bits, or cannot be opened for writing, is read-only.
    With `write=False` the file is opened only for reading, and is not locked.
    """

    path: Path

    def __init__(self, path: str | os.PathLike[str], *, write: bool = True) -> None:
        self.path = Path(path)
        try:
            mode = self.path.stat().st_mode
            if not stat.S_ISREG(mode):
                raise InputError(f"{path}: an image must be a regular file")
            self.read_only = not (mode & 0o222 and os.access(path, os.W_OK))
            write = write and not self.read_only
            self._file = self.path.open("r+b" if write else "rb", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot open the image: {error.strerror}") from None
        if write and not take_lock(self._file.fileno()):
            self._file.close()
            raise InputError(f"{path}: the image is in use: something else has it open for writing")
        self.size = self._file.seek(0, os.SEEK_END)
        self._opened, self._writes = os.fstat(self._file.fileno()), write

    def is_outdated(self) -> bool:
        """Whether the file was deleted or replaced, or was rewritten while it was only read."""
        try:
            now, then = self.path.stat(), self._opened
        except OSError:
            return True
        changed = (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns)
        return not os.path.samestat(now, then) or (changed and not self._writes)

    @classmethod
    def create(cls, path: str | os.PathLike[str], size: int) -> "ImageMedium":
        """Make a new sparse image."""
        try:
            with open(path, "xb") as file:
                try:
                    _extend_sparsely(file, min(size, (1 << 63) - 1))  # more is an OverflowError
                except OSError:
                    file.close()  # Windows deletes no open file
                    os.unlink(path)
                    raise
        except OSError as error:
            raise InputError(f"{path}: cannot create the image: {error.strerror}") from None
        return cls(path)

    def read(self, offset: int, length: int) -> bytes:
        self._file.seek(offset)
        data = self._file.read(length)
        while len(data) < length:
            if not (more := self._file.read(length - len(data))):
                raise OSError(errno.EIO, "the file has become shorter")
            data += more
        return data

    def write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        done = self._file.write(data)
        while done < len(data):
            done += self._file.write(data[done:])

    def used(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        while start < end:
            try:
                start = self._file.seek(start, os.SEEK_DATA)
                hole = min(end, self._file.seek(start, os.SEEK_HOLE))
            except (AttributeError, OSError) as error:
                if getattr(error, "errno", None) == errno.ENXIO:  # only a hole is left
                    return
                hole = end  # this system does not tell where holes are
            yield from _pieces(start, hole)
            start = max(start, hole)

    def close(self) -> None:
        self._file.close()


def _extend_sparsely(file: BinaryIO, size: int) -> None:
    if sys.platform == "win32" and size:
        import ctypes
        import msvcrt

        set_sparse, returned = 0x900C4, ctypes.c_ulong()
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno()))
        control = ctypes.windll.kernel32.DeviceIoControl
        control(handle, set_sparse, None, 0, None, 0, ctypes.byref(returned), None)
        os.lseek(file.fileno(), size - 1, os.SEEK_SET)  # there, truncate writes all the zeros
        os.write(file.fileno(), b"\0")
    else:
        file.truncate(size)


class IntervalSet:
    """A set of byte ranges. Beyond MAX_RANGES of them, the oldest are forgotten."""

    def __init__(self) -> None:
        # Each holds start, end, start, end... in order.
        self._new: list[int] = []
        self._old: list[int] = []

    def add(self, start: int, end: int) -> None:
        if len(self._new) > 2 * MAX_RANGES:
            self._old, self._new = self._new, []
        low, high = bisect_left(self._new, start), bisect_right(self._new, end)
        self._new[low:high] = [start] * (1 - low % 2) + [end] * (1 - high % 2)

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of a range, as (start, end), that have not been added."""
        return [part for gap in _gaps(self._new, start, end) for part in _gaps(self._old, *gap)]


def _gaps(edges: list[int], start: int, end: int) -> Iterator[tuple[int, int]]:
    low, high = bisect_right(edges, start), bisect_left(edges, end)
    inside = [start] * (1 - low % 2) + edges[low:high] + [end] * (1 - high % 2)
    return zip(inside[::2], inside[1::2], strict=False)


class RecordingMedium(Medium):
    """A medium that passes everything on to another, and records its original content.

    `record` is given the offset and bytes of what is read for the first time. Runs of zeros, and
    blocks that were written during the run, are left out.
    """

    MAX_RECORD = 1 << 16

    def __init__(self, medium: Medium, record: Callable[[int, bytes], object]) -> None:
        self.size, self.read_only, self.path = medium.size, medium.read_only, medium.path
        self._medium, self._record = medium, record
        self._known = IntervalSet()

    def read(self, offset: int, length: int) -> bytes:
        data = self._medium.read(offset, length)
        for start, end in self._known.gaps(offset, offset + length):
            self._record_data(start, bytes(data[start - offset : end - offset]))
        self._known.add(offset, offset + length)
        return data

    def write(self, offset: int, data: bytes) -> None:
        self._medium.write(offset, data)
        self._known.add(offset, offset + len(data))

    def erase(self, start: int, end: int) -> None:
        self._medium.erase(start, end)
        self._known.add(start, end)

    def _record_data(self, offset: int, data: bytes) -> None:
        begun = None
        for at in range(0, len(data) + PAGE, PAGE):
            blank = _BLANK.startswith(data[at : at + PAGE])
            if begun is not None and (blank or at - begun == self.MAX_RECORD):
                self._record(offset + begun, data[begun:at].rstrip(b"\0"))
                begun = None
            if begun is None and not blank:
                begun = at
