"""Where a driver stopped that gave up or hung, and whether it was entitled to."""

from busmodel import Failure
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.protocol import Function, Resp
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.record.entries import FLUSHES, Blocker, Mark, Request
from sbp2sim.scsi import SenseKey
from sbp2sim.testing.case import Recovery
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.grading import setbacks, story
from sbp2sim.testing.grading.copy import Copy
from sbp2sim.testing.grading.evidence import LONGEST_TIMEOUT, MIN_TIMEOUT, Evidence, Problem
from sbp2sim.text import count
from sbp2sim.trace.decoding.wording import duration

#: A driver that hangs after so many failed requests is taken to repeat them for ever.
ENDLESS = 20
START_STOP_UNIT = 0x1B
#: To repeat a command cannot help after these.
_FINAL_KEYS = (SenseKey.ILLEGAL_REQUEST, SenseKey.DATA_PROTECT)
#: The causes that are the driver's own mistake, whatever the device has done.
_OWN_MISTAKES = {
    Blocker.DEAD_AGENT: "agent-not-reset",
    Blocker.IDLE_AGENT: "doorbell-in-reset",
    Blocker.NOT_RECONNECTED: "command-before-reconnect",
    Blocker.NO_LOGIN: "command-without-login",
    Blocker.LOGGED_IN: "duplicate-login",
}


class Stop:
    """The end of a run in which the driver gave up or hung."""

    def __init__(self, run: Evidence, copy: Copy | None) -> None:
        self._run, self._copy, self._hung = run, copy, run.outcome.ending is Ending.HANG
        self._until = setbacks.end_of_work(run)
        self._effect = f"The driver {story.ending(run)}."
        self._failed = setbacks.unresolved(run, self._until)
        #: The request at which the driver stopped, with its earlier tries, if it stopped at one.
        self._tries = self._last_tries()

    def problem(self) -> Problem:
        if own := setbacks.ignored_capacity(self._run, self._failed, self._effect) or self._own():
            return own._replace(until=self._until.packet)
        problem = self._describe()._replace(until=self._until.packet)
        if allowance := (self._only_polled() if self._hung else self._allowance()):
            cause, why = allowance
            effect = story.sentences(problem.effect, why)
            return Problem(cause, problem.story, effect, allowed=True)
        return problem

    def _last_tries(self) -> list[Request]:
        # A task management request that fails is part of the recovery, and not what it is for.
        failed = [r for r in self._failed if r.logs_in or not (r.is_management and r.fetched)]
        if self._login_lost() is None:
            failed = [r for r in failed if r.fetched or not r.is_management] or failed
        if not failed:
            return []
        # Of the commands that ended together, the one that has a status or came first counts.
        together = [
            r for r in failed if r is failed[-1] or (r.ended and r.ended == failed[-1].ended)
        ]
        last = next((r for r in together if r.told), together[0])
        tries = [last]
        for request in reversed(failed[: failed.index(last)]):
            names = {self._run.intended(r).name for r in (request, last)} - {None}
            same = len(names) < 2 and request.is_management == last.is_management
            after = tries[-1].start
            over = request.outcome <= after or after.time - request.start.time >= MIN_TIMEOUT
            if same and over and story.situation(request) == story.situation(last):
                tries.append(request)
        return tries[::-1]

    def _login_lost(self) -> Mark | None:
        """Since when the driver has had no login that it could use."""
        run = self._run
        logins = [r for r in run.requests if r.logs_in and r.succeeded and r.start <= self._until]
        if not logins:
            return run.start
        since = logins[-1].outcome
        lost = [reset.mark for reset in run.resets if since <= reset.mark <= self._until]
        return lost[-1] if lost else None

    # What happened

    def _own(self) -> Problem | None:
        """The problem that the driver kept asking for what the disk's state ruled out."""
        run, blocked = self._run, [r for r in self._tries if r.blocker]
        if not blocked or not (blocker := self._tries[-1].blocker):
            return None
        kind, since = blocker
        refused = [r for r in self._failed if r.function == Function.RECONNECT and r.told]
        refused = [
            request for request in refused if request.start >= since or kind is Blocker.NO_LOGIN
        ]
        if kind is Blocker.LOGGED_IN:
            quirk = any(mark >= since and hit.action in QUIRKS for mark, hit in run.record.hits)
            if quirk or refused:  # then the disk should have let go of that login
                return None
        elif refused and blocked[-1].start > refused[-1].outcome:
            text = story.sentences(
                story.fate(run, refused[-1]), story.afterwards(run, refused[-1].outcome)
            )
            return Problem("command-after-refused-reconnect", text, self._effect)
        elif len(blocked) < 2:  # one try may have been made before the driver could know
            return None
        before = [r for r in run.requests if r.logs_in and r.succeeded and r.outcome >= since]
        earlier = story.fate(run, before[-1]) if before and kind is Blocker.LOGGED_IN else ""
        text = story.sentences(earlier, self._tell(blocked))
        return Problem(_OWN_MISTAKES[kind], text, self._effect)

    def _tell(self, tries: list[Request]) -> str:
        run, first, last = self._run, tries[0], tries[-1]
        again = ""
        if first is not last:
            span = duration(last.start.time - first.start.time)
            again = (
                f"The driver tried {count(len(tries) - 1, 'more time')} within {span}, last at"
                f" {story.at(last.start)}, and met {story.situation(last)} each time."
            )
            own = set(tries)
            between = (m for m in run.moves if first.start < m.mark < last.start)
            steps = (
                m.text or (m.request and m.request.name and f"sent {m.request.name}")
                for m in between
                if m.request not in own
            )
            kinds = [step for step in dict.fromkeys(steps) if step]
            done = story.listed(kinds) if kinds else "did nothing else"
            again += f" Between the tries it {done}." * (len(kinds) <= story.LISTED_MOVES)
        return story.sentences(story.fate(run, first), again, story.and_then(run, last))

    def _describe(self) -> Problem:
        run, tries, lost = self._run, self._tries, self._login_lost()
        if not run.moves:
            return Problem("sent-nothing", "No request came from the driver.", self._effect)
        last = tries[-1] if tries else None
        if stray := self._stray_access():
            return stray
        if (
            tries
            and not self._hung
            and (hasty := setbacks.not_awaited(run, tries[0], self._effect))
        ):
            return hasty
        if lost is not None and not (last and last.is_management and last.outcome >= lost):
            return self._without_login(lost)
        if last is None:
            return self._without_failure()
        cause = "no-login" if lost is not None else "command-not-repeated"
        if self._hung and len(self._failed) > ENDLESS:
            cause = "endless-retries"
        elif self._hung and not last.told and run.moves[-1].mark <= last.last:
            cause = "waits-for-ever"
        elif self._got_usual_status(last):
            return Problem("stopped-at-failed-write", self._tell([last]), self._effect)
        elif _is_refusal(last):
            cause = "request-refused"
        elif len(tries) > 1:
            cause = "retries-failed"
        return Problem(cause, self._tell(tries), self._effect, story.situation(last))

    def _stray_access(self) -> Problem | None:
        """The problem that the driver wrote to no register, and got nothing done after that."""
        run = self._run
        done = [r.outcome for r in run.requests if r.succeeded and r.start <= self._until]
        for failure in run.failures:
            t = failure.transaction
            stray = t.role is Role.OTHER and t.failure in (
                Failure.ADDRESS_ERROR,
                Failure.TYPE_ERROR,
            )
            if stray and run.is_driver(t.requester) and failure.mark > max(done, default=run.start):
                logins = run.record.under_way.owners.values()
                own = [login for login in logins if login.initiator == t.requester][-1:]
                agent = [f"Its login's fetch agent is at {login.address:012x}." for login in own]
                then = story.afterwards(run, failure.mark)
                text = story.sentences(story.failed(run, failure), *agent, then)
                return Problem("wrong-address", text, self._effect)
        return None

    def _got_usual_status(self, request: Request) -> bool:
        """Whether all that is new about a request is that the write which started it failed."""
        run = self._run
        failed = [f for f in request.failures if f.transaction.register and not f.retried]
        usual = run.undisturbed.requests if run.undisturbed else []
        same = any((r.cdb, r.status) == (request.cdb, request.status) for r in usual)
        return bool(failed) and request.told and (request.succeeded or same)

    def _without_login(self, lost: Mark) -> Problem:
        run = self._run
        if resets := [reset for reset in run.resets if reset.mark <= self._until]:
            since, text, situation = (
                resets[-1].mark,
                story.reset_text(run, resets[-1]),
                "a bus reset",
            )
        elif failures := [f for f in run.failures if f.mark <= self._until]:
            since, situation = failures[-1].mark, "a failed transaction"
            text = story.failed(run, failures[-1])
        else:
            since, text, situation = run.start, "", "a ROM that it had read"
        then = story.afterwards(run, since)
        if not text:
            then = then.replace(" then ", " ", 1)
        asked = [r for r in run.requests if r.is_management and lost < r.start <= self._until]
        never = "The disk got no LOGIN" + " or RECONNECT" * (lost != run.start)
        never += f" up to {story.at(self._until)}." if self._until < run.end else "."
        never *= not asked and run.moves[-1].mark > since
        return Problem("no-login", story.sentences(text, then, never), self._effect, situation)

    def _without_failure(self) -> Problem:
        run = self._run
        done = [r for r in run.requests if r.succeeded and r.start <= self._until]
        last = max(done, key=lambda request: request.outcome)
        if (
            self._hung
            and run.moves[-1].last.time - last.outcome.time < MIN_TIMEOUT
            and run.cut_short
        ):
            return Problem("endless-loop", story.departure(run), self._effect)
        then = story.sentences(story.afterwards(run, last.outcome), story.departure(run))
        if self._got_usual_status(last):
            text = story.sentences(story.fate(run, last), then)
            return Problem("stopped-at-failed-write", text, self._effect)
        before = setbacks.latest_setback(run, last.start)
        after = setbacks.latest_setback(run, self._until, since=last.outcome)
        text = story.sentences(before * (not after), story.fate(run, last), after, then)
        situation = "a setback" if before or after else "no failure"
        return Problem("stopped-after-success", text, self._effect, situation)

    # What is allowed

    def _only_polled(self) -> tuple[str, str] | None:
        """The allowance for a run that reached its limits while the driver was rightly waiting."""
        run = self._run
        work = [move for move in run.moves if move.text != f"read {RegisterName.AGENT_STATE}"]
        polls = run.outcome.cut_short or sum(m.count for m in run.moves) > 2 * len(work)
        waited = run.end.time - (work[-1].last.time if work else 0)
        in_outage = run.end.time - run.start.time < run.case.outage * 10**9
        if run.cut_short and (in_outage or (polls and waited < LONGEST_TIMEOUT)):
            return "polls-too-fast", "It polls so often that its wait takes too long to simulate."
        return None

    def _allowance(self) -> tuple[str, str] | None:
        """Why the driver may give up here, if it may. Each reason concerns its last request."""
        run, copy, last = self._run, self._copy, self._tries[-1] if self._tries else None
        if copy and copy.confirmed and disturbed_after(run, copy.confirmed):
            return "logout-not-repeated", LOGOUT_NOT_REPEATED
        if run.case.recovery is Recovery.OPTIONAL and run.triggered:
            family = run.case.name.partition("/")[0]
            return f"optional/{family}", "That is allowed, although the job could have been done."
        if copy and (loss := copy.told_of_loss()):
            since, notice = loss
            refused = (r for r in run.requests if r.function == Function.RECONNECT and r.told)
            if notice or any(r.start >= since and not r.succeeded for r in refused):
                why = f"That is allowed: the disk had lost cached data after {story.at(since)}."
                return "reported-lost-cache", why
        if last is None:
            return None
        orb = last.management and last.management.orb
        denied = orb and last.function == Function.LOGIN and orb.exclusive and last.told
        if denied and run.logins(own=False):
            why = "That is allowed: it asks for an exclusive login, so it cannot share the disk."
            return "exclusive-login", why
        if quirk := self._quirk_against(last):
            return f"optional/{quirk}", "That is allowed, since the disk broke the rules."
        return None

    def _quirk_against(self, last: Request) -> str | None:
        """The quirk that made a request fail which no driver can do without."""
        hits = [hit for request in self._failed for hit in request.hits if _is_essential(request)]
        if last.blocker and last.blocker[0] is Blocker.LOGGED_IN:
            hits += [hit for mark, hit in self._run.record.hits if mark >= last.blocker[1]]
        if not last.told:  # a quirk may have hung the disk at any earlier command
            hung = [hit for _, hit in self._run.record.hits if "stuck" in hit.text]
            hits += [hit for hit in hung if "agent reset" not in hit.text]
        return next((hit.action for hit in hits if hit.action in QUIRKS), None)


LOGOUT_NOT_REPEATED = (
    "That is allowed: the copy is on the medium, and the login ends with the next bus reset."
)


def disturbed_after(run: Evidence, since: Mark) -> bool:
    """Whether the bus or the disk has made trouble at this point or later."""
    marks = [reset.mark for reset in run.resets] + [failure.mark for failure in run.failures]
    marks += [mark for mark, hit in run.record.hits if hit.action in ("delay", "reject", "hang")]
    marks += [r.outcome for r in run.requests if r.hits and not r.succeeded]
    return any(mark.packet >= since.packet for mark in marks)


def _is_essential(request: Request) -> bool:
    """A driver can do without INQUIRY or MODE SENSE, but not without these."""
    return bool(request.blocks) or request.opcode in (*FLUSHES, START_STOP_UNIT)


def _is_refusal(request: Request) -> bool:
    """Whether the disk objects to the request itself, and so would to the same one again."""
    if not (request.told and (status := request.status)):
        return False
    quirk = any(hit.action in QUIRKS for hit in request.hits) and not request.failures
    if status.sense and status.sense.key in (SenseKey.UNIT_ATTENTION, SenseKey.NOT_READY):
        return False
    final = status.sense is not None and status.sense.key in _FINAL_KEYS
    unsupported = not status.resp and status.sbp_status in (1, 2, 3, 5, 6)
    return quirk or final or unsupported or status.resp == Resp.ILLEGAL_REQUEST
