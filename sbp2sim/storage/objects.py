"""The objects on a volume (T10/01-067r1): which blocks each has, and which are free."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from sbp2sim.errors import InputError
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.storage.cached_medium import OBJECT_BASE, CachedMedium
from sbp2sim.storage.context import UnitContext
from sbp2sim.storage.saved_state import SavedState, number

ANY_ID = 0xFFFFFFFF
MAX_OBJECTS = 4096
MAX_RUNS = 65536  # of all objects together; keeps the saved table small

Run = tuple[int, int]  #: first block in the object space, and a count


@dataclass(frozen=True)
class ObjectEntry:
    """One object: where its blocks are, and whether another protocol manages it."""

    runs: tuple[Run, ...]
    foreign: bool = False
    #: Tells an object from a later one with the same ID.
    identity: object = field(default_factory=object)

    @property
    def blocks(self) -> int:
        return sum(count for _, count in self.runs)

    def locate(self, lba: int, count: int) -> Iterator[Run]:
        """The runs that hold `count` of the object's blocks from `lba`."""
        for start, length in self.runs:
            if count and lba < length:
                taken = min(count, length - lba)
                yield start + lba, taken
                count -= taken
            lba = max(lba - length, 0)


def _too_many(entries: dict[int, ObjectEntry]) -> bool:
    return len(entries) > MAX_OBJECTS or sum(len(e.runs) for e in entries.values()) > MAX_RUNS


class ObjectTable:
    """The objects on a medium. A change is saved before it counts, and new blocks are erased."""

    def __init__(self, context: UnitContext, volume: CachedMedium, saved: SavedState) -> None:
        self.saved = saved
        self.entries: dict[int, ObjectEntry] = {}
        self._context = context
        self._volume = volume
        self._block_size = context.settings.block_size
        self._capacity = volume.capacity
        self._next_id = 1
        if "objects" in context.settings.enable:
            saved.parse("objects", self._restore)

    @property
    def free(self) -> int:
        return self._capacity - sum(entry.blocks for entry in self.entries.values())

    def unused_id(self) -> int:
        if self._next_id < ANY_ID:
            return self._next_id
        return next(candidate for candidate in range(1, ANY_ID) if candidate not in self.entries)

    def resize(self, object_id: int, blocks: int, *, foreign: bool = False) -> None:
        """Create, grow, shrink or (at 0 blocks) delete an object."""
        old = self.entries.get(object_id, ObjectEntry(()))
        entries, runs = dict(self.entries), list(old.locate(0, blocks))
        new_runs = self._find_room(blocks - old.blocks)
        for start, count in new_runs:
            if runs and sum(runs[-1]) == start:
                runs[-1] = (runs[-1][0], runs[-1][1] + count)
            else:
                runs.append((start, count))
        entries[object_id] = ObjectEntry(tuple(runs), foreign, old.identity)
        if not blocks:
            del entries[object_id]
        if _too_many(entries):
            raise CheckCondition(codes.INSUFFICIENT_RESOURCES)
        self._erase(new_runs)
        self._commit(entries, max(self._next_id, object_id + 1))
        freed = list(old.locate(blocks, old.blocks))
        for start, count in freed:
            self._volume.forget(OBJECT_BASE + start, OBJECT_BASE + start + count)
        with suppress(CheckCondition):  # only to keep dead data out of memory and snapshots
            self._erase(freed)

    def delete_all(self) -> None:
        if self.entries:
            self._commit({}, self._next_id)
            self._volume.erase(OBJECT_BASE, OBJECT_BASE + self._capacity)

    def _find_room(self, wanted: int) -> list[Run]:
        """First fit; an object need not be in one piece."""
        found, position = [], 0
        taken = sorted(run for entry in self.entries.values() for run in entry.runs)
        for start, count in [*taken, (self._capacity, 0)]:
            if (gap := min(start - position, wanted)) > 0:
                found.append((position, gap))
                wanted -= gap
            position = start + count
        if wanted > 0:
            raise CheckCondition(codes.INSUFFICIENT_RESOURCES)
        return found

    def _erase(self, runs: list[Run]) -> None:
        if self._volume.object_space is None:
            try:
                self._open_space(in_use=False)
            except (OSError, InputError) as error:
                doing = "make room for objects"
                raise self._context.file_error(doing, error, codes.INTERNAL_FAILURE) from None
        for start, count in runs:
            self._volume.erase(OBJECT_BASE + start, OBJECT_BASE + start + count)

    def _open_space(self, *, in_use: bool) -> None:
        size = self._capacity * self._block_size
        self._volume.object_space = self.saved.object_space(size, in_use=in_use)

    def _commit(self, entries: dict[int, ObjectEntry], next_id: int) -> None:
        listed = [
            {"id": object_id, "foreign": entry.foreign, "runs": entry.runs}
            for object_id, entry in sorted(entries.items())
        ]
        table = {"block_size": self._block_size, "blocks": self._capacity, "next_id": next_id}
        self._context.save("objects", table | {"list": listed}, self.saved)
        self.entries, self._next_id = entries, next_id
        self._context.report("objects", len(entries))

    def _restore(self, table: Any) -> None:
        if (block_size := number(table["block_size"], 1, 0xFFFF)) != self._block_size:
            raise InputError(
                f"{self.saved.path or 'saved state'}: its objects have blocks of {block_size} "
                f"bytes, not {self._block_size}; set that block size"
            )
        limit = self._capacity = number(table["blocks"], 1, 1 << 32)
        self._next_id = number(table["next_id"], 1, ANY_ID)
        for item in table["list"]:
            runs = tuple((number(a, 0, limit), number(n, 1, limit - a)) for a, n in item["runs"])
            object_id = number(item["id"], 0, self._next_id - 1)
            if not runs or object_id in self.entries:
                raise ValueError
            self.entries[object_id] = ObjectEntry(runs, bool(number(item["foreign"], 0, 1)))
        taken = sorted(run for entry in self.entries.values() for run in entry.runs)
        if _too_many(self.entries) or any(sum(run) > after[0] for run, after in pairwise(taken)):
            raise ValueError
        self._open_space(in_use=True)
