"""Using image files without changing them, so that every run of a sweep starts alike."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from sbp2sim.storage.medium import PAGE, ImageMedium, Medium, MemoryMedium


class OverlayMedium(Medium):
    """A medium that reads from `base` and keeps what is written in memory."""

    def __init__(self, base: Medium, path: Path) -> None:
        self.base = base
        self.size, self.read_only, self.path = base.size, base.read_only, path
        self._changes = MemoryMedium(base.size)
        self._copied: set[int] = set()  # the pages that `_changes` holds

    def read(self, offset: int, length: int) -> bytes:
        data, end = bytearray(self.base.read(offset, length)), offset + length
        for page in self._copied.intersection(_pages(offset, end)):
            low, high = max(offset, page * PAGE), min(end, (page + 1) * PAGE)
            data[low - offset : high - offset] = self._changes.read(low, high - low)
        return bytes(data)

    def write(self, offset: int, data: bytes) -> None:
        pages = _pages(offset, offset + len(data))
        for page in {*pages[:1], *pages[-1:]} - self._copied:  # those that may be written in part
            start = page * PAGE
            self._changes.write(start, self.base.read(start, min(PAGE, self.size - start)))
        self._copied.update(pages)
        self._changes.write(offset, data)

    def used(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        return iter(sorted([*self.base.used(start, end), *self._changes.used(start, end)]))


def _pages(start: int, end: int) -> range:
    return range(start // PAGE, -(-end // PAGE))


class Overlays:
    """All that one `copy_on_write` block has changed, by the real path of each file."""

    def __init__(self) -> None:
        self.media: dict[str, OverlayMedium] = {}
        self.saved_values: dict[Path, dict[str, Any]] = {}
        #: The files that count as gone, because a real run would have renamed them.
        self.hidden: set[Path] = set()

    def open(self, path: Path, blank: Medium | None = None) -> Medium:
        """The overlay of a file, or of a `blank` medium that stands for a new one."""
        if (key := os.path.realpath(path)) not in self.media:
            base = blank or ImageMedium(path, write=False)
            self.media[key] = OverlayMedium(base, path)
        return self.media[key]


OVERLAYS: ContextVar[Overlays | None] = ContextVar("overlays", default=None)


@contextmanager
def copy_on_write() -> Iterator[None]:
    """Within this block, images and their saved state are only read, and changes stay in memory.

    It covers every simulation that is opened and closed inside it, and the images that they insert.
    """
    token = OVERLAYS.set(overlays := Overlays())
    try:
        yield
    finally:
        OVERLAYS.reset(token)
        for medium in overlays.media.values():
            medium.base.close()


def file_exists(path: Path) -> bool:
    overlays = OVERLAYS.get() or Overlays()
    on_disk = os.path.lexists(path) and path not in overlays.hidden
    return on_disk or os.path.realpath(path) in overlays.media


def open_file(path: Path, read_only: bool = False) -> Medium:
    """An existing file as a medium."""
    if read_only:
        medium = ImageMedium(path, write=False)
        medium.read_only = True
        return medium
    return overlays.open(path) if (overlays := OVERLAYS.get()) else ImageMedium(path)


def create_file(path: Path, size: int) -> Medium:
    """A new sparse file as a medium."""
    if overlays := OVERLAYS.get():
        return overlays.open(path, MemoryMedium(size))
    return ImageMedium.create(path, size)
