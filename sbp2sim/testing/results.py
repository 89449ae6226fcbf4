"""Verdicts, their grouping by cause, and the file of known failures."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path

from configrom.files.text import decode_text
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike

MAX_KNOWN_FILE = 4 << 20
#: The causes of the skips in which the driver never met the case.
NOT_TRIGGERED, RULED_OUT = "not-triggered", "ruled-out-by-settings"


class Verdict(StrEnum):
    """The verdict on a case. A skipped case showed neither success nor a fault of the driver."""

    PASS = "pass"
    FAIL = "fail"
    SKIP = "skip"


@dataclass
class CaseResult:
    """The verdict on one case, with its reasons."""

    case: str
    verdict: Verdict
    #: What the device did.
    device: str = ""
    #: What the driver did, unless it simply did the job.
    message: str = ""
    #: What the driver should have done.
    advice: str = ""
    #: A short name that is the same for all failures, or all skips, with one cause.
    cause: str = ""
    #: The checker's errors and warnings, one for each rule.
    findings: list[str] = field(default_factory=list)
    #: The end of what the driver printed.
    output: str = ""
    #: The failure is listed in the file of known failures.
    known: bool = False
    #: The seconds of bus time by which a run that did not fail was longer than its fault
    #: accounts for, if they are more than 10.
    stall: float | None = None
    #: False if the case was not run, and fails because the case `plain` does.
    run: bool = True
    #: A shell command that repeats the case.
    repeat: str | None = None
    #: The trace and the page, if they were kept.
    trace: Path | None = None
    page: Path | None = None
    #: The numbers of the packets that `message` names.
    packets: list[int] = field(default_factory=list)
    #: What the driver had met, where one cause shows in several situations.
    situation: str = ""
    #: The rules and duties that did not count.
    waived: list[str] = field(default_factory=list)
    #: The case's own advice, if the device is all that differs from the undisturbed run.
    hint: str = ""
    #: What shows that a device may act as in this case, where the case says so.
    basis: str = ""
    #: For a kernel's crash, a text that is fit to mail, or the file in which it was kept.
    report: str = ""

    @property
    def has_evidence(self) -> bool:
        """Whether the run shows something that its trace is worth keeping for."""
        notable = self.verdict is not Verdict.PASS or self.stall is not None
        return notable and self.cause not in (NOT_TRIGGERED, RULED_OUT)

    def details(self) -> Iterator[tuple[str, str]]:
        """The labelled parts of a report on this case."""
        parts = [
            ("device", self.device),
            ("basis", self.basis),
            ("driver", self.message),
            ("advice", self.advice),
        ]
        parts += [("hint", self.hint)]
        parts += [("checker", finding) for finding in self.findings]
        parts += [("output", line) for line in self.output.splitlines()]
        parts += [("repeat", self.repeat or "")]
        parts += [("trace", str(self.trace or "")), ("page", str(self.page or ""))]
        parts += [("report", self.report if self.trace else "")]
        return ((label, text) for label, text in parts if text)

    def __str__(self) -> str:
        return "\n".join(f"{label:8} {text}" for label, text in self.details())


def heading(result: CaseResult) -> str:
    """The word for a result in a summary."""
    if result.known:
        return "KNOWN"
    return "SLOW" if result.stall else result.verdict.upper()


def grouped(results: Iterable[CaseResult], verdict: Verdict) -> list[list[CaseResult]]:
    """The results with this verdict, by cause. Known failures come last, in groups of their own.

    All the cases of a group have the same advice.
    """
    groups: dict[tuple[bool, str, str], list[CaseResult]] = {}
    for result in results:
        if result.verdict is verdict and result.run:
            groups.setdefault((result.known, result.cause, result.advice), []).append(result)
    return sorted(groups.values(), key=lambda group: group[0].known)


def by_situation(group: Iterable[CaseResult]) -> list[list[CaseResult]]:
    """The cases of one group, by what the driver had met."""
    parts: dict[str, list[CaseResult]] = {}
    for result in group:
        parts.setdefault(result.situation, []).append(result)
    return list(parts.values())


class KnownFailures:
    """The cases that are known to fail: a name or a pattern on each line, and comments after #."""

    def __init__(self, path: PathLike | None = None) -> None:
        self._patterns: list[str] = []
        if path is None:
            return
        try:
            with open(path, "rb") as file:
                text = decode_text(file.read(MAX_KNOWN_FILE))
        except OSError as error:
            raise InputError(f"{os.fspath(path)}: {error.strerror}") from None
        for number, line in enumerate(text.splitlines(), 1):
            words = line.partition("#")[0].split()
            if len(words) > 1 or not "".join(words).isprintable():
                raise InputError(f"{os.fspath(path)}:{number}: give one case or pattern on a line")
            self._patterns += words

    def __contains__(self, name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in self._patterns)

    def unneeded(self, results: list[CaseResult]) -> list[str]:
        """The lines that match cases which were run, and none that failed."""
        verdicts = {
            pattern: {result.verdict for result in results if fnmatchcase(result.case, pattern)}
            for pattern in self._patterns
        }
        return [pattern for pattern, seen in verdicts.items() if seen and Verdict.FAIL not in seen]
