"""Rules about what an initiator writes to a fetch agent's registers, and when."""

from dataclasses import dataclass

from busmodel import Ack, Csr, Packet
from busmodel.codes import READS, RESPONSE_TO, RETRY_ACKS, WRITES
from busmodel.timeline import MILLISECOND
from sbp2sim.check.context import CheckContext, Label, duration
from sbp2sim.check.findings import StreamPosition
from sbp2sim.check.logins import SPLIT_TIMEOUT, DeadNotice, Login, Logins
from sbp2sim.protocol import AgentRegister, AgentState, Src
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.states import LoginState
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding.decoded import Access, Failed, StatusStored

#: Time for a driver to act on a status block.
GRACE = 500 * MILLISECOND
#: An append that is dropped sooner than this was not yet being waited for.
PATIENCE = 10 * MILLISECOND
MAX_PENDING = 4096

_AGENT = {register.name: int(register) for register in AgentRegister}
_DISCONNECTED = (LoginState.HELD, LoginState.NONE)
_STARTERS = ("ORB_POINTER", "DOORBELL")
_COMMAND_VERBS = {"cdb", "read", "write", "ready", "submit", "write-block", "write-quadlet"}
_POINTER = "8-byte block reads and writes", 8, READS | WRITES
_TRIGGER = "quadlet writes", 4, WRITES
#: What each register takes: in words, the length, and the tcodes.
_TAKES = {
    "MANAGEMENT_AGENT": _POINTER,
    "AGENT_STATE": ("quadlet reads", 4, READS),
    "AGENT_RESET": _TRIGGER,
    "ORB_POINTER": _POINTER,
    "DOORBELL": _TRIGGER,
    "UNSOLICITED_STATUS_ENABLE": _TRIGGER,
}


@dataclass(slots=True)
class Request:
    """A request to a register, with how things stood when it was sent."""

    packet: Packet
    number: int
    #: The same request was sent before, and got a busy ack.
    retry: bool
    at: StreamPosition | None = None
    register: str = ""
    login: Login | None = None
    state: LoginState | None = None
    #: The ORB that an ACTIVE agent had yet to fetch, and the pointer that this write replaces.
    active_on: int | None = None
    replaces: int | None = None
    pointer_writes: int = 0


class RegisterRules:
    def __init__(self, scene: CheckContext, logins: Logins) -> None:
        self._scene, self._logins = scene, logins
        self._pending: dict[Label, Request] = {}
        self._told_to_retry: set[str] = set()

    def packet(self) -> None:
        """The latest packet is to or from a register. Its decoded event comes next."""
        scene, packet = self._scene, self._scene.packet
        before = self._pending.get(label := scene.label)
        if packet.tcode in RESPONSE_TO:
            if len(self._pending) >= MAX_PENDING:
                self._pending.clear()
            retry = before is not None and before.packet.ack in RETRY_ACKS
            self._pending[label] = Request(packet, scene.packets, retry)
        elif before is not None and packet.ack == Ack.COMPLETE and not packet.rcode:
            del self._pending[label]
            self._completed(before)

    def forget(self) -> None:
        self._pending.clear()

    def access(self, event: Access) -> None:
        if event.operation == "write":
            request = self._sent(event)
            if request is not None and request.packet.ack == Ack.COMPLETE:
                self._completed(request)
        elif event.register == "AGENT_STATE" and len(event.data) == 4:
            login = self._logins.at(event.peer, event.actor, event.address)
            if login is not None and event.data[3] & 3 == AgentState.DEAD:
                login.forget_list()  # so the initiator may take its ORBs back

    def told_dead(self, login: Login, how: str) -> None:
        tail = login.tail_address
        login.forget_list()
        login.death = login.death or DeadNotice(self._scene.now, how, tail)

    def failed(self, event: Failed) -> None:
        scene = self._scene
        if scene.packet.is_request and event.operation == "write":
            self._sent(event)
        request = self._pending.get(scene.label)
        if request is None or event.register not in _TAKES:
            return
        if not scene.packet.is_request:
            del self._pending[scene.label]
        login, wrong_place = request.login, event.error.endswith(("type error", "address error"))
        if login is not None:
            login.asked_at = None
        at = request.at or StreamPosition(event, request.number, scene.step)
        if request.active_on is not None and login and event.error.endswith("conflict error"):
            if login.written == _pointer(request.packet):
                login.written = request.replaces
            what = (
                f"the agent of {login.name} was ACTIVE, with ORB {request.active_on:08x} to fetch"
            )
            lost = f"it refused ORB {_pointer(request.packet):08x} with a conflict error"
            scene.log.add("orb-pointer-while-active", event.actor, at, f"{what}; {lost}")
        elif wrong_place and login and request.state is LoginState.HELD:
            if request.register in _STARTERS and not scene.reordered:
                self._too_early(login, request.register, at)
        elif wrong_place and (blame := self._why_refused(event, request)):
            scene.log.add(blame[0], event.actor, at, blame[1])
        elif login is not None:
            login.shaken = True
            if event.register == "ORB_POINTER":
                login.forget_list()

    def _too_early(self, login: Login, register: str, at: StreamPosition) -> None:
        """Linux lets a command slip out after a reset, and reconnects when it is refused."""
        scene = self._scene
        late = duration(at.event.time - login.held_at)
        what = f"{register} was written {late} after the bus reset"
        login.early = login.early or (at, f"{what}, but {login.name} had not reconnected")
        if login.state is not LoginState.HELD:
            login.judge_early(scene.log, recovers=True)
        elif _COMMAND_VERBS.intersection(scene.orders(login.initiator, login.held_at)[:1]):
            login.judge_early(scene.log, recovers=False)

    def recovering(self, target: str, initiator: str) -> None:
        """The initiator has turned to the management agent."""
        for login in self._logins.between(target, initiator):
            login.judge_early(self._scene.log, recovers=True)

    def busy(self, event: Failed) -> None:
        """The initiator has answered a task's request with a busy ack."""
        target = self._scene.simulated.get(event.actor)
        if target and not target.retries and event.actor not in self._told_to_retry:
            message = f"{event.peer} was busy, and the target gave up: its retry_limit is still 0"
            self._scene.report("busy-timeout-not-set", event.peer, event, message)

    def unsolicited(self, event: StatusStored) -> None:
        assert event.status.src == Src.UNSOLICITED
        logins = self._logins.between(event.actor, event.peer)
        enabled = [x for x in logins if x.unsolicited_enabled and x.fifo in (None, event.fifo)]
        for login in enabled:
            login.unsolicited_enabled = login.went_on = login.waiting_condition = False
            if len(enabled) == 1:  # or else there is no telling whose it was
                message = f"this block used up the enable of {login.name}, and no other followed"
                login.suspect("unsolicited-not-enabled-again", self._scene.here(event), message)

    def settle(self, login: Login, *, final: bool) -> None:
        """The list is at an end: by a reset, or else `final`ly. Judge what was left open."""
        scene, log = self._scene, self._scene.log
        if append := login.suspicions.get("append-without-doorbell"):
            # A driver may wait for the last ORB's status, and then write ORB_POINTER.
            waiting = login.tail and login.tail.fetched.orb.notify and login.open
            overdue = final or scene.now - append[0].event.time >= PATIENCE
            if overdue and not (waiting or login.is_dead):
                login.confirm("append-without-doorbell", log)
        if death := login.death:
            if (final and not scene.capture) or scene.now - death.time > GRACE:
                login.confirm("agent-not-reset", log)
        elif final and not login.is_dead and (login.went_on or login.waiting_condition):
            login.confirm("unsolicited-not-enabled-again", log)
        login.confirm("doorbell-in-reset", log)
        if scene.capture:  # which may end, or rename the node, before the RECONNECT
            waited = scene.now - login.held_at > login.hold
            login.judge_early(log, recovers=not waited)
        elif final:
            login.judge_early(log, recovers=False)
        login.suspicions.clear()
        login.death, login.unsolicited_enabled = None, False
        login.forget_list()

    def _sent(self, event: Access | Failed) -> Request | None:
        """A write has gone out. It counts even if it was not heard: the initiator meant it."""
        scene, register = self._scene, event.register
        request = self._pending.get(scene.label)
        if event.address == Csr.BUSY_TIMEOUT and event.peer in scene.simulated:
            self._told_to_retry.add(event.peer)
        if request is None or register not in _TAKES:
            return None
        request.at, request.register = scene.here(event), register
        if register == "MANAGEMENT_AGENT":
            self.recovering(event.peer, event.actor)
        if register not in _AGENT or not _fits(request.packet, register):
            return request
        agent = event.address - _AGENT[register]
        login = self._logins.at(event.peer, event.actor, agent)
        if login is None:
            login = self._logins.add(Login(event.peer, event.actor, agent))
        request.login, request.state = login, login.state
        if login.state in _DISCONNECTED:
            return request  # the target's answer will tell
        if register == "AGENT_RESET":
            self.settle(login, final=False)
            login.resetting = True
        elif register == "UNSOLICITED_STATUS_ENABLE":
            login.unsolicited_enabled = True
            login.excuse("unsolicited-not-enabled-again")
        else:
            self._started(login, request, request.at)
        request.pointer_writes = login.pointer_writes
        if request.packet.ack == Ack.PENDING and login.asked_at is None:
            login.asked_at = scene.now
        return request

    def _started(self, login: Login, request: Request, at: StreamPosition) -> None:
        scene = self._scene
        sure = not (request.retry or login.in_doubt(scene))
        login.went_on = True
        login.excuse("append-without-doorbell")
        if login.death and sure:
            self._written_while_dead(login, login.death, request.register, at)
        if request.register == "DOORBELL":
            if login.reset_by and sure:
                message = f"the agent of {login.name} has been in RESET since {login.reset_by}"
                login.suspect("doorbell-in-reset", at, f"{message}, so the ring is ignored")
                if not scene.capture:  # which may lack the ORB_POINTER write
                    login.confirm("doorbell-in-reset", scene.log)
            # A ring that was queued behind other packets may be for an ORB that has run already.
            idle = sure and login.tail and not login.open and login.stirred < scene.idle_at
            login.idle_ring, login.stirred = at if idle else None, scene.now
            return
        login.confirm("doorbell-in-reset", scene.log)
        login.pointer_writes += 1
        shown = "data" not in unknown(request.packet)
        if not (sure and shown):
            login.forget_list()
        login.reset_by = login.idle_ring = None
        if shown:
            request.active_on, request.replaces = login.working_on, login.written
            login.written = _pointer(request.packet)

    def _written_while_dead(
        self, login: Login, death: DeadNotice, register: str, at: StreamPosition
    ) -> None:
        """The write may have been on its way before the initiator learned of the death."""
        scene = self._scene
        orders = [word.replace("-", "_") for word in scene.orders(login.initiator, death.time)]
        ordered = register.lower() in orders  # by a raw step
        knew = ordered or death.linked or scene.now - death.time > GRACE
        knew |= register == "ORB_POINTER" and death.at_end
        if knew or scene.idle_at > death.time:
            what = f"{register} was written to the dead agent of {login.name}"
            message = f"{what}, {duration(scene.now - death.time)} after {death.how}"
            login.suspect("agent-not-reset", at, message)
            if knew and login.is_dead:
                login.confirm("agent-not-reset", scene.log)

    def _completed(self, request: Request) -> None:
        login, scene = request.login, self._scene
        if login is None:
            return
        if request.state in _DISCONNECTED:
            login.state = None  # so it has a login after all, or the target does not care
            return
        login.asked_at = None
        login.shaken = scene.now - request.packet.time >= SPLIT_TIMEOUT
        if request.register == "AGENT_RESET" and request.pointer_writes == login.pointer_writes:
            login.reset_by = None if login.id is None else "the AGENT_RESET write"

    def _why_refused(self, event: Failed, request: Request) -> tuple[str, str] | None:
        """The rule and message for a type or address error, if it is the initiator's doing."""
        packet, login, register = request.packet, request.login, event.register or ""
        if not _fits(packet, register):
            # Without a login, a capture's registers are only guessed from their addresses.
            known = any(x.id is not None for x in self._logins.to(event.peer))
            if not (known or event.peer in self._scene.simulated):
                return None
            what = packet.tcode.name.lower().replace("_", " ")
            takes = f"{register} takes only {_TAKES[register][0]}"
            return "bad-register-access", f"{takes}, not a {what} of {packet.length} bytes"
        if login is None or self._scene.reordered:
            return None
        if request.state is LoginState.NONE and register in _STARTERS:
            what = f"{register} was written, but {login.name} has ended"
            return "command-without-login", f"{what} ({login.ended_by})"
        for other in self._logins.to(event.peer) if login.id is None else ():
            if other.agent == login.agent and other.state is LoginState.CONNECTED:
                whose = f"belongs to {other.name} of {other.initiator}"
                return "foreign-agent", f"the {register} at {event.address:012x} {whose}"
        return None


def _pointer(packet: Packet) -> int:
    return int.from_bytes(packet.data) & POINTER_MASK


def _fits(packet: Packet, register: str) -> bool:
    _, length, tcodes = _TAKES[register]
    return packet.length == length and packet.tcode in tcodes
