"""Rules about logins: how they begin, outlast a bus reset, and end."""

from busmodel import CONFIG_ROM, TCode
from busmodel.timeline import SECOND
from sbp2sim.check import orbs, status_fifo
from sbp2sim.check.context import MAX_KEPT, CheckContext
from sbp2sim.check.findings import StreamPosition
from sbp2sim.check.login_timing import LoginTimingRules
from sbp2sim.check.logins import LoginRecord, LoginRecords
from sbp2sim.check.registers import WRONG_PLACE
from sbp2sim.events import AgentChange, LoginChange, PendingSenseChanged, UnitChange
from sbp2sim.protocol import Function, LoginResponse, Resp, SbpStatus
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK
from sbp2sim.protocol.states import LoginEvent, LoginState
from sbp2sim.text import count
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.decoded import Failed, LoginStored, ManagementFetched, StatusStored
from sbp2sim.trace.decoding.wording import duration

#: A driver may have stopped waiting for a login that takes longer.
SHORTEST_TIMEOUT = 2 * SECOND
MAX_IDS = 256
_Request = tuple[ManagementFetched, StreamPosition, LoginRecord | None]
_ALIVE = (LoginState.CONNECTED, LoginState.AWAITING_RECONNECT)
_UNCONNECTED = (LoginState.AWAITING_RECONNECT, None)
_EUI64 = (0x0C, 0x10)  # its quadlets in a ROM
_FUNCTIONS = frozenset(Function)
_BY_LOGIN_ID = _FUNCTIONS - {Function.LOGIN, Function.QUERY_LOGINS}
_CLEARING = (Function.ABORT_TASK_SET, Function.LOGICAL_UNIT_RESET, Function.TARGET_RESET)


class ManagementRules:
    """The rules about management requests, and about the logins that they make and end."""

    def __init__(
        self, context: CheckContext, logins: LoginRecords, timing: LoginTimingRules
    ) -> None:
        self._context, self._logins, self._timing = context, logins, timing
        #: By target and initiator: the management ORB that awaits status, where it was fetched,
        #: and the login that it names or has made.
        self.requests: BoundedDict[tuple[str, str], _Request] = BoundedDict(MAX_KEPT)
        #: Each target and initiator with a login_ID that it was given.
        self._given: BoundedDict[tuple[str, str, int], None] = BoundedDict(MAX_IDS)
        #: By target and initiator, for one that has never had a login: how its LOGIN failed.
        self._failed_logins: BoundedDict[tuple[str, str], str] = BoundedDict(MAX_KEPT)
        #: Blocks in the write cache, by target and LUN.
        self._cached: dict[tuple[str, int | None], int] = {}

    def fetched(self, event: ManagementFetched) -> None:
        context, orb = self._context, event.orb
        if event.inferred and not (orb.notify and orb.function in _FUNCTIONS):
            return  # perhaps no management ORB at all
        if not (event.inferred and orb.argument):  # where a command ORB has its link
            orbs.check_management(context, event, event.transaction.carrier.data)
        if orb.rq_fmt:
            return
        own = self._logins.to(event.actor, event.peer)
        named = [x for x in own if x.id == orb.id and orb.function in _BY_LOGIN_ID]
        login = named[-1] if named else None
        status_fifo.check_management(context, event, own)
        self._timing.fetched(event)
        for each in own:
            if orb.function in (Function.LOGIN, Function.RECONNECT):
                each.judge_early_write(recovers=True)
            elif each.early_write:
                each.early_write.may_recover = False
        self.requests.put((event.actor, event.peer), (event, context.here(event), login))
        # The status may never be seen, so take the request as done from here on.
        own = [login] if login else [x for x in own if x.id is None]
        if orb.function == Function.RECONNECT and login:
            login.asked_for = True
        elif orb.function == Function.ABORT_TASK:
            for each in own:
                each.open.pop(orb.argument & POINTER_MASK, None)
        elif orb.function == Function.LOGOUT:
            for each in own:
                each.end_list(final=True)
        elif orb.function in _CLEARING:
            if login:
                login.gives_up_waiting(event.name)
            everyone = orb.function != Function.ABORT_TASK_SET
            for each in self._logins.to(event.actor) if everyone else own:
                other_unit = login and login.unit and each.unit not in (None, login.unit)
                if orb.function == Function.TARGET_RESET or not other_unit:
                    each.forget_list()
                    each.resetting, each.unconfirmed_start = False, None

    def rom_refused(self, event: Failed) -> None:
        context, t = self._context, event.transaction
        orb, refused = t.management and t.management.orb, t.failure in WRONG_PLACE
        asks_who = orb and orb.function in (Function.LOGIN, Function.RECONNECT)
        # Quadlet reads are the only ones that every ROM must answer.
        quadlet = t.request and t.request.tcode is TCode.READ_QUADLET_REQUEST
        if asks_who and refused and quadlet and event.address - CONFIG_ROM in _EUI64:
            message = f"the target cannot read the EUI-64 at {event.address:012x}: {event.error}"
            context.report_refusal("eui64-unreadable", event.peer, event, message)

    def login_stored(self, event: LoginStored) -> None:
        ends, response, new = (event.actor, event.peer), event.response, event.login
        assert new
        login = LoginRecord(self._context, *ends, new.address, new.login_id, new.fifo)
        login.unit, login.index = new.unit, new.index
        self._failed_logins.pop(ends, None)
        self._given.put((*ends, response.login_id), None)
        if response.length >= LoginResponse.SIZE:
            login.reconnect_hold = (response.reconnect_hold + 1) * SECOND
        if request := self.requests.get(ends):
            self.requests[ends] = request[0], request[1], login
        for old in self._logins.to(event.actor):
            if (old.initiator, old.unit) == (event.peer, login.unit):
                old.refusal = None  # which the driver has heeded, by logging in again
                self._end(old, f"{login.name} took its place")
            elif old.agent == login.agent:
                self._end(old, old.ended_by or "a newer login took its place")
        self._logins.add(login)

    def status(self, event: StatusStored) -> None:
        request = self.requests.get((event.actor, event.peer))
        if request is None or request[0].transaction.management is not event.transaction.management:
            return
        del self.requests[event.actor, event.peer]
        function, login = request[0].orb.function, request[2]
        if function in (Function.LOGIN, Function.RECONNECT):
            for each in self._logins.to(event.actor, event.peer):
                each.judge_early_write(recovers=True)
        if event.status.good:
            self._granted(*request, event)
            return
        if function == Function.RECONNECT and login and login.state is not LoginState.CONNECTED:
            login.refusal, login.refused_with = self._context.here(event), str(event.status)
        elif function == Function.LOGIN and not self._logins.to(event.actor, event.peer):
            failed = (
                f"its LOGIN had failed with {event.status} in packet {event.transaction.number}"
            )
            self._failed_logins.put((event.actor, event.peer), failed)
        if event.status.resp == Resp.REQUEST_COMPLETE:
            self._refused(*request, event)

    def stray_write(self, event: Failed) -> None:
        """A write has failed that belongs to no register. Without a login response, a driver
        takes the agent's address from whatever its buffer holds, which is mostly zeros."""
        t, failed = event.transaction, self._failed_logins.get((event.peer, event.actor))
        to_an_agent = event.address < AGENT_SIZE or (t.request and t.request.length == 8)
        if failed and to_an_agent and t.failure in WRONG_PLACE and not self._context.capture:
            what = f"the driver wrote to {event.address:012x} as if a fetch agent were there"
            at = StreamPosition(event, t.number, self._context.steps)
            self._context.log.add("failed-login-ignored", event.actor, at, f"{what}, but {failed}")

    def _granted(
        self,
        event: ManagementFetched,
        at: StreamPosition,
        login: LoginRecord | None,
        stored: StatusStored,
    ) -> None:
        function = event.orb.function
        if login is None:
            return
        if function == Function.LOGIN:
            login.granted = True
            if self._context.now - at.event.time < SHORTEST_TIMEOUT:
                login.state, login.reset_by = LoginState.CONNECTED, "the login"
        elif function == Function.RECONNECT:
            if login.state is LoginState.AWAITING_RECONNECT:
                login.reset_by = "the bus reset"
            login.state, login.refusal = LoginState.CONNECTED, None
        elif function == Function.LOGOUT:
            self._end(login, "LOGOUT")
        elif function in _CLEARING:
            how = f"the status of its own {event.name} in packet {stored.transaction.number}"
            everyone = function == Function.TARGET_RESET
            for each in self._logins.to(event.actor, event.peer) if everyone else [login]:
                if each.is_dead and not each.resetting:
                    each.learns_of_death(how, asked_for=True)

    def _refused(
        self,
        event: ManagementFetched,
        at: StreamPosition,
        login: LoginRecord | None,
        stored: StatusStored,
    ) -> None:
        orb, log, status = event.orb, self._context.log, stored.status
        answer = f"the target answered {status} in packet {stored.transaction.number}"
        if orb.function not in _FUNCTIONS:
            message = f"management ORB {event.address:08x} has function {orb.function:X}h"
            log.add("unknown-function", event.peer, at, f"{message}; {answer}")
        elif orb.function == Function.LOGIN and status.sbp_status == SbpStatus.ACCESS_DENIED:
            # In a capture, a bus reset may have passed the initiator's name to another node.
            alive = (LoginState.CONNECTED,) if self._context.capture else _ALIVE
            asked = event.transaction.management
            for old in self._logins.to(event.actor, event.peer):
                same = asked and old.unit == (asked.agent, orb.id)
                if same and old.state in alive and not self._expired(old, at):
                    message = f"{old.name} to LUN {orb.id} has not ended; {answer}"
                    log.add("duplicate-login", event.peer, at, message)
        elif orb.function == Function.RECONNECT and login and login.state in _UNCONNECTED:
            if self._expired(login, at) and (login.came_back_after or 0) > login.reconnect_hold:
                late = duration(at.event.time - login.bus_reset_at)
                hold = f"{login.name} was kept for only {duration(login.reconnect_hold)}"
                message = f"RECONNECT came {late} after the bus reset, but {hold}; {answer}"
                log.add("late-reconnect", event.peer, at, message)
            if status.sbp_status != SbpStatus.UNSPECIFIED_ERROR:  # which is worth another try
                self._end(login, "its RECONNECT was refused")
        elif orb.function in _BY_LOGIN_ID and event.actor in self._context.simulated:
            given = (event.actor, event.peer, orb.id) in self._given or len(self._given) == MAX_IDS
            if not (given or self._context.reordered(event.peer)):
                what = f"{event.name} names login_ID {orb.id}, which {event.peer} was never given"
                if failed := self._failed_logins.get((event.actor, event.peer)):
                    log.add("failed-login-ignored", event.peer, at, f"{what}; {failed}")
                else:
                    log.add("wrong-login-id", event.peer, at, f"{what}; {answer}")

    def _expired(self, login: LoginRecord, at: StreamPosition) -> bool:
        late = at.event.time - login.bus_reset_at > login.reconnect_hold
        return late and login.state is LoginState.AWAITING_RECONNECT and not login.lost

    def _end(self, login: LoginRecord, why: str) -> None:
        login.end_list(final=False)
        login.state, login.ended_by = LoginState.NONE, why

    def bus_reset(self) -> None:
        self.requests.clear()
        for key, login in list(self._logins.items()):
            login.end_list(final=False)
            login.write_failed, login.asked_at = False, None
            if login.id is None:
                del self._logins[key]
            elif login.state is not LoginState.NONE:
                login.state, login.bus_reset_at = LoginState.AWAITING_RECONNECT, self._context.now
                login.delays_at_reset = self._context.delays.total
                login.came_back_after, login.asked_for, login.refusal = None, False, None

    def command_reset(self, target: str, initiator: str) -> None:
        """RESET_START. Only the initiator that wrote it knows that its logins are gone."""
        for login in self._logins.to(target):
            login.end_list(final=False)
            login.state = None
            if login.initiator == initiator and target in self._context.simulated:
                self._end(login, "RESET_START")

    def agent_changed(self, event: AgentChange) -> None:
        if "DEAD" in (event.old, event.new):
            for login in self._named(event.node, event.login_id):
                login.is_dead = event.new == "DEAD"

    def login_changed(self, event: LoginChange) -> None:
        for login in self._named(event.node, event.login_id):
            login.lost |= event.cause in (LoginEvent.RESET, LoginEvent.STATUS_UNDELIVERED)
            blocks = self._cached.get((event.node, event.lun))
            if event.cause == LoginEvent.LOGOUT and login.wrote and blocks:
                request = self.requests.get((event.node, login.initiator))
                at = request[1] if request else self._context.between_packets(event)
                cached = f"{count(blocks, 'block')} only in the write cache of LUN {event.lun}"
                message = f"{login.name} ended with {cached}"
                login.report("logout-with-unflushed-data", at, message)

    def unit_changed(self, event: UnitChange) -> None:
        if event.topic != "cache" or event.node not in self._context.simulated:
            return
        if isinstance(event.value, int) and event.value and len(self._cached) < MAX_KEPT:
            self._cached[event.node, event.lun] = event.value
        elif self._cached.pop((event.node, event.lun), None):
            for login in self._logins.to(event.node):
                login.wrote &= login.index != event.lun

    def pending_sense_changed(self, event: PendingSenseChanged) -> None:
        for login in self._named(event.node, event.login_id):
            login.waiting_condition = bool(event.pending)

    def _named(self, target: str, login_id: int) -> list[LoginRecord]:
        """The login that a target's own event is about, if the initiator knows of it."""
        named = [login for login in self._logins.to(target) if login.id == login_id]
        return [login for login in named if login.state is not LoginState.NONE and not login.lost]
