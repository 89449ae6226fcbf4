"""From a stream of events to one HTML file."""

import base64
import gzip
import hashlib
import html
import json
import re
from collections.abc import Sequence
from importlib import resources
from typing import Any
from urllib.parse import urlsplit

from busmodel import CONFIG_ROM, BusReset, Event
from sbp2sim.check import Finding
from sbp2sim.check.checker import RuleRunner
from sbp2sim.events import Poke
from sbp2sim.protocol.roles import Role
from sbp2sim.text import printable
from sbp2sim.trace import Decoder
from sbp2sim.trace.decoding import decoded
from sbp2sim.view.describe import Line, LineStyle
from sbp2sim.view.page.agent_picture import agent_picture, agent_rules
from sbp2sim.view.page.explanations import REFUSED, why, why_packet
from sbp2sim.view.page.faulty_fields import faulty_fields
from sbp2sim.view.page.layouts import Layouts
from sbp2sim.view.page.panel_state import PanelState
from sbp2sim.view.page.rows import Row, RowBuilder

#: In the order that they are joined; each may use those before it.
SCRIPTS = ("trace.js", "sequence.js", "bytes.js", "panels.js", "verdict.js", "main.js")
#: Data longer than this is gzipped, so that the file stays small enough to mail.
PLAIN_LIMIT = 1 << 20


class Page:
    """An interactive page. Give `feed` each event of a run or trace, then take the `html`."""

    def __init__(self, title: str) -> None:
        self._title = printable(title)
        self._decoder = Decoder(packets=True)
        self._checker = RuleRunner(self._decoder)
        self._rows, self._layouts = RowBuilder(), Layouts()
        self._panels = PanelState(self._rows)
        self._findings: list[Finding] = []
        self._nodes: dict[str, None] = {}
        self._rom_packets: dict[Row, tuple[int, int]] = {}
        #: Stores in memory by their ids, which last while the events are kept here.
        self._pokes: dict[int, tuple[Poke, Row]] = {}
        self._faulty: dict[Row, tuple[int, list[int]]] = {}
        self._time = 0
        self._failure: Row | None = None
        self._verdict: dict[str, Any] | None = None

    def feed(self, event: Event) -> None:
        """Take the next event, undecoded."""
        self._time, output = event.time, self._decoder.feed(event)
        for item in output:
            self._take(item)
        self._findings += self._checker.take(event, output)

    def warn(self, message: str) -> None:
        """Show, after the latest event, that the input is not whole."""
        self._problem(
            f"warning: {message}", LineStyle.BUS, "The page shows all that could be read."
        )

    def fail(self, message: str) -> None:
        """Show why a scenario stopped. The page opens there."""
        self._flush()
        where, _, miss = message.partition("\n")
        why = f"The scenario stopped here, at {where}"
        self._failure = self._problem(f"failed: {miss.strip() or where}", LineStyle.BAD, why)

    def miss(self, goal: str, packet: int | None) -> None:
        """Show that a goal was not met, at a packet or else at the end. The page opens there."""
        self._flush()
        line = Line("", None, f"not met: {goal}", LineStyle.BAD)
        why = "The run went wrong here." if packet else "The run ended without this."
        self._failure = self._rows.add_problem(self._time, self._rows.packet(packet), line, why)

    def verdict(
        self,
        title: str,
        details: Sequence[tuple[str, str]],
        packets: Sequence[int] = (),
        back: str | None = None,
    ) -> None:
        """Show how the run was judged, in a panel above the diagram.

        `details` are pairs of a label and a line. A line whose label holds the word "repeat" is a
        command, with a button that copies it; in the others, each "packet N" is a link. The page
        opens at the first of `packets`, and links to the relative address `back`.
        """
        if back and (urlsplit(back).scheme or back.lstrip().startswith(("/", "\\"))):
            raise ValueError(f"back must be a relative address, not {back!r}")
        self._verdict = {
            "title": printable(title),
            "details": [
                [printable(label), "\n".join(map(printable, text.split("\n")))]
                for label, text in details
            ],
            "packets": list(packets),
            "back": back,
        }

    def _start(self) -> int | None:
        """The row at which the page opens."""
        for number in self._verdict["packets"] if self._verdict else ():
            if row := self._rows.packet(number):
                return row.index
        return self._failure.index if self._failure else None

    def _problem(self, text: str, style: LineStyle, why: str) -> Row:
        return self._rows.add_problem(self._time, None, Line("", None, text, style), why)

    def _flush(self) -> None:
        for item in self._decoder.finish():
            self._take(item)

    def _take(self, event: Event) -> None:
        if isinstance(event, decoded.PacketSeen):
            self._take_packet(event)
            return
        rows, panels = self._rows, self._panels
        row = rows.add(event)
        agent = panels.agent_of(event)
        row.why = why(event, agent)
        row.parts = self._layouts.of_event(event)
        if isinstance(event, decoded.RomRead) and row.parts:
            self._show_rom_entries(row)
        elif isinstance(event, decoded.Failed) and rows.earlier:
            if rows.earlier.topic == "registers":
                rows.earlier.why = REFUSED
        elif isinstance(event, Poke):
            self._pokes[id(event)] = event, row
        elif isinstance(event, BusReset):
            self._nodes |= dict.fromkeys(event.nodes)
        panels.take(event, row, agent)

    def _take_packet(self, seen: decoded.PacketSeen) -> None:
        packet, row = seen.packet, self._rows.add_packet(seen)
        row.why = why_packet(packet, seen.role)
        row.parts = [self._layouts.of_packet(packet)]
        self._nodes[seen.actor] = self._nodes[seen.peer] = None
        request = seen.transaction.request
        if seen.role is Role.PASSWORD and packet is request:  # which has no event of its own
            if orb := self._panels.orb_of(seen):
                orb.header.add_children([row])
        elif seen.role is Role.ROM and request and packet.data and not packet.rcode:
            self._rom_packets[row] = request.offset - CONFIG_ROM & ~3, request.length

    def _show_rom_entries(self, read: Row) -> None:
        """Give each response of a ROM read the quadlets that it brought."""
        layout, content, start, _ = read.parts[0]
        for row in self._rows.claimed:
            offset, length = self._rom_packets.pop(row, (0, 0))
            if length:
                first = 2 * (offset - start)
                row.parts.insert(0, (layout, content[first : first + 2 * length], offset, ""))

    def _add_finding(self, finding: Finding) -> None:
        text = f"{finding.severity} {finding.rule}: {finding.message}"
        style = LineStyle.BAD if finding.severity == "error" else LineStyle.BUS
        line, event = Line(finding.node, None, text, style), finding.event
        at = self._pokes[id(event)][1] if id(event) in self._pokes else None
        at = at or self._rows.packet(finding.packet)
        row = self._rows.add_problem(finding.time, at, line, finding.advice)
        if isinstance(event, decoded.CommandFetched) and event.fast_start:
            row.parts = self._layouts.of_event(event) + row.parts
        if faulty := faulty_fields(finding, [self._layouts.table[part[0]] for part in row.parts]):
            self._faulty[row] = faulty

    def data(self) -> dict[str, Any]:
        """All that the scripts are given. No event may be fed after this."""
        self._flush()
        for finding in [*self._findings, *self._checker.finish()]:
            self._add_finding(finding)
        self._findings = []
        rows, panels = self._rows.in_order(), self._panels
        targets = {agent.target for agent in panels.agents} | panels.targets.recorded
        # Initiators on the left, as the standards draw them.
        nodes = sorted(self._nodes | dict.fromkeys(sorted(targets)), key=targets.__contains__)
        roles = {agent.initiator: "initiator" for agent in panels.agents}
        roles |= dict.fromkeys(targets, "target")
        return {
            "title": self._title,
            "lanes": [[printable(node), roles.get(node, "")] for node in nodes],
            "start": self._start(),
            "verdict": self._verdict,
            **self._columns(rows),
            "faulty": {row.index: fields for row, fields in self._faulty.items()},
            "layouts": self._layouts.table,
            "agents": [agent.to_json() for agent in panels.agents],
            "targets": panels.targets.to_json(),
            "rules": agent_rules(),
        }

    def _columns(self, rows: list[Row]) -> dict[str, Any]:
        """The rows as a list for each property. Text is given as a place in `strings`."""
        strings: dict[str, int] = {}

        def named(texts: list[str]) -> list[int]:
            return [strings.setdefault(text, len(strings)) for text in texts]

        agents, memory, fetcher = self._panels.agents, [-1], [-1]
        for row in rows:  # the panels stay with an agent until a row concerns another
            number = row.agent
            memory.append(memory[-1] if number is None else number)
            fetches = number is not None and not agents[number].management
            fetcher.append(memory[-1] if fetches else fetcher[-1])
        columns = {
            "time": [row.time for row in rows],
            "shape": named([row.shape for row in rows]),
            "topic": named([row.topic for row in rows]),
            "actor": named([row.line.actor for row in rows]),
            "peer": named([row.line.peer or "" for row in rows]),
            "text": named([row.line.text for row in rows]),
            "style": named([row.line.style for row in rows]),
            "why": named([row.why for row in rows]),
            "minor": [int(row.line.minor) for row in rows],
            "above": [row.index - row.parent.index if row.parent else 0 for row in rows],
            "arrives": [row.arrival.index - row.index if row.arrival else 0 for row in rows],
            "packet": [row.packet for row in rows],
            "parts": [row.parts for row in rows],
            "memory": memory[1:],
            "fetcher": fetcher[1:],
        }
        return {"rows": columns, "strings": list(map(printable, strings))}

    def html(self) -> str:
        """The whole file. No event may be fed after this."""
        data = json.dumps(self.data(), separators=(",", ":"))
        if len(data) > PLAIN_LIMIT:
            data = base64.b64encode(gzip.compress(data.encode(), 4, mtime=0)).decode()
        slots = {
            "title": html.escape(self._title).encode("ascii", "xmlcharrefreplace").decode(),
            "style": _source("page.css"),
            "agent": agent_picture(),
            "data": data.replace("<", "\\u003c"),
            "script": _script(),
            "hash": script_hash(),
        }
        return re.sub(r"\{\{(\w+)\}\}", lambda slot: slots[slot[1]], _source("page.html"))


def script_hash() -> str:
    """The page's script, as a Content-Security-Policy names it."""
    return "sha256-" + base64.b64encode(hashlib.sha256(_script().encode()).digest()).decode()


def _script() -> str:
    return '"use strict";\n' + "\n".join(map(_source, SCRIPTS))


def _source(name: str) -> str:
    return resources.files("sbp2sim.view.page").joinpath(name).read_text("utf-8")
