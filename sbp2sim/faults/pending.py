"""The faults that wait to trigger, kept so that a packet's cost does not grow with their number.

Faults that select the same packets form a group, which is tested once. A group that names a
packet number, an address or a block is found by that number, and a fault that has matches to
skip is not looked at until they have passed.
"""

import copy
import dataclasses
from bisect import bisect_left, insort
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import merge

from sbp2sim.faults.fault import Fault

_INDEXED = ("packet", "address", "lba")


@dataclass(eq=False)
class _Group:
    """The faults that match the same packets or commands as `example`. Each has a serial number."""

    example: Fault
    size: int = 0
    matches: int = 0
    #: For each command that a fault failed, its serial. Later faults do not count that match.
    failed_by: list[int] = field(default_factory=list)
    #: By the match at which to look at it again: a fault, and the matches that came before it.
    skipping: dict[int, list[tuple[int, Fault, int]]] = field(default_factory=dict)
    active: list[tuple[int, Fault, "_Group"]] = field(default_factory=list)

    def add(self, serial: int, fault: Fault) -> None:
        self.size += 1
        entry = serial, fault, self.matches - len(self.failed_by)
        self.skipping.setdefault(self.matches + 1, []).append(entry)

    def count_match(self) -> None:
        self.matches += 1
        for entry in self.skipping.pop(self.matches, ()):
            serial, fault, before = entry
            fault.matches = self.matches - 1 - before - bisect_left(self.failed_by, serial)
            if (left := fault.options.skip - fault.matches) > 0:
                self.skipping.setdefault(self.matches + left, []).append(entry)
            else:
                insort(self.active, (serial, fault, self))


class PendingFaults:
    """A set of faults, in the order in which they were added."""

    def __init__(self) -> None:
        self._added = 0
        self._empty()

    def _empty(self) -> None:
        self._serials: dict[Fault, int] = {}
        self._groups: dict[object, _Group] = {}
        self._unindexed: list[_Group] = []
        self._indexes: dict[str, list[tuple[int, int, _Group]]] = {name: [] for name in _INDEXED}
        self._longest = 1  # of the ranges of addresses
        self._last_expiry = 0

    def __bool__(self) -> bool:
        return bool(self._serials)

    def add(self, fault: Fault, serial: int | None = None) -> None:
        if fault.exhausted:
            return
        self._added += 1
        if (group := self._groups.get(fault.selection)) is None:
            group = self._groups[fault.selection] = _Group(copy.copy(fault))
            if name := _indexed_by(fault):
                insort(self._indexes[name], (fault.given[name], id(group), group))
            else:
                self._unindexed.append(group)
        self._serials[fault] = serial or self._added
        group.add(self._serials[fault], fault)
        self._longest = max(self._longest, fault.options.length)
        self._last_expiry = max(self._last_expiry, fault.expires)

    def move(self, fault: Fault, packet: int) -> None:
        """Give a fault that has not matched yet another packet number; it keeps its place."""
        serial, group = self._serials[fault], self._groups[fault.selection]
        group.skipping[1].remove((serial, fault, 0))
        self._remove(fault, group)
        fault.options = dataclasses.replace(fault.options, packet=packet)
        fault.given = fault.given | {"packet": packet}
        self.add(fault, serial)

    def clear(self) -> list[Fault]:
        """Remove all faults, and return them."""
        faults = list(self._serials)
        self._empty()
        return faults

    def triggered(
        self, matches: Callable[[Fault], bool], now: int, **spans: tuple[int, int]
    ) -> list[Fault]:
        """The faults that a packet or command triggers, up to the first that fails a command.

        `spans` are its packet numbers, addresses or blocks, each as the first and a count.
        `matches` need not test a fault's packet number or block.
        """
        if not self._serials:
            return []
        if now >= self._last_expiry:
            self._empty()
        groups = list(self._unindexed)
        for name, (first, count) in spans.items():
            if index := self._indexes[name]:
                low = first + 1 - (self._longest if name == "address" else 1)
                found = index[bisect_left(index, (low,)) : bisect_left(index, (first + count,))]
                groups += [group for _, _, group in found]
        groups = [group for group in groups if matches(group.example)]
        for group in groups:
            group.count_match()
        triggered, ended = [], []
        for serial, fault, group in merge(*(g.active for g in groups)) if groups else ():
            hit = now < fault.expires and fault.triggers()
            if fault.exhausted or now >= fault.expires:
                ended.append((serial, fault, group))
            if hit:
                triggered.append(fault)
            if hit and fault.fails_request:
                for other in groups:
                    if other.skipping:
                        insort(other.failed_by, serial)
                break
        for serial, fault, group in ended:
            del group.active[bisect_left(group.active, (serial,))]
            self._remove(fault, group)
        return triggered

    def _remove(self, fault: Fault, group: _Group) -> None:
        del self._serials[fault]
        group.size -= 1
        if group.size:
            return
        del self._groups[fault.selection]
        if name := _indexed_by(fault):
            index = self._indexes[name]
            del index[bisect_left(index, (fault.given[name], id(group)))]
        else:
            self._unindexed.remove(group)


def _indexed_by(fault: Fault) -> str | None:
    return next((name for name in _INDEXED if name in fault.given), None)
