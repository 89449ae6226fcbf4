"""What the side panels draw: each agent, the ORBs it has read, and the state of its target.

ORBs come from packets alone. States come from the target's own events; a capture has none, and
then a state is given only where a packet tells it.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from busmodel import BusReset, Event
from sbp2sim import events
from sbp2sim.protocol import AgentState, Function, RequestFormat, Src
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.states import AgentEvent, LoginEvent
from sbp2sim.text import count, printable
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import UNKNOWN_ADDRESS
from sbp2sim.view.describe import Line, LineStyle
from sbp2sim.view.page.rows import Row, RowBuilder, TimeSeries
from sbp2sim.view.page.target_status import TargetStatus

SHOWN_SEGMENTS = 3
_BY_REQUEST = (LoginEvent.LOGIN, LoginEvent.RECONNECT, LoginEvent.LOGOUT)
_AFTER_A_FETCH = (AgentEvent.NEXT_ORB, AgentEvent.END_OF_LIST, AgentEvent.FAST_START)
_DROPPING = (AgentEvent.BUS_RESET, AgentEvent.AGENT_RESET, AgentEvent.ABORT)


def place(address: int) -> str:
    return "unknown" if address == UNKNOWN_ADDRESS else f"{address:08x}"


@dataclass(eq=False)
class AgentPanel:
    """A fetch agent, or the management agent as one initiator uses it."""

    number: int
    target: str
    initiator: str
    management: bool
    login: int | None = None
    state: str | None = None
    disconnected: bool = False
    chain: int = 0  # counts the lists that it was given
    tail: "OrbBox | None" = None
    open: "dict[OrbBox, None]" = field(default_factory=dict)  # oldest first
    #: Rows that lead up to the next fetch, and will fold into its command.
    pending_rows: list[Row] = field(default_factory=list)
    orbs: "list[OrbBox]" = field(default_factory=list)
    steps: TimeSeries = field(default_factory=TimeSeries)
    pointer: TimeSeries = field(default_factory=TimeSeries)
    awaited: TimeSeries = field(default_factory=TimeSeries)
    #: The address that the target has asked for, until its bytes arrive.
    reading: TimeSeries = field(default_factory=TimeSeries)
    chains: TimeSeries = field(default_factory=TimeSeries)
    fifos: TimeSeries = field(default_factory=TimeSeries)
    statuses: TimeSeries = field(default_factory=TimeSeries)

    def want(self, row: Row, address: int | None) -> None:
        self.awaited.set(row, None if address is None else place(address))

    def begin_list(self, row: Row, address: int | None) -> None:
        self.chain += 1
        self.chains.set(row, self.chain)
        self.pointer.set(row, None if address is None else place(address))
        self.want(row, address)
        self.tail, self.pending_rows = None, [] if address is None else [row]

    def to_json(self) -> dict[str, Any]:
        all_series = ("steps", "pointer", "awaited", "reading", "chains", "fifos", "statuses")
        return {
            "target": printable(self.target),
            "initiator": printable(self.initiator),
            "management": self.management,
            "login": self.login,
            "orbs": [orb.to_json() for orb in sorted(self.orbs, key=lambda orb: orb.fetched.index)],
            **{name: getattr(self, name).to_json() for name in all_series},
        }


@dataclass(eq=False)
class OrbBox:
    """A fetched ORB as the memory panel draws it. `header` is the row that it folds into."""

    agent: AgentPanel
    event: decoded.CommandFetched | decoded.ManagementFetched
    title: str
    header: Row
    fetched: Row
    chain: int
    ended: Row | None = None
    link: TimeSeries = field(default_factory=TimeSeries)
    buffer: TimeSeries = field(default_factory=TimeSeries)
    progress: TimeSeries = field(default_factory=TimeSeries)
    #: What the ORB points to: a heading, then a line or more.
    lines: list[str] = field(default_factory=list)

    @property
    def passed_over(self) -> bool:
        """It asked for no status, and the status of a later ORB shows that it has ended."""
        command = self.event.command
        return command is not None and command.ended_silently

    def draw(self, row: Row, lines: list[str], flow: str = "") -> None:
        self.lines = lines
        self.buffer.set(row.arrival or row, [lines, flow])

    def end(self, row: Row, outcome: str, style: LineStyle, why: str) -> None:
        self.ended = row
        self.progress.set(row, [outcome, style])
        self.agent.open.pop(self, None)
        self.header.line = replace(self.header.line, text=f"{self.title} → {outcome}", style=style)
        self.header.why = why

    def end_silently(self, row: Row) -> None:
        why = "With notify 0 the target sends status only if the command fails."
        self.end(row, "no status asked for", LineStyle.PLAIN, why)

    def to_json(self) -> list[Any]:
        ended = self.ended.index if self.ended else None
        rows = [self.header.index, self.fetched.index, ended]
        all_series = [series.to_json() for series in (self.link, self.buffer, self.progress)]
        return [place(self.event.address), self.title, self.chain, *rows, *all_series]


class PanelState:
    """The content of the side panels, built up as the decoded events are applied in order."""

    def __init__(self, rows: RowBuilder) -> None:
        self._rows = rows
        self.targets = TargetStatus()
        self.agents: list[AgentPanel] = []
        #: By their login, or for a management agent by its target and initiator.
        self._agents: dict[object, AgentPanel] = {}
        self._by_login_id: dict[tuple[str, int | None], AgentPanel] = {}
        self._orbs: dict[object, OrbBox] = {}  # by their command or management request
        #: By target: the requests that its own events most likely belong to.
        self._last_management: dict[str, OrbBox] = {}
        self._last_data: dict[str, OrbBox] = {}

    def agent_of(self, event: Event) -> AgentPanel | None:
        """The agent that an event concerns."""
        if isinstance(event, events.AgentChange | events.PendingSenseChanged | events.LoginChange):
            return self._by_login_id.get((event.node, event.login_id))
        if not isinstance(event, decoded.Decoded) or isinstance(event, decoded.RomRead):
            return None
        t = event.transaction
        if t.register is RegisterName.MANAGEMENT_AGENT:
            return self._agent(None, t.responder, t.requester)
        if t.management:
            return self._agent(None, t.requester, t.responder)
        return self._agent(t.login, t.login.target, t.login.initiator) if t.login else None

    def orb_of(self, event: Event) -> OrbBox | None:
        """The fetched ORB that an event carries on with."""
        orb = None
        if isinstance(event, decoded.Decoded):
            orb = self._orbs.get(event.command or event.transaction.management)
        elif isinstance(event, events.LoginChange) and event.cause in _BY_REQUEST:
            orb = self._last_management.get(event.node)
        elif isinstance(event, events.UnitChange) and event.topic == "cache":
            orb = self._last_data.get(event.node)
        return orb if orb and (not orb.ended or isinstance(event, decoded.DataMoved)) else None

    def _agent(self, login: object, target: str, initiator: str) -> AgentPanel:
        if (key := login or (target, initiator)) not in self._agents:
            self._agents[key] = AgentPanel(len(self.agents), target, initiator, login is None)
            self.agents.append(self._agents[key])
        return self._agents[key]

    def take(self, event: Event, row: Row, agent: AgentPanel | None) -> None:
        """Apply an event, which concerns this agent."""
        self.targets.take(event, row)
        if (orb := self.orb_of(event)) and not isinstance(event, decoded.Failed):
            orb.header.add_children([row])
        if isinstance(event, BusReset):
            for each in self.agents:
                self._drop(each, row, "bus reset")
                self._forget_state(each, row)
        if agent is None:
            return
        row.agent, pending = agent.number, agent.pending_rows
        match event:
            case decoded.Access():
                self._access(event, row, agent)
            case decoded.Failed(register=RegisterName.FAST_START) if orb:
                orb.end(
                    row, "refused", LineStyle.BAD, "The target refused the write to FAST_START."
                )
            case decoded.Failed() if pending and pending[0] is self._rows.earlier:
                if event.register is not RegisterName.DOORBELL:
                    agent.begin_list(row, None)
                agent.pending_rows = []
            case events.LoginChange():
                self._login_change(event, row, agent)
            case events.AgentChange():
                self._agent_change(event, row, agent)
            case decoded.CommandFetched() if event.command:
                self._command(event, row, self._fetched(event, row, agent, event.command.title))
            case decoded.ManagementFetched():
                self._last_management[event.actor] = box = self._fetched(
                    event, row, agent, event.name
                )
                agent.fifos.set(row, place(event.orb.status_fifo))
                if event.orb.function <= Function.QUERY_LOGINS:
                    room = f"room for {event.orb.response_length} bytes"
                    box.draw(row, [f"response {place(event.orb.response)}", room])
            case decoded.LinkRead():
                self._link(event, row, agent)
            case decoded.StatusStored():
                self._status(event, row, agent, orb)
        if orb:
            self._fill(event, row, orb)

    def _know_state(self, agent: AgentPanel, row: Row, state: str | None, source: str) -> None:
        agent.state = state
        agent.steps.set(row, [None, state, source])

    def _forget_state(self, agent: AgentPanel, row: Row) -> None:
        if agent.target not in self.targets.recorded:
            self._know_state(agent, row, None, "")

    def _access(self, event: decoded.Access, row: Row, agent: AgentPanel) -> None:
        value, register = int.from_bytes(event.data), event.register
        if event.operation != "write":
            if (
                register == RegisterName.AGENT_STATE
                and event.data
                and agent.target not in self.targets.recorded
            ):
                self._know_state(agent, row, AgentState(value & 3).name, "as read from AGENT_STATE")
            return
        if agent.disconnected or event.actor != agent.initiator:
            return
        if register in (RegisterName.ORB_POINTER, RegisterName.MANAGEMENT_AGENT):
            if event.length == 8 and agent.state not in ("ACTIVE", "DEAD"):
                agent.begin_list(row, value & POINTER_MASK if event.data else UNKNOWN_ADDRESS)
        elif register is RegisterName.FAST_START and event.command:
            agent.begin_list(row, event.command.address)
        elif register == RegisterName.DOORBELL and agent.state in (None, "SUSPENDED"):
            agent.pending_rows.append(row)
        elif register == RegisterName.AGENT_RESET and agent.target not in self.targets.recorded:
            self._drop(agent, row, "AGENT_RESET write")
        self._forget_state(agent, row)

    def _login_change(self, event: events.LoginChange, row: Row, agent: AgentPanel) -> None:
        agent.disconnected = event.new != "CONNECTED"
        if event.old == "NONE":
            self._know_state(agent, row, AgentState.RESET.name, "a new login starts here")
        elif event.new == "NONE":
            self._drop(agent, row, "end of the login")
            self._know_state(agent, row, None, "The login has ended, and its agent too.")

    def _agent_change(self, event: events.AgentChange, row: Row, agent: AgentPanel) -> None:
        agent.state = event.new
        agent.steps.set(row, list(map(printable, (event.old, event.new, event.cause))))
        if event.cause in _DROPPING:
            self._drop(agent, row, event.cause)
        elif event.cause == AgentEvent.ERROR:
            agent.want(row, None)
        elif agent.pending_rows:
            agent.pending_rows.append(row)
        elif agent.tail and event.cause in _AFTER_A_FETCH:
            agent.tail.header.add_children([row])
        cleared = event.new == AgentState.RESET.name
        agent.pointer.set(row, None if cleared else place(event.orb_pointer))

    def _drop(self, agent: AgentPanel, row: Row, cause: str, *, forget: bool = True) -> None:
        for orb in list(agent.open):
            if orb.event.orb.notify:
                why = f"The target read this ORB and then dropped it ({cause}), with no status."
                why += " The initiator cannot tell how much of it was done."
                orb.end(row, f"dropped ({cause})", LineStyle.BAD, why)
            else:
                orb.end_silently(row)
        if forget:
            agent.begin_list(row, None)
        agent.want(row, None)

    def _fetched(
        self,
        event: decoded.CommandFetched | decoded.ManagementFetched,
        row: Row,
        agent: AgentPanel,
        title: str,
    ) -> OrbBox:
        topic = "management" if agent.management else "commands"
        line = Line(event.peer, event.actor, f"{title} → no status in this trace")
        header = self._rows.new(row.time, "command", line, topic)
        header.why = "The target read this ORB, but the trace holds no status block for it."
        header.agent = agent.number
        header.add_children([*agent.pending_rows, row])
        arrival = row.arrival or row
        agent.reading.set(row, place(event.address))
        agent.reading.set(arrival, None)
        orb = OrbBox(agent, event, title, header, arrival, agent.chain)
        orb.progress.set(row, ["fetched", LineStyle.PLAIN])
        agent.pending_rows, agent.tail = [], orb
        agent.open[orb] = None
        agent.orbs.append(orb)
        agent.want(arrival, None)
        agent.pointer.set(row, place(event.address))
        self._orbs[event.command or event.transaction.management] = orb
        return orb

    def _command(self, event: decoded.CommandFetched, row: Row, orb: OrbBox) -> None:
        agent, fields = orb.agent, event.orb
        orb.link.set(row, "null" if fields.null else place(fields.next_orb))
        agent.want(orb.fetched, None if fields.null else fields.next_orb & POINTER_MASK)
        self._forget_state(agent, row)
        if len(agent.open) == 1:
            self._last_data[agent.target] = orb
        if fields.data_size and fields.rq_fmt != RequestFormat.DUMMY:
            table, size = fields.page_table_present, fields.data_size
            heading = f"{'page table' if table else 'buffer'} {place(fields.data_offset)}"
            orb.draw(row, [heading, count(size, "element" if table else "byte")])

    def _link(self, event: decoded.LinkRead, row: Row, agent: AgentPanel) -> None:
        link, arrival = event.link, row.arrival or row
        agent.want(arrival, None if link.null else link.next_orb & POINTER_MASK)
        agent.pending_rows = [] if link.null else [*agent.pending_rows, row]
        if agent.tail and agent.tail.event.address == event.address:
            agent.tail.link.set(row, "being read")
            agent.tail.link.set(arrival, "null" if link.null else place(link.next_orb))

    def _fill(self, event: Event, row: Row, orb: OrbBox) -> None:
        """Show what the target has read from or put into the memory that an ORB names."""
        heading = orb.lines[0] if orb.lines else ""
        match event:
            case decoded.PageTableFetched():
                lines = [f"{size} at {place(base)}" for base, size in event.segments]
                if len(lines) > SHOWN_SEGMENTS or event.missing:
                    lines = lines[: SHOWN_SEGMENTS - 1]
                    lines.append(f"and {len(event.segments) + event.missing - len(lines)} more")
                orb.draw(row, [heading, *lines])
            case decoded.DataMoved(command=command) if command:
                self._last_data[event.actor] = orb
                verb = "stored here" if event.direction == "in" else "taken"
                orb.draw(row, orb.lines, f"{count(command.moved, 'byte')} {verb}")
                if not orb.ended:
                    orb.progress.set(row, ["moving data", LineStyle.REQUEST])
            case decoded.LoginStored(login=login) if login:
                agent = self._agent(login, event.actor, event.peer)
                agent.login, self._by_login_id[event.actor, login.login_id] = login.login_id, agent
                agent.fifos.set(row, place(login.fifo or 0))
                orb.draw(row, [heading, f"login_ID {agent.login}", f"agent {login.address:012x}"])
            case decoded.LoginsListed():
                orb.draw(row, [heading, count(len(event.logins), "login")])

    def _status(
        self, event: decoded.StatusStored, row: Row, agent: AgentPanel, orb: OrbBox | None
    ) -> None:
        status, style = event.status, row.line.style
        outcome = "done" if event.management and status.good else str(status)
        if status.sense:
            outcome = f"{outcome.partition(status.sense.code)[0]}{status.sense.code}"
        unasked = status.src == Src.UNSOLICITED
        subject = "unsolicited" if unasked else place(status.orb)
        if unasked and status.sense:
            outcome = status.sense.code
        agent.fifos.set(row, place(event.fifo))
        agent.statuses.add(row, [place(event.fifo), subject, outcome, style])
        if orb:
            took = f"{(event.time - orb.header.time) / 1e6:.3f} ms"
            size = event.command.moved if event.command else 0
            moved = f", {count(size, 'byte')} of data moved" if size else ""
            why = f"One request, from the ORB at {place(status.orb)} to its status block: "
            why += f"{took}{moved}." + ("" if status.good else f" It ended with {status}.")
            orb.end(row, outcome, style, why)
            while (following := next(iter(agent.open), None)) and following.passed_over:
                following.end_silently(row)
            if following:
                self._last_data[agent.target] = following
        if status.dead and not event.management:
            self._drop(agent, row, "dead agent", forget=False)
            if agent.target not in self.targets.recorded:
                self._know_state(agent, row, AgentState.DEAD.name, "by the status block's dead bit")
