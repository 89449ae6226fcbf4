"""Where a driver stopped that gave up or hung."""

from itertools import takewhile

from busmodel import Failure
from busmodel.timeline import nanoseconds
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.protocol import Function, Resp, SbpStatus
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import MIN_STATUS_SIZE
from sbp2sim.record.entries import Blocker, Mark, Move, RequestEntry
from sbp2sim.scsi import SenseKey
from sbp2sim.testing.driver import Ending
from sbp2sim.testing.grading import setbacks, story
from sbp2sim.testing.grading.evidence import MIN_TIMEOUT, RunEvidence, Shortfall
from sbp2sim.text import count
from sbp2sim.trace.decoding.wording import duration

#: A driver that hangs after so many failed requests is taken to repeat them for ever.
ENDLESS = 20
#: To repeat a request cannot help after these.
_FINAL_KEYS = (SenseKey.ILLEGAL_REQUEST, SenseKey.DATA_PROTECT)
_FINAL_STATUSES = (
    SbpStatus.SPEED_NOT_SUPPORTED,
    SbpStatus.PAGE_SIZE_NOT_SUPPORTED,
    SbpStatus.LOGICAL_UNIT_NOT_SUPPORTED,
    SbpStatus.MAXIMUM_PAYLOAD_TOO_SMALL,
)
#: The peripheral device types of SBC, of optical memory and of RBC.
DISK_TYPES = (0x00, 0x07, 0x0E)
_SLOWING = ("delay", "slow-login", "slow")
_BLOCKED = {
    Blocker.DEAD_AGENT: "agent-not-reset",
    Blocker.IDLE_AGENT: "doorbell-in-reset",
    Blocker.NOT_RECONNECTED: "command-before-reconnect",
    Blocker.NO_LOGIN: "command-without-login",
    Blocker.LOGGED_IN: "duplicate-login",
}


class Stop:
    """The end of a run in which the driver gave up or hung."""

    def __init__(self, run: RunEvidence) -> None:
        self._run, self._hung = run, run.outcome.ending is Ending.HANG
        self._effect = f"The driver {story.ending(run)}."
        self.until = setbacks.end_of_work(run)
        #: The requests that the driver never made good.
        self.failed = setbacks.unresolved(run, self.until)
        self._lost = self._login_lost()
        #: The request at which the driver stopped, after its earlier tries, if it stopped at one.
        self.tries = self._last_tries()

    def _login_lost(self) -> Mark | None:
        """Since when the driver has had no login that it could use."""
        run = self._run
        logins = [r for r in run.requests if r.logs_in and r.succeeded and r.start <= self.until]
        if not logins:
            return run.start
        since = logins[-1].outcome
        lost = [reset.mark for reset in run.resets if since <= reset.mark <= self.until]
        return lost[-1] if lost else None

    def _last_tries(self) -> list[RequestEntry]:
        # A task management request that fails is part of the recovery, and not what it is for.
        failed = [r for r in self.failed if r.logs_in or not (r.is_management and r.fetched)]
        if self._lost is None:
            failed = [r for r in failed if r.fetched or not r.is_management] or failed
        if not failed:
            return []
        # Of the commands that were under way together, one with a status or the first counts.
        last = failed[-1]
        if not (last.told or last.is_management):
            beside = [r for r in failed if last.start <= r.outcome <= last.outcome]
            ended_too = [r for r in beside if r.ended and r.ended == last.ended]
            last = next((r for r in beside if r.told), (ended_too or [last])[0])
        tries = [last]
        for request in reversed(failed[: failed.index(last)]):
            after = tries[-1].start
            over = request.outcome <= after or after.time - request.start.time >= MIN_TIMEOUT
            if over and setbacks.may_be_same(self._run, request, last):
                if story.situation(request) != story.situation(last):
                    break
                tries.append(request)
        return tries[::-1]

    def mistake(self) -> Shortfall | None:
        """The problem, if it is the driver's own mistake whatever the device has done."""
        run, effect = self._run, self._effect
        problem = setbacks.ignored_capacity(run, self.failed, effect) or self._impatient()
        if any(request.failures for request in self.failed):
            problem = problem or setbacks.own_refusal(run, effect)
        problem = problem or self._stray_access() or self._blocked() or self._wrong_unit()
        if self.tries and not (problem or self._hung):
            problem = setbacks.not_awaited(run, self.tries[0], effect)
        return problem

    def problem(self) -> Shortfall:
        """What the driver stopped at, and what it did from there on."""
        run, last, lost = self._run, self.tries[-1] if self.tries else None, self._lost
        if not run.moves:
            return Shortfall("sent-nothing", "No request came from the driver.", self._effect)
        logs_in = last is not None and last.is_management and last.outcome >= (lost or run.start)
        own_reset = any(r.mark == lost and r.by and run.is_driver(r.by) for r in run.resets)
        if lost is not None and not (logs_in or (own_reset and len(self.tries) > 1)):
            return self._without_login(lost)
        if last is None:
            return self._without_failure()
        cause = "no-login" if lost is not None else "command-not-repeated"
        if self._hung and len(self.failed) > ENDLESS:
            cause = "endless-retries"
        elif self._hung and not last.told and run.moves[-1].mark <= last.last:
            cause = "waits-for-ever"
        elif self._got_usual_status(last):
            return Shortfall("stopped-at-failed-write", self._tell([last]), self._effect)
        elif last.command and not (last.command.orb.notify or last.status or last.failures):
            cause = "notify-not-set"
        elif run.ended_itself(last) and any(hit.action == "slow" for hit in last.hits):
            cause = "command-timeout-too-short"
        elif _is_refusal(last):
            cause = "request-refused"
        elif len(self.tries) > 1:
            cause = "retries-failed"
        return Shortfall(cause, self._tell(self.tries), self._effect, story.situation(last))

    def _tell(self, tries: list[RequestEntry]) -> str:
        run, first, last, own = self._run, tries[0], tries[-1], set(tries)
        again = ""
        if first is not last:
            again = (
                f"The driver tried {count(len(tries) - 1, 'more time')} within"
                f" {duration(last.start.time - first.start.time)}, last at {story.at(last.start)},"
                f" and met {story.situation(last)} each time."
            )
            between = [m for m in run.moves if first.start < m.mark < last.start]
            others = [
                m for m in between if not m.request or (m.request.name and m.request not in own)
            ]
            steps = list(
                dict.fromkeys(f"sent {m.request.name}" if m.request else m.text for m in others)
            )
            if len(steps) <= 2 * story.LISTED_MOVES:
                again += f" Between the tries it {story.listed(steps) or 'did nothing else'}."
        told = story.fate(run, first), again, story.and_then(run, last)
        return story.sentences(self._how_login_was_lost(first), *told)

    def _how_login_was_lost(self, request: RequestEntry) -> str:
        """Sentences on why a driver that had a login needs this management request."""
        run = self._run
        had = [
            r.outcome for r in run.requests if r.logs_in and r.succeeded and r.start < request.start
        ]
        resets = [reset for reset in run.resets if had and had[-1] <= reset.mark <= request.start]
        if not (request.is_management and resets):
            return ""
        refused = [r for r in self._refused_reconnects(resets[0].mark) if r.start < request.start]
        return story.sentences(
            story.reset_text(run, resets[0]), *(story.fate(run, r) for r in refused[:1])
        )

    def _refused_reconnects(self, since: Mark) -> list[RequestEntry]:
        reconnects = (r for r in self.failed if r.function == Function.RECONNECT)
        return [request for request in reconnects if request.told and request.start >= since]

    def _blocked(self) -> Shortfall | None:
        """The problem that the driver kept asking for what the disk's state ruled out."""
        run, blocked = self._run, [r for r in self.tries if r.blocker]
        if not blocked or not (blocker := self.tries[-1].blocker):
            return None
        (kind, since), earlier = blocker, ""
        cause = _BLOCKED[kind]
        refused = self._refused_reconnects(run.start if kind is Blocker.NO_LOGIN else since)
        if kind is Blocker.LOGGED_IN:
            quirk = any(mark >= since and hit.action in QUIRKS for mark, hit in run.record.hits)
            if quirk or refused:  # then the disk should have let go of that login
                return None
            made = [
                r for r in run.requests if r.logs_in and r.outcome >= since and r.reports_success
            ]
            earlier = story.fate(run, made[-1]) if made else ""
            if any(since <= reset.mark <= blocked[-1].start for reset in run.resets):
                cause = "login-inside-reconnect-hold"
        elif kind is Blocker.NO_LOGIN and (left := self._own_logouts(since)):
            earlier = story.fate(run, left[0])
        elif refused and blocked[-1].start > refused[-1].outcome:
            text = story.sentences(story.fate(run, refused[-1]), story.and_then(run, refused[-1]))
            return Shortfall("command-after-refused-reconnect", text, self._effect)
        elif len(blocked) < 2:  # one try may have been made before the driver could know
            return None
        elif story.failed_agent_reset(run, blocked[0]):
            cause = "failed-write-ignored"
        return Shortfall(cause, story.sentences(earlier, self._tell(blocked)), self._effect)

    def _own_logouts(self, since: Mark) -> list[RequestEntry]:
        logouts = (r for r in self._run.requests if r.function == Function.LOGOUT and r.succeeded)
        return [request for request in logouts if request.start <= since <= request.outcome]

    def _stray_access(self) -> Shortfall | None:
        """The problem that the driver used a wrong node or address, and got no further."""
        run = self._run
        done = [r.outcome for r in run.requests if r.succeeded and r.start <= self.until]
        struck = {mark.packet for mark, _ in run.record.hits}
        for failure in (f for f in run.failures if f.mark > max(done, default=run.start)):
            t = failure.transaction
            if t.role is Role.ROM or not run.is_driver(t.requester) or t.number in struck:
                continue
            logins = [x for x in run.record.under_way.owners.values() if x.initiator == t.requester]
            latest = logins[-1] if logins else None
            before = ""
            old_agent = t.login is not None and latest is not None and t.login is not latest
            refused = t.failure in (Failure.ADDRESS_ERROR, Failure.TYPE_ERROR)
            if t.responder not in run.record.targets and t.request:
                resets = [story.reset_text(run, r) for r in run.resets if r.mark < failure.mark]
                cause, before = "wrong-node", "".join(resets[-1:])
                fact = f"It went to the node ID {t.request.destination:04x}, which no disk had."
            elif refused and (t.role is Role.OTHER or old_agent):
                where = f"{latest.address:012x}" if latest else ""
                cause, fact = "wrong-address", where and f"Its last login's agent is at {where}."
            else:
                continue
            text = before, story.failed(run, failure), fact, story.afterwards(run, failure.mark)
            return Shortfall(cause, story.sentences(*text), self._effect)
        return None

    def _wrong_unit(self) -> Shortfall | None:
        """The problem that the driver gave up on a unit that is no disk, beside one that is."""
        login = next((r.login for r in reversed(self._run.commands) if r.login), None)
        if self._hung or login is None or login.device_type in (None, *DISK_TYPES):
            return None
        first = next(request for request in self._run.commands if request.login is login)
        text = (
            f"From {story.at(first.start)} on, the driver sent its commands to LUN {login.lun} of"
            f" {login.target}, whose device type {login.device_type:02X}h is not that of a disk."
        )
        return Shortfall("wrong-unit", text, self._effect)

    def _impatient(self) -> Shortfall | None:
        """The problem that the driver gave a slow management request less time than is allowed."""
        run = self._run
        late = [mark for mark, hit in run.record.hits if hit.action in _SLOWING]
        worked = [r.outcome for r in run.commands if r.succeeded]
        for request in (r for r in run.requests if r.is_management and late):
            if request.start < max(worked, default=run.start) or request.start > self.until:
                continue
            target = run.record.targets.get(request.target)
            allowed = (target.settings.get("management_timeout") if target else 0) or 0
            later = (m.mark for m in run.moves if m.mark > request.start and _is_step(m))
            left = next(later, run.end)
            if request.answered and request.answered <= left:
                continue
            waited = left.time - request.start.time
            reset = any(request.start <= reset.mark < left for reset in run.resets)
            # A driver's clock may tick only now and then.
            short = MIN_TIMEOUT <= waited < nanoseconds(allowed) * 3 // 4
            if short and not reset and any(request.start <= mark <= left for mark in late):
                text = story.sentences(
                    f"The driver waited {duration(waited)} for the status of",
                    f"{story.named(request)}, and the ROM allows {allowed:g} s.",
                    story.afterwards(run, Mark(left.packet - 1, left.time)),
                )
                return Shortfall("management-timeout-too-short", text, self._effect)
        return None

    def _got_usual_status(self, request: RequestEntry) -> bool:
        """Whether all that is new about a request is that the write which started it failed."""
        failed = [f for f in request.failures if f.transaction.register and not f.retried]
        routine = setbacks.is_routine(self._run, request)
        return bool(failed) and request.told and (request.succeeded or routine)

    def _without_login(self, lost: Mark) -> Shortfall:
        run, until = self._run, self.until
        since, text, situation = run.start, "", "reading the ROM"
        if resets := [reset for reset in run.resets if reset.mark <= until]:
            since, situation = resets[-1].mark, "a bus reset"
            text = story.reset_text(run, resets[-1])
        elif failures := [failure for failure in run.failures if failure.mark <= until]:
            since, situation = failures[-1].mark, "a failed transaction"
            text = story.failed(run, failures[-1])
        then = story.afterwards(run, since).replace(" then ", " then " if text else " ", 1)
        asked = any(r.is_management and lost < r.start <= until for r in run.requests)
        never = "The disk got no LOGIN" + " or RECONNECT" * (lost != run.start)
        never += f" up to {story.at(until)}." if until < run.end else "."
        never *= not asked and run.moves[-1].mark > since
        cause = "no-login" if text or asked else "disk-not-found"
        return Shortfall(cause, story.sentences(text, then, never), self._effect, situation)

    def _without_failure(self) -> Shortfall:
        run = self._run
        done = [r for r in run.requests if r.succeeded and r.start <= self.until]
        last = max(done, key=lambda request: request.outcome)
        same = list(takewhile(lambda request: request.cdb == last.cdb, reversed(done)))
        if last.cdb and len(same) > 2 and last.status and last.status.good and not run.cut_short:
            text = story.sentences(
                story.fate(run, same[-1]),
                f"That block had {same[-1].status_size} bytes.",
                f"The driver sent that command {len(same)} times in a row, each with success.",
                story.and_then(run, last),
            )
            usual = same[-1].status_size == MIN_STATUS_SIZE and not last.hits
            return Shortfall("needless-repeats" if usual else "status-missed", text, self._effect)
        if run.cut_short and run.end.time - last.outcome.time < MIN_TIMEOUT:
            text = f"The driver sent {count(len(done), 'request')} that succeeded, the last being"
            return Shortfall("endless-loop", f"{text} {story.named(last)}.", self._effect)
        then = story.sentences(story.afterwards(run, last.outcome), story.departure(run))
        if self._got_usual_status(last):
            text = story.sentences(story.fate(run, last), then)
            return Shortfall("stopped-at-failed-write", text, self._effect)
        after = setbacks.latest_setback(run, self.until, since=last.outcome)
        before = "" if after else setbacks.latest_setback(run, last.start)
        text = story.sentences(before, story.fate(run, last), after, then)
        cause = "stopped-after-recovery" if before else "stopped-after-success"
        return Shortfall(cause, text, self._effect)


def _is_step(move: Move) -> bool:
    return move.text != f"read {RegisterName.AGENT_STATE}"


def _is_refusal(request: RequestEntry) -> bool:
    """Whether the disk objects to the request itself, and so would to the same one again."""
    if not (request.told and (status := request.status)):
        return False
    key = status.sense.key if status.sense else None
    if key in (SenseKey.UNIT_ATTENTION, SenseKey.NOT_READY):
        return False
    quirk = any(hit.action in QUIRKS for hit in request.hits) and not request.failures
    unsupported = not status.resp and status.sbp_status in _FINAL_STATUSES
    objects = key in _FINAL_KEYS or unsupported or status.resp == Resp.ILLEGAL_REQUEST
    # A fault gives its answer whatever was asked.
    return quirk or (objects and not request.hits)
