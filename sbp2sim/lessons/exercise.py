"""An exercise as lesson.toml describes it, and the goals that a run must meet on the bus."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from busmodel import Event
from busmodel.timeline import nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.trace.decoding import decoded
from sbp2sim.values import DURATION, quoted, suggestion

#: An event as `show -v --json` prints it.
Record = Mapping[str, Any]
#: A packet has only one of these, as it is a request or a response.
_PACKET_KEYS = "address", "rcode"


@dataclass(frozen=True)
class Pattern:
    """The events of a `kind` that have these `values`. In a goal's `see`, such an event counts
    only if it comes at least `after` nanoseconds after the one that was seen before it."""

    kind: str
    values: Mapping[str, object]
    after: int = 0

    def matches(self, record: Record) -> bool:
        if record["kind"] != self.kind:
            return False
        for key in self.values.keys() - record.keys():
            # A misspelt key would otherwise let a goal's `never` pass every answer.
            if self.kind != decoded.PacketSeen.kind or key not in _PACKET_KEYS:
                hint = suggestion(key, record)
                raise InputError(f"an event of kind {self.kind} has no key {quoted(key)}{hint}")
        return all(_same(wanted, record.get(key)) for key, wanted in self.values.items())


def _same(wanted: object, found: object) -> bool:
    if isinstance(wanted, str):
        return isinstance(found, str) and fnmatchcase(found.lower(), wanted.lower())
    if isinstance(wanted, list) and isinstance(found, list | tuple):
        return len(wanted) == len(found) and all(map(_same, wanted, found))
    return wanted == found


@dataclass(frozen=True)
class Goal:
    """A goal is met if the events of `see` happen in that order, with any others between them,
    and none of `never` happens after the last of them."""

    text: str
    see: tuple[Pattern, ...]
    never: tuple[Pattern, ...]

    def judge(self, records: Sequence[Record]) -> tuple[bool, int | None]:
        """Whether a run meets the goal, and the place in `records` of an event that it forbids."""
        seen = time = 0
        for place, record in enumerate(records):
            if seen < len(self.see):
                wanted = self.see[seen]
                if wanted.matches(record) and not 0 < wanted.after > record["time"] - time:
                    seen, time = seen + 1, record["time"]
            elif any(pattern.matches(record) for pattern in self.never):
                return False, place
        return seen == len(self.see), None


@dataclass(frozen=True)
class Exercise:
    """What a student is asked to do. A scenario has to meet `goals`, and a driver to pass `cases`.

    `may_change_device` lets an answer differ from the exercise in its targets and faults.
    """

    task: str
    hints: tuple[str, ...]
    goals: tuple[Goal, ...]
    #: Names of the catalogue's cases, each with what it stands for.
    cases: Mapping[str, str]
    may_change_device: bool


def read_exercise(table: dict[str, Any]) -> Exercise:
    """An exercise from the content of lesson.toml. Raises InputError."""
    exercise = Exercise(
        _take(table, "task", ""),
        tuple(map(str, _take(table, "hints", []))),
        tuple(map(_goal, _tables(table, "goals"))),
        {name: str(text) for name, text in _take(table, "cases", {}).items()},
        _take(table, "may_change_device", False),
    )
    _refuse_rest(table, "title task hints goals cases may_change_device")
    if bool(exercise.goals) == bool(exercise.cases):
        raise InputError("an exercise needs either [[goals]] or, for a driver, [cases]")
    return exercise


def _goal(table: dict[str, Any]) -> Goal:
    text = _take(table, "text", "")
    see, never = (tuple(map(_pattern, _tables(table, key))) for key in ("see", "never"))
    _refuse_rest(table, "text see never")
    if not (text and (see or never)):
        raise InputError("a goal needs a text, and events to see or never to see")
    return Goal(text, see, never)


def _pattern(table: dict[str, Any]) -> Pattern:
    kind, kinds = _take(table, "kind", ""), sorted(set(_kinds(Event)))
    if kind not in kinds:
        raise InputError(f"there is no event of kind {quoted(kind)}{suggestion(kind, kinds)}")
    after = nanoseconds(DURATION.convert(_take(table, "after", "0s")))
    return Pattern(kind, table, after)


def _kinds(base: type[Event]) -> Iterator[str]:
    for subclass in base.__subclasses__():
        yield from filter(None, [vars(subclass).get("kind"), *_kinds(subclass)])


def _take(table: dict[str, Any], key: str, default: Any) -> Any:
    value = table.pop(key, default)
    if type(value) is not type(default):
        names = {str: "text in quotes", list: "a list", dict: "a table", bool: "true or false"}
        raise InputError(f"{key} must be {names[type(default)]}")
    return value


def _tables(table: dict[str, Any], key: str) -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = _take(table, key, [])
    if not all(isinstance(item, dict) for item in found):
        raise InputError(f"{key} must be a list of tables")
    return found


def _refuse_rest(table: dict[str, Any], known: str) -> None:
    for key in table:
        raise InputError(f"unknown key {quoted(key)}{suggestion(key, known.split())}")
