"""Findings, and the log that keeps a repeated mistake from flooding them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from busmodel import Event
from sbp2sim.check.rules import BY_NAME, Severity
from sbp2sim.errors import InputError
from sbp2sim.events import Step
from sbp2sim.values import quoted, suggestion

#: How many findings of one rule and node are given singly. The rest come as one, at the end.
SINGLY = 3
#: A capture has no more nodes than this; names beyond them share one count.
MAX_NODES = 64


@dataclass(frozen=True, slots=True)
class Finding:
    """A mistake of the node `node`, at `time` in nanoseconds and in packet number `packet`.

    `event` is the decoded event that shows it, and `step` the latest step of that node, if a
    scenario drives it.
    `count` is above 1 only where this stands for further repeats, of which it is the last.
    """

    rule: str
    severity: Severity
    time: int
    packet: int | None
    node: str
    message: str
    advice: str
    count: int = 1
    event: Event | None = field(default=None, compare=False, repr=False)
    step: Step | None = field(default=None, compare=False, repr=False)


@dataclass(slots=True)
class StreamPosition:
    """A point in the stream, kept by a rule that can judge it only later."""

    event: Event
    packet: int | None
    #: The latest scenario step of each initiator.
    steps: Mapping[str, Step]


def known_rules(names: Iterable[str]) -> frozenset[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in BY_NAME:
            raise InputError(f"unknown rule {quoted(name)}{suggestion(name, BY_NAME)}")
    return frozenset(names)


class Log:
    """The findings so far. Past the first few of a rule and node, it only counts them."""

    def __init__(self, ignore: Iterable[str]) -> None:
        self.found: list[Finding] = []
        #: Set once the packets can no longer be trusted. Nothing is reported from then on.
        self.stopped = False
        self.ignore = known_rules(ignore)
        self._counts: dict[tuple[str, str], int] = {}
        self._last: dict[tuple[str, str], Finding] = {}

    def add(self, name: str, node: str, at: StreamPosition, message: str) -> None:
        if name in self.ignore or self.stopped:
            return
        rule, key = BY_NAME[name], (name, node)
        if key not in self._counts and len(self._counts) >= MAX_NODES * len(BY_NAME):
            key = name, ""
        self._counts[key] = count = self._counts.get(key, 0) + 1
        what = at.event.time, at.packet, node, message, rule.advice
        finding = Finding(name, rule.severity, *what, 1, at.event, at.steps.get(node))
        if count <= SINGLY:
            self.found.append(finding)
        else:
            self._last[key] = finding

    def drain(self) -> list[Finding]:
        found, self.found = self.found, []
        return found

    def close(self) -> list[Finding]:
        for key, last in self._last.items():
            self.found.append(replace(last, count=self._counts[key] - SINGLY))
            self._counts[key] = SINGLY
        self._last.clear()
        return self.drain()
