"""A scenario as rows of words, which can be changed and written out again."""

import os
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sbp2sim.scenario import words
from sbp2sim.scenario.data import Data, file_path
from sbp2sim.scenario.parser import DEFAULT_INITIATOR, initiator_prefix, numbered_lines
from sbp2sim.scripting.text import DataFile

DECLARATIONS = ("target", "lun", "initiator")
BLOCKS = ("repeat", "together")


@dataclass(frozen=True)
class StepRow:
    """A step, a declaration, or a block with its `body`. `words` are as they were typed.

    `fails` marks the step whose expectation is unmet, and only that one keeps its `expect`.
    """

    who: str
    verb: str
    words: tuple[str, ...] = ()
    body: tuple["StepRow", ...] = ()
    expect: str = ""
    fails: bool = False

    @property
    def text(self) -> str:
        return " ".join([*([f"{self.who}:"] if self.who else []), self.verb, *self.words])

    def option(self, name: str) -> str | None:
        return next((w.partition("=")[2] for w in self.words if w.startswith(f"{name}=")), None)


Rows = tuple[StepRow, ...]


def parse_rows(text: str, failing_line: int | None) -> Rows:
    """The rows of a scenario that is known to parse, without its remarks."""
    blocks: list[list[StepRow]] = [[]]
    for number, line in numbered_lines(text):
        if not (found := words.split_step(line)):
            continue
        who, found = initiator_prefix(found)
        verb, rest = found[0].source.lower().replace("_", "-"), tuple(map(_typed, found[1:]))
        fails, rows = number == failing_line, blocks[-1]
        if verb == "expect":
            if fails:
                rows[-1] = replace(rows[-1], expect=" ".join(rest), fails=True)
        elif verb == "end":
            body = tuple(blocks.pop())
            blocks[-1][-1] = replace(blocks[-1][-1], body=body)
        else:
            who = "" if who == DEFAULT_INITIATOR and len(blocks) == 1 else who
            rows.append(StepRow(who or "", verb, rest, fails=fails))
            blocks += [[]] if verb in BLOCKS else []
    return tuple(blocks[0])


def _typed(word: words.Word) -> str:
    """The word as typed, but with one spelling of an option's name."""
    return f"{word.name}={word.source.partition('=')[2]}" if word.name else word.source


def walk(rows: Sequence[StepRow]) -> Iterator[StepRow]:
    for row in rows:
        yield row
        yield from walk(row.body)


def count_steps(rows: Rows) -> int:
    return sum(row.verb not in DECLARATIONS for row in walk(rows))


def lines_of(rows: Rows, indent: str = "") -> Iterator[tuple[str, StepRow]]:
    """Each line of the text, with its row. An `expect` and an `end` have that of their step."""
    for row in rows:
        yield indent + row.text, row
        if row.expect:
            yield f"{indent}expect {row.expect}", row
        if row.verb in BLOCKS:
            yield from lines_of(row.body, indent + "  ")
            yield f"{indent}end", row


def changed(rows: Rows, change: Callable[[StepRow], StepRow | None]) -> Rows:
    """The rows with `change` applied to each, in the order of `walk`. None leaves one out."""
    new = ((change(row), row) for row in rows)
    return tuple(replace(one, body=changed(old.body, change)) for one, old in new if one)


def moved(rows: Rows, old: Path, new: Path, data: DataFile) -> Rows:
    """The rows for a file in another folder. Their data is copied, and images stay in place."""

    def move(typed: str) -> str:
        (word,) = words.split(typed) or [words.Word(typed, None, "")]
        prefix = f"{word.name}=" if word.name else ""
        is_part = word.value.startswith("@") and word.value.endswith("]")
        if word.name in ("image", "rom") and not is_part:
            path = file_path(old, word.value.removeprefix("@"))
            return prefix + shlex.quote(_seen_from(new, path)) if os.path.exists(path) else typed
        if not word.value.startswith("@") or word.name == "password":
            return typed
        text = data.spell(Data(file=word.value[1:]).loaded(old).content, pattern=False)
        return prefix + (text if text.startswith("@") else text.replace("_", "") or "''")

    def move_row(row: StepRow) -> StepRow:
        if row.verb in ("say", "set-password"):
            return row
        expect = " ".join(move(_typed(word)) for word in words.split(row.expect))
        return replace(row, words=tuple(map(move, row.words)), expect=expect)

    return changed(rows, move_row)


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path.resolve())
