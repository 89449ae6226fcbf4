"""State diagrams, drawn from the tables that drive the behaviour."""

from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any

from sbp2sim.view.diagrams.mermaid import plain

#: Where an arrow starts if every state has it.
ANY = "any"


def _steps(table: Mapping[Any, Any]) -> Iterator[tuple[Enum, Enum, Enum]]:
    for key, value in table.items():
        cells = value.items() if isinstance(value, Mapping) else [(key[0], value)]
        for old, result in cells:
            new = result[-1] if isinstance(result, tuple) else result
            # What is not a state is a refusal, which leaves the state as it is.
            yield (
                old,
                key[1] if isinstance(key, tuple) else key,
                new if type(new) is type(old) else old,
            )


def arrows(table: Mapping[Any, Any]) -> dict[tuple[str, str], list[str]]:
    """The causes of each arrow, by the names of the states at its two ends."""
    steps = list(_steps(table))
    everywhere: dict[tuple[Enum, Enum], set[Enum]] = {}
    for old, cause, new in steps:
        everywhere.setdefault((cause, new), set()).add(old)
    found: dict[tuple[str, str], list[str]] = {}
    for old, cause, new in steps:
        start = ANY if len(everywhere[cause, new]) == len(type(old)) else old.name
        label = cause.value if isinstance(cause.value, str) else cause.name
        if label not in (labels := found.setdefault((start, new.name), [])):
            labels.append(label)
    return found


def state_mermaid(
    table: Mapping[Any, Any], *, start: Enum | None = None, loops: bool = True
) -> str:
    """A Mermaid state diagram. States and events are members of enums, and `table` is one of
    `{(state, event): state}`, `{(state, event): (action, state)}` and `{event: {state: state}}`.

    `start` marks the first state. Without `loops`, steps that change no state are left out.
    """
    found = {ends: causes for ends, causes in arrows(table).items() if loops or ends[0] != ends[1]}
    lines = ["stateDiagram-v2"]
    if any(old == ANY for old, _ in found):
        lines.append(f'state "any state" as {ANY}')
    if start is not None:
        lines.append(f"[*] --> {start.name}")
    for (old, new), causes in found.items():
        lines.append(f"{old} --> {new}: {'<br>'.join(map(plain, causes))}")
    return "\n    ".join(lines) + "\n"
