"""Rules about when an initiator sends LOGIN and RECONNECT.

A request counts from the write of its address, since the fetch is the target's to delay.
"""

from dataclasses import dataclass

from busmodel import Ack
from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.check.context import MAX_KEPT, CheckContext
from sbp2sim.check.findings import StreamPosition
from sbp2sim.check.logins import LoginRecord, LoginRecords
from sbp2sim.protocol import Function
from sbp2sim.protocol.states import LoginState
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.decoded import Access, Failed, ManagementFetched
from sbp2sim.trace.decoding.state import MIN_SPLIT_TIMEOUT
from sbp2sim.trace.decoding.tracked import TrackedManagement, TrackedTransaction
from sbp2sim.trace.decoding.wording import duration

#: A driver's timer is coarse, and starts a little before its write is on the bus.
TIMER_SLACK = 100 * MILLISECOND
#: How long after reconnect_hold a target may still have the login. Linux's target looks for a bus
#: reset only once a second.
LATEST_RELEASE = SECOND


@dataclass(slots=True)
class _Write:
    """A write to MANAGEMENT_AGENT."""

    transaction: TrackedTransaction
    at: StreamPosition
    #: The earliest time at which the initiator may have first tried to send it.
    first_tried: int

    @property
    def request(self) -> TrackedManagement | None:
        return self.transaction.management

    @property
    def succeeded(self) -> bool:
        """The initiator was told in time that the target had taken it."""
        t = self.transaction
        if t.failure or t.request is None:
            return False
        if t.response is None:
            return t.request.ack == Ack.COMPLETE
        return (
            t.response.ack != Ack.MISSING and t.response.time - t.request.time < MIN_SPLIT_TIMEOUT
        )


class LoginTimingRules:
    """The rules about a LOGIN that comes too soon, and a RECONNECT that comes too late."""

    def __init__(self, context: CheckContext, logins: LoginRecords) -> None:
        self._context, self._logins = context, logins
        #: By target and initiator: the latest write, and that of the latest LOGIN.
        self._writes: BoundedDict[tuple[str, str], _Write] = BoundedDict(MAX_KEPT)
        self._login_writes: BoundedDict[tuple[str, str], _Write] = BoundedDict(MAX_KEPT)

    def written(self, event: Access | Failed) -> None:
        """A write to MANAGEMENT_AGENT has gone out, whether or not it arrived."""
        context, t, ends = self._context, event.transaction, (event.peer, event.actor)
        write = _Write(t, context.here(event), context.now)
        if context.delays.holds(event.actor, context.now):
            write.first_tried -= context.delays.longest
        if (last := self._writes.get(ends)) and last.transaction.failure:
            write.first_tried = last.first_tried
        self._writes.put(ends, write)
        for login in self._logins.to(*ends):
            if login.came_back_after is None:
                injected = context.delays.total - login.delays_at_reset
                login.came_back_after = context.now - login.bus_reset_at - injected

    def fetched(self, event: ManagementFetched) -> None:
        ends, request = (event.actor, event.peer), event.transaction.management
        write = self._writes.get(ends)
        if event.orb.function != Function.LOGIN or not (request and write):
            return
        if write.request is request:
            if earlier := self._login_writes.get(ends):
                self._check_repeat(earlier, write, request)
            self._login_writes.put(ends, write)
            for old in self._logins.to(*ends):
                if old.unit == (request.agent, event.orb.id):
                    self._check_for_old_login(old, write)

    def _check_repeat(self, earlier: _Write, write: _Write, again: TrackedManagement) -> None:
        first = earlier.request
        if not (first and first.orb and again.orb) or first.ended_by or not earlier.succeeded:
            return
        if (first.agent, first.orb.id) != (again.agent, again.orb.id):
            return
        context, sent = self._context, write.at.event.time
        timeout = context.management_timeouts(again.target).get(again.agent, 0)
        if sent - earlier.first_tried + TIMER_SLACK < timeout:
            after = f"{duration(sent - earlier.at.event.time)} after that of packet {first.number}"
            allowed = f"the ROM's mgt_ORB_timeout is {duration(timeout)}"
            message = f"LOGIN was sent again {after}, which had no status yet; {allowed}"
            context.log.add("login-repeated-early", again.initiator, write.at, message)

    def _check_for_old_login(self, old: LoginRecord, write: _Write) -> None:
        since = write.at.event.time - old.bus_reset_at
        held = since <= old.reconnect_hold + LATEST_RELEASE
        waits = old.state is LoginState.AWAITING_RECONNECT and old.granted and not old.asked_for
        if held and waits and not (old.lost or self._context.capture):  # which renames nodes
            old.asked_for = True
            what = f"LOGIN was sent {duration(since)} after the bus reset, and no RECONNECT before"
            hold = f"{old.name} has a hold of {duration(old.reconnect_hold)}"
            message = f"{what} it; {hold}, and a target may keep it 1 s longer"
            old.report("login-in-place-of-reconnect", write.at, message)
