"""Sentences about a run. Each says only what the record holds, and names its packets."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from busmodel.codes import READS as READ_TCODES
from busmodel.timeline import SECOND
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.protocol import Function, Resp, SbpStatus, Src, Status
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.record.entries import (
    Blocker,
    FailedTransaction,
    Mark,
    Move,
    Notice,
    RequestEntry,
    ResetEntry,
)
from sbp2sim.record.requests import FAILED_WRITE, NO_LINK, write_failed
from sbp2sim.scsi import SenseKey
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.grading.evidence import LONGEST_TIMEOUT, RunEvidence
from sbp2sim.testing.job import COPY
from sbp2sim.text import count, display_name
from sbp2sim.trace.decoding.wording import duration

#: How many of the driver's moves a sentence lists.
LISTED_MOVES = 5
#: A pause of this length is worth a mention.
PAUSE = SECOND
_OBJECTS = {
    Role.ROM: "a configuration ROM",
    Role.MANAGEMENT_ORB: "the ORB",
    Role.PASSWORD: "the password",
    Role.RESPONSE: "the login response",
    Role.ORB: "the ORB",
    Role.NEXT_ORB: "next_ORB",
    Role.PAGE_TABLE: "the page table",
    Role.DATA: "data",
    Role.STATUS: "the status block",
}
_BLOCKERS = {
    Blocker.DEAD_AGENT: "The fetch agent had been DEAD since {}; no AGENT_RESET had reached it.",
    Blocker.IDLE_AGENT: "The fetch agent had been in RESET since {}, and so ignored DOORBELL.",
    Blocker.NOT_RECONNECTED: "The driver's login had been waiting for RECONNECT since {}.",
    Blocker.NO_LOGIN: "The driver's login had ended after {}.",
    Blocker.LOGGED_IN: "The disk still held the driver's earlier login, unchanged since {}.",
}


def at(mark: Mark) -> str:
    return f"packet {mark.packet}"


def packets_in(text: str) -> list[int]:
    """The packets that a text names, in its order."""
    return list(dict.fromkeys(map(int, re.findall(r"\bpacket #?(\d+)", text))))


def sentences(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def message(story: str, effect: str) -> str:
    """A story and what came of it, as one text."""
    if re.search(r"(^|\. )The driver [^.]*(\.\d[^.]*)*\.$", story):
        effect = re.sub("^The driver ", "It ", effect)
    return sentences(story, effect)


def listed(parts: Sequence[str]) -> str:
    return " and ".join(parts) if len(parts) < 3 else f"{', '.join(parts[:-1])}, and {parts[-1]}"


def block_range(blocks: Iterable[int]) -> str:
    """Some blocks in words, such as "blocks 256 to 383"."""
    first, *rest = ordered = sorted(blocks)
    if not rest:
        return f"block {first}"
    if rest[-1] - first == len(rest):
        return f"blocks {first} to {rest[-1]}"
    return f"{len(ordered)} blocks between {first} and {rest[-1]}"


def named(request: RequestEntry) -> str:
    """A request with the packet that shows it: its fetch, or else the write that started it."""
    if request.fetched:
        return f"{request.title} ({at(request.fetched)})"
    if request.register is None:
        return f"the command that it had linked to its list ({at(request.start)})"
    kind = "management request" if request.is_management else "command"
    return f"the {kind} that it started with {request.register} ({at(request.start)})"


def status_text(request: RequestEntry, status: Status) -> str:
    return "success" if request.is_management and status.good else str(status)


def failed(run: RunEvidence, failure: FailedTransaction) -> str:
    """A sentence on a transaction that went wrong."""
    t = failure.transaction
    who = "driver's" if run.is_driver(t.requester) else "disk's"
    address = f"the address {t.request.offset:012x}" if t.request else ""
    what = t.register or _OBJECTS.get(t.role, address)
    if t.role is Role.ROM and t.management:
        what = "the driver's EUI-64"
    reads = t.request and t.request.tcode in READ_TCODES
    subject = f"{who} {'read of' if reads else 'write to' if t.register else 'write of'} {what}"
    subject = subject.replace("write of the address", "write to the address")
    if failure.packet is None:
        end = {"timeout": f" within {duration(failure.waited)}", "bus reset": " before a bus reset"}
        return f"The {subject} ({at(failure.mark)}) got no response{end.get(failure.until, '')}."
    if failure.packet is t.request or failure.error.startswith("was refused"):
        return f"The {subject} (packet {t.number}) {failure.error}."
    return f"The response ({at(failure.mark)}) to the {subject} {failure.error}."


def _trouble(run: RunEvidence, request: RequestEntry, *, at_start: bool) -> str:
    """A sentence on the write that was to start a request, or on a later packet, if it failed."""
    found = [
        failure
        for failure in request.failures
        if not failure.retried and failure.until not in ("bus reset", "end")
        if (failure.transaction.role is Role.REGISTER) == at_start
    ]
    # Of a response that was lost, its requester sees only that none came.
    seen = [failure for failure in found if failure.packet is None or not at_start]
    return failed(run, (seen or found)[0]) if found else ""


def fate(run: RunEvidence, request: RequestEntry) -> str:
    """Some sentences on a request: how it began, what went wrong, and how it ended."""
    middle = [_trouble(run, request, at_start=False)]
    if not request.succeeded:
        quirks = [
            f"The disk has a quirk: {hit.text}." for hit in request.hits if hit.action in QUIRKS
        ]
        state = blocked(*request.blocker) if request.blocker else ""
        middle[:0] = [state, failed_agent_reset(run, request), *quirks[:1]]
    write, end = _trouble(run, request, at_start=True), _end(run, request)
    if request.fetched is None:
        twin = run.intended(request)
        meant = "" if twin is request else f", which in its undisturbed run starts {twin.title}"
        start = f"The driver wrote {request.register} ({at(request.start)}){meant}."
        if request.register is None:
            start = f"The disk came to the next ORB of the list{meant.replace('starts', 'holds')}."
        write = write.replace(
            f"The driver's write to {request.register} ({at(request.start)})", "That write"
        )
        return sentences(start, write, *middle, end)
    start = f"The disk fetched {named(request)}"
    if request.told and not any(middle):
        return sentences(f"{start}, and {end.removeprefix('The disk ')}", write)
    return sentences(f"{start}.", *middle, end, write)


def and_then(run: RunEvidence, request: RequestEntry, until: Mark | None = None) -> str:
    """A sentence on what the driver did once a request had got as far as it ever did."""
    since = request.outcome if request.told else request.last
    if not request.told:  # the driver may have acted while the disk was still at work on it
        others = (m for m in run.moves if not m.request or m.request.is_management)
        if early := next((m.mark for m in others if request.start < m.mark <= since), None):
            since = Mark(early.packet - 1, early.time)
    then = afterwards(run, since, until)
    meanwhile = not request.told and run.ended_itself(request)
    return then.replace("The driver then", f"After {at(since)} the driver") if meanwhile else then


def failed_agent_reset(run: RunEvidence, request: RequestEntry) -> str:
    """A sentence if the agent was dead for a request although the driver had tried to reset it."""
    kind, since = request.blocker or (None, request.start)
    resets = (f for f in run.failures if f.transaction.register == RegisterName.AGENT_RESET)
    found = [f for f in resets if kind is Blocker.DEAD_AGENT and since <= f.mark <= request.start]
    return failed(run, found[-1]) if found else ""


def blocked(blocker: Blocker, since: Mark) -> str:
    return _BLOCKERS[blocker].format(at(since))


def _end(run: RunEvidence, request: RequestEntry) -> str:
    plain = request.fetched and all(f.transaction.register for f in request.failures)
    it = "it" if plain else "that ORB"
    if request.status and request.answered:
        text = status_text(request, request.status)
        if request.told:
            return f"The disk answered {it} with {text} ({at(request.answered)}).{_only(request)}"
        return f"So the driver never got the status, which was {text}."
    if request.ended_by == NO_LINK:
        return f"The disk read next_ORB again and found it still null ({at(request.last)})."
    never = "No status came for it" if request.fetched else "The disk did not get that ORB"
    if request.ended is None or request.ended_by == FAILED_WRITE:
        return f"{never}."
    if run.ended_itself(request):
        span = duration(request.ended.time - request.start.time)
        return f"{never} in the {span} before the driver's {request.ended_by}."
    by = {
        "bus reset": "a bus reset",
        "dead agent": "the failure of another command",
        "RESET_START or power loss": "a reset or power loss of the disk",
    }.get(request.ended_by or "", str(request.ended_by))
    by, when = (f"another initiator's {by}", "by") if by.isupper() else (by, "after")
    waited = request.ended.time - request.last.time
    later = f" {duration(waited)} later" if waited >= PAUSE else ""
    return f"{never} before {by} ended it{later}, {when} {at(request.ended)}."


def _only(request: RequestEntry) -> str:
    """A sentence on the one field that a failure rests on, if there is such a field."""
    status, orb = request.status, request.management and request.management.orb
    if status and orb and status.sbp_status == SbpStatus.LOGICAL_UNIT_NOT_SUPPORTED:
        return f" That ORB named LUN {orb.id}." * (orb.function == Function.LOGIN)
    if not status or status.status or request.is_management or request.reports_success:
        return ""
    fields = [name for name in ("resp", "sbp_status") if getattr(status, name)]
    if len(fields) != 1:
        return ""
    if status.dead:
        return f" In that block, only {fields[0]} and the dead bit show the failure."
    return f" In that block, only {fields[0]} shows the failure."


def situation(request: RequestEntry) -> str:
    """What became of a request that did not succeed, in a few words that many runs share."""
    if request.told and (status := request.status):
        if status.sense and not status.resp:
            return display_name(SenseKey, status.sense.key)
        return display_name(Resp, status.resp) if status.resp else str(status)
    if request.fetched is None and write_failed(request):
        return f"a failed write to {request.register}"
    prompt = request.ended and request.ended.time - request.last.time < PAUSE
    reset = request.ended_by in ("bus reset", "RESET_START or power loss")
    return "a bus reset" if reset and prompt else "a missing status"


def reset_text(run: RunEvidence, reset: ResetEntry) -> str:
    own = reset.by is not None and run.is_driver(reset.by)
    return f"{'The driver reset the bus' if own else 'The bus was reset'} after {at(reset.mark)}."


def told(notice: Notice) -> str:
    route = {"status": "in a status block", "data": "in the data of REQUEST SENSE"}
    how = route.get(notice.route, "as unsolicited status")
    return f"The disk reported {notice.sense} {how} ({at(notice.mark)})."


def strays(run: RunEvidence, since: Mark, until: Mark) -> str:
    """A sentence on the first status block between two points that answered no request."""
    for mark, initiator, status in run.record.strays:
        if since <= mark <= until and run.is_driver(initiator):
            what = "unsolicited" if status.src == Src.UNSOLICITED else f"for {status.orb:012x}"
            return (
                f"The disk had sent a status block that was {what}, not for that ORB ({at(mark)})."
            )
    return ""


def move_text(move: Move) -> str:
    if request := move.request:
        if request.fetched:
            ended = "" if request.succeeded else "out"
            return f"sent {named(request)}" + f" with{ended} success" * request.logs_in
        how = f"wrote {request.register}" if request.register else "linked an ORB"
        return f"{how} ({at(move.mark)})"
    times = f" {move.count} times" if move.count > 1 and "ROM" not in move.text else ""
    return f"{move.text}{times} ({'after ' * ('reset the' in move.text)}{at(move.mark)})"


def _same_write(one: Move, other: Move) -> bool:
    """Whether two moves write one register, and neither has led to a fetch."""
    first, second = one.request, other.request
    unfetched = first and second and not (first.fetched or second.fetched)
    return bool(first and second and unfetched and first.register == second.register)


def afterwards(run: RunEvidence, since: Mark, until: Mark | None = None) -> str:
    """A sentence on what the driver did after a point, up to another or to the end."""
    moves = [m for m in run.moves if since < m.mark and (until is None or m.mark <= until)]
    moves = [m for m in moves if m.request is None or m.request.start.packet > since.packet]
    # The target finds linked ORBs by itself, perhaps long after the driver has linked them.
    moves = [m for m in moves if m.request is None or m.request.register or m.mark == until]
    moves.sort(key=lambda m: (m.request.fetched if m.request else None) or m.mark)
    parts: list[str] = []
    time, more = since.time, list(moves)
    while more and len(parts) <= LISTED_MOVES:
        move = more.pop(0)
        if (pause := move.mark.time - time) >= PAUSE:
            held = any(time <= mark.time <= move.mark.time for mark in run.held_back)
            parts.append(f"{'was held up' if held else 'sent nothing'} for {duration(pause)}")
        times = 1
        while more and _same_write(move, more[0]):
            move, times = replace(more.pop(0), mark=move.mark), times + 1
        parts.append(move_text(move).replace(" (", f" {times} times (" if times > 1 else " (", 1))
        time = max(time, move.last.time, move.request.last.time if move.request else 0)
        if pause >= LONGEST_TIMEOUT:
            break
    if more:
        parts.append(f"took {count(len(more), 'more step')} up to {at(more[-1].last)}")
    elif until is None and (silence := run.end.time - time) >= (
        LONGEST_TIMEOUT if moves else PAUSE
    ):
        hung = run.outcome.ending is Ending.HANG  # then the silence is as long as our limit
        parts.append("fell silent" if hung else f"sent nothing for {duration(silence)}")
    if not parts:
        return "" if until else "The driver sent nothing more."
    return f"The driver then {listed(parts)}."


def _step(run: RunEvidence, request: RequestEntry) -> str | None:
    """A request as it compares with those of the undisturbed run."""
    # On another kind of disk, the same step may rightly have other numbers.
    same_disk = not re.search("block|profile|quirk", run.case.settings) and run.case.job == COPY
    return request.title if same_disk else re.sub(r"\(\d+\)", "", request.name or "")


def new_step(run: RunEvidence) -> str:
    """A sentence on the first READ or WRITE that the undisturbed run does not have."""
    if run.undisturbed is None:
        return ""
    known = {_step(run, request) for request in run.undisturbed.requests}
    new = next((r for r in run.requests if r.blocks and _step(run, r) not in known), None)
    return f"The driver first departed from its undisturbed run with {named(new)}." if new else ""


def departure(run: RunEvidence) -> str:
    """A sentence on where a run first leaves the path of the undisturbed one, recovery apart."""
    usual = [r for r in run.undisturbed.requests if r.succeeded] if run.undisturbed else []
    done = {_step(run, request): request for request in run.requests if request.fetched}
    for before, request in pairwise(usual):
        if _step(run, request) not in done and (reached := done.get(_step(run, before))):
            missing = f"{reached.name} is followed by {_step(run, request)}"
            return new_step(run) or f"In its undisturbed run, {missing}."
    return new_step(run)


def ending(run: RunEvidence) -> str:
    """How the program ended, as the rest of a sentence that begins with "The driver"."""
    outcome = run.outcome
    if (
        outcome.ending is Ending.HANG
        and "sent nothing for more than" in outcome.detail
        and run.moves
    ):
        return "never ended"
    if outcome.ending in (Ending.CRASH, Ending.HANG):
        return outcome.detail or "hung"
    if outcome.detail and not (run.moves and run.has_job):
        return outcome.detail
    return "gave up" if outcome.ending is Ending.GAVE_UP else "reported success"
