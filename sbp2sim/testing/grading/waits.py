"""A driver's waits: those that it skipped, those that it brought on itself, and long ones."""

from collections.abc import Iterator
from itertools import pairwise

from busmodel.timeline import SECOND
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.record.entries import Blocker, Mark, Move, RequestEntry
from sbp2sim.record.record import RESET_BUS
from sbp2sim.record.requests import NO_LINK
from sbp2sim.testing.grading import setbacks, story
from sbp2sim.testing.grading.evidence import MIN_TIMEOUT, RunEvidence, Shortfall
from sbp2sim.trace.decoding.wording import duration

#: A run that passes, but takes this much longer than necessary, is pointed out.
LONG_STALL = 10 * SECOND
_RECOVERY = (f"wrote {RegisterName.AGENT_RESET}", "wrote RESET_START", RESET_BUS)


def _overlaps(run: RunEvidence) -> Iterator[tuple[RequestEntry, RequestEntry]]:
    """Each command that was under way, and unharmed, when the driver started the next."""
    commands = [r for r in run.commands if r.fetched or r.register != RegisterName.DOORBELL]
    for first, second in pairwise(commands):
        busy = first.ended is None or first.ended > second.start
        harmed = first.blocker or any(f.mark < second.start for f in first.failures)
        prompt = second.start.time - first.start.time < MIN_TIMEOUT
        if busy and prompt and not harmed and first.login is second.login:
            yield first, second


def skipped_wait(run: RunEvidence) -> Shortfall | None:
    """The problem that a driver which always waits for each status has once not done so."""
    if run.undisturbed is None or any(_overlaps(run.undisturbed)):
        return None
    for first, second in _overlaps(run):
        before, again = setbacks.latest_setback(run, first.start), story.at(second.start)
        if second.address == first.address and second.cdb in (b"", first.cdb):
            text = f"The driver started the ORB of {story.at(first.start)} again at {again},"
            text = story.sentences(before, text, "although it had had no status.")
            return Shortfall("orb-reused-before-status", text, until=second.start.packet)
        text = story.sentences(
            before,
            f"The driver started another command ({again}) while {story.named(first)} had no"
            " status yet.",
            story.strays(run, first.start, second.start),
            "In its undisturbed run it waits for each status before it starts another command.",
        )
        return Shortfall("status-not-awaited", text, until=second.start.packet)
    return None


def _silences(run: RunEvidence, least: int) -> Iterator[tuple[Mark, Move, list[Move]]]:
    """Each pause of the driver: its start, the move before it, and the moves that follow it."""
    moves = [move for move in run.moves if move.text != f"read {RegisterName.AGENT_STATE}"]
    busy = run.start
    for index, (before, after) in enumerate(pairwise(moves)):
        served = before.request.last if before.request else before.last
        busy = max(busy, before.last, served if served < after.mark else before.last)
        if after.mark.time - busy.time >= least:
            yield busy, before, moves[index + 1 : index + 12]


def _missed_usual_status(run: RunEvidence) -> Shortfall | None:
    """The problem that the driver sat out a failure which it answers at once without a fault."""
    first, usual = (
        next((r for r in each.commands if not r.succeeded), None) if each else None
        for each in (run, run.undisturbed)
    )
    if not (first and usual and run.undisturbed and setbacks.is_routine(run, first) and first.told):
        return None
    waited, usually = (
        next((m.mark.time for m in each.moves if m.mark > r.outcome), each.end.time)
        - r.outcome.time
        for each, r in ((run, first), (run.undisturbed, usual))
    )
    until = Mark(first.outcome.packet, first.outcome.time + waited)
    trouble = [reset.mark for reset in run.resets] + [failure.mark for failure in run.failures]
    trouble += run.held_back
    trouble += [r.outcome for r in run.requests if r.is_management and not r.succeeded]
    if waited < max(SECOND, 10 * usually) or any(mark <= until for mark in trouble):
        return None
    text = story.sentences(
        story.fate(run, first),
        f"That block had {first.status_size} bytes.",
        f"The driver then sent nothing for {duration(waited)}, though in its undisturbed run it"
        f" answers the same failure within {duration(usually)}.",
    )
    return Shortfall("status-missed", text, "So it stalled by its own doing.", until=until.packet)


def own_stall(run: RunEvidence) -> Shortfall | None:
    """The problem that the driver waited for its own timeout although the disk owed it nothing."""
    if delay(run) > MIN_TIMEOUT:
        effect = f"So its run took {duration(delay(run))} longer."
        if problem := setbacks.own_refusal(run, effect) or _missed_usual_status(run):
            return problem
    for since, before, later in _silences(run, MIN_TIMEOUT):
        request, first = before.request, later[0]
        manages = first.request and first.request.is_management
        leaves = first.request and first.request.function in (Function.LOGOUT, None)
        if not request or not (first.text in _RECOVERY or (manages and not leaves)):
            continue
        disturbed = [reset.mark for reset in run.resets] + [f.mark for f in run.failures]
        disturbed += [mark for mark, hit in run.record.hits if hit.packet is not None]
        disturbed += [stray.mark for stray in run.record.strays]
        disturbed += [r.outcome for r in run.requests if r.told and not r.succeeded]
        owed = [r for r in run.commands if r.fetched and r.start < first.mark and r.last > since]
        if owed or any(request.start <= mark < first.mark for mark in disturbed):
            continue
        again = [m.request for m in later if m.request and not m.request.is_management]
        unheard = request.blocker and request.blocker[0] is Blocker.IDLE_AGENT
        if again and (request.ended_by == NO_LINK or unheard):
            cause = "doorbell-in-reset" if unheard else "doorbell-without-link"
        elif (
            request.told
            and request.status
            and request.status.good
            and request.blocks
            and any(r.cdb == request.cdb for r in again[:3])
        ):
            brief = first.mark.time - since.time < story.PAUSE
            if brief or run.undisturbed is None or _repeats_anyway(run.undisturbed, request):
                continue
            cause = "status-missed"
        else:
            continue
        if cause not in run.waived:
            text = story.sentences(
                story.fate(run, request),
                story.afterwards(run, since, later[min(2, len(later) - 1)].mark),
            )
            effect = "So it stalled although the disk owed it nothing."
            return Shortfall(cause, text, effect, until=request.start.packet)
    return None


def _repeats_anyway(usual: RunEvidence, request: RequestEntry) -> bool:
    return sum(other.cdb == request.cdb for other in usual.commands) > 1


def delay(run: RunEvidence) -> int:
    """How much longer a run took than the undisturbed one and the case's outage together."""
    usual = run.undisturbed or run
    extra = (run.end.time - run.start.time) - (usual.end.time - usual.start.time)
    return extra - int(run.case.outage * SECOND)


def long_stall(run: RunEvidence) -> str:
    """Sentences on what a slow run has waited for."""
    start = f"The driver finished, but took {delay(run) / SECOND:.0f} s longer than necessary."
    pauses = [
        (later[0].mark.time - since.time, since, later[0])
        for since, _, later in _silences(run, SECOND)
    ]
    if run.moves:
        last = run.moves[-1]
        since = last.request.last if last.request else last.last
        pauses.append((run.end.time - since.time, since, last))
    length, since, _ = max(pauses, key=lambda pause: pause[0], default=(0, run.end, None))
    if length < SECOND:
        return story.sentences(start, story.departure(run))
    if any(since.time <= mark.time <= since.time + length for mark in run.held_back):
        return f"{start} A fault held back its packet after {story.at(since)}."
    waiting = (
        r
        for r in run.requests
        if r.start <= since and (r.ended is None or r.ended.time > since.time + MIN_TIMEOUT)
    )
    if awaited := next((r for r in waiting if not setbacks.is_spare(run, r)), None):
        why = story.fate(run, awaited)
        pause = f"The driver waited {duration(length)} for that status, from {story.at(since)} on."
    else:
        why = setbacks.latest_setback(run, Mark(since.packet + 2, since.time + MIN_TIMEOUT))
        pause = f"The driver sent nothing for {duration(length)}, from {story.at(since)} on."
    return story.sentences(start, why, pause)
