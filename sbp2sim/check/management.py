"""Rules about logins: how they begin, outlast a bus reset, and end."""

from dataclasses import dataclass

from busmodel import CONFIG_ROM, TCode
from busmodel.timeline import SECOND
from sbp2sim.check import orbs
from sbp2sim.check.context import CheckContext, count, duration
from sbp2sim.check.findings import StreamPosition
from sbp2sim.check.logins import MAX_PAIRS, Login, Logins
from sbp2sim.check.registers import RegisterRules
from sbp2sim.events import AgentChange, LoginChange, PendingSenseChanged, UnitChange
from sbp2sim.protocol import AgentState, Function, LoginResponse, Resp, SbpStatus, Status
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.states import LoginEvent, LoginState
from sbp2sim.trace.decoding.decoded import Failed, LoginStored, ManagementFetched, StatusStored

#: A driver may have stopped waiting for a login that takes longer.
SHORTEST_TIMEOUT = 2 * SECOND
_EUI64 = (0x0C, 0x10)  # its quadlets in a ROM
_FUNCTIONS = frozenset(Function)
_BY_LOGIN_ID = _FUNCTIONS - {Function.LOGIN, Function.QUERY_LOGINS}
_CLEARING = (Function.ABORT_TASK_SET, Function.LOGICAL_UNIT_RESET, Function.TARGET_RESET)


@dataclass(slots=True)
class Request:
    """A management ORB that awaits its status, and the login that it names or has made."""

    fetched: ManagementFetched
    at: StreamPosition
    login: Login | None


class ManagementRules:
    def __init__(self, scene: CheckContext, logins: Logins, registers: RegisterRules) -> None:
        self._scene, self._logins, self._registers = scene, logins, registers
        self._requests: dict[tuple[str, str], Request] = {}
        #: Blocks in the write cache, by target and LUN.
        self._cached: dict[tuple[str, int | None], int] = {}

    def fetched(self, event: ManagementFetched) -> None:
        scene, orb = self._scene, event.orb
        if event.inferred and not (orb.notify and orb.function in _FUNCTIONS):
            return  # perhaps no management ORB at all
        if not (event.inferred and orb.argument):  # where a command ORB has its link
            orbs.check_management(scene, event, scene.packet.data)
        if orb.rq_fmt:
            return
        named = orb.function in _BY_LOGIN_ID
        login = self._logins.with_id(event.actor, event.peer, orb.id) if named else None
        if len(self._requests) >= MAX_PAIRS:
            self._requests.clear()
        self._requests[event.actor, event.peer] = Request(event, scene.here(event), login)
        # The status may never be seen, so take the request as done from here on.
        unnamed = [x for x in self._logins.between(event.actor, event.peer) if x.id is None]
        own = [login] if login else unnamed
        if orb.function == Function.ABORT_TASK:
            for each in own:
                each.open.pop(orb.argument & POINTER_MASK, None)
        elif orb.function == Function.LOGOUT:
            for each in own:
                self._registers.settle(each, final=True)
        elif orb.function in _CLEARING:
            everyone = orb.function != Function.ABORT_TASK_SET
            for each in self._logins.to(event.actor) if everyone else own:
                other_unit = login and None not in (login.lun, each.lun) and each.lun != login.lun
                if orb.function == Function.TARGET_RESET or not other_unit:
                    each.forget_list()
                    each.resetting = False

    def rom_refused(self, event: Failed) -> None:
        scene, request = self._scene, self._requests.get((event.actor, event.peer))
        asks_who = request and request.fetched.orb.function in (Function.LOGIN, Function.RECONNECT)
        refused = event.error.endswith(("address error", "type error"))
        # Quadlet reads are the only ones that every ROM must answer.
        quadlet = scene.packet.tcode in (TCode.READ_QUADLET_REQUEST, TCode.READ_QUADLET_RESPONSE)
        if asks_who and refused and quadlet and event.address - CONFIG_ROM in _EUI64:
            message = f"the target cannot read the EUI-64 at {event.address:012x}: {event.error}"
            scene.report_refusal("eui64-unreadable", event.peer, event, message)

    def login_stored(self, event: LoginStored) -> None:
        request, response = self._requests.get((event.actor, event.peer)), event.response
        agent = response.command_block_agent & POINTER_MASK
        login = Login(event.actor, event.peer, agent, response.login_id)
        if response.length >= LoginResponse.SIZE:
            login.hold = (response.reconnect_hold + 1) * SECOND
        if request is not None:
            orb, request.login = request.fetched.orb, login
            login.lun, login.fifo = orb.id, orb.status_fifo & POINTER_MASK
        for old in self._logins.to(event.actor):
            if old.agent == agent or (old.initiator, old.lun) == (event.peer, login.lun):
                self._end(old, old.ended_by or "a newer login took its place")
        self._logins.add(login)

    def status(self, event: StatusStored) -> None:
        request = self._requests.get((event.actor, event.peer))
        if request is None or request.fetched.address != event.status.orb:
            return
        del self._requests[event.actor, event.peer]
        self._registers.recovering(event.actor, event.peer)
        if event.status.good:
            self._granted(request)
        elif event.status.resp == Resp.REQUEST_COMPLETE:
            self._refused(request, event.status)

    def _granted(self, request: Request) -> None:
        login, function = request.login, request.fetched.orb.function
        if login is None:
            return
        if function == Function.LOGIN:
            if self._scene.now - request.at.event.time < SHORTEST_TIMEOUT:
                login.state, login.reset_by = LoginState.CONNECTED, "the login"
        elif function == Function.RECONNECT:
            if login.state is LoginState.HELD:
                login.reset_by = "the bus reset"
            login.state = LoginState.CONNECTED
        elif function == Function.LOGOUT:
            self._end(login, "LOGOUT")
        elif function in _CLEARING and login.is_dead and not login.resetting:
            self._registers.told_dead(login, f"its own {request.fetched.name}")

    def _refused(self, request: Request, status: Status) -> None:
        event, login, at = request.fetched, request.login, request.at
        orb, log = event.orb, self._scene.log
        own = self._logins.between(event.actor, event.peer)
        answer = f"the target answered {status}"
        if orb.function not in _FUNCTIONS:
            message = f"management ORB {event.address:08x} has function {orb.function:X}h"
            log.add("unknown-function", event.peer, at, f"{message}; {answer}")
        elif orb.function == Function.LOGIN and status.sbp_status == SbpStatus.ACCESS_DENIED:
            # In a capture, a held login's name may have passed to another node.
            alive = [LoginState.CONNECTED] + [LoginState.HELD] * (not self._scene.capture)
            for old in own:
                if old.lun == orb.id and old.state in alive and not self._expired(old, at):
                    message = f"{old.name} to LUN {orb.id} still stands; {answer}"
                    log.add("duplicate-login", event.peer, at, message)
        elif orb.function == Function.RECONNECT and login and login.state is LoginState.HELD:
            if self._expired(login, at):
                late = duration(at.event.time - login.held_at)
                held = f"{login.name} was held for {duration(login.hold)}"
                message = f"RECONNECT came {late} after the bus reset, but {held}; {answer}"
                log.add("late-reconnect", event.peer, at, message)
            if status.sbp_status != SbpStatus.UNSPECIFIED_ERROR:  # which is worth another try
                self._end(login, "its RECONNECT was refused")
        elif orb.function in _BY_LOGIN_ID and event.actor in self._scene.simulated:
            given = not self._logins.never_given(event.actor, event.peer, orb.id)
            if not (given or self._scene.reordered):
                what = f"{event.name} names login_ID {orb.id}, which {event.peer} was never given"
                log.add("wrong-login-id", event.peer, at, f"{what}; {answer}")

    def _expired(self, login: Login, at: StreamPosition) -> bool:
        late = at.event.time - login.held_at > login.hold
        return late and login.state is LoginState.HELD and not login.lost

    def _end(self, login: Login, why: str) -> None:
        self._registers.settle(login, final=False)
        login.state, login.ended_by = LoginState.NONE, why

    def bus_reset(self) -> None:
        self._requests.clear()
        for login in self._logins:
            self._registers.settle(login, final=False)
            login.shaken, login.asked_at = False, None
            if self._scene.capture:
                login.block_size = None  # another target may have this ID now
            if login.id is None:
                self._logins.remove(login)
            elif login.state is not LoginState.NONE:
                login.state, login.held_at = LoginState.HELD, self._scene.now

    def command_reset(self, target: str, initiator: str) -> None:
        """RESET_START. Only the initiator that wrote it knows that its logins are gone."""
        for login in self._logins.to(target):
            self._registers.settle(login, final=False)
            login.state = None
            if login.initiator == initiator and target in self._scene.simulated:
                self._end(login, "RESET_START")

    def forget(self) -> None:
        self._requests.clear()

    def agent_changed(self, event: AgentChange) -> None:
        if AgentState.DEAD.name in (event.old, event.new):
            for login in self._named(event.node, event.login_id):
                login.is_dead = event.new == AgentState.DEAD.name

    def login_changed(self, event: LoginChange) -> None:
        for login in self._named(event.node, event.login_id):
            login.lost |= event.cause in (LoginEvent.RESET, LoginEvent.UNCONFIRMED)
            blocks = self._cached.get((event.node, event.lun))
            if event.cause == LoginEvent.LOGOUT and login.wrote and blocks:
                request = self._requests.get((event.node, login.initiator))
                at = request.at if request else self._scene.between_packets(event)
                cached = f"{count(blocks, 'block')} only in the write cache of LUN {event.lun}"
                message = f"{login.name} ended with {cached}"
                self._scene.log.add("logout-with-unflushed-data", login.initiator, at, message)

    def unit_changed(self, event: UnitChange) -> None:
        if event.topic != "cache" or event.node not in self._scene.simulated:
            return
        if isinstance(event.value, int) and event.value and len(self._cached) < MAX_PAIRS:
            self._cached[event.node, event.lun] = event.value
        elif self._cached.pop((event.node, event.lun), None):
            for login in self._logins.to(event.node):
                login.wrote &= login.lun != event.lun

    def attention(self, event: PendingSenseChanged) -> None:
        for login in self._named(event.node, event.login_id):
            login.waiting_condition = bool(event.pending)

    def _named(self, target: str, login_id: int) -> list[Login]:
        """The login that a target's own event is about, if the initiator has heard of it."""
        logins = self._logins.to(target)
        return [
            login
            for login in logins
            if login.id == login_id and login.state is not LoginState.NONE and not login.lost
        ]
