"""The rows of the sequence diagram: which packets make up an event, and in what order they stand.

A packet folds into its event, and an event into its command. Rows keep to bus order, so those of
commands that overlap are interleaved. A row that holds others stands just before the first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from busmodel import BusReset, Event
from busmodel.codes import READS
from sbp2sim import events
from sbp2sim.protocol.states import AgentEvent
from sbp2sim.text import printable
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.decoded import Role
from sbp2sim.view.describe import Line, LineStyle, describe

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
    events.Note: "narration",
    events.Step: "scenario lines",
    decoded.RomRead: "ROM reads",
    decoded.Access: "registers",
    **dict.fromkeys(_STATES, "state changes"),
}


@dataclass(slots=True, eq=False)
class Row:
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
    index: int = -1  # its place, once all rows are in order

    def adopt(self, rows: "list[Row]") -> None:
        for row in rows:
            row.parent = self
            if row.order <= self.order:
                self.order, self.time = row.order - 1, row.time


class TimeSeries:
    """A value that changes from row to row. The page looks up the one at its cursor."""

    def __init__(self) -> None:
        self._changes: list[tuple[Row, Any]] = []

    def set(self, row: Row, value: Any) -> None:
        if not self._changes or self._changes[-1][1] != value:
            self._changes.append((row, value))

    def add(self, row: Row, value: Any) -> None:
        """Like `set`, where the same value again is news."""
        self._changes.append((row, value))

    def to_json(self) -> list[list[Any]]:
        changes = sorted(self._changes, key=lambda change: change[0].index)
        return [[row.index for row, _ in changes], [value for _, value in changes]]


@dataclass(slots=True)
class _Transaction:
    request: Row
    rows: list[Row]


class RowBuilder:
    """Makes a row of each event from the decoder, and folds packets into their events."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.packets: list[Row] = []
        #: The packets of the event last added, and the event that told of their request before.
        self.claimed: list[Row] = []
        self.earlier: Row | None = None
        self._open: dict[tuple[int, int, int], _Transaction] = {}
        self._gathering: dict[tuple[str, str, Role, int | None], list[_Transaction]] = {}
        self._latest: _Transaction | None = None
        self._reset_began: Row | None = None

    def new(self, time: int, shape: Shape, line: Line, topic: str) -> Row:
        row = Row(SPACING * (len(self.rows) + 1), time, shape, line, topic)
        self.rows.append(row)
        return row

    def add_packet(self, seen: decoded.PacketSeen) -> tuple[Row, Row | None]:
        """The packet's row and, for a response, that of its request."""
        p, request = seen.packet, None
        shape: Shape = "response" if not p.is_request else "read" if p.tcode in READS else "write"
        row = self.new(seen.time, shape, describe(seen), "stray packets")
        row.packet = seen.number
        self.packets.append(row)
        if shape == "response" and (found := self._open.get((p.destination, p.source, p.tlabel))):
            request = found.request
            row.parent = request.parent
            found.rows.append(row)
        else:
            found = _Transaction(row, [row])
            if shape != "response":
                self._open[p.source, p.destination, p.tlabel] = found
            if seen.role in _GATHERED:
                ends = (seen.peer, seen.actor) if shape == "response" else (seen.actor, seen.peer)
                self._gathering.setdefault((*ends, seen.role, seen.orb), []).append(found)
        self._latest = found
        return row, request

    def add(self, event: Event) -> Row:
        line = describe(event)
        row = self.new(event.time, _shape(event, line), line, _TOPICS.get(type(event), "other"))
        self.claimed, self.earlier = [], None
        if isinstance(event, BusReset):
            self._open.clear()
            self._gathering.clear()
            # A reset is told once it has its outcome; here it should stand before its effects.
            if began := self._reset_began:
                row.order, row.time = began.order - 1, began.time
            self._latest = self._reset_began = None
        elif getattr(event, "cause", None) == AgentEvent.BUS_RESET:
            self._reset_began = self._reset_began or row
        elif isinstance(event, decoded.Decoded):
            self.claimed = list(self._packets_of(event))
            row.adopt(self.claimed)
        return row

    def _packets_of(self, event: decoded.Decoded) -> Iterator[Row]:
        if isinstance(event, decoded.RomRead):
            found = self._gathering.pop((event.actor, event.peer, Role.ROM, None), [])
        elif isinstance(event, decoded.DataMoved | decoded.PageTableFetched):
            role = Role.DATA if isinstance(event, decoded.DataMoved) else Role.PAGE_TABLE
            found = self._gathering.pop((event.actor, event.peer, role, event.orb), [])
        else:
            found = [self._latest] if self._latest else []
            self.earlier = found[0].request.parent if found else None
        for transaction in found:
            for row in transaction.rows:
                if row.parent is None or row.parent.shape == "command":
                    yield row

    def add_problem(self, time: int, packet: int | None, line: Line, advice: str) -> Row:
        """A row that no fold hides: just after that packet, or else after the latest row."""
        row = self.new(time, "finding", line, "findings")
        row.why = advice
        if packet is not None and 0 < packet <= len(self.packets):
            at = self.packets[packet - 1]
            row.order, row.time, row.agent = at.order + 1, at.time, at.agent
            row.parts = at.parent.parts + at.parts if at.parent else at.parts
        return row

    def in_order(self) -> list[Row]:
        rows = sorted(self.rows, key=lambda row: row.order)
        for index, row in enumerate(rows):
            row.index = index
        return rows


def _shape(event: Event, line: Line) -> Shape:
    if isinstance(event, events.Note):
        return "note"
    if isinstance(event, events.Step):
        return "line"
    if not line.peer:
        return "mark" if hasattr(event, "node") else "band"
    operation = getattr(event, "operation", None)
    taken = isinstance(event, decoded.DataMoved) and event.direction == "out"
    return "read" if taken or operation == "read" or isinstance(event, _FETCHES) else "write"


def problem_line(node: str, text: str, severity: str) -> Line:
    tone = LineStyle.BAD if severity == "error" else LineStyle.BUS
    return Line(node, None, printable(text), tone)
