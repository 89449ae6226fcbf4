"""The requests of a run that did not succeed, and that the driver never made good."""

from collections.abc import Sequence

from busmodel import Failure
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.record.entries import FLUSHES, READS, REQUEST_SENSE, WRITES, Mark, RequestEntry
from sbp2sim.scsi import SenseKey
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.grading import story
from sbp2sim.testing.grading.evidence import LONGEST_TIMEOUT, MIN_TIMEOUT, RunEvidence, Shortfall
from sbp2sim.text import count

_REFUSALS = (Failure.TYPE_ERROR, Failure.ADDRESS_ERROR)
CAPACITY = (0x25, 0x9E)


def end_of_work(run: RunEvidence) -> Mark:
    """The point from which the driver only takes its leave: its last LOGOUT, or a long silence."""
    work = [r for r in run.commands if r.blocks or not r.fetched]
    since = work[-1].start if work else run.start
    previous, end = None, run.end
    for move in (move for move in run.moves if move.mark >= since):
        if previous and move.mark.time - previous.time >= LONGEST_TIMEOUT:
            return min(end, Mark(move.mark.packet - 1, move.mark.time))
        previous = move.request.last if move.request else move.last
        function = move.request and run.intended(move.request).function
        if function == Function.LOGOUT:
            end = min(end, Mark(move.mark.packet - 1, move.mark.time))
        elif function == Function.LOGIN:
            end = run.end
    return end


def unresolved(run: RunEvidence, until: Mark) -> list[RequestEntry]:
    """The requests up to `until` that did not succeed, and whose work no later one has done.

    Only the job's READs and WRITEs, the flush and READ CAPACITY need to be repeated. After any
    other request, it is enough that the driver got on.
    """
    done: dict[object, set[int]] = {}
    found, got_on, logged_in = [], False, False
    for request in reversed([r for r in run.requests if r.start <= until]):
        meant = run.intended(request)
        if request.succeeded:
            done.setdefault(purpose(request), set()).update(request.blocks)
            got_on |= not request.is_management and request.opcode not in (None, REQUEST_SENSE)
            logged_in |= request.logs_in
        elif meant.function == Function.LOGOUT or is_spare(run, request):
            continue
        elif request.is_management:
            found += [] if got_on or logged_in else [request]
        elif _is_needed(run, meant):
            made_good = purpose(meant) in done and done[purpose(meant)].issuperset(meant.blocks)
            found += [] if made_good else [request]
        elif not got_on:
            found.append(request)
    return found[::-1]


def purpose(request: RequestEntry) -> object:
    """What a request and its repetitions have in common, whatever the size of their CDBs."""
    kinds = (kind for kind in (READS, WRITES, FLUSHES, CAPACITY) if request.opcode in kind)
    return next(kinds, request.name)


def _is_needed(run: RunEvidence, request: RequestEntry) -> bool:
    """Whether the driver needs this kind of command, and can have it when nothing goes wrong."""
    usual = run.undisturbed.commands if run.undisturbed else [request]
    alike = [r for r in usual if purpose(r) == purpose(request)]
    works = run.undisturbed is None or any(r.succeeded for r in alike)
    return works and purpose(request) in (READS, WRITES, FLUSHES, CAPACITY)


def is_spare(run: RunEvidence, request: RequestEntry) -> bool:
    """Whether a request is only a doorbell beside another, or was cut off by the run's limit."""
    if request.ended is None and run.outcome.ending is Ending.HANG:
        return run.end.time - request.start.time < MIN_TIMEOUT
    rung = request.register == RegisterName.DOORBELL and request.address is None
    return rung and request.beside_others and not request.failures


def may_be_same(run: RunEvidence, one: RequestEntry, other: RequestEntry) -> bool:
    """Whether two requests may be tries at the same work. An unfetched ORB may hold anything."""
    one, other = run.intended(one), run.intended(other)
    if one.is_management != other.is_management or not (one.fetched and other.fetched):
        return one.is_management == other.is_management
    overlap = max(one.blocks.start, other.blocks.start) < min(one.blocks.stop, other.blocks.stop)
    return purpose(one) == purpose(other) and (overlap or not one.blocks)


def repeats(run: RunEvidence, request: RequestEntry) -> list[RequestEntry]:
    """The later commands that do some of the same work."""
    known = run.intended(request).fetched
    later = (r for r in run.commands if known and r.start > request.start and r.fetched)
    return [other for other in later if may_be_same(run, request, other)]


def is_routine(run: RunEvidence, request: RequestEntry) -> bool:
    """Whether the same command gets the same answer in the undisturbed run."""
    usual = run.undisturbed.requests if run.undisturbed else []
    return any(
        (r.cdb, str(r.status)) == (request.cdb, str(request.status)) for r in usual if r.told
    )


def not_awaited(
    run: RunEvidence, request: RequestEntry, effect: str, until: Mark | None = None
) -> Shortfall | None:
    """The problem that the driver gave an unharmed request no time, if it did so by `until`."""
    if request.failures or request.hits or request.blocker:
        return None
    left = (
        run.end if request.ended is None else request.ended if run.ended_itself(request) else None
    )
    if until and (request.ended is None or request.ended >= until):
        left = until
    if left is None or left.time - request.start.time >= MIN_TIMEOUT:
        return None
    then = story.afterwards(run, request.start, until)
    start = f"The driver did not wait for the status of {story.named(request)}."
    text = story.sentences(start, story.strays(run, request.start, left), then)
    return Shortfall("status-not-awaited", text, effect, until=left.packet)


def went_on(
    run: RunEvidence, request: RequestEntry, effect: str, step: RequestEntry | None = None
) -> Shortfall:
    """The problem that the driver went on, up to `step`, after a command had not succeeded."""
    until = step.start if step else None
    later = (move.mark for move in run.moves if move.mark.packet > request.outcome.packet)
    text = story.sentences(story.fate(run, request), story.and_then(run, request, until))
    last = (until or next(later, run.end)).packet
    ignored = Shortfall(
        "failed-command-ignored", text, effect, story.situation(request), until=last
    )
    return not_awaited(run, request, effect, until) or ignored


def ignored_capacity(
    run: RunEvidence, failed: Sequence[RequestEntry], effect: str
) -> Shortfall | None:
    """The problem that the driver moved data without the capacity that it had asked for."""
    for request in failed:
        if run.intended(request).opcode in CAPACITY and not repeats(run, request):
            known = any(r.succeeded and r.opcode in CAPACITY for r in run.commands)
            used = next((r for r in run.commands if r.start > request.start and r.blocks), None)
            if used and not known:
                return went_on(run, request, effect, used)
    return None


def own_refusal(run: RunEvidence, effect: str) -> Shortfall | None:
    """The problem that the driver refused a packet of a request which it had just started."""
    struck = [mark for mark, hit in run.record.hits if hit.action in ("rcode", "delay", "corrupt")]
    for failure in run.failures:
        t, request = failure.transaction, failure.request
        if not (request and t.request and t.failure in _REFUSALS and run.is_driver(t.responder)):
            continue
        wanted = request.ended is None or request.ended.packet >= t.number
        prompt = failure.mark.time - request.start.time < MIN_TIMEOUT
        if wanted and prompt and not any(request.start <= m <= failure.mark for m in struck):
            text = story.sentences(
                story.failed(run, failure),
                f"It had {count(t.request.length, 'byte')}, and was for {story.named(request)}.",
                "No fault had touched it.",
            )
            return Shortfall("packet-refused", text, effect, until=t.number)
    return None


def latest_setback(run: RunEvidence, before: Mark, since: Mark | None = None) -> str:
    """Sentences on the last thing to go wrong up to a point, unless it always does."""
    since = since or run.start
    failed = [
        r
        for r in run.requests
        if since <= r.outcome <= before and not r.succeeded
        if r.failures or r.ended or r.told or before.time - r.last.time >= MIN_TIMEOUT
    ]
    # Without a run to compare with, a unit attention is taken to be the usual one.
    failed = [
        r for r in failed[-64:] if r.failures or not (is_routine(run, r) or _is_notice(run, r))
    ]
    # Those that another's failure has ended say less than that failure does.
    failed = [r for r in failed if r.told or r.ended_by != "dead agent"] or failed
    request = next((r for r in reversed(failed) if not is_spare(run, r)), None)
    found = [(request.outcome, story.fate(run, request))] if request else []
    after = request.outcome if request else Mark(since.packet - 1, since.time)
    resets = [r for r in run.resets if after < r.mark <= before]
    failures = [f for f in run.failures if after < f.mark <= before and f.until != "bus reset"]
    unasked = [
        n for n in run.notices if n.route == "unsolicited status" and after < n.mark <= before
    ]
    found += [(reset.mark, story.reset_text(run, reset)) for reset in resets[-1:]]
    found += [(failure.mark, story.failed(run, failure)) for failure in failures[-1:]]
    found += [(notice.mark, story.told(notice)) for notice in unasked[-1:]]
    return max(found, default=(since, ""))[1]


def _is_notice(run: RunEvidence, request: RequestEntry) -> bool:
    sense = request.status and request.status.sense
    return run.undisturbed is None and bool(sense and sense.key == SenseKey.UNIT_ATTENTION)
