"""The verdict on a run. It asks only for what the job and the protocol ask for."""

from dataclasses import replace

from busmodel.timeline import SECOND
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.states import LoginState
from sbp2sim.testing.case import PLAIN, Recovery
from sbp2sim.testing.diagnosis import Cause, Symptom, diagnose, lost_link
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.execution import MAX_SILENCE, Run
from sbp2sim.testing.history import FLUSHES, READS, WRITES
from sbp2sim.testing.results import CaseResult, Verdict

#: Faults that change data or a status block in a way that no driver can notice.
SILENT_FAULTS = ("corrupt", "set-status", "short-status")
#: Seconds. A run that passes, but takes this much longer than it need, is pointed out.
LONG_STALL = 10
#: Seconds. A driver that polls for longer than this, and does nothing else, has no timeout.
LONGEST_TIMEOUT = 100
START_STOP_UNIT = 0x1B
POWER_ON = 0x29
OUTPUT_LINES, OUTPUT_WIDTH = 12, 300

NOT_TRIGGERED = Cause(
    "not-triggered", "The driver's run never came to the point at which the fault was set."
)


def judge(run: Run, usual: frozenset[str] = frozenset()) -> CaseResult:
    """Give the verdict. `usual` are the rules that the driver breaks even without a fault."""
    symptom = _symptom(run)
    # Without the undisturbed run no other is made, so to skip it would be to test nothing.
    excuse = _excuse(run, symptom) if symptom and run.case != PLAIN else None
    result = CaseResult(run.case.name, Verdict.PASS, run.case.device)
    impossible = run.case.recovery is Recovery.IMPOSSIBLE and run.triggered
    if symptom is Symptom.GAVE_UP and impossible:
        symptom, excuse = None, None
        result.message = "The driver gave up, which is right."
    if (symptom and not excuse) or run.errors:
        verdict, cause = Verdict.FAIL, diagnose(run, None if excuse else symptom, usual)
    elif excuse or not run.triggered:
        verdict, cause = Verdict.SKIP, excuse or NOT_TRIGGERED
    else:
        if run.outcome.ending is Ending.DONE and run.delay > LONG_STALL:
            result.stall = round(run.delay, 3)
            result.message = f"The driver finished, but stalled for {run.delay:.0f} s."
        return result
    lines = run.outcome.output.strip().splitlines()[-OUTPUT_LINES:]
    return replace(
        result,
        verdict=verdict,
        cause=cause.name,
        message=cause.message,
        advice=cause.advice or (run.case.advice if verdict is Verdict.FAIL else ""),
        findings=_findings(run, cause),
        output="\n".join(line[:OUTPUT_WIDTH] for line in lines),
    )


def _findings(run: Run, cause: Cause) -> list[str]:
    by_rule: dict[str, str] = {}
    for finding in run.findings:
        if finding.severity != "note" and finding.rule != cause.name:
            text = f"{finding.severity} {finding.rule}: {finding.message}"
            by_rule.setdefault(finding.rule, text)
    return list(by_rule.values())


def _symptom(run: Run) -> Symptom | None:
    """The worst way in which the run falls short of a finished job."""
    ending, copy = run.outcome.ending, run.copy
    if ending is Ending.CRASH:
        return Symptom.CRASH
    if ending is Ending.HANG:
        return Symptom.HANG
    if copy and copy.damage:
        return Symptom.WRONG_DATA
    if ending is Ending.GAVE_UP:
        return Symptom.GAVE_UP
    if copy and not copy.complete:
        return Symptom.NOT_COPIED
    if run.logged_in is LoginState.CONNECTED:
        return Symptom.NO_LOGOUT
    # After a bus reset the login ends by itself, so a driver that has finished may leave it.
    if run.logged_in is not LoginState.NONE and not _fault_after_copy(run):
        return Symptom.NO_LOGOUT
    # A command that the driver itself has lost is a fault, even if a timeout then repairs it.
    return Symptom.STALL if lost_link(run, Symptom.STALL) else None


def _excuse(run: Run, symptom: Symptom) -> Cause | None:
    """Why the symptom is no fault of the driver, if it is not."""
    if symptom is Symptom.HANG and run.cut_short and _still_waiting(run):
        return Cause(
            "polls-too-fast",
            "The driver polls so often that its wait for the disk would take too long to simulate.",
            "Wait for the next frame instead of polling, or pause for some milliseconds each time.",
        )
    if symptom in (Symptom.WRONG_DATA, Symptom.NOT_COPIED) and _could_not_know(run):
        return Cause("silent-fault", "The copy is wrong, but the driver had no way to know.")
    if symptom in (Symptom.GAVE_UP, Symptom.NO_LOGOUT) and _fault_after_copy(run):
        return Cause(
            "logout-not-repeated",
            "The copy is on the medium, but the driver did not see its LOGOUT through. Few real"
            " drivers do, because the login ends with the next bus reset.",
            "Send LOGOUT again when it fails. Take 'login ID not recognized' for success.",
        )
    return _excuse_for_giving_up(run) if symptom is Symptom.GAVE_UP else None


def _still_waiting(run: Run) -> bool:
    """Whether a run that was cut short had only been polling, and might yet have gone on."""
    if run.seconds < run.case.outage:
        return True
    history = run.history
    work = [s for s in history.packets if s.transaction.register != RegisterName.AGENT_STATE]
    polls = run.outcome.cut_short or len(work) < len(history.packets) / 2
    waited = run.seconds - (work[-1].time / SECOND if work else 0)
    return polls and waited < LONGEST_TIMEOUT and run.seconds < MAX_SILENCE


def _excuse_for_giving_up(run: Run) -> Cause | None:
    case, history = run.case, run.history
    if case.recovery is Recovery.OPTIONAL and run.triggered:
        return Cause(
            f"optional/{case.name.partition('/')[0]}",
            "The driver gave up. That is allowed, although the job could have been done.",
            case.advice,
        )
    if history.cache_lost is not None and run.copy:
        return Cause(
            "reported-lost-cache",
            "The driver gave up after the disk had lost cached data. That is allowed, since a"
            " driver may no longer have the data.",
            "Keep written data until it is flushed, and write it again after a power cut.",
        )
    logins = history.management(Function.LOGIN)
    if run.other_logged_in and logins and logins[-1].exclusive and logins[-1].refused:
        return Cause(
            "exclusive-login",
            "The driver asks for an exclusive login, so it cannot share the disk, and gave up.",
        )
    # A driver can do without INQUIRY or MODE SENSE, but not without these.
    needed = (*READS, *WRITES, *FLUSHES, START_STOP_UNIT)
    hits = [c.hit for c in history.commands if c.hit and c.opcode in needed and not c.good]
    if history.lingering_login and logins and logins[-1].refused:
        hits.append(history.lingering_login)
    for hit in hits + (history.hits if run.stuck else []):
        if hit.action in QUIRKS:
            return Cause(
                f"optional/{hit.action}",
                f"The driver gave up. That is allowed, as the disk broke the rules: {hit.text}.",
                "Work around this, if the driver is to serve such devices.",
            )
    return None


def _fault_after_copy(run: Run) -> bool:
    """Whether the copy was finished and confirmed before the last fault was triggered."""
    if not (run.copy and run.copy.complete):
        return False
    history = run.history
    stores = [c for c in history.commands if c.opcode in (*WRITES, *FLUSHES)]
    faults = [hit for hit in history.hits if hit.action not in QUIRKS]
    return bool(stores and faults) and stores[-1].good and faults[-1].time >= stores[-1].status_time


def _could_not_know(run: Run) -> bool:
    history = run.history
    if any(hit.action in SILENT_FAULTS for hit in history.hits):
        return True
    if history.cache_lost is None:
        return False
    later = [r for r in history.requests if r.status and r.status_time >= history.cache_lost]
    flushed = any(request.opcode in FLUSHES and request.good for request in later)
    # A refused RECONNECT is no proof of a power cut. Only this unit attention is.
    senses = [request.status.sense for request in later if request.status]
    return flushed and not any(sense and sense.asc == POWER_ON for sense in senses)
