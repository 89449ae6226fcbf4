"""Who is logged in, and what each has yet to be told.

A condition is binding or a hint. The target may send either as unsolicited status. A binding
one that is still waiting fails the login's next command; a hint is then dropped instead.
"""

from dataclasses import replace

from sbp2sim.rbc.codes import MEDIUM_MAY_HAVE_CHANGED, NO_SENSE
from sbp2sim.scsi.additional_sense import DRAFT_EVENT, EVENT, EventClass, MediaEvent
from sbp2sim.scsi.sense import Sense, SenseKey
from sbp2sim.scsi.unit import Nexus

MAX_REMEMBERED = 1024


class UnitAttentions:
    def __init__(self) -> None:
        self._hints: dict[Nexus, list[Sense]] = {}
        # Who knows of the last reset, each with the new medium that came while it was away.
        self._greeted: dict[int, Sense | None] = {}
        self._held: dict[int, Sense] = {}  # for initiators that are away

    def add(self, nexus: Nexus) -> bool:
        """Note a login; say if it is that initiator's first since power-on or a reset."""
        self._hints[nexus] = []
        first = nexus.initiator not in self._greeted
        missed, self._greeted[nexus.initiator] = self._greeted.get(nexus.initiator), None
        if len(self._greeted) > MAX_REMEMBERED:
            del self._greeted[next(iter(self._greeted))]
        if held := self._held.pop(nexus.initiator, None):
            nexus.post(held)
        if missed:
            nexus.post(missed)
        return first

    def remove(self, nexus: Nexus) -> None:
        self._hints.pop(nexus, None)
        if lost := next((sense for sense in nexus.pending if sense.deferred), None):
            self.tell(nexus.initiator, lost)

    def forget_absent(self) -> None:
        """After a reset, those who log in later must hear of it too."""
        self._greeted = dict.fromkeys(nexus.initiator for nexus in self._hints)

    def of(self, initiator: int) -> list[Nexus]:
        return [nexus for nexus in self._hints if nexus.initiator == initiator]

    def post(self, nexus: Nexus, sense: Sense) -> None:
        if sense in (hints := self._hints.get(nexus, [])):
            hints.remove(sense)
        nexus.post(sense)

    def tell(self, initiator: int, sense: Sense) -> None:
        """Post to an initiator, now or at its next login. Only one waits, lost data above all."""
        for nexus in (present := self.of(initiator)):
            self.post(nexus, sense)
        if not present and not self._held.get(initiator, NO_SENSE).deferred:
            self._held[initiator] = sense
            if len(self._held) > MAX_REMEMBERED:
                del self._held[next(iter(self._held))]

    def defer(self, initiator: int, sense: Sense) -> None:
        """Report an error in a command that has already had GOOD status."""
        self.tell(initiator, replace(sense, deferred=True))

    def post_all(self, sense: Sense, *, but: Nexus | None = None) -> None:
        for nexus in list(self._hints):
            if nexus is not but:
                self.post(nexus, sense)
        if _is_new_medium(sense):
            self._greeted = {who: None if self.of(who) else sense for who in self._greeted}

    def announce(self, sense: Sense, cause: Nexus | None) -> None:
        """Tell everyone of a change. For the login that asked for it, that is only a hint."""
        self.post_all(sense, but=cause)
        if cause is not None:
            self.hint(cause, sense)

    def hint(self, nexus: Nexus, sense: Sense) -> None:
        """Queue a hint, in place of any older one on the same topic."""
        if (hints := self._hints.get(nexus)) is None:
            return
        outdated = [hint for hint in hints if _topic(hint) == _topic(sense)]
        nexus.discard(outdated.__contains__)
        hints[:] = [hint for hint in hints if hint in nexus.pending]
        if sense not in nexus.pending:
            hints.append(sense)
            nexus.post(sense)

    def hint_all(self, sense: Sense) -> None:
        for nexus in list(self._hints):
            self.hint(nexus, sense)

    def drop_hints(self, nexus: Nexus) -> None:
        if hints := self._hints.get(nexus):
            nexus.discard(hints.__contains__)
            hints.clear()

    def take(self, nexus: Nexus, *, recovered: bool) -> Sense | None:
        """Remove the oldest binding condition that is, or is not, a RECOVERED ERROR."""
        hints = self._hints.get(nexus, [])
        for sense in nexus.pending:
            if (sense.key == SenseKey.RECOVERED_ERROR) == recovered and sense not in hints:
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
