"""Filling a medium before the job, and inspecting it afterwards."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from sbp2sim.storage import Medium
from sbp2sim.testing.driver import JOB_SIZE
from sbp2sim.text import count

#: The source, the destination, and as much again in which a write that runs over shows.
FILLED = 3 * JOB_SIZE
_RECORD = 16
_TAG = b"........"


@cache
def _template() -> bytes:
    return b"".join([b"%07x:%b" % (offset, _TAG) for offset in range(0, FILLED, _RECORD)])


def content(seed: str) -> bytes:
    """The start of a medium. Every 16 bytes hold their offset in hex, and a tag from the seed."""
    return _template().replace(_TAG, hashlib.sha256(seed.encode()).digest()[: len(_TAG)])


@dataclass(frozen=True)
class Copy:
    """What a driver has left on a medium.

    `missing` counts the blocks of the destination that still hold their old data, of `blocks`.
    `damage` describes the first block that holds neither its old data nor its copy.
    """

    blocks: int
    missing: int
    first_missing: int | None
    damage: str | None

    @property
    def complete(self) -> bool:
        return not (self.missing or self.damage)


def inspect(medium: Medium, block_size: int, before: bytes) -> Copy:
    """Compare a medium that began with `before`, and zeros after that, with a finished job."""
    now = medium.read(0, len(before))
    wanted = (before[:JOB_SIZE] * 2 + before[2 * JOB_SIZE :])[: len(before)]
    # The part of the destination that a small medium lacks can never be written.
    missing = list(range(-(-len(before) // block_size), -(-2 * JOB_SIZE // block_size)))
    wrong: list[tuple[int, str]] = []
    for start in range(0, len(before), block_size) if now != wanted else ():
        block = slice(start, start + block_size)
        if now[block] == wanted[block]:
            continue
        if now[block] == before[block]:
            missing.append(start // block_size)
        else:
            wrong.append((start // block_size, _describe(now[block], before, block_size)))
    wrong += [(lba, "other data") for lba in _written(medium, len(before), block_size)]
    damage = None
    if wrong:
        lba, held = wrong[0]
        inside = JOB_SIZE <= lba * block_size < 2 * JOB_SIZE
        place = f"block {lba}" if inside else f"block {lba}, which is outside the destination,"
        damage = f"{place} holds {held}"
        if inside:
            damage += f" in place of the data of block {lba - JOB_SIZE // block_size}"
        if len(wrong) > 1:
            damage += f" ({count(len(wrong), 'block')} are wrong)"
    return Copy(-(-JOB_SIZE // block_size), len(missing), min(missing, default=None), damage)


def _describe(block: bytes, before: bytes, block_size: int) -> str:
    if not any(block):
        return "zeros"
    offset = before.find(block)
    if offset < 0:
        return "other data"
    lba, skew = divmod(offset, block_size)
    return f"the data from byte {offset}" if skew else f"the data of block {lba}"


def _written(medium: Medium, start: int, block_size: int) -> Iterator[int]:
    """The blocks from the byte `start` on that are no longer blank."""
    for offset, length in medium.used(start, medium.size):
        for at in range(offset, offset + length, block_size):
            if any(medium.read(at, min(block_size, offset + length - at))):
                yield at // block_size
