"""The parts of an explanation. What a file shows and what is guessed never share a field."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple


class Party(StrEnum):
    """Where the work stopped: at the side that had to act for it to go on, or between them."""

    HOST = "host"
    DEVICE = "device"
    BUS = "bus"


class Cause(NamedTuple):
    """A guess at why something happened.

    `simulate` is a scenario step, or a target's setting, that gives the same symptom here.
    """

    text: str
    simulate: str | None = None


@dataclass
class ExplainedLine:
    """A kernel message and what it means. `line` is the first of the `count` lines that have it."""

    line: int
    text: str
    meaning: str
    count: int = 1


@dataclass
class UnknownLine:
    """A line about FireWire or the disk that was not understood, and `count` lines like it."""

    line: int
    text: str
    count: int = 1


@dataclass
class Problem:
    """Something that went wrong, `count` times. The other fields describe the first time.

    A kernel log gives its `line`. Packets give its `time` in nanoseconds, the number of its
    `packet`, and in `turn` where the work stopped. A `recorded_cause` is a fault or quirk that the
    trace itself holds, and leaves no `causes` to guess.
    """

    shows: str
    causes: tuple[Cause, ...] = ()
    turn: Party | None = None
    line: int | None = None
    time: int | None = None
    packet: int | None = None
    count: int = 1
    recorded_cause: str | None = None


@dataclass
class Explanation:
    """All that can be said of one file. `form` says what kind of file it is.

    `notes` are further facts, and `record` has shell commands that would record a better log.
    Only if the file is `understood` does a lack of problems mean that it shows no failure.
    """

    name: str
    form: str = ""
    lines: list[ExplainedLine] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    record: list[str] = field(default_factory=list)
    unknown: list[UnknownLine] = field(default_factory=list)
    understood: bool = True
