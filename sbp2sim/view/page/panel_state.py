"""What the side panels draw: each agent, the ORBs it has read, and the state of its target.

ORBs come from packets alone. States come from the target's own events; a capture has none, and
then a state is given only where a packet tells it.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from busmodel import BusReset, Event
from sbp2sim import events
from sbp2sim.protocol import AgentRegister, AgentState, Function, RequestFormat, Src
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK
from sbp2sim.protocol.states import AgentEvent
from sbp2sim.text import count
from sbp2sim.trace.decoding import decoded
from sbp2sim.view.describe import Line, LineStyle
from sbp2sim.view.page.rows import Row, RowBuilder, TimeSeries
from sbp2sim.view.page.target_status import TargetStatus

SHOWN_SEGMENTS = 3
MANAGEMENT = -1  # in the place of a fetch agent's address
_DROPPING = (AgentEvent.BUS_RESET, AgentEvent.AGENT_RESET, AgentEvent.ABORT)


def place(address: int) -> str:
    return "unknown" if address == decoded.UNKNOWN_ADDRESS else f"{address:08x}"


@dataclass(eq=False)
class Agent:
    """A fetch agent, or the management agent as one initiator uses it."""

    number: int
    target: str
    initiator: str
    base: int
    login: int | None = None
    fifo: int | None = None
    state: str | None = None
    held: bool = False
    wanted: int | None = None  # the ORB that it will fetch next
    chain: int = 0  # counts the lists that it was given
    tail: "Orb | None" = None
    open: "dict[int, Orb]" = field(default_factory=dict)
    #: Rows that lead up to the next fetch, and will fold into its command.
    prelude: list[Row] = field(default_factory=list)
    orbs: "list[Orb]" = field(default_factory=list)
    steps: TimeSeries = field(default_factory=TimeSeries)
    pointer: TimeSeries = field(default_factory=TimeSeries)
    awaited: TimeSeries = field(default_factory=TimeSeries)
    chains: TimeSeries = field(default_factory=TimeSeries)
    fifos: TimeSeries = field(default_factory=TimeSeries)
    statuses: TimeSeries = field(default_factory=TimeSeries)

    def want(self, row: Row, address: int | None) -> None:
        self.wanted = address
        self.awaited.set(row, None if address is None else place(address))

    def begin_list(self, row: Row, address: int | None) -> None:
        self.chain += 1
        self.chains.set(row, self.chain)
        self.pointer.set(row, None if address is None else place(address))
        self.want(row, address)
        self.tail, self.prelude = None, [] if address is None else [row]

    def to_json(self) -> dict[str, Any]:
        tracks = ("steps", "pointer", "awaited", "chains", "fifos", "statuses")
        return {
            "target": self.target,
            "initiator": self.initiator,
            "management": self.base == MANAGEMENT,
            "login": self.login,
            "orbs": [orb.to_json() for orb in sorted(self.orbs, key=lambda orb: orb.fetched.index)],
            **{name: getattr(self, name).to_json() for name in tracks},
        }


@dataclass(eq=False)
class Orb:
    """A request from its fetch on. `header` is the row that it folds into."""

    agent: Agent
    event: decoded.CommandFetched | decoded.ManagementFetched
    title: str
    header: Row
    fetched: Row
    chain: int
    moved: int = 0
    ended: Row | None = None
    link: TimeSeries = field(default_factory=TimeSeries)
    buffer: TimeSeries = field(default_factory=TimeSeries)
    stage: TimeSeries = field(default_factory=TimeSeries)
    #: What the ORB points to: a heading, then a line or more.
    lines: list[str] = field(default_factory=list)

    def draw(self, row: Row, lines: list[str], flow: str = "") -> None:
        self.lines = lines
        self.buffer.set(row, [lines, flow])

    def end(self, row: Row, outcome: str, tone: LineStyle, why: str) -> None:
        self.ended = row
        self.stage.set(row, [outcome, tone])
        self.agent.open.pop(self.event.address, None)
        self.header.line = replace(self.header.line, text=f"{self.title} → {outcome}", tone=tone)
        self.header.why = why

    def to_json(self) -> list[Any]:
        ended = self.ended.index if self.ended else None
        rows = [self.header.index, self.fetched.index, ended]
        tracks = [track.to_json() for track in (self.link, self.buffer, self.stage)]
        return [place(self.event.address), self.title, self.chain, *rows, *tracks]


class PanelState:
    def __init__(self, outline: RowBuilder) -> None:
        self._outline = outline
        self.facts = TargetStatus()
        self.agents: list[Agent] = []
        self._by_base: dict[tuple[str, int, str], Agent] = {}
        self._by_login: dict[tuple[str, int | None], Agent] = {}
        self._orbs: dict[tuple[str, str | None, int | None], Orb] = {}
        self._busy: dict[str, Orb] = {}  # by target: the command that moved data last

    def orb(self, target: str, peer: str, address: int | None) -> Orb | None:
        """The latest ORB at an address. A buffer's holder need not be the ORB's initiator."""
        return self._orbs.get((target, peer, address)) or self._orbs.get((target, None, address))

    def agent_of(self, event: Event) -> Agent | None:
        """The agent that an event concerns, as it was before the event."""
        match event:
            case decoded.Access() | decoded.Failed() if event.register == "MANAGEMENT_AGENT":
                return self._agent(event.peer, MANAGEMENT, event.actor)
            case decoded.Access() | decoded.Failed() if event.register in AgentRegister.__members__:
                base = event.address - AgentRegister[str(event.register)]
                return self._agent(event.peer, base, event.actor)
            case decoded.ManagementFetched() | decoded.LoginStored() | decoded.LoginsListed():
                return self._agent(event.actor, MANAGEMENT, event.peer)
            case decoded.CommandFetched() | decoded.LinkRead():
                return self._reader(event.actor, event.peer, event.address)
            case decoded.StatusStored() if event.management:
                return self._agent(event.actor, MANAGEMENT, event.peer)
            case decoded.StatusStored():
                if orb := self.orb_of(event):
                    return orb.agent
                own = self._agents_between(event.actor, event.peer)
                return next((a for a in own if a.fifo == event.fifo), own[0] if own else None)
            case decoded.DataMoved() | decoded.PageTableFetched():
                return orb.agent if (orb := self.orb_of(event)) else None
            case events.AgentChange() | events.PendingSenseChanged() | events.LoginChange():
                return self._by_login.get((event.node, event.login_id))
        return None

    def orb_of(self, event: Event) -> Orb | None:
        """The request that an event carries on with."""
        match event:
            case decoded.DataMoved() | decoded.PageTableFetched():
                return self.orb(event.actor, event.peer, event.orb)
            case decoded.StatusStored() if event.status.src != Src.UNSOLICITED:
                orb = self._orbs.get((event.actor, event.peer, event.status.orb))
                return orb if orb and not orb.ended else None
            case decoded.RomRead() | decoded.LoginStored() | decoded.LoginsListed():
                agent = self._by_base.get((event.actor, MANAGEMENT, event.peer))
                return next(reversed(agent.open.values()), None) if agent else None
            case events.LoginChange() if event.cause in ("LOGIN", "RECONNECT", "LOGOUT"):
                orb = self._orbs.get((event.node, None, MANAGEMENT))
                return orb if orb and not orb.ended else None
            case events.UnitChange(topic="cache"):
                orb = self._busy.get(event.node)
                return orb if orb and not orb.ended else None
        return None

    def _agent(self, target: str, base: int, initiator: str) -> Agent:
        key = target, base, initiator if base == MANAGEMENT else ""
        if key not in self._by_base:
            self._by_base[key] = agent = Agent(len(self.agents), target, initiator, base)
            self.agents.append(agent)
        return self._by_base[key]

    def _agents_between(self, target: str, initiator: str) -> list[Agent]:
        """Their fetch agents, the newest first."""
        own = [a for a in self._by_base.values() if (a.target, a.initiator) == (target, initiator)]
        return [agent for agent in reversed(own) if agent.base != MANAGEMENT]

    def _reader(self, target: str, initiator: str, address: int) -> Agent:
        own = self._agents_between(target, initiator)
        for agent in own:
            if agent.wanted == address:
                return agent
        for agent in own:
            if agent.tail and agent.tail.event.address == address:
                return agent
        return own[0] if own else self._agent(target, -AGENT_SIZE, initiator)

    def take(self, event: Event, row: Row, agent: Agent | None, orb: Orb | None) -> None:
        """Apply an event. `agent` and `orb` are those that `agent_of` and `orb_of` gave."""
        self.facts.take(event, row, orb.event if orb else None)
        if orb:
            orb.header.adopt([row])
        if isinstance(event, BusReset):
            for each in self._by_base.values():
                self._drop(each, row, "bus reset")
                self._forget_state(each, row)
        if agent is None:
            return
        row.agent = agent.number
        match event:
            case decoded.Access():
                self._access(event, row, agent)
            case decoded.Failed() if agent.prelude and agent.prelude[0] is self._outline.earlier:
                if event.register != "DOORBELL":
                    agent.begin_list(row, None)
                agent.prelude = []
            case events.LoginChange():
                self._login_change(event, row, agent)
            case events.AgentChange():
                self._agent_change(event, row, agent)
            case decoded.CommandFetched() if not event.late:
                self._command(event, row, agent)
            case decoded.ManagementFetched():
                orb = self._fetched(event, row, agent, event.name)
                self._orbs[event.actor, None, MANAGEMENT] = orb
                agent.fifos.set(row, place(event.orb.status_fifo))
                if event.orb.function <= Function.QUERY_LOGINS:
                    room = f"room for {event.orb.response_length} bytes"
                    orb.draw(row, [f"response {place(event.orb.response)}", room])
            case decoded.LinkRead():
                self._link(event, row, agent)
            case decoded.StatusStored():
                self._status(event, row, agent, orb)
        if orb:
            self._fill(event, row, orb)

    def _know_state(self, agent: Agent, row: Row, state: str | None, source: str) -> None:
        agent.state = state
        agent.steps.set(row, [None, state, source])

    def _forget_state(self, agent: Agent, row: Row) -> None:
        if agent.target not in self.facts.recorded:
            self._know_state(agent, row, None, "")

    def _access(self, event: decoded.Access, row: Row, agent: Agent) -> None:
        value, register = int.from_bytes(event.data), event.register
        if event.operation != "write":
            if register == "AGENT_STATE" and event.data and agent.target not in self.facts.recorded:
                self._know_state(agent, row, AgentState(value & 3).name, "as read from AGENT_STATE")
            return
        if agent.held or event.actor != agent.initiator:
            return
        if register in ("ORB_POINTER", "MANAGEMENT_AGENT"):
            if event.length == 8 and agent.state not in ("ACTIVE", "DEAD"):
                agent.begin_list(
                    row, value & POINTER_MASK if event.data else decoded.UNKNOWN_ADDRESS
                )
        elif register == "DOORBELL" and agent.state in (None, "SUSPENDED"):
            agent.prelude.append(row)
        elif register == "AGENT_RESET" and agent.target not in self.facts.recorded:
            self._drop(agent, row, "AGENT_RESET write")
        self._forget_state(agent, row)

    def _login_change(self, event: events.LoginChange, row: Row, agent: Agent) -> None:
        agent.held = event.new != "CONNECTED"
        if event.old == "NONE":
            self._know_state(agent, row, AgentState.RESET.name, "a new login starts here")
        elif event.new == "NONE":
            self._drop(agent, row, "end of the login")
            self._know_state(agent, row, None, "The login has ended, and its agent too.")

    def _agent_change(self, event: events.AgentChange, row: Row, agent: Agent) -> None:
        agent.state = event.new
        agent.steps.set(row, [event.old, event.new, event.cause])
        if event.cause in _DROPPING:
            self._drop(agent, row, event.cause)
        elif event.cause == AgentEvent.ERROR:
            agent.want(row, None)
        elif agent.prelude:
            agent.prelude.append(row)
        elif agent.tail and event.cause in (AgentEvent.NEXT_ORB, AgentEvent.END_OF_LIST):
            agent.tail.header.adopt([row])
        cleared = event.new == AgentState.RESET.name
        agent.pointer.set(row, None if cleared else place(event.orb_pointer))

    def _drop(self, agent: Agent, row: Row, cause: str, *, forget: bool = True) -> None:
        for orb in list(agent.open.values()):
            if orb.event.orb.notify:
                why = f"The target read this ORB and then dropped it ({cause}), with no status."
                why += " The initiator cannot tell how much of it was done."
                orb.end(row, f"dropped ({cause})", LineStyle.BAD, why)
            else:
                why = "With notify 0 the target sends status only if the command fails."
                orb.end(row, "no status asked for", LineStyle.PLAIN, why)
        if forget:
            agent.begin_list(row, None)
        agent.want(row, None)

    def _fetched(
        self,
        event: decoded.CommandFetched | decoded.ManagementFetched,
        row: Row,
        agent: Agent,
        title: str,
    ) -> Orb:
        topic = "management" if agent.base == MANAGEMENT else "commands"
        line = Line(event.peer, event.actor, f"{title} → no status in this trace")
        header = self._outline.new(row.time, "command", line, topic)
        header.why = "The target read this ORB, but the trace holds no status block for it."
        header.agent = agent.number
        header.adopt([*agent.prelude, row])
        orb = Orb(agent, event, title, header, row, agent.chain)
        orb.stage.set(row, ["fetched", LineStyle.PLAIN])
        agent.prelude, agent.tail = [], orb
        agent.open[event.address] = orb
        agent.orbs.append(orb)
        agent.want(row, None)
        agent.pointer.set(row, place(event.address))
        self._orbs[event.actor, event.peer, event.address] = orb
        self._orbs[event.actor, None, event.address] = orb
        return orb

    def _command(self, event: decoded.CommandFetched, row: Row, agent: Agent) -> None:
        orb = self._fetched(event, row, agent, f"{event.info.name} {event.info.summary}".strip())
        fields = event.orb
        orb.link.set(row, "null" if fields.null else place(fields.next_orb))
        agent.want(row, None if fields.null else fields.next_orb & POINTER_MASK)
        self._forget_state(agent, row)
        if len(agent.open) == 1:
            self._busy[agent.target] = orb
        if fields.data_size and fields.rq_fmt != RequestFormat.DUMMY:
            table, size = fields.page_table_present, fields.data_size
            heading = f"{'page table' if table else 'buffer'} {place(fields.data_offset)}"
            orb.draw(row, [heading, count(size, "element" if table else "byte")])

    def _link(self, event: decoded.LinkRead, row: Row, agent: Agent) -> None:
        link = event.link
        agent.want(row, None if link.null else link.next_orb & POINTER_MASK)
        agent.prelude = [] if link.null else [*agent.prelude, row]
        if agent.tail and agent.tail.event.address == event.address:
            agent.tail.link.set(row, "null" if link.null else place(link.next_orb))

    def _fill(self, event: Event, row: Row, orb: Orb) -> None:
        """Show what the target has read from or put into the memory that an ORB names."""
        heading = orb.lines[0] if orb.lines else ""
        match event:
            case decoded.PageTableFetched():
                lines = [f"{size} at {place(base)}" for base, size in event.segments]
                if len(lines) > SHOWN_SEGMENTS or event.missing:
                    lines = lines[: SHOWN_SEGMENTS - 1]
                    lines.append(f"and {len(event.segments) + event.missing - len(lines)} more")
                orb.draw(row, [heading, *lines])
            case decoded.DataMoved():
                orb.moved += event.length
                self._busy[event.actor] = orb
                verb = "stored here" if event.direction == "in" else "taken"
                orb.draw(row, orb.lines, f"{count(orb.moved, 'byte')} {verb}")
                if not orb.ended:
                    orb.stage.set(row, ["moving data", LineStyle.REQUEST])
            case decoded.LoginStored() if isinstance(orb.event, decoded.ManagementFetched):
                response = event.response
                base = response.command_block_agent & POINTER_MASK
                self._by_base.pop((event.actor, base, ""), None)
                agent = self._agent(event.actor, base, event.peer)
                agent.login, agent.fifo = response.login_id, orb.event.orb.status_fifo
                agent.fifos.set(row, place(agent.fifo))
                self._by_login[event.actor, agent.login] = agent
                orb.draw(row, [heading, f"login_ID {agent.login}", f"agent {base:012x}"])
            case decoded.LoginsListed():
                orb.draw(row, [heading, count(len(event.logins), "login")])

    def _status(self, event: decoded.StatusStored, row: Row, agent: Agent, orb: Orb | None) -> None:
        status, tone = event.status, row.line.tone
        outcome = "done" if event.management and status.good else str(status)
        if status.sense:
            outcome = f"{outcome.partition(status.sense.code)[0]}{status.sense.code}"
        unasked = status.src == Src.UNSOLICITED
        subject = "unsolicited" if unasked else place(status.orb)
        if unasked and status.sense:
            outcome = status.sense.code
        agent.fifos.set(row, place(event.fifo))
        agent.statuses.add(row, [place(event.fifo), subject, outcome, tone])
        if orb:
            took = f"{(event.time - orb.header.time) / 1e6:.3f} ms"
            moved = f", {count(orb.moved, 'byte')} of data moved" if orb.moved else ""
            why = f"One request, from the ORB at {place(status.orb)} to its status block: "
            why += f"{took}{moved}." + ("" if status.good else f" It ended with {status}.")
            orb.end(row, outcome, tone, why)
            if following := next(iter(agent.open.values()), None):
                self._busy[agent.target] = following
        if status.dead and not event.management:
            self._drop(agent, row, "dead agent", forget=False)
            if agent.target not in self.facts.recorded:
                self._know_state(agent, row, AgentState.DEAD.name, "by the status block's dead bit")
