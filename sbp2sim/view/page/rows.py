"""The rows of the sequence diagram: which packets make up an event, and in what order they stand.

A packet folds into its event, and an event into its command. Rows keep to bus order, so those of
commands that overlap are interleaved. A row that holds others stands just before the first.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from busmodel import BusReset, Event
from busmodel.codes import READS
from sbp2sim import events
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import AgentEvent
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import TrackedTransaction
from sbp2sim.view.describe import Line, describe

#: How a row is drawn: as one of three arrows, on its node's lane, or across all lanes.
Shape = Literal["write", "read", "response", "mark", "band", "note", "line", "command", "finding"]
#: A layout's number, bytes in hex, where they start in the layout, and a note on any left out.
Part = tuple[int, str, int, str]

#: Leaves room between neighbours for the event and command before a packet, and findings after it.
SPACING = 4

_GATHERED = (Role.ROM, Role.DATA, Role.PAGE_TABLE)
_FETCHES = (
    decoded.RomRead,
    decoded.ManagementFetched,
    decoded.CommandFetched,
    decoded.LinkRead,
    decoded.PageTableFetched,
)
_STATES = (events.AgentChange, events.LoginChange, events.PendingSenseChanged, events.UnitChange)
_TOPICS: dict[type[Event], str] = {
    events.Note: "remarks",
    events.Step: "scenario lines",
    events.KernelMessage: "kernel messages",
    events.JobReport: "the job's reports",
    decoded.RomRead: "ROM reads",
    decoded.Access: "registers",
    **dict.fromkeys(_STATES, "state changes"),
}


@dataclass(slots=True, eq=False)
class Row:
    """A line of the sequence diagram: a packet, an event, a whole command or a finding."""

    order: int
    time: int
    shape: Shape
    line: Line
    topic: str  # what a filter calls it
    why: str = ""
    parent: "Row | None" = None
    parts: list[Part] = field(default_factory=list)
    packet: int = 0  # its number, if it is one
    agent: int | None = None  # the agent that it concerns
    #: For an event whose bytes come later than it begins: the packet that completes them.
    arrival: "Row | None" = None
    index: int = -1  # its place, once all rows are in order

    def add_children(self, rows: "list[Row]") -> None:
        for row in rows:
            row.parent = self
            if row.order <= self.order:
                self.order, self.time = row.order - 1, row.time


class TimeSeries:
    """A value that changes from row to row. The page looks up the one at its cursor."""

    def __init__(self) -> None:
        self._changes: list[tuple[Row, Any, bool]] = []

    def set(self, row: Row, value: Any) -> None:
        self._changes.append((row, value, False))

    def add(self, row: Row, value: Any) -> None:
        """Like `set`, where the same value again is news."""
        self._changes.append((row, value, True))

    def to_json(self) -> list[list[Any]]:
        rows: list[int] = []
        values: list[Any] = []
        for row, value, is_news in sorted(self._changes, key=lambda change: change[0].index):
            if is_news or not values or values[-1] != value:
                rows.append(row.index)
                values.append(value)
        return [rows, values]


class RowBuilder:
    """The rows so far. It makes one of each decoded event, and folds packets into their events."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.packets: list[Row] = []
        #: The packets of the event last added, and the earlier event of the same request.
        self.claimed: list[Row] = []
        self.earlier: Row | None = None
        self._transactions: dict[int, list[Row]] = {}  # by their numbers
        #: The transactions that wait for one event to stand for them all.
        self._gathering: dict[object, list[list[Row]]] = {}
        self._reset_began: Row | None = None

    def new(self, time: int, shape: Shape, line: Line, topic: str) -> Row:
        row = Row(SPACING * (len(self.rows) + 1), time, shape, line, topic)
        self.rows.append(row)
        return row

    def add_packet(self, seen: decoded.PacketSeen) -> Row:
        p, t = seen.packet, seen.transaction
        shape: Shape = "response" if not p.is_request else "read" if p.tcode in READS else "write"
        row = self.new(seen.time, shape, describe(seen), "stray packets")
        row.packet = seen.number
        self.packets.append(row)
        if rows := self._transactions.setdefault(t.number, []):
            row.parent = rows[0].parent
        elif seen.role in _GATHERED:
            self._gathering.setdefault(_group(t), []).append(rows)
        rows.append(row)
        return row

    def add(self, event: Event) -> Row:
        line = describe(event)
        row = self.new(event.time, _shape(event, line), line, _TOPICS.get(type(event), "other"))
        self.claimed, self.earlier = [], None
        if isinstance(event, BusReset):
            self._gathering.clear()
            # A reset is reported once it has its outcome; here it should stand before its effects.
            if began := self._reset_began:
                row.order, row.time = began.order - 1, began.time
            self._reset_began = None
        elif getattr(event, "cause", None) == AgentEvent.BUS_RESET:
            self._reset_began = self._reset_began or row
        elif isinstance(event, decoded.Decoded) and not isinstance(event, decoded.Unanswered):
            if isinstance(event, decoded.RomRead | decoded.DataMoved | decoded.PageTableFetched):
                found = self._gathering.pop(_group(event.transaction), [])
            else:
                found = [self._transactions[event.transaction.number]]
                self.earlier = found[0][0].parent
            packets = [packet for rows in found for packet in rows]
            self.claimed = [p for p in packets if p.parent is None or p.parent.shape == "command"]
            row.add_children(self.claimed)
            if self.claimed and (row.shape == "read" or isinstance(event, decoded.DataMoved)):
                row.arrival = max(self.claimed, key=lambda packet: packet.order)
        return row

    def packet(self, number: int | None) -> Row | None:
        return self.packets[number - 1] if number and 0 < number <= len(self.packets) else None

    def add_problem(self, time: int, at: Row | None, line: Line, advice: str) -> Row:
        """A row that no fold hides: just after the row `at`, or else after the latest row."""
        row = self.new(time, "finding", line, "findings")
        row.why = advice
        if at:
            row.order, row.time, row.agent = at.order + 1, at.time, at.agent
            row.parts = at.parent.parts + at.parts if at.parent else at.parts
        return row

    def in_order(self) -> list[Row]:
        rows = sorted(self.rows, key=lambda row: row.order)
        for index, row in enumerate(rows):
            row.index = index
        return rows


def _group(t: TrackedTransaction) -> object:
    return t.role, t.command or (t.requester, t.responder)


def _shape(event: Event, line: Line) -> Shape:
    if isinstance(event, events.Note):
        return "note"
    if isinstance(event, events.Step):
        return "line"
    if not line.peer:
        return "mark" if hasattr(event, "node") else "band"
    if isinstance(event, _FETCHES) and event.transaction.role is Role.REGISTER:
        return "mark"  # it came in a write to FAST_START, and has no packets of its own
    operation = getattr(event, "operation", None)
    taken = isinstance(event, decoded.DataMoved) and event.direction == "out"
    return "read" if taken or operation == "read" or isinstance(event, _FETCHES) else "write"
