"""The `expect` line: what it can ask for, and how an unmet one is put into words."""

import re
from dataclasses import dataclass
from typing import Any

from busmodel import Failure
from sbp2sim.errors import InputError
from sbp2sim.initiator import NoStatusReason
from sbp2sim.protocol import AgentState
from sbp2sim.scenario.data import PATTERN, Data
from sbp2sim.scenario.definitions import STATUS_WORDS, Outcome, Param
from sbp2sim.text import kebab_name
from sbp2sim.values import FLAG, ValueType, choice, hex_number, integer, quoted

SHOWN = 16
NOT_LOGGED_IN = "not-logged-in"
WORDS = tuple(
    dict.fromkeys(
        ("any", "fail", *STATUS_WORDS, *map(kebab_name, (*NoStatusReason, *Failure)), NOT_LOGGED_IN)
    )
)


def _sense(value: object) -> str:
    """Key, ASC and ASCQ. The later ones may be left out."""
    parts = str(value).split("/")
    if len(parts) > 3:
        raise InputError(f"{quoted(value)} is not a sense code such as 05/21/00")
    return "/".join(f"{hex_number(8).convert(part):02x}" for part in parts)


SENSE = ValueType("KEY/ASC/ASCQ", _sense)
POSITIONAL = (Param("outcome", choice(*WORDS), None), Param("sense", SENSE, None))
OPTIONS = (
    Param("data", PATTERN, None),
    Param("at", integer(0, 1 << 32), None),
    Param("sense", SENSE, None),
    Param("information", hex_number(32), None),
    Param("deferred", FLAG, None),
    Param("status", integer(0, 63), None),
    Param("resp", integer(0, 3), None),
    Param("sbp-status", integer(0, 255), None),
    Param("src", integer(0, 3), None),
    Param("dead", FLAG, None),
    Param("orb", hex_number(48), None),
    Param("state", choice(*map(kebab_name, AgentState)), None),
    Param("login-id", integer(0, 0xFFFF), None),
    Param("reconnect-hold", integer(0, 0xFFFF), None),
    Param("logins", integer(0, 0xFFFF), None),
    Param("units", integer(0, 0xFFFF), None),
)
_IN_HEX = ("information", "orb")


@dataclass(frozen=True)
class UnmetExpectation:
    """A field of a step's outcome that is not what the scenario expects."""

    field: str
    expected: str
    actual: str

    def __str__(self) -> str:
        return f"{self.field}: expected {self.expected}, actual {self.actual}"


def first_unmet(wanted: dict[str, Any], outcome: Outcome) -> UnmetExpectation | None:
    """Compare an outcome with the values of an `expect` line."""
    word = wanted["outcome"]
    actual = f"{outcome.word} ({outcome.text})" if outcome.text else outcome.word
    if word is None and not outcome.ok and not _names_a_failure(wanted):
        return UnmetExpectation("outcome", "success", actual)
    if word not in (None, "any", outcome.word) and not (word == "fail" and not outcome.ok):
        return UnmetExpectation("outcome", word, actual)
    for name, value in wanted.items():
        if value is None or name in ("outcome", "at"):
            continue
        found = outcome.fields.get(name)
        if name == "data" and isinstance(found, bytes):
            if unmet := _unmet_data(value, wanted["at"], found):
                return unmet
        elif name == "sense" and found is not None:
            if not found.startswith(value):
                return UnmetExpectation(name, value, re.sub(r"^CHECK CONDITION ", "", outcome.text))
        elif found != value:
            return UnmetExpectation(
                name.replace("_", "-"), _shown(name, value), _shown(name, found)
            )
    return None


def _names_a_failure(wanted: dict[str, Any]) -> bool:
    return any(wanted[name] for name in ("sense", "status", "resp", "sbp_status", "dead"))


def _shown(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Data):
        return value.content[:SHOWN].hex()
    if value is None:
        return "none"
    return f"{value:08x}" if name in _IN_HEX else str(value)


def _unmet_data(pattern: Data, at: int | None, data: bytes) -> UnmetExpectation | None:
    start = at or 0
    expected = pattern.filled(max(len(data) - start, len(pattern.content)))
    actual = data if at is None else data[start : start + len(expected)]
    if actual == expected:
        return None
    period = len(pattern.content)
    for index, (wanted, found) in enumerate(zip(expected, actual, strict=False)):
        if wanted != found and index % period not in pattern.unknown:
            row = index - index % SHOWN
            window = range(row, min(row + SHOWN, len(expected)))
            shown = "".join(
                "??" if i % period in pattern.unknown else f"{expected[i]:02x}" for i in window
            )
            where = f"data differs at byte {start + index}"
            if len(data) > SHOWN or start:
                where += f"; from byte {start + row}"
            return UnmetExpectation(where, shown, actual[row : row + SHOWN].hex())
    if len(actual) == len(expected):
        return None
    hint = " (add at=0 to compare only the start)" if len(expected) < len(actual) else ""
    return UnmetExpectation("data", f"{start + len(expected)} bytes", f"{len(data)}{hint}")
