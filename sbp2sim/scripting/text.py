"""The text of a scenario: how values are spelled, where data goes, and what becomes a `repeat`."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from sbp2sim.errors import InputError
from sbp2sim.scenario.definitions import Outcome
from sbp2sim.text import printable
from sbp2sim.values import DURATION, ValueType

#: The first bytes of a data file, by which it is known as one that may be replaced.
DATA_MARK = b"sbp2sim scenario data, version 1\n".ljust(512, b"\0")
LONGEST_INLINE, LONGEST_PATTERN, BLOCK = 40, 16, 512
#: The most steps that the body of a `repeat` may have. The limit keeps the search linear.
LONGEST_BODY = 48
_TRANSFER = re.compile(r"((?:\S+: )?)(read|write) (\d+)(?: blocks=(\d+))?")
_UNITS = (("s", 10**9), ("ms", 10**6), ("us", 10**3), ("ns", 1))


@dataclass(slots=True)
class ScriptLine:
    """A step with its expectation, or only a comment. `time` is when it was recorded."""

    step: str
    expect: str = ""
    comment: str = ""
    time: int = 0
    #: Data that the expectation includes, such as "data=00ff".
    data: str = ""

    def rows(self) -> list[str]:
        comment = f"# {printable(self.comment)}" if self.comment else ""
        rows = [f"{self.step}  {comment}".strip()]
        return [*rows, f"expect {self.expect} {self.data}".strip()] if self.expect else rows


def duration(time: int, digits: int = 20) -> str:
    """Nanoseconds in the largest unit that fits, rounded to so many significant digits."""
    time = round(time, digits - len(str(time)))
    name, unit = next((each for each in _UNITS if time >= each[1]), _UNITS[-1])
    whole, rest = divmod(time, unit)
    return f"{whole}.{rest:0{len(str(unit)) - 1}}".rstrip("0").rstrip(".") + name if time else "0"


def spelled(kind: ValueType[Any], value: object) -> str:
    """A setting's or an option's value, written so that `kind` reads it back."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if kind is DURATION and isinstance(value, int | float):
        return duration(round(value * 1e9))
    items = value if isinstance(value, list | tuple) else [value]
    as_hex = ",".join(f"0x{item:02x}" if isinstance(item, int) else str(item) for item in items)
    plain = ",".join(map(str, items))
    for text in (as_hex, plain) if kind.metavar.startswith("HEX") else (plain, as_hex):
        try:
            if kind.convert(text) == kind.convert(value):
                return shlex.quote(text)
        except InputError:
            continue
    return shlex.quote(plain)


def options(values: dict[str, str | None]) -> str:
    """NAME=VALUE words, each after a space. A value of None is left out."""
    given = {name.replace("_", "-"): text for name, text in values.items() if text is not None}
    return "".join(f" {name}={text}" for name, text in given.items())


def expectation(outcome: Outcome) -> str:
    """The words of an `expect` line for this outcome."""
    fields, words = outcome.fields, [outcome.word]
    if fields.get("sense"):
        words.append(fields["sense"])
    if fields.get("resp") or (outcome.word == "fail" and fields.get("sbp_status")):
        words.append(f"sbp-status=0x{fields['sbp_status']:02x}")
    return " ".join(words)


class DataFile:
    """The data that is too long for a line. Without a `name`, it stays in the line all the same."""

    def __init__(self, name: str | None) -> None:
        self._name = name
        self.content = bytearray()
        #: Where each block is, so that data which is read and then written is kept once.
        self._blocks: dict[int, int] = {}

    def spell(self, data: bytes, *, pattern: bool = True) -> str:
        """DATA for these bytes. With `pattern`, it may be one that repeats."""
        if pattern and len(data) > LONGEST_PATTERN and (period := period_of(data)):
            return data[:period].hex() + "..."
        if len(data) <= LONGEST_INLINE or self._name is None:
            return data.hex("_", -4)
        start = self._blocks.get(hash(data[:BLOCK]))
        if start is None or not self.content.startswith(data, start):
            self.content += b"" if self.content else DATA_MARK
            start = len(self.content)
            self.content += data
            for at in range(0, len(data), BLOCK):
                self._blocks.setdefault(hash(data[at : at + BLOCK]), start + at)
        name = self._name if re.fullmatch(r"[\w.+-]+", self._name) else shlex.quote(self._name)
        return f"@{name}[{start}:{start + len(data)}]"


def period_of(data: bytes) -> int | None:
    """The length of the shortest pattern that the data repeats, if it is short."""
    periods = range(1, min(LONGEST_PATTERN, len(data) // 2) + 1)
    return next(
        (n for n in periods if data[n:64] == data[:64][:-n] and data[n:] == data[:-n]), None
    )


def folded(lines: Sequence[ScriptLine]) -> Iterator[str]:
    """The rows of the text. Steps that recur at once become a `repeat`."""
    lines = _with_next(lines)
    numbers: dict[tuple[str, ...], int] = {}
    keys = [numbers.setdefault(tuple(line.rows()), len(numbers)) for line in lines]
    yield from _fold(lines, keys, "")


def _with_next(lines: Sequence[ScriptLine]) -> list[ScriptLine]:
    """Where reads or writes go on from block to block, say `next`, so that they are alike."""
    onward: list[ScriptLine | None] = []
    after = None
    for line in lines:
        found = _TRANSFER.match(line.step)
        follows = found and after == (found[1], int(found[3]))
        step = f"{found[1]}{found[2]} next{line.step[found.end(3) :]}" if found else ""
        onward.append(replace(line, step=step, time=0) if follows else None)
        after = (found[1], int(found[3]) + int(found[4] or 1)) if found else None
    result: list[ScriptLine] = []
    for alike, run in groupby(zip(onward, lines, strict=True), key=lambda pair: pair[0]):
        same = [line for _, line in run]
        result += [alike] * len(same) if alike and len(same) > 2 else same
    return result


def _fold(lines: Sequence[ScriptLine], keys: list[int], indent: str) -> Iterator[str]:
    at = 0
    while at < len(keys):
        size, times = _longest_repeat(keys, at)
        if times == 1:
            yield from (indent + row for row in lines[at].rows())
        else:
            yield f"{indent}repeat {times}"
            yield from _fold(lines[at : at + size], keys[at : at + size], indent + "  ")
            yield f"{indent}end"
        at += size * times


def _longest_repeat(keys: list[int], at: int) -> tuple[int, int]:
    """The size of the body and the count that save the most steps from here on."""
    best, saved = (1, 1), 1  # `repeat` and `end` take room too
    for size in range(1, min(LONGEST_BODY, (len(keys) - at) // 2) + 1):
        if keys[at + size] != keys[at]:
            continue
        body, times = keys[at : at + size], 1
        while keys[at + times * size : at + (times + 1) * size] == body:
            times += 1
        if (times - 1) * size > saved:
            best, saved = (size, times), (times - 1) * size
    return best
