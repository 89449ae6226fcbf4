"""The oopses, warnings and hung tasks in a log. They come before all else that it shows."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace

from sbp2sim.explain.result import Cause, Explanation, Problem
from sbp2sim.text import count
from sbp2sim.trace.kernel_reports import (
    KernelReport,
    StackFrame,
    frames_in,
    in_firewire_driver,
    place_of,
    report_of,
)

#: Gives the source lines of those frames that it can, the line in the function itself last.
SourceLines = Callable[[Iterable[StackFrame]], dict[StackFrame, list[str]]]

_MAX_REPORTS = 100
_MAX_LISTED = 5
#: What syslog, the journal and dmesg put before a message.
_PREFIX = re.compile(
    r"\s*(?:(?:\w{3} +\d+ [\d:.]{8,15}|\d{4}-\d\d-\d\dT\S+) \S+ )?(?:kernel: *)?(?:<\d+>)?"
    r"(?:\[[\w :.]{5,30}\](?:\[ *[TC]\d+\])?)?\s*(?:<\d>)?"
)
#: People often paste a report without its first lines.
_WITHOUT_HEADLINE = re.compile(r"Call [Tt]race:|EIP is at |RIP: ")
_NO_HEADLINE = "a bug, of whose report the first lines are missing"
#: Programs print such lines too, so they count only with a call trace.
_NEEDS_FRAMES = ("WARNING", "BUG ", "panic", "Internal error", "Oops#", _NO_HEADLINE)
_HARMLESS = ("WARNING", "Badness", "UBSAN")
_DISK_FUNCTIONS = re.compile(r"scsi_|s[dr]_|blk_")
#: Bugs of Linux that docs/linux-findings.md describes, by two functions of their call traces.
_KNOWN = {
    ("sbp2_update", "update_unit"): Cause(
        "A known bug of Linux: the bus was reset while the driver was being unbound.",
        "fault bus-reset kind=management-orb",
    ),
    ("complete_command_orb", "sbp2_cancel_orbs"): Cause(
        "A known bug of Linux: the driver cancelled the ORB of a command that had already ended.",
        "fault hang cure=target-reset",
    ),
}
_AFTER = Cause("This came after the kernel's bug, and may only follow from it.")


class Oopses:
    """The kernel's reports in one log. Give `feed` each line, and then call `finish`."""

    def __init__(self) -> None:
        self._reports: list[tuple[KernelReport, Problem]] = []

    def feed(self, number: int, line: str, seconds: float | None, time: int | None = None) -> None:
        """Take a line. `seconds` is its time in a log, and `time` that in a trace."""
        text = _PREFIX.sub("", line, count=1)
        last = self._reports[-1][0] if self._reports else None
        report = report_of(last, seconds or 0, text, text)
        if report is None and _WITHOUT_HEADLINE.match(text):
            # x86 repeats a report's place after its closing line.
            repeated = last and text in last.lines
            report = None if repeated else KernelReport(seconds or 0, _NO_HEADLINE, [text])
        if report and report is not last and len(self._reports) < _MAX_REPORTS:
            if last and not _is_report(last):
                self._reports.pop()
            self._reports.append((report, Problem("", line=number, time=time)))

    def finish(self, result: Explanation, source_lines: SourceLines | None) -> None:
        """Put the reports before the other problems of `result`."""
        found: dict[str, Problem] = {}
        elsewhere, fatal = [], None
        for report, problem in self._reports:
            if not _is_report(report):
                continue
            frames = frames_in(report.text)
            near = any(in_firewire_driver(f) or _DISK_FUNCTIONS.match(f.function) for f in frames)
            if report.headline.startswith(_HARMLESS) and not near:
                elsewhere.append(problem.line)
            elif (key := str(frames[0] if frames else report.headline)) in found:
                found[key].count += 1
            elif len(found) < _MAX_LISTED:
                lines = source_lines(frames) if source_lines else {}
                found[key] = _described(problem, report.headline, frames, lines)
                if not (fatal or report.headline.startswith((*_HARMLESS, "INFO", _NO_HEADLINE))):
                    fatal = problem
                if not lines and any(frame.module for frame in frames) and len(found) == 1:
                    result.notes.append(_why_no_source(source_lines))
        later = [replace(p, causes=(_AFTER,)) if _follows(p, fatal) else p for p in result.problems]
        result.problems = [*found.values(), *later]
        if found:
            result.form = result.form or "a kernel log"
            result.record = []
        if elsewhere:
            result.notes.append(
                f"Left out: {count(len(elsewhere), 'warning')} from other parts of the kernel,"
                f" the first at line {elsewhere[0]}."
            )


def _is_report(report: KernelReport) -> bool:
    needs_frames = report.headline.startswith(_NEEDS_FRAMES)
    return bool(report.headline and (not needs_frames or frames_in(report.text)))


def _described(
    problem: Problem, headline: str, frames: list[StackFrame], lines: dict[StackFrame, list[str]]
) -> Problem:
    problem.shows = f"The kernel reported {headline.rstrip('.! ')}."
    if frames:
        problem.shows += f" It was in {place_of(frames, lines)}."
        if not any(map(in_firewire_driver, frames)):
            problem.shows += " Its call trace names no FireWire driver."
    functions = {frame.function for frame in frames}
    if "NULL pointer" in headline:
        problem.causes = tuple(cause for pair, cause in _KNOWN.items() if functions >= set(pair))
    return problem


def _follows(problem: Problem, oops: Problem | None) -> bool:
    if not (oops and problem.causes):
        return False
    if problem.line is not None:
        return problem.line > (oops.line or 0)
    return problem.time is not None and oops.time is not None and problem.time > oops.time


def _why_no_source(source_lines: SourceLines | None) -> str:
    if source_lines is None:
        return "For its source line, give --modules the same build, with debug information."
    return (
        "No source line was found. The modules lack debug information or are another build, or"
        " binutils is not installed."
    )
