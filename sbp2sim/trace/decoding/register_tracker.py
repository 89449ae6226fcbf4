"""The half of the decoder that follows an initiator's accesses to a target's registers."""

from busmodel import Csr, Packet
from busmodel.codes import WRITES
from sbp2sim.protocol import AgentRegister
from sbp2sim.protocol.fast_start import FastStart, FastStartHeader
from sbp2sim.protocol.registers import AGENT_REGISTERS, POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.target import power
from sbp2sim.trace.decoding import inference
from sbp2sim.trace.decoding.nodes import Nodes
from sbp2sim.trace.decoding.orb_tracker import OrbTracker
from sbp2sim.trace.decoding.tracked import (
    UNKNOWN_ADDRESS,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)

#: How many pointers that were written and not fetched are kept, for each agent.
MAX_WAITING = 64
_CORE_REGISTERS = {int(register): register.name for register in Csr} | {
    power.NODE_POWER_STATE: "NODE_POWER_STATE",
    power.UNIT_POWER_STATE: "UNIT_POWER_STATE",
}


class RegisterTracker:
    """The follower of register accesses: it names each, and applies it to the agent's state."""

    def __init__(self, nodes: Nodes, orbs: OrbTracker) -> None:
        self._nodes, self._orbs = nodes, orbs

    def classify(self, t: TrackedTransaction, request: Packet) -> None:
        offset = request.offset
        if offset in _CORE_REGISTERS and not self._is_agent(t.responder, offset):
            t.role, t.register = Role.REGISTER, _CORE_REGISTERS[offset]
            return
        target = self._nodes[t.responder]
        orb = int.from_bytes(request.data) & POINTER_MASK if len(request.data) == 8 else None
        login, management = None, offset in target.management_agents
        if not management:
            login = target.login_at(offset)
            doubtful = login is None or (login.inferred and _misfit(login, request))
            if doubtful and not target.known:
                login = inference.guess_login(target, t.requester, request)
                t.inferred = management = offset == target.guessed
        if management:
            t.role, t.orb, t.register = Role.REGISTER, orb, RegisterName.MANAGEMENT_AGENT
        elif login and offset == login.fast_start:
            t.register = RegisterName.FAST_START
            given = _given(login, request)
            starts = given and given.previous_orb in (None, login.tail)
            t.for_login(Role.REGISTER, login, given.this_orb if given and starts else None)
        elif login and (name := AGENT_REGISTERS.get(offset - login.address)):
            t.register = name
            t.for_login(Role.REGISTER, login, orb)

    def _is_agent(self, node: str, offset: int) -> bool:
        """Whether an agent lies where only some targets have a power register."""
        target = self._nodes.get(node) if offset in power.REGISTERS else None
        return bool(target and (offset in target.management_agents or target.login_at(offset)))

    def written(self, t: TrackedTransaction, request: Packet, *, done: bool) -> None:
        """Take a write that may have arrived. Unless it is `done`, it may yet be refused."""
        login, register = t.login, t.register
        if login is None:
            target = self._nodes[t.responder]
            if register is RegisterName.MANAGEMENT_AGENT:
                place = t.number, request.offset, UNKNOWN_ADDRESS if t.orb is None else t.orb
                t.management = TrackedManagement(t.responder, t.requester, *place, t.inferred)
                # The newest comes first: an older one at the same address may never have ended.
                target.management[:] = [t.management, *target.management[: MAX_WAITING - 1]]
            else:
                target.core_register_written(request.offset, int.from_bytes(request.data[:4]))
                if request.offset == Csr.RESET_START:
                    self._orbs.drop_all(target, Csr.RESET_START.name)
            return
        if login.node_id_stale or login.login_id is None:
            login.initiator, login.node_id_stale = t.requester, False
        if register is RegisterName.FAST_START:
            if t.orb is None:  # it names another ORB than the last, and so acts as DOORBELL
                login.doorbell = True
                return
            login.starts += 1
            # An agent that takes the ORB may start work before it responds.
            ready = login.awaited is None and login.dropped_by in (None, RegisterName.AGENT_RESET)
            if done or (ready and t.requester == login.initiator):
                self._fast_start(t, login, request)
        elif register is RegisterName.ORB_POINTER:
            login.starts += 1
            if t.orb is not None:
                if t.orb not in login.written:
                    login.last_start = t
                login.written.append(t.orb)
                del login.written[:-MAX_WAITING]
        elif register is RegisterName.DOORBELL:
            login.doorbell = True
        elif register is RegisterName.AGENT_RESET:
            t.epoch, login.dropped_by = login.starts, register
            if done:
                self._orbs.drop(login, register)

    def _fast_start(self, t: TrackedTransaction, login: TrackedLogin, request: Packet) -> None:
        target = self._nodes[t.responder]
        dead = target.known and login.dead
        if (given := _given(login, request)) and not dead:
            self._orbs.fast_start(target, login, t, given)

    def answered(self, t: TrackedTransaction, request: Packet) -> None:
        """Take the outcome of such a write, now that its response has come."""
        login = t.login
        if login is None:
            waiting = self._nodes[t.responder].management
            if t.failure and t.management and t.management in waiting:
                t.management.ended_by = "refusal of its address"
                waiting.remove(t.management)
        elif t.failure:
            if t.register is RegisterName.ORB_POINTER and t.orb in login.written:
                login.written.remove(t.orb)
            elif t.register is RegisterName.FAST_START and t.command:
                self._orbs.close(t.command, "refusal of FAST_START")
        elif t.register is RegisterName.FAST_START:
            if t.orb is not None and not t.command and t.epoch == login.epoch:
                self._fast_start(t, login, request)
        elif t.register is RegisterName.AGENT_RESET:
            if t.epoch == login.starts:
                self._orbs.drop(login, t.register)
            # A driver need not wait for the response before it starts the agent again.
            for command in [c for c in login.commands if c.number < t.number]:
                self._orbs.close(command, t.register)


def _misfit(login: TrackedLogin, request: Packet) -> bool:
    """Whether a pointer is written beside ORB_POINTER, which shows a guessed agent to be wrong."""
    pointer = request.length == 8 and request.tcode in WRITES
    return pointer and request.offset != login.address + AgentRegister.ORB_POINTER


def _given(login: TrackedLogin, write: Packet) -> FastStart | None:
    """What a write to FAST_START holds, if that is at least a whole ORB."""
    whole = len(write.data) >= FastStartHeader.SIZE + login.orb_size
    return FastStart.unpack(write.data, login.orb_size) if whole else None
