"""The reasons for which a driver may stop. None covers a mistake of the driver's own."""

from typing import NamedTuple

from busmodel.timeline import nanoseconds
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.record.entries import FLUSHES, Blocker, Mark, RequestEntry
from sbp2sim.testing.case import Recovery
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.grading import story
from sbp2sim.testing.grading.copy import Copy
from sbp2sim.testing.grading.evidence import LONGEST_TIMEOUT, RunEvidence
from sbp2sim.testing.grading.stops import Stop

START_STOP_UNIT = 0x1B


class Allowance(NamedTuple):
    """The cause under which a case is skipped, and a sentence that says why."""

    cause: str
    why: str


LOGOUT_NOT_REPEATED = Allowance(
    "logout-not-repeated",
    "That is allowed, since the copy is safe and the login ends with the next bus reset.",
)


def allowance(run: RunEvidence, stop: Stop, copy: Copy | None) -> Allowance | None:
    """Why the driver may stop where it did, if it may."""
    if run.outcome.ending is Ending.HANG:
        return _only_polled(run)
    if copy and copy.confirmed and disturbed_after(run, copy.confirmed):
        return LOGOUT_NOT_REPEATED
    if run.case.recovery is Recovery.OPTIONAL and run.triggered:
        why = "That is allowed, although the job could have been done."
        return Allowance(f"optional/{run.case.name.partition('/')[0]}", why)
    if copy and (loss := copy.known_loss()):
        # A driver that went on, and then failed at something else, has not stopped for the loss.
        later = [r for r in stop.tries if r.start > loss[1]]
        if all(story.situation(request) == "UNIT ATTENTION" for request in later):
            why = f"That is allowed: the disk had lost cached data after {story.at(loss[0])}."
            return Allowance("reported-lost-cache", why)
    if not stop.tries:
        return None
    last = stop.tries[-1]
    orb = last.management.orb if last.management and last.told else None
    if orb and orb.function == Function.LOGIN and orb.exclusive and run.logins(own=False):
        why = "That is allowed: it asks for an exclusive login, so it cannot share the disk."
        return Allowance("exclusive-login", why)
    if quirk := _quirk_against(run, stop, last):
        return Allowance(f"optional/{quirk}", "That is allowed, since the disk broke the rules.")
    return None


def disturbed_after(run: RunEvidence, since: Mark) -> bool:
    """Whether the bus or the disk has made trouble at this point or later."""
    marks = [reset.mark for reset in run.resets] + [failure.mark for failure in run.failures]
    marks += [mark for mark, hit in run.record.hits if hit.action in ("delay", "reject", "hang")]
    marks += [r.outcome for r in run.requests if r.hits and not r.succeeded]
    return any(mark.packet >= since.packet for mark in marks)


def _only_polled(run: RunEvidence) -> Allowance | None:
    """The allowance for a run that reached its limits while the driver was rightly waiting."""
    work = [move for move in run.moves if move.text != f"read {RegisterName.AGENT_STATE}"]
    polls = run.outcome.cut_short or sum(move.count for move in run.moves) > 2 * len(work)
    waited = run.end.time - (work[-1].last.time if work else 0)
    in_outage = run.end.time - run.start.time < nanoseconds(run.case.outage)
    if run.cut_short and (in_outage or (polls and waited < LONGEST_TIMEOUT)):
        why = "It polls so often that its wait would take too long to simulate."
        return Allowance("polls-too-fast", why)
    return None


def _quirk_against(run: RunEvidence, stop: Stop, last: RequestEntry) -> str | None:
    """The quirk that made a request fail which no driver can do without, as it can INQUIRY."""
    needed = [r for r in stop.failed if r.blocks or r.opcode in (*FLUSHES, START_STOP_UNIT)]
    hits = [hit for request in needed for hit in request.hits]
    if last.blocker and last.blocker[0] is Blocker.LOGGED_IN:
        hits += [hit for mark, hit in run.record.hits if mark >= last.blocker[1]]
    if not last.told:  # a quirk may have hung the disk at any earlier command
        hung = [hit for _, hit in run.record.hits if " is stuck " in hit.text]
        hits += [hit for hit in hung if not hit.text.endswith("agent reset")]
    return next((hit.action for hit in hits if hit.action in QUIRKS), None)
