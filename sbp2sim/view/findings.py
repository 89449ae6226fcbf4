"""The checker's findings, for a person and for a script."""

import json
import textwrap
from collections import Counter
from collections.abc import Iterable
from typing import Any, TextIO

from sbp2sim.check import Finding
from sbp2sim.text import count, printable
from sbp2sim.trace import to_json
from sbp2sim.view.console import styled, text_width, wants_colour
from sbp2sim.view.describe import describe

STYLES = {"error": "bold red", "warning": "bold yellow", "note": "bold cyan"}
WIDTH = 100
LABEL = 10
LONGEST_STEP = 160


def finding_json(finding: Finding) -> dict[str, Any]:
    names = "rule", "severity", "time", "packet", "node", "message", "advice", "count"
    return {name: getattr(finding, name) for name in names} | {
        "line": finding.step and finding.step.line,
        "event": finding.event and to_json(finding.event),
    }


class FindingPrinter:
    """A printer of findings as they come. A rule's advice is given once."""

    def __init__(self, stream: TextIO, *, as_json: bool = False) -> None:
        self._stream, self._as_json = stream, as_json
        self._colour = wants_colour(stream)
        self._width = text_width(stream, WIDTH)
        self._advised: set[str] = set()
        self.counts: Counter[str] = Counter()

    def show(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.counts[finding.severity] += finding.count
            if self._as_json:
                print(json.dumps(finding_json(finding)), file=self._stream)
            else:
                print(*self._lines(finding), "", sep="\n", file=self._stream)

    def summary(self) -> str:
        found = [count(self.counts[name], name) for name in STYLES if self.counts[name]]
        return ", ".join(found) or "no findings"

    def _lines(self, finding: Finding) -> Iterable[str]:
        title = styled(
            self._colour, f"{finding.severity}: {finding.rule}", STYLES[finding.severity]
        )
        again = f", {finding.count} more times; the last" if finding.count > 1 else ""
        packet = "" if finding.packet is None else f", packet {finding.packet}"
        yield f"{title} by {printable(finding.node)}{again} at {finding.time / 1e6:.3f} ms{packet}"
        yield self._entry("what", finding.message)
        if finding.event is not None:
            yield self._entry("event", str(describe(finding.event)))
        if step := finding.step:
            more = " ..." if len(step.text) > LONGEST_STEP else ""
            yield self._entry("step", f"line {step.line}: {step.text[:LONGEST_STEP]}{more}")
        if finding.rule not in self._advised:
            self._advised.add(finding.rule)
            yield self._entry("advice", finding.advice)

    def _entry(self, label: str, text: str) -> str:
        lines = textwrap.wrap(printable(text), self._width - LABEL, break_on_hyphens=False)
        return styled(self._colour, f"  {label}".ljust(LABEL), "dim") + ("\n" + " " * LABEL).join(
            lines
        )
