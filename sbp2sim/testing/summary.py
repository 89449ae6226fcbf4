"""The results of a test for a terminal, for a script and for a CI server."""

import re
import shutil
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, TextIO
from xml.etree import ElementTree

from sbp2sim.testing.results import CaseResult, Verdict, by_situation, grouped, heading
from sbp2sim.text import count, printable
from sbp2sim.view.console import wants_colour

WIDTH = 100
LABEL = 11
NAMED_CASES = 3
NOT_RUN = "The other cases were not run, because the driver cannot do the job even without a fault."
#: These must stay on one line, to be copied.
_UNWRAPPED = ("repeat", "trace", "page", "report", "output")
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


def totals(results: Sequence[CaseResult]) -> str:
    """A line such as "600 passed, 2 failed, 1 skipped"."""
    run = [result for result in results if result.run]
    counts = Counter(result.verdict for result in run if not result.known)
    parts = [f"{counts[Verdict.PASS]} passed", f"{counts[Verdict.FAIL]} failed"]
    if known := sum(result.known for result in run):
        parts.append(count(known, "known failure"))
    if counts[Verdict.SKIP]:
        parts.append(f"{counts[Verdict.SKIP]} skipped")
    if len(run) < len(results):
        parts.append(f"{len(results) - len(run)} not run")
    waived = sorted({name for result in results for name in result.waived})
    return ", ".join(parts) + f"; waived: {', '.join(waived)}" * bool(waived)


def stalled(results: Sequence[CaseResult]) -> list[CaseResult]:
    """The results that passed after a long stall, the longest first."""
    return sorted((r for r in results if r.stall), key=lambda result: -round(result.stall or 0))


class SummaryPrinter:
    """Prints groups of results, each as a heading and some labelled lines."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._colour = stream, wants_colour(stream)
        columns = shutil.get_terminal_size().columns - 1 if stream.isatty() else WIDTH
        self._width = max(min(columns, WIDTH), 40)

    def show_all(self, results: Sequence[CaseResult]) -> None:
        """Print the stalls, skipped cases and known failures briefly, and then each failure."""
        failures = grouped(results, Verdict.FAIL)
        if stalls := stalled(results):
            self.show(stalls)
        for group in grouped(results, Verdict.SKIP):
            self.show(group, ("device", "driver", "advice", "trace"))
        for group in failures:
            if group[0].known:
                self.show(group, ("driver",))
        for group in failures:
            if not group[0].known:
                self.show(group)
        if not all(result.run for result in results):
            self._stream.write(f"{NOT_RUN}\n")

    def show(self, group: Sequence[CaseResult], labels: Sequence[str] | None = None) -> None:
        """Print a group by its first result, with only these `labels` if they are given."""
        self._stream.write("\n".join(self._lines(group, labels)) + "\n\n")

    def _lines(self, group: Sequence[CaseResult], labels: Sequence[str] | None) -> Iterator[str]:
        first, others = group[0], group[1:]
        word = heading(first)
        style = {"PASS": "bold green", "FAIL": "bold red"}.get(word, "bold yellow")
        alike = "with a long stall" if first.stall else "with this cause"
        more = f", and {count(len(others), 'more case')} {alike}" if others else ""
        yield f"{self._styled(word, style)} {first.case}{more}"
        entries = [entry for entry in first.details() if labels is None or entry[0] in labels]
        situations = by_situation(group)
        if labels is None and len(situations) > 1:
            for part in situations:
                what = f"after {part[0].situation}" if part[0].situation else "otherwise"
                entries.append(("seen", f"{what}: {_names(part, 1)}"))
        elif others:
            entries.append(("others", _names(others, NAMED_CASES)))
        for label, text in entries:
            lines = [printable(text)]
            if label not in _UNWRAPPED:
                lines = textwrap.wrap(
                    lines[0], self._width - LABEL, break_on_hyphens=False, break_long_words=False
                )
            yield self._styled(f"  {label}".ljust(LABEL), "dim") + f"\n{'':{LABEL}}".join(lines)

    def _styled(self, text: str, style: str) -> str:
        if not self._colour:
            return text
        from rich.style import Style  # only for a terminal, to keep start-up short

        return Style.parse(style).render(text)


def _names(results: Sequence[CaseResult], most: int) -> str:
    more = f", and {len(results) - most} more" * (len(results) > most)
    return ", ".join(result.case for result in results[:most]) + more


def result_json(result: CaseResult) -> dict[str, Any]:
    """The object that `--json` prints. What a result does not have is null."""
    names: tuple[str, ...] = (
        "case",
        "verdict",
        "cause",
        "device",
        "message",
        "advice",
        "repeat",
        "trace",
        "page",
    )
    names += "situation", "hint", "basis", "report"
    record: dict[str, Any] = {name: str(getattr(result, name) or "") or None for name in names}
    more: dict[str, Any] = {"known": result.known, "run": result.run, "stall": result.stall}
    more |= {"packets": result.packets, "waived": result.waived}
    return record | more | {"findings": result.findings, "output": result.output or None}


def junit_xml(results: Sequence[CaseResult]) -> bytes:
    """JUnit XML. A known failure is given as skipped, so that a CI server shows only new ones."""
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name="sbp2sim", errors="0")
    counts = Counter[str]()
    for result in results:
        classname = f"sbp2sim.{result.case.partition('/')[0]}"
        case = ElementTree.SubElement(suite, "testcase", classname=classname, name=result.case)
        if result.verdict is not Verdict.PASS:
            fails = result.verdict is Verdict.FAIL and result.run and not result.known
            tag = "failure" if fails else "skipped"
            counts[tag] += 1
            message = "Known failure: " * result.known + (result.message if result.run else NOT_RUN)
            outcome = ElementTree.SubElement(
                case, tag, message=_xml_text(message), type=_xml_text(result.cause)
            )
            if result.run:
                outcome.text = "\n".join(map(_xml_text, str(result).split("\n")))
    for element in root, suite:
        element.set("tests", str(len(results)))
        element.set("failures", str(counts["failure"]))
    suite.set("skipped", str(counts["skipped"]))
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"


def _xml_text(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", printable(text))
