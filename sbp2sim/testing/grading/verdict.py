"""The verdict on a run. A case fails if the driver has not met one of these duties:

1. It does not crash.
2. It changes no block but those of the destination, and puts only their copy there.
3. It ends in time, and gives up only where the case allows that.
4. It reports success only if every block is on the medium, or was lost without a sign.
5. It logs out.
6. It does not stall by its own doing.
7. It breaks no rule of the checker.
"""

from collections.abc import Iterator

from busmodel.timeline import SECOND
from sbp2sim.check import Finding
from sbp2sim.protocol import Function
from sbp2sim.protocol.states import LoginState
from sbp2sim.record.entries import Mark
from sbp2sim.testing.case import PLAIN, Recovery
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.grading import setbacks, story, transport, waits
from sbp2sim.testing.grading.advice import advice_for
from sbp2sim.testing.grading.allowances import LOGOUT_NOT_REPEATED, allowance, disturbed_after
from sbp2sim.testing.grading.copy import Copy, copy_of, wrong_disk
from sbp2sim.testing.grading.evidence import RunEvidence, Shortfall
from sbp2sim.testing.grading.stops import Stop
from sbp2sim.testing.results import NOT_TRIGGERED, CaseResult, Verdict

#: The duties that `--waive` takes, besides the checker's rules.
DUTIES = ("flush", "logout")
#: Later errors than these are not the cause.
MAX_ERRORS = 8
OUTPUT_LINES, OUTPUT_WIDTH = 16, 300
#: The causes that say where a driver went wrong, but not how.
_UNNAMED = (
    "disk-not-found",
    "stopped-after-success",
    "request-refused",
    "wrong-data",
    "not-copied",
)
_NEVER = "Not all of that happened in this run."


def made_copy(run: RunEvidence) -> bool:
    """Whether the driver reported success and the copy is right, faultless or not."""
    copy = copy_of(run)
    return run.outcome.ending is Ending.DONE and (copy is None or copy.complete)


def job_undone(run: RunEvidence) -> str:
    """What a run lacks of the job, if anything, apart from the checker's rules."""
    problem = next(_unmet_duties(run), None)
    return story.sentences(problem.story, problem.effect) if problem else ""


def judge(run: RunEvidence) -> CaseResult:
    """The verdict on a run, with its explanation."""
    case = run.case
    device = case.device if run.triggered else f"{case.device} {_NEVER}"
    result = CaseResult(
        case.name, Verdict.PASS, device, waived=sorted(run.waived), basis=case.basis
    )
    problems = list(_unmet_duties(run))
    usual = _usual(run) if problems or run.errors else set()
    problems.sort(key=lambda problem: problem.cause in usual)
    # Without the undisturbed run no other is made, so to skip it would be to test nothing.
    unmet = [p for p in problems if not p.allowed or case == PLAIN]
    if unmet or run.errors:
        problem = _root(run, unmet[0] if unmet else None, usual)
        result.verdict = Verdict.FAIL
        if case.recovery is Recovery.UNCONFIRMED:
            why = "This does not fail the case, since no real device is known to act so."
            problem = problem._replace(effect=story.sentences(problem.effect, why))
            result.verdict = Verdict.SKIP
    elif problems:
        result.verdict, problem = Verdict.SKIP, problems[0]
    elif not run.triggered:
        text = "The driver's run never came to the point at which the fault was set."
        result.verdict, problem = Verdict.SKIP, Shortfall(NOT_TRIGGERED, text)
    else:
        if run.outcome.ending is Ending.GAVE_UP:
            result.message = "The driver gave up, which is right."
        elif waits.delay(run) > waits.LONG_STALL:
            result.stall = round(waits.delay(run) / SECOND, 3)
            result.message = waits.long_stall(run)
            result.packets = story.packets_in(result.message)
        return result
    result.cause, result.situation = problem.cause, problem.situation
    result.message = story.message(problem.story, problem.effect)
    result.packets = story.packets_in(result.message)
    result.advice = _advice(run, problem)
    if problem.cause in _UNNAMED and not (run.record.hits or run.resets or run.failures):
        result.hint = case.advice * (case != PLAIN)
    result.findings = _findings(run, problem)
    lines = run.outcome.output.strip().splitlines()[-OUTPUT_LINES:]
    result.output = "\n".join(line[:OUTPUT_WIDTH] for line in lines)
    return result


def _unmet_duties(run: RunEvidence) -> Iterator[Shortfall]:
    """The problems of a run with the first six duties, the worst first."""
    ending, copy = run.outcome.ending, copy_of(run)
    damage = copy.damage() if copy else None
    if ending is Ending.CRASH:
        also = damage.effect.rpartition(", and ")[2] if damage and not damage.allowed else ""
        yield _crash(run)._replace(effect=also and f"Besides, {also}")
    if stranger := wrong_disk(run):
        yield stranger
    if damage:
        yield damage
    if ending in (Ending.GAVE_UP, Ending.HANG):
        hopeless = run.case.recovery is Recovery.IMPOSSIBLE and run.triggered
        if ending is Ending.HANG or not hopeless:
            yield _stop(run, copy)
    elif ending is Ending.DONE and copy:
        if not run.moves:
            effect = f"The driver {story.ending(run)}, but none of the copy is on the medium."
            yield Shortfall("sent-nothing", "No request came from the driver.", effect)
        elif loss := copy.loss():
            yield loss if loss.allowed else _false_success(run, loss) or loss
        if "logout" not in run.waived and (logout := _logout(run, copy)):
            yield logout
    if stall := waits.own_stall(run):
        yield stall


def _stop(run: RunEvidence, copy: Copy | None) -> Shortfall:
    if "computes for ever" in run.outcome.detail:
        return _crash(run)._replace(cause="computes-for-ever")
    stop = Stop(run)
    mistake = stop.mistake()
    problem = (mistake or stop.problem())._replace(until=stop.until.packet)
    if copy and copy.complete:
        problem = problem._replace(effect=f"{problem.effect} The whole copy is on the medium.")
    if not mistake and (allowed := allowance(run, stop, copy)):
        effect = story.sentences(problem.effect, allowed.why)
        return Shortfall(allowed.cause, problem.story, effect, allowed=True)
    logs_in = stop.tries and stop.tries[-1].is_management  # which the ready job never does
    return problem if logs_in else transport.apart_from_job(run, problem)


def _false_success(run: RunEvidence, loss: Shortfall) -> Shortfall | None:
    """The problem that the driver stopped at what it knew to have failed, and claimed success."""
    stop = Stop(run)
    knew = len(stop.tries) > 1 or any(request.is_management for request in stop.tries)
    later = [r for r in run.commands if stop.tries and r.start > stop.tries[-1].start and r.blocks]
    never_began = not any(request.blocks for request in run.commands)
    if (knew and not later) or (never_began and run.case.recovery is Recovery.IMPOSSIBLE):
        return Shortfall(
            "false-success", stop.problem().story, loss.effect, until=stop.until.packet
        )
    return None


def _crash(run: RunEvidence) -> Shortfall:
    outcome = run.outcome
    place = f" in {outcome.place}" if outcome.place and outcome.place not in outcome.detail else ""
    last = f"Its last step was this: it {story.move_text(run.moves[-1])}." if run.moves else ""
    text = story.sentences(
        setbacks.latest_setback(run, run.end), f"The driver {story.ending(run)}{place}.", last
    )
    return Shortfall(f"crash: {outcome.place or outcome.detail}", text, until=0)


def _logout(run: RunEvidence, copy: Copy) -> Shortfall | None:
    state = run.logins().get(copy.unit)
    disturbed = copy.confirmed is not None and disturbed_after(run, copy.confirmed)
    # After a bus reset the login ends by itself, so a driver that has finished may leave it.
    if state is None or (state is LoginState.AWAITING_RECONNECT and disturbed):
        return None
    since = run.commands[-1].start if run.commands else run.start
    tried = [r for r in run.requests if r.is_management and r.start > since]
    tried = [r for r in tried if run.intended(r).function in (Function.LOGOUT, None)]
    effect = "The driver reported success, but it had not logged out."
    if not tried:
        last = f" after {story.named(run.commands[-1])}" if run.commands else ""
        return Shortfall("no-logout", f"The disk got no LOGOUT{last}.", effect)
    if disturbed:
        effect = story.sentences(effect, LOGOUT_NOT_REPEATED.why)
        return Shortfall(
            LOGOUT_NOT_REPEATED.cause, story.fate(run, tried[-1]), effect, allowed=True
        )
    return Shortfall("no-logout", story.fate(run, tried[-1]), effect)


def _usual(run: RunEvidence) -> set[str]:
    """The causes that the driver has even without a fault. They come last, to hide nothing."""
    if run.undisturbed is None:
        return set()
    rules = {finding.rule for finding in run.undisturbed.errors}
    return rules | {problem.cause for problem in _unmet_duties(run.undisturbed)}


def _root(run: RunEvidence, unmet: Shortfall | None, usual: set[str]) -> Shortfall:
    """The first mistake that we can name and that led up to the unmet duty, or else that duty."""
    errors = [_from_finding(run, finding) for finding in run.errors[:MAX_ERRORS]]
    named = [problem for problem in errors if problem.cause not in usual]
    if unmet and unmet.cause in usual:
        unmet, named = (None, named) if named else (unmet, list(errors))
    if unmet or named:
        named += filter(None, [waits.skipped_wait(run), transport.wrong_answer(run)])
    if unmet and unmet.until is not None:
        named = [problem for problem in named if (problem.until or 0) <= unmet.until]
    first = min(named, key=lambda problem: problem.until or 0, default=unmet or errors[0])
    if unmet and (first is unmet or unmet.effect):
        return first._replace(effect=unmet.effect)
    return first._replace(effect=f"The driver {story.ending(run)}.")


def _from_finding(run: RunEvidence, finding: Finding) -> Shortfall:
    where = "" if finding.packet is None else f" at packet {finding.packet}"
    text = f"The driver broke the rule {finding.rule}{where}: {finding.message.rstrip('.')}."
    point = Mark(run.end.packet if finding.packet is None else finding.packet - 1, finding.time)
    before = setbacks.latest_setback(run, point) if run.undisturbed else ""
    return Shortfall(finding.rule, story.sentences(before, text), until=finding.packet)


def _advice(run: RunEvidence, problem: Shortfall) -> str:
    case = run.case
    if problem.cause.startswith("optional/"):
        own = case.recovery is Recovery.OPTIONAL
        return case.advice if own else "Work around this, if the driver is to serve such devices."
    return advice_for(problem.cause)


def _findings(run: RunEvidence, problem: Shortfall) -> list[str]:
    by_rule: dict[str, str] = {}
    for finding in run.findings:
        if finding.severity != "note" and finding.message.rstrip(".") not in problem.story:
            level = "waived" if finding.rule in run.waived else finding.severity
            where = "" if finding.packet is None else f" (packet {finding.packet})"
            by_rule.setdefault(finding.rule, f"{level} {finding.rule}: {finding.message}{where}")
    if f"the rule {problem.cause}" in problem.story:
        by_rule.pop(problem.cause, None)
    return list(by_rule.values())
