"""The faults that wait to trigger."""

from bisect import bisect_left, insort
from collections.abc import Callable

from sbp2sim.faults.fault import Fault


class PendingFaults:
    """A set of faults, in the order in which they were added.

    A scenario that was made from a trace can name thousands of packets, so faults are found by the
    number in their option `indexed_by`, which is `packet` or `lba`.
    """

    def __init__(self, indexed_by: str = "packet") -> None:
        self._indexed_by = indexed_by
        self._added = 0
        self._unnumbered: list[tuple[int, Fault]] = []
        self._numbered: list[tuple[int, int, Fault]] = []

    def __bool__(self) -> bool:
        return bool(self._unnumbered or self._numbered)

    def add(self, fault: Fault) -> None:
        if fault.exhausted:
            return
        self._added += 1
        if (number := fault.given.get(self._indexed_by)) is None:
            self._unnumbered.append((self._added, fault))
        else:
            insort(self._numbered, (number, self._added, fault))

    def give_back(self, fault: Fault) -> None:
        """Undo a fault's last hit, which has had no effect."""
        removed = fault.exhausted
        fault.hits -= 1
        if removed:
            self.add(fault)

    def clear(self) -> list[Fault]:
        """Remove all faults, and return them."""
        entries = sorted([*self._unnumbered, *(entry[1:] for entry in self._numbered)])
        self._unnumbered, self._numbered = [], []
        return [fault for _, fault in entries]

    def triggered(
        self, matches: Callable[[Fault], bool], now: int, first: int = 0, count: int = 0
    ) -> list[Fault]:
        """The faults that a packet or command triggers, up to the first that fails a command.

        `first` and `count` give its packet number or its blocks, which `matches` need not test.
        """
        index, triggered = self._numbered, []
        found = index[bisect_left(index, (first,)) : bisect_left(index, (first + count,))]
        for serial, fault in sorted([*self._unnumbered, *(entry[1:] for entry in found)]):
            if now < fault.expires and fault.armed and matches(fault):
                fault.open_window(now)
                if fault.triggers():
                    triggered.append(fault)
            if fault.exhausted or now >= fault.expires:
                self._remove(serial, fault)
            if triggered and triggered[-1].fails_request:
                break
        return triggered

    def _remove(self, serial: int, fault: Fault) -> None:
        if (number := fault.given.get(self._indexed_by)) is None:
            del self._unnumbered[bisect_left(self._unnumbered, (serial,))]
        else:
            del self._numbered[bisect_left(self._numbered, (number, serial))]
