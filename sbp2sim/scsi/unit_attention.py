"""The unit attentions, events and deferred errors that wait for each initiator.

A condition is either binding or an advisory. The target may send both as unsolicited status. A
binding one that is still waiting fails the login's next command, but an advisory is then dropped.
"""

from dataclasses import replace

from sbp2sim.scsi.additional_sense import DRAFT_EVENT, EVENT, EventClass, MediaEvent
from sbp2sim.scsi.sense import Sense, SenseKey
from sbp2sim.scsi.sense_codes import LOW_POWER, MEDIUM_MAY_HAVE_CHANGED, NO_SENSE
from sbp2sim.scsi.unit import Nexus

MAX_REMEMBERED = 1024


class UnitAttentions:
    """The logins of a unit, and the ways to report a condition to them.

    A unit with `polled_events` has no advisories, and keeps its events in one queue of its own.
    """

    def __init__(self, polled_events: bool = False) -> None:
        self._polled = Nexus(0) if polled_events else None
        self._advisories: dict[Nexus, list[Sense]] = {}
        # The initiators that have had the unit attention of the last reset. Each has the
        # announcement of a medium that was inserted while it was logged out, if there was one.
        self._saw_reset: dict[int, Sense | None] = {}
        self._waiting: dict[int, Sense] = {}  # for initiators that are logged out

    def add(self, nexus: Nexus) -> bool:
        """Note a login; say if it is that initiator's first since power-on or a reset."""
        self._advisories[nexus] = []
        first = nexus.initiator not in self._saw_reset
        missed, self._saw_reset[nexus.initiator] = self._saw_reset.get(nexus.initiator), None
        if len(self._saw_reset) > MAX_REMEMBERED:
            del self._saw_reset[next(iter(self._saw_reset))]
        if waiting := self._waiting.pop(nexus.initiator, None):
            nexus.post(waiting)
        if missed:
            nexus.post(missed)
        return first

    def remove(self, nexus: Nexus) -> None:
        self._advisories.pop(nexus, None)
        if lost := next((sense for sense in nexus.pending if sense.deferred), None):
            self.post_to_initiator(nexus.initiator, lost)

    def rearm_reset_attention(self) -> None:
        """After a reset, have it reported also to the initiators that log in later."""
        self._saw_reset = dict.fromkeys(nexus.initiator for nexus in self._advisories)

    def of(self, initiator: int) -> list[Nexus]:
        return [nexus for nexus in self._advisories if nexus.initiator == initiator]

    def event_queue(self, nexus: Nexus) -> Nexus:
        """Where the events are that this login can poll."""
        return self._polled or nexus

    def post(self, nexus: Nexus, sense: Sense) -> None:
        if sense in (advisories := self._advisories.get(nexus, [])):
            advisories.remove(sense)
        nexus.post(sense)

    def post_to_initiator(self, initiator: int, sense: Sense) -> None:
        """Post now or at the next login. One condition waits for that, a deferred error first."""
        for nexus in (present := self.of(initiator)):
            self.post(nexus, sense)
        if not present and not self._waiting.get(initiator, NO_SENSE).deferred:
            self._waiting[initiator] = sense
            if len(self._waiting) > MAX_REMEMBERED:
                del self._waiting[next(iter(self._waiting))]

    def defer(self, initiator: int, sense: Sense) -> None:
        """Report an error in a command that has already had GOOD status."""
        self.post_to_initiator(initiator, replace(sense, deferred=True))

    def post_all(self, sense: Sense, *, but: Nexus | None = None) -> None:
        if self._polled and (is_event(sense) or sense.asc == LOW_POWER.asc):
            self._polled.post(sense)
            return
        self.post_to_others(sense, but)
        if _is_new_medium(sense):
            self._saw_reset = {who: None if self.of(who) else sense for who in self._saw_reset}

    def post_to_others(self, sense: Sense, but: Nexus | None) -> None:
        """Post to the present logins, and keep nothing for initiators that are logged out."""
        for nexus in list(self._advisories):
            if nexus is not but:
                self.post(nexus, sense)

    def post_change(self, sense: Sense, cause: Nexus | None) -> None:
        """Report a change to every login, but only as an advisory to the one that caused it."""
        self.post_all(sense, but=cause)
        if cause is not None:
            self.advise(cause, sense)

    def advise(self, nexus: Nexus, sense: Sense) -> None:
        """Queue an advisory, in place of any older one on the same topic."""
        if self._polled or (advisories := self._advisories.get(nexus)) is None:
            return
        outdated = [old for old in advisories if _topic(old) == _topic(sense)]
        nexus.discard(outdated.__contains__)
        advisories[:] = [old for old in advisories if old in nexus.pending]
        if sense not in nexus.pending:
            advisories.append(sense)
            nexus.post(sense)

    def advise_all(self, sense: Sense) -> None:
        for nexus in list(self._advisories):
            self.advise(nexus, sense)

    def drop_advisories(self, nexus: Nexus) -> None:
        if advisories := self._advisories.get(nexus):
            nexus.discard(advisories.__contains__)
            advisories.clear()

    def take(self, nexus: Nexus, *, recovered: bool) -> Sense | None:
        """Remove the oldest binding condition that is, or is not, a RECOVERED ERROR."""
        advisories = self._advisories.get(nexus, [])
        for sense in nexus.pending:
            if (sense.key == SenseKey.RECOVERED_ERROR) == recovered and sense not in advisories:
                remove_first(nexus, sense)
                return sense
        return None


def remove_first(nexus: Nexus, sense: Sense) -> None:
    """Take one condition from anywhere in the queue, leaving later ones that equal it."""
    first = iter([True])
    nexus.discard(lambda waiting: waiting == sense and next(first, False))


def is_event(sense: Sense) -> bool:
    return sense.asc in (EVENT, DRAFT_EVENT)


def _is_new_medium(sense: Sense) -> bool:
    if is_event(sense) and sense.ascq == EventClass.MEDIA:
        return (sense.information or 0) >> 24 == MediaEvent.NEW_MEDIUM
    return sense == MEDIUM_MAY_HAVE_CHANGED


def _topic(sense: Sense) -> tuple[int, int]:
    return sense.asc, sense.ascq if is_event(sense) else 0
