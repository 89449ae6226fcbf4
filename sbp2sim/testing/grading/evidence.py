"""The evidence for a verdict: the driver's part in the record of a run, and how it ended."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from busmodel import Event, Packet, Plug, Unplug
from busmodel.timeline import SECOND
from sbp2sim import events
from sbp2sim.check import Finding
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.states import LoginState
from sbp2sim.record.entries import (
    FailedTransaction,
    Mark,
    Move,
    Notice,
    RequestEntry,
    ResetEntry,
    Unit,
)
from sbp2sim.record.record import RunRecord
from sbp2sim.testing.case import PLAIN, Case
from sbp2sim.testing.driver import Ending, Outcome
from sbp2sim.testing.job import Inspection
from sbp2sim.trace.decoding.tracked import TrackedTransaction

#: The note in a case's trace before which all initiators and packets are the case's own.
DRIVER_STARTS = "The driver starts."
#: A driver that waits less than this for a status has not timed out.
MIN_TIMEOUT = SECOND // 10
#: After a silence of this length, a driver that moves no more data is only cleaning up.
LONGEST_TIMEOUT = 100 * SECOND


class Shortfall(NamedTuple):
    """A way in which a run falls short.

    `cause` names what the driver did, and `situation` what it had met. `story` tells of both,
    and `effect` of what came of it. If it is `allowed`, the case is skipped and does not fail.
    Mistakes after the packet `until` are no longer part of it.
    """

    cause: str
    story: str
    effect: str = ""
    situation: str = ""
    allowed: bool = False
    until: int | None = None


class RunEvidence:
    """The evidence from one run. Give `feed` its events, and then call `finish`.

    `undisturbed` is the same driver's run without a fault, and `waived` names the rules and duties
    that do not count. With `keep_packets`, `packets` lists every packet with its transaction.
    """

    def __init__(
        self,
        case: Case = PLAIN,
        undisturbed: "RunEvidence | None" = None,
        waived: frozenset[str] = frozenset(),
        *,
        keep_packets: bool = False,
    ) -> None:
        self.case, self.undisturbed, self.waived = case, undisturbed, waived
        self.record = RunRecord()
        self.outcome = Outcome(Ending.DONE)
        self.packets: list[tuple[Packet, TrackedTransaction]] | None = [] if keep_packets else None
        #: False for a program that has work of its own, and so is not asked for the copy.
        self.has_job = True
        #: What the media held at the end. Without it, that is taken from the record.
        self.media: dict[Unit, Inspection] = {}
        #: The steps that the case takes beside the driver have all been taken.
        self.acted = True
        #: The limit on packets or on waits ended the run.
        self.cut_short = False
        self.start = self.end = Mark(0, 0)
        self._others: set[str] = set()
        self._present: set[str] = set()
        self._after_leaving: list[Event] | None = None
        self._untriggered: Counter[str] = Counter()

    @classmethod
    def of(cls, trace: Iterable[Event], outcome: Outcome, case: Case = PLAIN) -> "RunEvidence":
        """The evidence in a recorded run."""
        evidence = cls(case)
        for event in trace:
            evidence.feed(event)
        evidence.finish(outcome, 0)
        return evidence

    def feed(self, event: Event) -> None:
        if self._after_leaving is not None:
            # What follows the driver's leaving is not its doing, unless it comes back.
            self._after_leaving.append(event)
            if isinstance(event, Plug) and self.is_driver(event.node):
                held, self._after_leaving = self._after_leaving, None
                for each in held:
                    self.feed(each)
            return
        self.record.feed(event)
        if type(event) is Packet:
            if self.packets is not None:
                self.packets.append((event, self.record.decoder.transaction))
        elif isinstance(event, events.FaultAdded | events.FaultHit):
            self._untriggered[event.action] += 1 if isinstance(event, events.FaultAdded) else -1
        elif isinstance(event, events.Note) and event.text == DRIVER_STARTS:
            self._others |= self._present
            self.start, self._present = self.record.now, set()
        elif isinstance(event, Plug) and self.is_driver(event.node):
            self._present.add(event.node)
        elif isinstance(event, Unplug) and event.node in self._present:
            self._present.remove(event.node)
            if self.start == Mark(0, 0) and not self.record.moves:
                self._others.add(event.node)  # the case's set-up has unplugged it
            elif not self._present:
                self._after_leaving = []

    def add_others(self, names: Iterable[str]) -> None:
        """Name initiators that belong to the case."""
        self._others.update(names)
        self._present -= self._others

    def finish(self, outcome: Outcome, time: int) -> None:
        """Take the way in which the driver ended, and the bus time then."""
        self.record.finish()
        now = self.record.now
        self.end = now if self._after_leaving is not None else Mark(now.packet, max(now.time, time))
        self.outcome, self.cut_short = outcome, self.cut_short or outcome.cut_short
        self._after_leaving = None

    def is_driver(self, node: str) -> bool:
        return node not in self._others and node not in self.record.targets

    @property
    def triggered(self) -> bool:
        """Whether each fault and event of the case has happened."""
        return self.acted and not +self._untriggered

    @cached_property
    def requests(self) -> list[RequestEntry]:
        return [r for r in self.record.requests if self.is_driver(r.initiator)]

    @cached_property
    def commands(self) -> list[RequestEntry]:
        return [request for request in self.requests if not request.is_management]

    @cached_property
    def moves(self) -> list[Move]:
        return [move for move in self.record.moves if self.is_driver(move.initiator)]

    @cached_property
    def notices(self) -> list[Notice]:
        return [notice for notice in self.record.notices if self.is_driver(notice.initiator)]

    @cached_property
    def failures(self) -> list[FailedTransaction]:
        """The driver's transactions that failed, or that the disk's to it did, in their order."""
        ours = (
            failure
            for failure in self.record.failures
            if not failure.retried and failure.until != "end"
            if any(
                map(self.is_driver, (failure.transaction.requester, failure.transaction.responder))
            )
        )
        return sorted(ours, key=lambda failure: failure.mark)

    @cached_property
    def resets(self) -> list[ResetEntry]:
        """The bus resets since the driver's first packet."""
        resets = self.record.resets if self.moves else ()
        return [reset for reset in resets if reset.mark.packet > self.start.packet]

    @cached_property
    def held_back(self) -> list[Mark]:
        """The points at which a fault kept a packet of the driver's from being sent in time."""
        delays = ((mark, hit.sender) for mark, hit in self.record.hits if hit.action == "delay")
        return [mark for mark, sender in delays if sender and self.is_driver(sender)]

    @cached_property
    def findings(self) -> list[Finding]:
        found = [finding for finding in self.record.findings if finding.node not in self._others]
        return sorted(found, key=lambda finding: (finding.count > 1, finding.time))

    @property
    def errors(self) -> list[Finding]:
        return [f for f in self.findings if f.severity == "error" and f.rule not in self.waived]

    def logins(self, own: bool = True) -> dict[Unit, LoginState]:
        """The logins at the end that are the driver's, or else those of the other initiators."""
        under_way = self.record.under_way
        return {
            (change.node, change.lun): LoginState(change.new)
            for key, (change, _) in under_way.logins.items()
            if change.new != LoginState.NONE
            if (key in under_way.owners and under_way.owners[key].initiator in self._others) != own
        }

    def ended_itself(self, request: RequestEntry) -> bool:
        """Whether the driver has ended a request without status, by a reset or a LOGOUT."""
        if request.ended_by in (RegisterName.AGENT_RESET, "RESET_START", "LOGOUT"):
            return True
        return any(
            (r.name, r.answered) == (request.ended_by, request.ended) for r in self._managing
        )

    @cached_property
    def _managing(self) -> list[RequestEntry]:
        return [request for request in self.requests if request.is_management and request.told]

    def intended(self, request: RequestEntry) -> RequestEntry:
        """What an ORB that was never fetched is in the undisturbed run, if that got as far."""
        if request.fetched or self.undisturbed is None:
            return request
        same = request.start, request.register, request.address
        twins = (r for r in self.undisturbed.requests if (r.start, r.register, r.address) == same)
        return next(twins, request)
