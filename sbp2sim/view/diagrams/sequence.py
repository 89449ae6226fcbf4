"""Sequence diagrams of decoded events, as Mermaid and as SVG."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from busmodel import Event
from sbp2sim.events import Step
from sbp2sim.text import printable
from sbp2sim.trace.decoding import decoded
from sbp2sim.view.describe import Line, LineStyle, describe
from sbp2sim.view.diagrams.mermaid import plain

COLUMNS = 72
_COLOURS = {
    LineStyle.QUIET: "#667085",
    LineStyle.REQUEST: "#0b63c5",
    LineStyle.GOOD: "#137a3d",
    LineStyle.BAD: "#c5221f",
    LineStyle.STATE: "#7a3dbf",
    LineStyle.BUS: "#935f00",
}
_INK = "#1b2430"
# The font is monospaced, so that text can be measured without it.
_LETTER, _LINE, _GAP, _TIMES = 7.3, 16, 10, 100
_NOT_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class _Entry:
    """One arrow or note of a diagram."""

    time: int
    line: Line
    text: list[str]
    across: bool  # it belongs to no one lane
    response: bool


def _entries(events: Iterable[Event], minor: bool) -> tuple[list[str], list[_Entry]]:
    nodes: dict[str, bool] = {}
    entries = []
    for event in events:
        line = describe(event)
        if isinstance(event, Step) or (line.minor and not minor):
            continue
        across = not (line.peer or hasattr(event, "node"))
        if not across:
            nodes |= {name: nodes.get(name, False) for name in (line.actor, line.peer) if name}
            # A target goes on the right. Only a target reads ORBs or reports a state.
            fetches = isinstance(event, decoded.CommandFetched | decoded.ManagementFetched)
            nodes[line.actor] |= fetches or line.style is LineStyle.STATE
        words = f"{line.actor} {line.text}".lstrip() if across else line.text
        text = textwrap.wrap(printable(words), COLUMNS) or [""]
        response = isinstance(event, decoded.PacketSeen) and not event.packet.is_request
        entries.append(_Entry(event.time, line, text, across, response))
    return sorted(nodes, key=nodes.__getitem__) or ["bus"], entries


def sequence_mermaid(events: Iterable[Event], *, minor: bool = False) -> str:
    """A sequence diagram in Mermaid's language.

    `events` come from the decoder. `minor` keeps those that `show` gives only with -v.
    """
    nodes, entries = _entries(events, minor)
    names = {node: f"n{number}" for number, node in enumerate(nodes)}
    lines = ["sequenceDiagram", *(f"participant {names[node]} as {plain(node)}" for node in nodes)]
    everyone = ",".join(dict.fromkeys((names[nodes[0]], names[nodes[-1]])))
    for entry in entries:
        line, text = entry.line, "<br>".join(map(plain, entry.text)) or "#32;"
        if line.peer:
            arrow = "-->>" if entry.response else "->>"
            lines.append(f"{names[line.actor]}{arrow}{names[line.peer]}: {text}")
        else:
            lines.append(f"Note over {everyone if entry.across else names[line.actor]}: {text}")
    return "\n    ".join(lines) + "\n"


def _text(x: float, y: float, text: str, colour: str = _INK, more: str = "") -> str:
    content = escape(_NOT_XML.sub("?", text), quote=False)
    return f'<text x="{x:.0f}" y="{y:.0f}" fill="{colour}"{more}>{content}</text>'


def _box(x: float, y: float, width: float, height: float, fill: str, edge: str) -> str:
    size = f'x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{height:.0f}"'
    return f'<rect {size} rx="5" fill="{fill}" stroke="{edge}"/>'


def sequence_svg(events: Iterable[Event], *, minor: bool = False) -> str:
    """Like `sequence_mermaid`, as a picture that needs nothing else to be shown."""
    nodes, entries = _entries(events, minor)
    span = COLUMNS * _LETTER + 3 * _GAP
    pitch = max(span / max(len(nodes) - 1, 1), 140)
    lanes = {node: _TIMES + 40 + pitch * number for number, node in enumerate(nodes)}
    left, right = _TIMES + 40.0, max(*lanes.values(), _TIMES + 40 + span)
    shapes, y = [], 52.0
    for entry in entries:
        line, height = entry.line, _LINE * len(entry.text)
        colour = _COLOURS.get(line.style, _INK)
        width = max(map(len, entry.text)) * _LETTER
        if entry.across:
            x = left + _GAP
            shapes.append(_box(left - 30, y, right - left + 60, height + 8, "#f2f4f8", "#cfd6e0"))
        elif line.peer:
            start, end = lanes[line.actor], lanes[line.peer]
            x = min(min(start, end) + _GAP + 4, right - width)
            level, back = y + height + 6, 9 if start > end else -9
            dashes = ' stroke-dasharray="5 4"' if entry.response else ""
            shapes += [
                f'<path d="M{start:.0f} {level:.0f}H{end:.0f}" stroke="{colour}"{dashes}/>',
                f'<path d="M{end:.0f} {level:.0f}l{back} -4v8z" fill="{colour}"/>',
            ]
        else:
            x = max(min(lanes[line.actor] - width / 2, right + 20 - width), left - 20)
            shapes.append(_box(x - 8, y, width + 16, height + 8, "#fff", colour))
        shapes.append(
            _text(_GAP, y + _LINE, f"{entry.time / 1e6:.3f} ms", _COLOURS[LineStyle.QUIET])
        )
        shapes += [_text(x, y + _LINE * n, text, colour) for n, text in enumerate(entry.text, 1)]
        y += height + 8 + _GAP
    heads = []
    for node, x in lanes.items():
        name = printable(node)
        width = max(len(name) * _LETTER + 20, 70)
        heads += [
            f'<path d="M{x:.0f} 38V{y:.0f}" stroke="#cfd6e0" stroke-width="2"/>',
            _box(x - width / 2, 10, width, 28, _INK, _INK),
            _text(x, 28, name, "#fff", ' text-anchor="middle" font-weight="bold"'),
        ]
    size = f"{right + 70:.0f}", f"{y + _GAP:.0f}"
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{size[0]}" height="{size[1]}"'
        f' viewBox="0 0 {size[0]} {size[1]}" font-size="12"'
        ' font-family="Menlo, Consolas, DejaVu Sans Mono, monospace">'
    )
    paper = '<rect width="100%" height="100%" fill="#fff"/>'
    picture = "\n".join([opening, paper, *heads, *shapes, "</svg>\n"])
    return picture.encode("ascii", "xmlcharrefreplace").decode()
