"""The diagnosis of a trace or capture: what was outstanding when things stopped, and where.

The decoder knows which command, management request or login each packet belongs to. This module
adds only when each last made progress, and which failed transaction may explain its end.
`Evidence` narrows the guesses, or puts a fault that the trace records in their place.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from busmodel import BusReset, Event, Packet
from busmodel.codes import BROADCAST, RETRY_ACKS
from busmodel.timeline import SECOND
from busmodel.topology import SelfId
from sbp2sim.check import Finding
from sbp2sim.check.checker import RuleRunner
from sbp2sim.events import FaultHit
from sbp2sim.explain import stalls, symptoms, transactions
from sbp2sim.explain.evidence import Evidence
from sbp2sim.explain.result import Cause, Explanation, Party, Problem
from sbp2sim.explain.stalls import STALL, Work
from sbp2sim.explain.systems import ON_A_SNOOPER
from sbp2sim.protocol import SbpStatus, Src
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.scsi import SenseKey
from sbp2sim.text import count, display_name
from sbp2sim.trace import Decoder
from sbp2sim.trace.captures.events import HIDDEN, Capture, Gap
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS, Label, label_of
from sbp2sim.trace.decoding.tracked import (
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)
from sbp2sim.trace.decoding.wording import duration

MAX_PROBLEMS = 12
#: A request that takes this long is worth a note.
SLOW = 5 * SECOND
_MAX_REMEMBERED = 4096
#: These end a command that owed no status, or whose status a capture may lack.
_HARMLESS_ENDS = ("status", "a later status", "reuse of its ORB", "dead agent")


@dataclass
class _Progress:
    """The time and number of the last packet for some work, and the problem that it has met."""

    time: int
    packet: int
    epoch: int = 0
    problem: Problem | None = None
    dead_by: str | None = None  # what had left the agent dead when it was given an ORB
    ended: bool = False  # the problem's text already says how the work ended


class Diagnosis:
    """The diagnosis of one stream. Give `feed` its events in order, and then call `finish`."""

    def __init__(self) -> None:
        self._decoder = Decoder()
        self._rules = RuleRunner(self._decoder)
        self._evidence = Evidence()
        self._capture: Capture | None = None
        self._progress: BoundedDict[Work | None, _Progress] = BoundedDict(_MAX_REMEMBERED)
        self._dead: BoundedDict[TrackedLogin, _Progress] = BoundedDict(_MAX_REMEMBERED)
        self._busy: dict[Label, tuple[Hashable, Problem, TrackedTransaction]] = {}
        self._problems: dict[Hashable, Problem] = {}
        self._refusals: dict[Hashable, tuple[int, int]] = {}  # the numbers of request and response
        self._rules_broken: set[str] = set()
        self._routine: Counter[str] = Counter()
        self._faults: Counter[str] = Counter()
        self._slowest = (SLOW, "")
        self._had_work = False
        self._now = self._packets = self._completed = self._gaps = self._unlisted = 0

    def feed(self, event: Event) -> None:
        self._now = event.time
        output = self._decoder.feed(event)
        self._evidence.feed(event)
        if isinstance(event, Packet):
            self._packets += 1
            self._packet(event, self._decoder.transaction)
        for item in output:
            if item is not event:
                self._evidence.feed(item)
            self._decoded(item)
        self._findings(self._rules.take(event, output))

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

    def _packet(self, packet: Packet, t: TrackedTransaction) -> None:
        progress = self._progress.get(_work_of(t)) if t.role is not Role.REGISTER else None
        if progress and t.role is not Role.STATUS:
            progress.time, progress.packet = self._now, self._packets
        if (request := t.request) is None or packet.destination == BROADCAST:
            return
        earlier = self._busy.pop(label_of(packet), None) if self._busy else None
        if earlier and not (earlier[2] is t or (t.retry and earlier[2].role is t.role)):
            self._add(*earlier[:2])
            earlier = None
        if packet.ack in ACCEPTED_ACKS:
            if earlier:
                self._note_routine("a busy ack and a successful retry")
                if progress and progress.problem is earlier[1]:
                    progress.problem = None
            if packet is not request and t.failure:
                self._failed(t, transactions.refused_request(t, request), request)
            elif t.register is RegisterName.AGENT_RESET and t.login:
                self._dead.pop(t.login, None)
                self._judge_ended(t.register)
        elif earlier and packet.ack in RETRY_ACKS:
            self._busy[label_of(packet)] = earlier
        else:
            self._failed(t, transactions.refused_packet(t, request, packet, self._evidence), packet)

    def _failed(self, t: TrackedTransaction, problem: Problem, packet: Packet) -> None:
        if t.role is Role.ROM and t.failure and t.failure.name in ("TYPE_ERROR", "ADDRESS_ERROR"):
            self._note_routine("a refused read of a ROM")
            return
        self._evidence.settle(problem, t.number if t.response else self._packets)
        problem.time, problem.packet = self._now, self._packets
        key = t.requester, t.role, t.register, t.failure, problem.turn, packet is t.request
        if packet.ack in RETRY_ACKS and len(self._busy) < _MAX_REMEMBERED:
            self._busy[label_of(packet)] = key, problem, t  # a retry may yet succeed
        else:
            if t.response and key not in self._problems and len(self._refusals) < MAX_PROBLEMS:
                self._refusals[key] = t.number, self._packets
            self._add(key, problem)
        if t.role is not Role.REGISTER:
            self._explains(t, problem)
        elif (
            t.failure
            and (progress := self._progress.get(_work_of(t)))
            and progress.packet == t.number
        ):
            del self._progress[_work_of(t)]  # a refused write gave the device nothing to do

    def _explains(self, t: TrackedTransaction, problem: Problem) -> None:
        """Remember that the work which `t` serves has met this problem."""
        if progress := self._progress.get(_work_of(t)):
            progress.problem = progress.problem or problem

    def _decoded(self, event: Event) -> None:
        match event:
            case decoded.Access(operation="write", register=register):
                self._register_written(event.transaction, register)
            case decoded.CommandFetched() | decoded.LinkRead():
                self._progress.pop(event.login, None)
                if event.command and event.command.orb.notify:
                    self._begin(event.command)
                if event.login and event.login.awaited is not None:
                    self._begin(event.login)
            case decoded.StatusStored():
                self._status(event)
            case decoded.Unanswered(transaction=t) if t.request:
                problem = transactions.unanswered(
                    t, t.request, event.waited, event.until, self._evidence
                )
                self._evidence.settle(problem, t.number)
                problem.time, problem.packet = t.request.time, t.number
                earlier = self._progress.get(_work_of(t))
                if not (earlier and earlier.problem):  # such as a response that was lost
                    self._add(
                        (t.requester, t.role, t.register, problem.turn, "unanswered"), problem
                    )
                self._explains(t, problem)
                if earlier and earlier.problem is problem:
                    earlier.ended = event.waited < SECOND // 10  # its text names the reset or end
            case decoded.LateResponse(transaction=t):
                for problem in self._problems.values():
                    if problem.packet == t.number:
                        problem.shows += f" The response came after {duration(event.waited)}."
                        problem.causes = problem.causes[1:]
            case BusReset():
                self._reset(event)
            case Gap() if event.packets != 0:
                self._gaps += 1
                self._progress.clear()  # what is missing may have completed it
            case Capture():
                self._capture = event
            case FaultHit() if len(self._faults) < MAX_PROBLEMS or event.action in self._faults:
                self._faults[event.action] += 1

    def _begin(self, work: Work) -> None:
        self._had_work = True
        epoch = work.epoch if isinstance(work, TrackedLogin) else 0
        dead_by = work.dropped_by if isinstance(work, TrackedLogin) and work.dead else None
        self._progress.put(work, _Progress(self._now, self._packets, epoch, dead_by=dead_by))

    def _register_written(self, t: TrackedTransaction, register: str | None) -> None:
        if register is RegisterName.STATUS_FIFO:  # a status whose content is not captured
            self._completed += 1
            self._forget_answered(t)
        elif new := t.management:
            for work, progress in self._progress.items():
                same = isinstance(work, TrackedManagement) and (work.initiator, work.target) == (
                    new.initiator,
                    new.target,
                )
                if work and same and not self._just_now(progress):
                    self._stalled(work, progress, stalls.ANOTHER_REQUEST)
            self._begin(new)
        elif (login := t.login) and login not in self._dead and login not in self._progress:
            idle = login.tail is not None and not login.commands
            if register is RegisterName.ORB_POINTER or (register is RegisterName.DOORBELL and idle):
                self._begin(login)

    def _forget_answered(self, t: TrackedTransaction) -> None:
        """Take a status that names no known ORB as the answer to the last thing that was asked."""
        own = [work for work in self._progress if work and stalls.target_of(work) == t.requester]
        if own:
            del self._progress[_work_of(t) if _work_of(t) in own else own[-1]]

    def _status(self, event: decoded.StatusStored) -> None:
        t, status = event.transaction, event.status
        solicited = status.src != Src.UNSOLICITED
        progress = self._progress.pop(_work_of(t), None) if solicited else None
        name = event.request or "a request"
        if progress and progress.problem and progress.ended:
            progress.problem.shows += (
                f" Its status came {duration(self._now - progress.time)} after its last packet."
            )
        if progress and (waited := self._now - progress.time) > self._slowest[0]:
            self._slowest = waited, name
        self._completed += solicited
        if status.dead and t.login:
            self._dead.put(t.login, _Progress(self._now, self._packets))
        if status.sense and symptoms.is_routine(status.sense):
            key = display_name(SenseKey, status.sense.key)
            self._note_routine(f"{key} {status.sense.code}" + f" for {name}" * solicited)
        elif status.sbp_status == SbpStatus.REQUEST_ABORTED and not status.resp:
            self._note_routine("a command that the host had aborted")
        elif not status.good and progress and progress.problem and not progress.ended:
            progress.problem.shows += f" The device then ended the request with {status}."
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
        if status.dead or t.management:
            self._judge_ended("dead agent" if status.dead else name)

    def _reset(self, event: BusReset) -> None:
        self._dead.clear()
        self._judge_ended(stalls.BUS_RESET)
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

    def _judge_ended(self, by: str) -> None:
        """Report the work that has ended without status. `by` is what has just happened."""
        for work, progress in [(work, p) for work, p in self._progress.items() if work]:
            if isinstance(work, TrackedLogin):
                cause = None if work.epoch == progress.epoch else by
            else:
                cause = work.ended_by
            if cause:
                del self._progress[work]
                if cause not in _HARMLESS_ENDS and not cause.startswith("too many"):
                    self._stalled(work, progress, cause)

    def _hides(self, *what: str) -> bool:
        return bool(self._capture and set(what) & set(self._capture.hidden))

    def _waited(self, progress: _Progress) -> int | None:
        return None if self._hides("time", "long_pauses") else self._now - progress.time

    def _just_now(self, progress: _Progress) -> bool:
        return (waited := self._waited(progress)) is not None and waited < STALL

    def _stalled(self, work: Work, progress: _Progress, until: str) -> None:
        if progress.ended:
            return
        waited, progress.ended = self._waited(progress), True
        if progress.problem is None:
            problem = stalls.stalled(work, until, waited, not self._hides("memory"), self._evidence)
            if progress.dead_by:
                problem = stalls.given_to_dead_agent(work, progress.dead_by)
            problem.time, problem.packet = progress.time, progress.packet
            key = stalls.target_of(work), type(work).__name__, until, problem.turn
            progress.problem = self._add(key, problem)
        after = f"{duration(waited)} later, " if waited else "then "
        progress.problem.shows += f" {stalls.ending(until, after)}"

    def _findings(self, findings: Iterable[Finding]) -> None:
        for found in (finding for finding in findings if finding.severity == "error"):
            shows = f"{found.node} broke the rule {found.rule}: {found.message.rstrip('.')}."
            self._rules_broken.add(found.rule)
            problem = Problem(f"{shows} 'sbp2sim check' says more.", (), Party.HOST)
            self._add(
                found.rule,
                replace(problem, time=found.time, packet=found.packet, count=found.count),
            )

    def finish(self, result: Explanation) -> None:
        """Add the diagnosis to `result`."""
        waiting = bool(self._decoder.outstanding().transactions)
        for item in self._decoder.finish():
            self._decoded(item)
        self._findings(self._rules.finish())
        for key, problem, _ in self._busy.values():
            self._add(key, problem)
        unfinished = [(w, p) for w, p in self._progress.items() if w and not p.ended]
        for work, progress in unfinished:
            self._stalled(work, progress, stalls.END)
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


def _work_of(t: TrackedTransaction) -> Work | None:
    if t.role is Role.REGISTER or t.role is Role.ORB:
        return t.management or t.login
    return t.command or t.management or t.login


def _tally(counts: Counter[str]) -> str:
    return "; ".join(what + f" ({number} times)" * (number > 1) for what, number in counts.items())
