"""Which of an initiator's writes made a fetch agent read each ORB."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from busmodel import Packet
from sbp2sim.events import AgentChange, Poke
from sbp2sim.protocol import AgentState, NextOrb
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.scripting.facts import FetchedCommand, RecordedRequest
from sbp2sim.scripting.nodes import ScenarioNodes
from sbp2sim.trace.decoding.decoded import CommandFetched
from sbp2sim.trace.decoding.tracked import TrackedCommand, TrackedLogin, TrackedTransaction


@dataclass
class _Agent:
    """The writes that a fetch agent has yet to act on, and the list that it is following."""

    pointers: list[RecordedRequest] = field(default_factory=list)
    doorbell: RecordedRequest | None = None
    cause: RecordedRequest | None = None
    last: FetchedCommand | None = None


class Handovers:
    """The commands so far, each tied to the write that handed it over."""

    def __init__(self, nodes: ScenarioNodes) -> None:
        self._nodes = nodes
        self.commands: dict[TrackedCommand, FetchedCommand] = {}
        self._agents: defaultdict[tuple[str, int | None], _Agent] = defaultdict(_Agent)
        self._dead: set[tuple[str, int | None]] = set()

    def _agent(self, login: TrackedLogin) -> _Agent:
        return self._agents[self._nodes.name(login.target), login.address]

    def bus_reset(self) -> None:
        self._agents.clear()

    def agent_changed(self, event: AgentChange) -> None:
        change = self._dead.add if event.new == AgentState.DEAD.name else self._dead.discard
        change((self._nodes.name(event.node), event.login_id))

    def agent_reset(self, request: RecordedRequest) -> None:
        agent = self._agents[request.peer, request.agent]
        agent.pointers, agent.last = [], None

    def written(self, request: RecordedRequest, data: bytes, login: TrackedLogin | None) -> None:
        agent = self._agents[request.peer, request.agent]
        request.agent_dead = login is not None and (request.peer, login.login_id) in self._dead
        if request.register in (RegisterName.ORB_POINTER, RegisterName.FAST_START):
            address = _pointer(data)
            waiting = [x for x in [agent.cause, *agent.pointers] if x and not x.commands]
            earlier = [x for x in waiting if x.arrived and _points_to(x, address)]
            earlier += self._starts_of([login] if login else [], address)
            for each in [*earlier, request] if earlier else ():
                each.shared = True
            request.restarts = agent.last is not None and not request.agent_dead
            agent.pointers = [*agent.pointers[-7:], request]
        elif request.register is RegisterName.DOORBELL:
            rung = agent.doorbell is not None and agent.doorbell.arrived
            agent.doorbell = agent.doorbell if rung else request

    def _starts_of(self, logins: Iterable[TrackedLogin], address: int) -> list[RecordedRequest]:
        """The writes that handed over the open commands whose ORB is at this address."""
        found = [x for login in logins for x in login.commands if x.address == address]
        return list(filter(None, [self.commands[x].start for x in found if x in self.commands]))

    def aborted(self, logins: Iterable[TrackedLogin], address: int) -> None:
        for start in self._starts_of(logins, address & POINTER_MASK):
            start.shared = True

    def poked(self, poke: Poke) -> None:
        """Mark the last command before a store, and the first after it, whose ORB it is in."""
        fetches = ((x, x.fetched) for x in self.commands.values())
        hit = [x for x, orb in fetches if 0 <= poke.address - orb.address < len(orb.raw)]
        index = sum(command.fetched.time <= poke.time for command in hit)
        for start in filter(None, [x.start for x in hit[max(index - 1, 0) : index + 1]]):
            start.shared = True

    def cause(self, t: TrackedTransaction, packet: Packet) -> RecordedRequest | None:
        """The write that led to a target's request for a command."""
        if t.command and t.command in self.commands:
            return self.commands[t.command].start
        if t.login is None or t.role not in (Role.ORB, Role.NEXT_ORB):
            return None
        agent = self._agent(t.login)
        given = [x for x in agent.pointers if x.arrived and _points_to(x, packet.offset)]
        if t.role is Role.NEXT_ORB:
            agent.cause = agent.doorbell
            if agent.cause:
                agent.cause.follows = agent.last
        elif given:
            agent.cause, agent.pointers = given[-1], []
        agent.doorbell = None
        return agent.cause

    def last(self, login: TrackedLogin) -> FetchedCommand | None:
        return self._agent(login).last

    def fetched(
        self, event: CommandFetched, tracked: TrackedCommand, cause: RecordedRequest | None
    ) -> None:
        agent = self._agent(tracked.login)
        agent.last = self.commands[tracked] = FetchedCommand(event, start=cause)
        agent.cause = cause
        if cause:
            cause.commands.append(agent.last)


def _pointer(data: bytes) -> int:
    return int.from_bytes(data[: NextOrb.SIZE]) & POINTER_MASK


def _points_to(request: RecordedRequest, address: int) -> bool:
    packet = request.packet if request.register is RegisterName.ORB_POINTER else None
    return packet is not None and _pointer(packet.data) == address
