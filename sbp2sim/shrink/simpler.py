"""What could stand in for some steps, or for one word. Only a run tells whether it does."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from sbp2sim.errors import InputError
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scenario.parser import STRUCTURE
from sbp2sim.scripting.text import duration
from sbp2sim.shrink.rows import BLOCKS, DECLARATIONS, Rows, StepRow
from sbp2sim.values import DURATION

#: The step that does at once what a fault does at a packet.
_AT_ONCE = {"bus-reset": "bus-reset", "power-cut": "power-cycle"}
_ORB_WORDS = re.compile(r"(data-|next-orb|direction|spd|page-|rq-fmt)")


def shorter_runs(rows: Sequence[StepRow]) -> Iterator[tuple[int, Rows]]:
    """Ways to begin `rows` with fewer or plainer steps: how many are replaced, and by what."""
    first, verbs = rows[0], [row.verb for row in rows[:4]]
    if first.verb in BLOCKS:
        body = tuple(replace(row, who=row.who or first.who) for row in first.body)
        yield 1, body
        if first.verb == "repeat" and len(body) == 1:
            yield 1, body * 2
    if first.verb == "fault" and (verb := _AT_ONCE.get(first.words[0].lower())):
        for size in range(2, len(verbs) + 1):
            yield size, (StepRow("", verb),)
            yield size, (*rows[1:size], StepRow("", verb))
    if verbs[:3] == ["queue", "submit", "collect"]:
        kept = tuple(word for word in first.words if not word.startswith("as="))
        yield 3, (replace(rows[2], verb="cdb", words=kept),)
    if verbs[:3] == ["management-orb", "write-register", "status"] and first.words[1] in STEPS:
        yield 3, (replace(rows[2], verb=first.words[1], words=()),)
    if verbs[:3] == ["orb", "write-register", "status"]:
        kept = tuple(word for word in first.words[1:] if not _ORB_WORDS.match(word))
        size_in = first.option("data-size") if first.option("direction") == "in" else None
        yield 3, (replace(rows[2], verb="cdb", words=kept + (f"in={size_in}",) * bool(size_in)),)
    if first.verb not in DECLARATIONS:
        for size in range(1, len(verbs) + 1):
            if {"cdb", "read", "write", "collect", "status"} & set(verbs[:size]):
                yield size, (StepRow(rows[size - 1].who, "ready"),)


def simpler_words(row: StepRow, index: int) -> Iterator[str | None]:
    """What could stand for one of a row's words, the simplest first. None is no word at all."""
    name, value = _named(row, index)
    prefix = row.words[index].removesuffix(value)
    if prefix:
        yield None
    if value.startswith("@") or (name in ("out", "data") and len(value) > len("a5...")):
        yield from (f"{prefix}{pattern}..." for pattern in ("00", "a5"))
    elif "," in value:
        items = value.split(",")
        yield from (prefix + ",".join(items[:at] + items[at + 1 :]) for at in range(len(items)))
    elif not value.isdigit():
        with suppress(InputError):
            time = round(DURATION.convert(value) * 1e9)
            rounder = [10**power for power in range(3, len(str(time)) + 1, 3)][::-1]
            rounder += [time + step - time % step for step in _leading_steps(time)]
            rounder += [time - time % step for step in _leading_steps(time)]
            yield from (prefix + duration(each) for each in rounder)


def _leading_steps(time: int) -> list[int]:
    return [10 ** max(len(str(time)) - digits, 0) for digits in (1, 2, 3)]


def number_in(row: StepRow, index: int) -> tuple[str, int] | None:
    """What comes before a word's decimal number, and that number. None if it has none."""
    name, value = _named(row, index)
    prefix = row.words[index].removesuffix(value)
    is_hex = re.search(
        r"offset|address|eui64|-id|fifo|opcode|orb|response$|busy|^data$|^out$", name
    )
    counts = bool(prefix) or name in ("lba", "count", "length")
    return (
        (prefix, int(value)) if counts and not is_hex and re.fullmatch(r"[0-9]+", value) else None
    )


def _named(row: StepRow, index: int) -> tuple[str, str]:
    """The name of the option or positional value that a word gives, and its text."""
    if match := re.match(r"([a-z][\w-]*)=(.*)", row.words[index], re.DOTALL):
        return match[1], match[2]
    known = STEPS.get(row.verb)
    params = known.positional if known else STRUCTURE.get(row.verb, ("", ()))[1]
    place = sum("=" not in word for word in row.words[:index])
    return params[min(place, len(params) - 1)].name if params else "", row.words[index]
