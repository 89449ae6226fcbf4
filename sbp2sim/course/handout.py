"""A lesson as an article to read or print, and the reference of the steps."""

import dataclasses
import inspect
import re
from collections.abc import Iterator, Sequence
from html import escape
from importlib import resources
from itertools import takewhile

from busmodel import Event
from sbp2sim.errors import InputError
from sbp2sim.events import Note, Step
from sbp2sim.lessons import Lesson
from sbp2sim.scenario import ExpectationFailed, Runner, parse_scenario
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scenario.parser import STRUCTURE
from sbp2sim.scenario.steps import GROUPS
from sbp2sim.simulation import Simulation
from sbp2sim.storage import copy_on_write
from sbp2sim.text import count, printable
from sbp2sim.trace import decode
from sbp2sim.view.describe import describe

#: The lines that are shown under one remark.
MOST_LINES = 30
#: A step with more options than this has them left out of the reference.
MOST_OPTIONS = 12
#: What a narration says only to a reader in a terminal, and what stands in its place on a page.
_FOR_TERMINAL = {
    r" ?Your turn: sbp2sim lesson \S+ --exercise$": "",
    r"'sbp2sim rom' prints it all; here": "Here",
    r"(?<=The exercise is a driver in )C\b": "Python",
}
_STRUCTURE = {
    "expect": "Say how the step before must end, as in 'expect good', 'expect check 05/21/00' or"
    " 'expect data=aa...'. Without it, a step must succeed.",
    "initiator": "Add a host. A step that begins with 'NAME:' is taken by that host.",
    "repeat": "Take the steps up to 'end' that many times.",
    "together": "Let the hosts take the steps up to 'end' at the same time.",
}


def source(name: str) -> str:
    """One of the files that the course's page is made of."""
    return resources.files("sbp2sim.course").joinpath(name).read_text("utf-8")


def fill(template: str, **slots: str) -> str:
    """One of those files, with each {{name}} replaced."""
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: slots[slot[1]], source(template))


def narration(lesson: Lesson) -> list[Event]:
    """The events of a lesson's narrated run. Raises InputError if that fails."""
    events: list[Event] = []
    path = str(lesson.folder / "lesson.sbp2")
    scenario = parse_scenario(lesson.text("lesson"), path, lesson.folder)
    with copy_on_write(), Simulation() as simulation:
        stop = simulation.subscribe(events.append)
        try:
            simulation.complete(Runner(simulation, scenario).run())
        except ExpectationFailed as failure:
            raise InputError(str(failure)) from None
        stop()
    for event in events:
        if isinstance(event, Note):
            for pattern, instead in _FOR_TERMINAL.items():
                event.text = re.sub(pattern, instead, event.text)
    return [event for event in events if not isinstance(event, Note) or event.text]


def _text(text: str) -> str:
    return escape(printable(text))


def article(lesson: Lesson, number: int, events: Sequence[Event]) -> str:
    """The narration, each remark with the steps that follow it and what they do on the bus.

    The exercise at its end is for paper; on a screen, the course has an editor for it.
    """
    sections: list[tuple[str, list[str]]] = []
    before: list[str] = []
    routine = False
    for event in decode(events):
        if isinstance(event, Step):
            # Nearly every lesson begins with `ready`, whose dozen lines would bury its point.
            routine = event.text == "ready"
        elif routine and not isinstance(event, Note):
            continue
        if isinstance(event, Note):
            sections.append((re.sub(r"^Lesson \d+\. ", "", event.text), []))
        elif row := _row(event):
            (sections[-1][1] if sections else before).append(row)
    parts = [f'<p class="kicker">Lesson {number}</p><h1>{_text(lesson.title)}</h1>']
    for place, (remark, rows) in enumerate(sections or [("", before)]):
        if len(rows) > MOST_LINES:
            rest = count(len(rows) - MOST_LINES + 1, "more line")
            rows = [*rows[: MOST_LINES - 1], f'<li class="quiet"><span></span>and {rest}</li>']
        figure = f'<ol class="bus" data-remark="{place}">{"".join(rows)}</ol>' if rows else ""
        parts.append(f"<section><p>{_text(remark)}</p>{figure}</section>")
    if exercise := lesson.exercise:
        goals = "".join(f"<li>{_text(goal)}</li>" for goal in goal_texts(lesson))
        parts.append(
            f'<section class="on-paper"><h2>Exercise</h2><p>{_text(exercise.task)}</p>'
            f"<ul>{goals}</ul><pre>{escape(lesson.text('exercise'))}</pre></section>"
        )
    return "\n".join(parts)


def goal_texts(lesson: Lesson) -> list[str]:
    assert lesson.exercise
    return [*(goal.text for goal in lesson.exercise.goals), *lesson.exercise.cases.values()]


def _row(event: Event) -> str:
    if isinstance(event, Step):
        return f'<li class="step"><code>{_text(event.text)}</code></li>'
    line = describe(event)
    who = f"{line.actor} → {line.peer}" if line.peer else line.actor
    row = f'<li class="{line.style}"><span>{_text(who)}</span> {_text(line.text)}</li>'
    return "" if line.minor else row


def handout(lesson: Lesson, number: int) -> str:
    """A page to print, which has no script."""
    return fill(
        "handout.html",
        title=_text(f"Lesson {number}: {lesson.title}"),
        style=source("article.css"),
        article=article(lesson, number, narration(lesson)),
    )


def reference() -> str:
    """Each step with its usage and what it does, from its declaration."""
    lines = [(STRUCTURE[verb][0], text) for verb, text in _STRUCTURE.items()]
    lines.insert(0, ("target [SETTING=VALUE...]", "Set up the disk, before any other step."))
    groups = {"Structure": lines} | {
        title: list(_steps_of(module.__name__)) for title, module in GROUPS.items()
    }
    return "".join(
        f"<h3>{escape(title)}</h3><dl>{''.join(_entry(*line) for line in lines)}</dl>"
        for title, lines in groups.items()
    )


def _steps_of(module: str) -> Iterator[tuple[str, str]]:
    for step in STEPS.values():
        if step.handler.__module__ == module:
            usage = step.usage
            if len(step.options) > MOST_OPTIONS:
                usage = dataclasses.replace(step, options=()).usage + " [OPTION=VALUE...]"
            text = " ".join((inspect.getdoc(step.handler) or "").split())
            sentences = re.split(r"(?<=\.) ", text)[:2]
            # A link leads into the manual, which the course does not hold.
            yield usage, " ".join(takewhile(lambda sentence: "](" not in sentence, sentences))


def _entry(usage: str, text: str) -> str:
    verb, _, rest = usage.partition(" ")
    meaning = re.sub(r"`(.*?)`", r"<code>\1</code>", escape(text))
    return f"<div><dt><b>{escape(verb)}</b> {escape(rest)}</dt><dd>{meaning}</dd></div>"
