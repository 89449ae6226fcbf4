"""Finding the cause of a failure, so that failures can be grouped and explained.

Each function in `_RECOGNISERS` knows one mistake by its marks in the run's history. The first
that finds its mistake names the cause. The checker's findings, and then the bare symptom, are used
when none does.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from busmodel.timeline import SECOND
from sbp2sim.check import Finding
from sbp2sim.protocol import Function, Status
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.states import AgentEvent, LoginState
from sbp2sim.scsi import ScsiStatus, SenseKey
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.execution import Run
from sbp2sim.testing.history import FLUSHES, READS, WRITES, Request
from sbp2sim.text import count

INQUIRY = 0x12
#: A driver that hangs after so many failures of one request is taken to repeat it for ever.
ENDLESS = 20
_STARTS = RegisterName.ORB_POINTER, RegisterName.DOORBELL, RegisterName.FAST_START
_RECOVERY = RegisterName.AGENT_RESET, RegisterName.MANAGEMENT_AGENT
#: A driver that waits less than this for a status has not timed out.
MIN_TIMEOUT = SECOND // 10
_AWAIT_STATUS = (
    "Wait for a new status block with the ORB's own address, and never take a stale one for it."
    " Send the command again after a bus reset or AGENT_RESET."
)


class Symptom(Enum):
    """A way in which a run falls short of a finished job."""

    CRASH = "crash"
    HANG = "hang"
    WRONG_DATA = "wrong-data"
    GAVE_UP = "gave-up"
    NOT_COPIED = "not-copied"
    NO_LOGOUT = "no-logout"
    STALL = "stall"


class Cause(NamedTuple):
    """The name that a group of cases shares, what the driver did, and what it should have done."""

    name: str
    message: str
    advice: str = ""


def diagnose(run: Run, symptom: Symptom | None, usual: frozenset[str]) -> Cause:
    """The cause of a symptom, or else of the run's error findings."""
    effect = _effect(run, symptom) if symptom else ""
    if symptom is Symptom.CRASH:
        advice = "End by reporting success or by giving up. Repeat the case under a debugger."
        return Cause(f"crash: {run.outcome.detail}", effect, advice)
    for recognise in _ALWAYS + (_RECOGNISERS if symptom else ()):
        if cause := recognise(run, symptom):
            return cause._replace(message=f"{cause.message} {effect}".strip())
    new = [finding for finding in run.errors if finding.rule not in usual]
    if new or symptom is None:
        return _from_finding((new or run.errors)[0], effect)
    for recognise in _LAST_RESORTS:
        if cause := recognise(run, symptom):
            return cause._replace(message=f"{cause.message} {effect}")
    return Cause(f"{symptom.value}/{run.case.name.partition('/')[0]}", effect)


def _from_finding(finding: Finding, effect: str) -> Cause:
    where = "" if finding.packet is None else f" at packet {finding.packet}"
    message = f"The driver broke the rule {finding.rule}{where}: {finding.message.rstrip('.')}."
    return Cause(finding.rule, f"{message} {effect}".strip(), finding.advice)


def _effect(run: Run, symptom: Symptom) -> str:
    """The symptom in a sentence."""
    copy = run.copy
    if symptom in (Symptom.CRASH, Symptom.HANG):
        return f"The driver {run.outcome.detail or 'hung'}."
    if symptom is Symptom.GAVE_UP:
        if run.outcome.detail and (run.history.last_sent is None or copy is None):
            return f"The driver {run.outcome.detail}."
        return f"The driver gave up after {_duration(run.seconds)}."
    if symptom is Symptom.STALL:
        return "The driver stalled until its own timeout, although nothing had gone wrong."
    if symptom is Symptom.NO_LOGOUT or copy is None:
        return "The driver reported success, but it had not logged out."
    if run.outcome.detail and run.history.last_sent is None:
        return f"The driver {run.outcome.detail}, but none of the copy is on the medium."
    claim = "gave up, and" if run.outcome.ending is Ending.GAVE_UP else "reported success, but"
    if copy.damage:
        return f"The driver {claim} {copy.damage}."
    if copy.missing == copy.blocks:
        return f"The driver {claim} none of the copy is on the medium."
    return (
        f"The driver {claim} the medium lacks {copy.missing} of the copy's {copy.blocks} blocks,"
        f" from block {copy.first_missing} on."
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.1f} ms"


def _sent_nothing(run: Run, symptom: Symptom | None) -> Cause | None:
    if run.history.last_sent is not None:
        return None
    return Cause(
        "sent-nothing",
        "No request came from the driver.",
        "Connect to the socket that SBP2SIM_SOCKET names, and begin by reading the other nodes'"
        " configuration ROMs.",
    )


def _ignored_refused_reconnect(run: Run, symptom: Symptom | None) -> Cause | None:
    history = run.history
    for reconnect in history.management(Function.RECONNECT):
        later = [r for r in history.requests if r.time > reconnect.time and r.function is not None]
        until = later[0].time if later else history.end
        used = history.accesses(RegisterName.AGENT_RESET, *_STARTS, since=reconnect.status_time)
        again = any(r.good for r in history.management(Function.LOGIN, reconnect.time))
        if reconnect.refused and used and used[0].time <= until and not again:
            return Cause(
                "refused-reconnect-ignored",
                f"RECONNECT was refused with {reconnect.status}, but the driver took that for"
                " success and went on with its old login.",
                "Check sbp_status in the status block of RECONNECT. If it is not zero, the"
                " login is gone: send LOGIN again.",
            )
    return None


def _logins_inside_hold(run: Run, symptom: Symptom | None) -> Cause | None:
    history = run.history
    tries = history.management(Function.LOGIN, history.resets[-1] if history.resets else 0)
    if not (history.resets and tries and all(login.refused for login in tries)):
        return None
    if history.lingering_login:
        return None
    before = [change for change in history.logins if change.time <= tries[-1].time]
    if run.other_logged_in or not before or before[-1].new != LoginState.AWAITING_RECONNECT:
        return None
    if any(r.refused for r in history.management(Function.RECONNECT, history.resets[-1])):
        return None
    waited = (tries[-1].time - history.resets[-1]) / SECOND
    return Cause(
        "login-inside-reconnect-hold",
        f"After the bus reset the driver sent {count(len(tries), 'LOGIN')} within"
        f" {_duration(waited)}. The disk refused, because the reconnect hold of the driver's old"
        " login had not run out.",
        "Send RECONNECT after a bus reset. Without a login_ID, try LOGIN for longer than the"
        " reconnect hold that the first LOGIN asked for.",
    )


def _dead_agent(run: Run, symptom: Symptom | None) -> Cause | None:
    history = run.history
    death = None
    for change in history.agents:
        if change.new != "DEAD":
            death = None
        elif change.old != "DEAD":
            death = change
        elif death and change.cause in (AgentEvent.ORB_POINTER, AgentEvent.DOORBELL):
            earlier = [r for r in history.requests if r.time <= death.time]
            last = earlier[-1] if earlier else None
            if last and last.good and last.function and death.cause == AgentEvent.ABORT:
                return Cause(
                    f"no-agent-reset-after-{last.name.lower().replace(' ', '-')}",
                    f"The driver's {last.name} left the fetch agent DEAD, and the driver gave it"
                    " a command without writing AGENT_RESET.",
                    f"After {last.name}, write AGENT_RESET, and then start the list again with"
                    " ORB_POINTER.",
                )
    return None


def _never_reset_agent(run: Run, symptom: Symptom | None) -> Cause | None:
    history = run.history
    if not history.agents or history.agents[-1].new != "DEAD" or symptom is Symptom.NOT_COPIED:
        return None
    used = history.agents[-1].cause in (AgentEvent.ORB_POINTER, AgentEvent.DOORBELL)
    if not used or any(finding.rule == "agent-not-reset" for finding in run.errors):
        return None
    return Cause(
        "dead-agent-not-noticed",
        "The fetch agent was DEAD, and the driver gave it commands without writing AGENT_RESET.",
        "An agent can die without a status block that says so. When a status is overdue, write"
        " AGENT_RESET and send the command again.",
    )


def lost_link(run: Run, symptom: Symptom | None) -> Cause | None:
    """A doorbell that found no new ORB, after which the driver waited and then began to recover."""
    for finding in run.findings:
        if finding.rule != "doorbell-without-link" or run.history.hits:
            continue
        history, since = run.history, finding.time + 1
        recovery = history.accesses(*_RECOVERY, since=since)
        until = recovery[0].time if recovery else history.end
        fetched = any(since <= request.time <= until for request in history.requests)
        # A doorbell too many does no harm to a driver that has no command left.
        wanted = symptom is not Symptom.STALL or history.accesses(*_STARTS, since=until)
        if wanted and not fetched and (until - since >= MIN_TIMEOUT or symptom is Symptom.HANG):
            return Cause(
                "linked-to-wrong-orb",
                f"The driver wrote DOORBELL at packet {finding.packet}, but next_ORB of the last"
                " ORB in the target's list was still null, so the new command was never fetched.",
                "Link a new ORB to the last ORB of the list. On an unordered target that need not"
                " be the last one to have finished.",
            )
    return None


def _left_early(run: Run, symptom: Symptom | None) -> Cause | None:
    history = run.history
    starts = [seen for seen in history.accesses(*_STARTS) if not seen.transaction.failure]
    if not starts or symptom in (Symptom.HANG, Symptom.NO_LOGOUT):
        return None
    start, answered = starts[-1].time, [r for r in history.commands if r.status]
    last = max(answered, key=lambda request: request.status_time, default=None)
    if last and (not last.good or (last.status_time > start and history.commands[-1].status)):
        return None
    leaving = history.accesses(*_RECOVERY, since=start)
    left = leaving[0].time if leaving else history.end
    if left - start >= MIN_TIMEOUT or any(start <= reset <= left for reset in history.resets):
        return None
    return Cause(
        "status-not-awaited",
        f"The driver went on {_duration((left - start) / SECOND)} after it had started its last"
        " command, before that command's status block came.",
        _AWAIT_STATUS,
    )


def _lost_cache(run: Run, symptom: Symptom | None) -> Cause | None:
    if symptom is not Symptom.NOT_COPIED or run.history.cache_lost is None:
        return None
    return Cause(
        "lost-cache-ignored",
        "The power cut took written data out of the disk's cache, and the driver did not write it"
        " again.",
        "The unit attention 06/29/00 means that the writes since the last flush may be"
        " lost. Write them again or give up. Writing with FUA avoids the loss.",
    )


def _ignored_status(run: Run, symptom: Symptom | None) -> Cause | None:
    if symptom not in (Symptom.NOT_COPIED, Symptom.WRONG_DATA):
        return None
    commands = [c for c in run.history.commands if c.opcode in (*READS, *WRITES, *FLUSHES)]
    for index, command in enumerate(commands):
        if command.good:
            continue
        repeated = any(later.good and later.cdb == command.cdb for later in commands[index + 1 :])
        sense = command.status and command.status.sense
        if command.opcode in FLUSHES and sense and sense.key == SenseKey.MEDIUM_ERROR:
            return Cause(
                "failed-flush-ignored",
                f"{command.name} ended with {command.status}, so cached data was lost.",
                "Give up after a medium error in a flush. A second flush succeeds only because"
                " the cache is empty by then.",
            )
        if repeated:
            continue
        if command.status:
            return Cause(
                "failed-command-ignored",
                f"{command.name} ended with {command.status}, and the driver went on as if it had"
                " worked.",
                "A command has worked only if resp, sbp_status and the SCSI status are all zero."
                " Check the status block that names this ORB, not an earlier one.",
            )
        return Cause(
            "status-not-awaited",
            f"{command.name} never got a status block, and the driver went on as if it had.",
            _AWAIT_STATUS,
        )
    return None


def _no_flush(run: Run, symptom: Symptom | None) -> Cause | None:
    if symptom is not Symptom.NOT_COPIED or not run.history.cache_dirty:
        return None
    return Cause(
        "not-flushed",
        "Written data was still in the disk's write cache at the end.",
        "Send SYNCHRONIZE CACHE after the last WRITE has its status, and repeat it until it has a"
        " good status itself. Writing with FUA does as well.",
    )


def _no_logout(run: Run, symptom: Symptom | None) -> Cause | None:
    if symptom is not Symptom.NO_LOGOUT:
        return None
    return Cause(
        "no-logout", "The copy is right.", "Send LOGOUT at the end, and wait for its status."
    )


def _stopped_at_reset(run: Run, symptom: Symptom | None) -> Cause | None:
    history = run.history
    if symptom not in (Symptom.GAVE_UP, Symptom.HANG) or not history.resets:
        return None
    reset = history.resets[-1]
    # A request that the disk never fetched may have been either of the two.
    for seen in history.accesses(RegisterName.MANAGEMENT_AGENT, since=reset + 1):
        request = history.request_for(seen.transaction.management)
        if request is None or request.function in (Function.RECONNECT, Function.LOGIN):
            return None
    imposed = any(hit.action in ("bus-reset", "power-cut") for hit in history.hits)
    if not (imposed or history.others_moved):
        return None
    logins = history.management(Function.LOGIN)
    if any(login.good and login.status_time <= reset for login in logins):
        return Cause(
            "no-reconnect",
            "After the bus reset the driver sent neither RECONNECT nor LOGIN.",
            "A bus reset ends all commands without a status. Find the disk's node ID again, send"
            " RECONNECT, and repeat the commands.",
        )
    if history.accesses(RegisterName.MANAGEMENT_AGENT):
        return Cause(
            "reset-during-login",
            "The bus was reset during the driver's LOGIN, and the driver never sent LOGIN again.",
            "A bus reset ends a LOGIN without a status. Find the disk again and repeat the LOGIN.",
        )
    return Cause(
        "reset-during-discovery",
        "The bus was reset before the driver's LOGIN, and the driver never logged in.",
        "After a bus reset, read the configuration ROMs again from the start.",
    )


def _last_request(run: Run, symptom: Symptom | None) -> Cause | None:
    """Blame the last request that did not succeed. A final LOGOUT is only the driver leaving."""
    history = run.history
    if symptom not in (Symptom.GAVE_UP, Symptom.HANG):
        return None
    requests = [request for request in history.requests if request.function != Function.LOGOUT]
    starts = history.accesses(RegisterName.MANAGEMENT_AGENT, *_STARTS)
    if not starts:
        return Cause("no-login", "The driver read configuration ROMs, but never sent LOGIN.")
    failed = [request for request in requests if not request.good]
    good = [request for request in requests if request.good and request.cdb]
    if failed and not (good and good[-1].time > failed[-1].status_time > 0):
        last = failed[-1]
        if last.status:
            return _failed_request(run, last, last.status)
        if not good or good[-1].time < last.time:
            return _no_status(symptom, f"No status came for {last.name}.")
    commands = history.accesses(*_STARTS) or starts
    if not requests or commands[-1].time > requests[-1].time:
        register = commands[-1].transaction.register
        return _no_status(symptom, f"The disk fetched no ORB after the last write to {register}.")
    return None


def _no_status(symptom: Symptom, message: str) -> Cause:
    if symptom is Symptom.HANG:
        return Cause(
            "no-timeout",
            message,
            "Give every request a timeout. When it runs out, write AGENT_RESET and try again, and"
            " give up after some tries.",
        )
    return Cause("lost-request-not-repeated", message)


def _failed_request(run: Run, request: Request, status: Status) -> Cause:
    message, sense = f"{request.name} ended with {status}.", status.sense
    tries = sum(r.name == request.name and not r.good for r in run.history.requests)
    if run.outcome.ending is Ending.HANG and tries > ENDLESS:
        message = f"{request.name} failed {tries} times, the last time with {status}."
        return Cause("endless-retries", message, "Give up after a limited number of tries.")
    if status.resp:
        advice = "A transport failure passes. Send the request again, a command after AGENT_RESET."
        return Cause("transport-failure-not-repeated", message, advice)
    if sense and sense.key == SenseKey.UNIT_ATTENTION:
        advice = "A unit attention is only a notice. Send the command again; several may wait."
        return Cause("unit-attention-not-repeated", message, advice)
    if status.status == ScsiStatus.BUSY or (sense and sense.key == SenseKey.NOT_READY):
        return Cause(f"not-ready/{sense.code if sense else 'busy'}", message)
    if request.opcode == INQUIRY and len(request.cdb) > 4:
        high, low = request.cdb[3:5]
        length = f"{message[:-1]}; its allocation length was {high << 8 | low}"
        if high and not low:
            return Cause(
                "inquiry-length-in-byte-3",
                f"{length}, because the CDB has the length in byte 3.",
                "Put INQUIRY's allocation length in byte 4 of the CDB. Byte 3 is its high byte.",
            )
        advice = "Ask INQUIRY for 36 bytes, and go on without the rest if more is refused."
        return Cause("inquiry-failed", f"{length}.", advice)
    return Cause(f"{request.name} failed: {sense.code if sense else status}", message)


Recogniser = Callable[[Run, Symptom | None], Cause | None]
#: These explain an error finding better than the finding does.
_ALWAYS: tuple[Recogniser, ...] = (_ignored_refused_reconnect, _dead_agent)
_RECOGNISERS: tuple[Recogniser, ...] = (_sent_nothing, _logins_inside_hold)
#: These are tried only if no error finding explains the symptom.
_LAST_RESORTS: tuple[Recogniser, ...] = (
    lost_link,
    _lost_cache,
    _left_early,
    _ignored_status,
    _no_flush,
    _no_logout,
    _stopped_at_reset,
    _never_reset_agent,
    _last_request,
)
