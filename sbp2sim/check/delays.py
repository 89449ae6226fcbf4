"""The packets that a fault holds back, and whom they can mislead.

A delay alone excuses nothing, because a packet that nothing overtakes is only late. An initiator
is in doubt once something has overtaken a packet that it sent or should have had.
"""

from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.events import FaultAdded, FaultHit
from sbp2sim.faults.fault import DELAY_FAULTS
from sbp2sim.trace.decoding.bounded import BoundedDict

#: Time for a packet that a fault has delayed to get through, and for what it sets off.
AFTER_A_DELAY = 10 * MILLISECOND
MAX_NODES = 256


class InjectedDelays:
    """The delays that faults have caused. All times are in nanoseconds."""

    def __init__(self) -> None:
        #: The sum of all delays so far, to be taken off any time that a driver is held to.
        self.total = 0
        #: A hit does not say which fault it is of, so each kind counts with its longest time.
        self._longest: dict[str, int] = {}
        self._held_until: BoundedDict[str | None, int] = BoundedDict(MAX_NODES)
        self._doubt_until: BoundedDict[str, int] = BoundedDict(MAX_NODES)

    @property
    def longest(self) -> int:
        return max(self._longest.values(), default=0)

    def fault_added(self, event: FaultAdded) -> None:
        time = event.options.get("time")
        if event.action in DELAY_FAULTS and isinstance(time, int | float) and 0 < time < 1e9:
            longest = self._longest.get(event.action, 0)
            self._longest[event.action] = max(longest, round(time * SECOND))

    def fault_hit(self, event: FaultHit) -> None:
        if delay := self._longest.get(event.action):
            self.total += delay
            until = max(event.time + delay, self._held_until.get(event.sender, 0))
            self._held_until.put(event.sender, until)

    def bus_reset(self) -> None:
        """A reset discards the packets that are held back."""
        self._held_until.clear()
        self._doubt_until.clear()

    def holds(self, sender: str, now: int) -> bool:
        """Whether a packet of this node is held back, or has only just got through."""
        until = self._until(sender)
        return until > 0 and now <= until + AFTER_A_DELAY

    def overtake(self, sender: str, initiator: str, now: int) -> None:
        """Something has happened that an earlier packet of `sender` should have come before."""
        if self._held_until and now < (until := self._until(sender)):
            latest = max(until + AFTER_A_DELAY, self._doubt_until.get(initiator, 0))
            self._doubt_until.put(initiator, latest)

    def misled(self, initiator: str, now: int) -> bool:
        """Whether packets to or from this initiator may have changed their order."""
        return now <= self._doubt_until.get(initiator, -1)

    def _until(self, sender: str) -> int:
        # The traces of release 0.1.0 do not name the sender.
        return max(self._held_until.get(sender, 0), self._held_until.get(None, 0))
