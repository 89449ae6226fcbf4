"""The diagnosis of a trace or capture: each request and transaction that went wrong.

The record of the run says what became of them, as it does for the verdicts of `sbp2sim test`.
This module words that for a reader. `Evidence` narrows the guesses at the causes, or puts a fault
that the trace records in their place.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import replace

from busmodel import BusReset, Event
from busmodel.timeline import SECOND
from busmodel.topology import SelfId
from sbp2sim.check import Finding
from sbp2sim.events import FaultHit
from sbp2sim.explain import stalls, symptoms, transactions
from sbp2sim.explain.evidence import Evidence
from sbp2sim.explain.result import Cause, Explanation, Party, Problem
from sbp2sim.explain.stalls import STALL
from sbp2sim.explain.systems import ON_A_SNOOPER
from sbp2sim.protocol import SbpStatus, Src
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.record.entries import FailedTransaction, Mark, RequestEntry
from sbp2sim.record.record import RunRecord
from sbp2sim.record.requests import ANOTHER_REQUEST, FAILED_WRITE, GAP, NO_LINK, write_failed
from sbp2sim.scsi import SenseKey
from sbp2sim.text import count, display_name
from sbp2sim.trace.captures.events import HIDDEN, Capture, Gap
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS
from sbp2sim.trace.decoding.tracked import (
    TrackedLogin,
    TrackedManagement,
)
from sbp2sim.trace.decoding.wording import duration

MAX_PROBLEMS = 12
#: A request that takes this long is worth a note.
SLOW = 5 * SECOND
_MAX_REMEMBERED = 4096
_NO_WORK = NO_LINK, FAILED_WRITE, GAP, ANOTHER_REQUEST, "too many open commands to follow"
#: These end a command that owed no status, or whose status a capture may lack.
_HARMLESS_ENDS = ("status", "a later status", "reuse of its ORB", "dead agent", *_NO_WORK)


class Diagnosis:
    """The diagnosis of one stream. Give `feed` its events in order, and then call `finish`."""

    def __init__(self) -> None:
        self._entries: list[object] = []
        self._record = RunRecord(self._entries.append)
        self._evidence = Evidence()
        self._capture: Capture | None = None
        #: The problem that each request has met, and whether its text says how the request ended.
        self._met: BoundedDict[RequestEntry | None, tuple[Problem, bool]] = BoundedDict(
            _MAX_REMEMBERED
        )
        self._dead: BoundedDict[TrackedLogin, Mark] = BoundedDict(_MAX_REMEMBERED)
        self._problems: dict[Hashable, Problem] = {}
        self._refusals: dict[Hashable, tuple[int, int]] = {}  # the numbers of request and response
        #: The problems of failed commands, whose text is to name the host's next command.
        self._unfollowed: list[Problem] = []
        self._rules_broken: set[str] = set()
        self._routine: Counter[str] = Counter()
        self._faults: Counter[str] = Counter()
        self._slowest = (SLOW, "")
        self._had_work = False
        self._now = self._packets = self._completed = self._gaps = self._unlisted = 0

    def feed(self, event: Event) -> None:
        output = self._record.feed(event)
        self._packets, self._now = self._record.now
        self._evidence.feed(event)
        for item in output:
            if item is not event:
                self._evidence.feed(item)
        self._take_entries()
        for item in output:
            self._decoded(item)

    def _take_entries(self) -> None:
        for entry in self._entries:
            match entry:
                case FailedTransaction():
                    self._failed(entry)
                case RequestEntry():
                    self._had_work = True
                    if entry.ended_by not in _HARMLESS_ENDS:
                        self._stalled(entry, str(entry.ended_by))
                case Finding(severity="error"):
                    self._broken_rule(entry)
        self._entries.clear()

    def _add(self, key: Hashable, problem: Problem) -> Problem:
        """Count a problem among those with the same key, of which only the first is described."""
        if problem.time is None:
            problem.time, problem.packet = self._now, self._packets or None
        if key in self._problems:
            self._problems[key].count += problem.count
        elif len(self._problems) < MAX_PROBLEMS:
            self._problems[key] = problem
        else:
            self._unlisted += 1
        return problem

    def _note_routine(self, what: str) -> None:
        self._routine[
            what if len(self._routine) < MAX_PROBLEMS or what in self._routine else "others"
        ] += 1

    def _failed(self, failure: FailedTransaction) -> None:
        t, packet, evidence = failure.transaction, failure.packet, self._evidence
        assert t.request
        if failure.retried:
            return self._note_routine("a busy ack and a successful retry")
        if t.role is Role.ROM and t.failure and t.failure.name in ("TYPE_ERROR", "ADDRESS_ERROR"):
            return self._note_routine("a refused read of a ROM")
        request = failure.request
        if t.role is Role.REGISTER and (packet or (request and request.fetched)):
            request = None  # then the write says nothing of what the device went on to do
        key: Hashable = t.requester, t.role, t.register
        if packet is None:
            if failure.request and any(f.transaction is t for f in failure.request.failures[:-1]):
                return None  # its response was lost, which has been told
            problem = transactions.unanswered(t, t.request, failure.waited, failure.until, evidence)
            key = key, problem.turn, "unanswered"
        else:
            refused = packet.ack in ACCEPTED_ACKS
            problem = (
                transactions.refused_request(t, t.request)
                if refused
                else transactions.refused_packet(t, t.request, packet, evidence)
            )
            key = key, t.failure, problem.turn, refused or packet is t.request
            if refused and key not in self._problems and len(self._refusals) < MAX_PROBLEMS:
                self._refusals[key] = t.number, failure.mark.packet
        evidence.settle(problem, t.number if t.response or not packet else failure.mark.packet)
        problem.packet, problem.time = failure.mark
        if packet is None and request in self._met:
            return None
        self._add(key, problem)
        if request and request not in self._met:
            # The text of a short wait names the reset or the end that cut it off.
            self._met.put(request, (problem, packet is None and failure.waited < SECOND // 10))
        return None

    def _decoded(self, event: Event) -> None:
        match event:
            case decoded.Access(operation="write", transaction=t):
                self._completed += t.register is RegisterName.STATUS_FIFO
                if t.register is RegisterName.AGENT_RESET and t.login:
                    self._dead.pop(t.login, None)
                elif t.management:
                    self._another_request(t.management)
            case decoded.CommandFetched(command=command) if command:
                for problem in self._unfollowed:
                    problem.shows += f" The next command was {command.title}."
                self._unfollowed.clear()
            case decoded.StatusStored():
                self._status(event)
            case decoded.LateResponse(transaction=t):
                for problem in self._problems.values():
                    if problem.packet == t.number:
                        problem.shows += f" The response came after {duration(event.waited)}."
                        problem.causes = problem.causes[1:]
            case BusReset():
                self._reset(event)
            case Gap() if event.packets != 0:
                self._gaps += 1
            case Capture():
                self._capture = event
            case FaultHit() if len(self._faults) < MAX_PROBLEMS or event.action in self._faults:
                self._faults[event.action] += 1

    def _another_request(self, new: TrackedManagement) -> None:
        for request in self._record.under_way.open:
            same = (request.initiator, request.target) == (new.initiator, new.target)
            earlier = request.is_management and request.management is not new
            if same and earlier and not self._just_now(request.last):
                self._stalled(request, stalls.ANOTHER_REQUEST)

    def _status(self, event: decoded.StatusStored) -> None:
        t, status = event.transaction, event.status
        solicited = status.src != Src.UNSOLICITED
        request, name = self._record.under_way.served_by(t), event.request or "a request"
        met, told = self._met.pop(request, (None, False))
        waited = self._now - request.last.time if request else 0
        if met and told:
            met.shows += f" Its status came {duration(waited)} after its last packet."
        if waited > self._slowest[0]:
            self._slowest = waited, name
        self._completed += solicited
        if status.dead and t.login:
            self._dead.put(t.login, self._record.now)
        if status.sense and symptoms.is_routine(status.sense):
            key = display_name(SenseKey, status.sense.key)
            self._note_routine(f"{key} {status.sense.code}" + f" for {name}" * solicited)
        elif status.sbp_status == SbpStatus.REQUEST_ABORTED and not status.resp:
            self._note_routine("a command that the host had aborted")
        elif not status.good and met and not told:
            met.shows += f" The device then ended the request with {status}."
            self._follow(met, event)
        elif not status.good:
            symptom = (
                symptoms.sense_symptom(status.sense)
                if status.sense
                else symptoms.status_symptom(status)
            )
            title = t.command.title if t.command else name
            shows = f"{t.requester} ended {title} with {status}."
            problem = Problem(shows, symptom.causes, Party.DEVICE)
            self._evidence.settle(problem, self._evidence.status_before)
            self._add((t.requester, name, str(status)), problem)
            self._follow(problem, event)

    def _follow(self, problem: Problem, event: decoded.StatusStored) -> None:
        if not event.management and any(problem is known for known in self._problems.values()):
            self._unfollowed.append(problem)

    def _reset(self, event: BusReset) -> None:
        self._dead.clear()
        gaps = sorted({SelfId.unpack(value.to_bytes(4)).gap_count for value in event.self_ids})
        if len(gaps) > 1:
            shows = (
                f"After a bus reset the nodes' gap counts differ: {' and '.join(map(str, gaps))}."
            )
            cause = Cause(
                "A node missed the bus manager's setting, or has just been switched on. Until the"
                " counts agree, packets and acks can collide and get lost.",
                "fault drop chance=20%",
            )
            self._add("gap counts", Problem(shows, (cause,), Party.BUS))

    def _hides(self, *what: str) -> bool:
        return bool(self._capture and set(what) & set(self._capture.hidden))

    def _waited(self, since: Mark) -> int | None:
        return None if self._hides("time", "long_pauses") else self._now - since.time

    def _just_now(self, since: Mark) -> bool:
        return (waited := self._waited(since)) is not None and waited < STALL

    def _stalled(self, request: RequestEntry, until: str) -> bool:
        """Report a request that has had no status, if one was owed. `until` ended the wait."""
        work = request.command or request.management or request.login
        problem, told = self._met.get(request, (None, False))
        if work is None or told or not _owes_status(request):
            return False
        if request.dead_by and not request.fetched and "agent-not-reset" in self._rules_broken:
            return False  # the checker has said so
        waited = self._waited(request.last)
        if problem is None:
            problem = stalls.stalled(work, until, waited, not self._hides("memory"), self._evidence)
            if request.dead_by and not request.fetched:
                problem = stalls.given_to_dead_agent(work, request.dead_by)
            problem.packet, problem.time = request.last
            self._add((request.target, type(work).__name__, until, problem.turn), problem)
        after = f"{duration(waited)} later, " if waited else "then "
        problem.shows += f" {stalls.ending(until, after)}"
        self._met.put(request, (problem, True))
        return True

    def _broken_rule(self, found: Finding) -> None:
        shows = f"{found.node} broke the rule {found.rule}: {found.message.rstrip('.')}."
        self._rules_broken.add(found.rule)
        problem = Problem(f"{shows} 'sbp2sim check' says more.", (), Party.HOST)
        self._add(
            found.rule, replace(problem, time=found.time, packet=found.packet, count=found.count)
        )

    def finish(self, result: Explanation) -> None:
        """Add the diagnosis to `result`."""
        waiting = bool(self._record.decoder.outstanding().transactions)
        self._record.finish()
        self._take_entries()
        self._had_work |= bool(self._record.under_way.open)
        unfinished = sum(self._stalled(r, stalls.END) for r in self._record.under_way.open)
        for problem in self._unfollowed:
            problem.shows += " No further command was fetched."
        for login, died in self._dead.items():
            if not self._just_now(died):
                shows = (
                    f"The fetch agent of {login.target} was dead, and {login.initiator} never"
                    " wrote AGENT_RESET."
                )
                self._add(
                    "dead", Problem(shows, (), Party.HOST, time=died.time, packet=died.packet)
                )
        # A refusal of a request that broke a rule is only the consequence of that.
        mistakes = {p.packet for key, p in self._problems.items() if key in self._rules_broken}
        for key, numbers in self._refusals.items():
            if mistakes & set(numbers):
                self._problems.pop(key, None)
        problems = sorted(self._problems.values(), key=lambda p: (p.time or 0, p.packet or 0))
        result.problems += [replace(p, time=None) if self._hides("time") else p for p in problems]
        form = f"a capture ({self._capture.format})" if self._capture else "a trace"
        result.form = f"{form} with {count(self._packets, 'packet')}"
        result.notes += self._notes(idle=not (unfinished or waiting))
        if self._hides("memory") and (problems or result.record):
            result.record = ON_A_SNOOPER
        elif self._packets:
            result.record = []

    def _notes(self, idle: bool) -> Iterable[str]:
        if self._unlisted:
            yield f"Left out of the list: {count(self._unlisted, 'later problem')}."
        if self._completed:
            yield f"The device sent status for {count(self._completed, 'request')}."
        if self._slowest[1]:
            yield (
                f"The longest wait for status was {duration(self._slowest[0])}, for"
                f" {self._slowest[1]}."
            )
        if self._routine:
            yield (
                "Drivers expect these, so they are not counted as failures:"
                f" {_tally(self._routine)}."
            )
        if self._packets and not (self._had_work or self._completed):
            yield "The packets show no SBP-2 login or command."
        elif idle and self._packets:
            yield "At the end the device had no unfinished request."
        if self._faults:
            yield f"The trace records these faults and quirks: {_tally(self._faults)}."
        if self._gaps:
            yield (
                f"The capture has {count(self._gaps, 'gap')}. What was under way there is not"
                " judged."
            )
        if self._capture and self._problems:
            hidden = "; ".join(HIDDEN.get(name, name) for name in self._capture.hidden)
            yield f"This kind of capture does not show: {hidden}."


def _owes_status(request: RequestEntry) -> bool:
    """Whether the device has taken a request on, and the host has asked for its status."""
    if request.command:
        return bool(request.command.orb.notify)
    if write_failed(request) or request.dead_by == "dead agent":  # the host knows of both
        return False
    if request.register == RegisterName.DOORBELL and request.address is None:
        return not request.beside_others and bool(request.login and request.blocker is None)
    return True


def _tally(counts: Counter[str]) -> str:
    return "; ".join(what + f" ({number} times)" * (number > 1) for what, number in counts.items())
