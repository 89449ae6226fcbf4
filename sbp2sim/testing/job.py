"""The jobs that a driver is given, and the content of the medium before and after one."""

import hashlib
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from sbp2sim.storage import Medium
from sbp2sim.testing.driver import JOB_SIZE

COPY, FAR_END = "copy", "far-end"
#: The source, the destination, and as much again in which a write that runs over shows.
FILLED = 3 * JOB_SIZE
_RECORD = 16
_TAG_SIZE = 8


def source_offset(job: str, size: int) -> int:
    """The byte at which a job's source begins on a medium of `size` bytes."""
    return max(size - 2 * JOB_SIZE, 0) if job == FAR_END else 0


class Inspection(NamedTuple):
    """What is wrong with a medium after a job.

    `missing` are the blocks of the destination that still hold their old data. `wrong` has the
    content of each block that holds neither its old data nor its copy.
    """

    missing: list[int]
    wrong: dict[int, bytes]


@cache
def _between_tags() -> list[bytes]:
    return [*(b"%07x:" % offset for offset in range(0, FILLED, _RECORD)), b""]


class FilledMedium:
    """A medium that is ready for a job. Every 16 bytes hold their offset, and a tag from `seed`."""

    def __init__(self, medium: Medium, block_size: int, job: str, seed: str) -> None:
        self._medium, self._block_size = medium, block_size
        self._start = source_offset(job, medium.size)
        tag = hashlib.sha256(seed.encode()).digest()[:_TAG_SIZE]
        self._before = tag.join(_between_tags())[: medium.size - self._start]
        medium.write(self._start, self._before)

    def inspect(self) -> Inspection:
        before, size, first = self._before, self._block_size, self._start // self._block_size
        now = self._medium.read(self._start, len(before))
        wanted = (before[:JOB_SIZE] * 2 + before[2 * JOB_SIZE :])[: len(before)]
        missing, wrong = [], dict(self._written_elsewhere())
        for start in range(0, len(before), size) if now != wanted else ():
            block = slice(start, start + size)
            if now[block] == wanted[block]:
                continue
            if now[block] == before[block]:
                missing.append(first + start // size)
            else:
                wrong[first + start // size] = now[block]
        # The part of the destination that a small medium lacks can never be written.
        missing += range(-(-len(before) // size), -(-2 * JOB_SIZE // size))
        return Inspection(missing, wrong)

    def _written_elsewhere(self) -> Iterator[tuple[int, bytes]]:
        medium, size = self._medium, self._block_size
        for start, end in (0, self._start), (self._start + len(self._before), medium.size):
            for offset, length in medium.used(start, end) if start < end else ():
                for at in range(offset, offset + length, size):
                    if any(block := medium.read(at, min(size, offset + length - at))):
                        yield at // size, block
