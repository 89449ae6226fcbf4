"""Comparing the results of a test with those that `--json` printed for an earlier one."""

import json
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from configrom.files.text import decode_text
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike
from sbp2sim.testing.results import CaseResult, Verdict
from sbp2sim.text import count

MAX_FILE = 256 << 20
#: Seconds. A stall that changes by less than this has not changed.
STALL_CHANGE = 10
_ORDER = ("pass", "slow", "skip", "fail", "not run")


class Standing(NamedTuple):
    """How well a case went: a word of `_ORDER`, and the seconds of its stall."""

    word: str
    stall: float

    @classmethod
    def of(cls, verdict: str, stall: float | None, run: bool) -> "Standing":
        return cls("slow" if stall else verdict, stall or 0) if run else cls("not run", 0)

    def __str__(self) -> str:
        return f"slow by {self.stall:.0f} s" if self.stall else self.word

    def change_to(self, new: "Standing") -> int:
        """Above 0 if `new` is worse, and below 0 if it is better."""
        if self.word == new.word:
            return int((new.stall - self.stall) / STALL_CHANGE)
        if (self.word, new.word) == ("not run", "fail"):
            return 0
        return _ORDER.index(new.word) - _ORDER.index(self.word)


class EarlierResults:
    """The standing of each case in a file of JSON objects, one on a line or all in a list."""

    def __init__(self, path: PathLike) -> None:
        self._name = os.fspath(path)
        with open(path, "rb") as file:
            text = decode_text(file.read(MAX_FILE))
        try:
            self._standings = dict(_standings(text))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{self._name}: this is not what 'sbp2sim test --json' prints"
            ) from None
        if not self._standings:
            raise InputError(
                f"{self._name}: it holds no results; make it with 'sbp2sim test --json'"
            )

    def compare(self, results: Sequence[CaseResult]) -> tuple[list[str], bool]:
        """The lines that list the changes, and whether a case got worse."""
        changes: dict[str, list[str]] = {"better": [], "worse": [], "new": []}
        for result in results:
            now = Standing.of(result.verdict, result.stall, result.run)
            cause = f" ({result.cause})" if result.cause and result.run else ""
            if (old := self._standings.get(result.case)) is None:
                changes["new"] += [f"{result.case}: {now}{cause}"] * (now.word != "pass")
            elif change := old.change_to(now):
                line = f"{result.case}: {old} -> {now}{cause}"
                changes["worse" if change > 0 else "better"].append(line)
        lines = [f"{word.upper():7}{line}" for word, some in changes.items() for line in some]
        names = {result.case for result in results}
        total = (
            f"Since {self._name}: {len(changes['better'])} better, {len(changes['worse'])} worse"
        )
        if new := len(names - self._standings.keys()):
            total += f", {count(new, 'new case')}"
        if gone := len(self._standings.keys() - names):
            total += f", {gone} not in this test"
        return [*lines, total], bool(changes["worse"])


def _standings(text: str) -> Iterator[tuple[str, Standing]]:
    decoder, at = json.JSONDecoder(), 0
    while (at := _skip_to_value(text, at)) < len(text):
        value, at = decoder.raw_decode(text, at)
        for record in value if isinstance(value, list) else [value]:
            verdict, stall = Verdict(record["verdict"]), float(record.get("stall") or 0)
            yield str(record["case"]), Standing.of(verdict, stall, record.get("run", True))


def _skip_to_value(text: str, at: int) -> int:
    """Pass over blanks, and over the lines of our own that `2>&1` may have put into the file."""
    while at < len(text):
        if text.startswith("sbp2sim:", at):
            at = text.find("\n", at) % (len(text) + 1)
        elif text[at].isspace():
            at += 1
        else:
            break
    return at
