"""One run of a student's scenario: its trace, its page, and whether it meets the goals."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from busmodel import Event, Stalled
from sbp2sim.check import Checker
from sbp2sim.errors import InputError
from sbp2sim.events import Step
from sbp2sim.lessons import Lesson
from sbp2sim.lessons.exercise import Goal
from sbp2sim.scenario import ExpectationFailed, Runner, Scenario, parse_scenario, parser
from sbp2sim.simulation import Simulation
from sbp2sim.storage import copy_on_write
from sbp2sim.trace import Decoder, to_json
from sbp2sim.view.page import Page

#: The events and steps after which a run counts as endless, for an exercise and in the playground.
EXERCISE_LIMIT, PLAYGROUND_LIMIT = 20_000, 200_000
#: What messages call the text in the editor.
NAME = "line"
_DEVICE_STEPS = "target", "fault", "clear-faults"


@dataclass
class Attempt:
    """The result of running a text. `problem` is the first thing wrong with it, at `line`."""

    problem: str = ""
    line: int | None = None
    #: The text of each goal that was tried, and whether it was met.
    goals: list[tuple[str, bool]] = field(default_factory=list)
    #: What a driver printed, and the details of its verdict.
    output: str = ""
    page: Page | None = None
    trace: bytes = b""

    def fail(self, problem: str, line: int | None = None) -> None:
        if not self.problem:
            self.problem, self.line = problem, line


class _Endless(Exception):
    """A run has reached its limit."""


def run_scenario(text: str, folder: Path, *, draw: bool = True) -> Attempt:
    """Run a scenario that has no goals. The files that it names are in `folder`."""
    attempt = Attempt()
    if scenario := _parse(attempt, text, folder):
        _run(attempt, scenario, PLAYGROUND_LIMIT, draw)
    return attempt


def check_scenario(lesson: Lesson, text: str, *, draw: bool = True) -> Attempt:
    """Run an answer to an exercise, and judge it by the lesson's goals."""
    assert lesson.exercise
    attempt = Attempt()
    if not (scenario := _parse(attempt, text, lesson.folder)):
        return attempt
    if not lesson.exercise.may_change_device:
        path = str(lesson.folder / "exercise.sbp2")
        _compare_devices(
            attempt, scenario, parse_scenario(lesson.text("exercise"), path, lesson.folder)
        )
        if attempt.problem:
            return attempt
    events = _run(attempt, scenario, EXERCISE_LIMIT, draw)
    try:
        _judge(attempt, lesson.exercise.goals, events)
    except InputError as error:
        raise InputError(f"{lesson.folder / 'lesson.toml'}: {error}") from None
    return attempt


def _located(attempt: Attempt, error: Exception) -> None:
    found = re.fullmatch(rf"{NAME}:(\d+): (.*)", str(error), re.DOTALL)
    attempt.fail(found[2], int(found[1])) if found else attempt.fail(str(error))


def _parse(attempt: Attempt, text: str, folder: Path) -> Scenario | None:
    try:
        scenario = parse_scenario(text, NAME, folder)
    except InputError as error:
        _located(attempt, error)
        return None
    if not scenario.steps:
        attempt.fail("the scenario has no steps")
        return None
    return scenario


def all_steps(steps: Sequence[parser.Step]) -> Iterator[parser.Step]:
    """The steps in the order of their lines, with those inside blocks."""
    for step in steps:
        yield step
        yield from all_steps(step.body)


def _compare_devices(attempt: Attempt, answer: Scenario, given: Scenario) -> None:
    ours, theirs = (
        [step for step in all_steps(each.declarations + each.steps) if step.verb in _DEVICE_STEPS]
        for each in (answer, given)
    )
    if [step.values for step in ours] != [step.values for step in theirs]:
        changed = (step.line for step in ours if all(step.values != s.values for s in theirs))
        lines = "; ".join(step.text for step in theirs) or "none"
        problem = f"keep the 'target' and 'fault' lines as the exercise gave them: {lines}"
        attempt.fail(problem, next(changed, None))


def _run(attempt: Attempt, scenario: Scenario, limit: int, draw: bool) -> list[Event]:
    events: list[Event] = []
    left, stop = limit, None

    def count(_: object) -> None:
        nonlocal left
        left -= 1
        if not left:
            raise _Endless(f"the run was stopped after {limit:,} events; does it ever end?")

    with tempfile.TemporaryDirectory() as scratch:
        trace = Path(scratch, "trace.jsonl")
        with copy_on_write(), Simulation(trace) as simulation:
            subscriptions = [simulation.subscribe(listener) for listener in (events.append, count)]
            try:
                simulation.complete(Runner(simulation, scenario, report=count).run())
            except ExpectationFailed as error:
                stop = f"line {str(error).removeprefix(f'{NAME}:')}"
                attempt.fail(stop.partition("\n")[2].strip(), error.line)
            except InputError as error:
                _located(attempt, error)
            except (_Endless, Stalled) as error:
                attempt.fail(str(error), _line_before(events))
            for end in subscriptions:
                end()
        attempt.trace = trace.read_bytes()
    if draw:
        attempt.page = page = Page("Your run")
        for event in events:
            page.feed(event)
        if attempt.problem:
            page.fail(stop or f"line {attempt.line or 1}\n{attempt.problem}")
    return events


def _line_before(events: Sequence[Event]) -> int | None:
    return next((event.line for event in reversed(events) if isinstance(event, Step)), None)


def _judge(attempt: Attempt, goals: Sequence[Goal], events: Sequence[Event]) -> None:
    decoder, checker = Decoder(packets=True), Checker()
    decoded = [item for event in events for item in decoder.feed(event)] + decoder.finish()
    records = [to_json(event) for event in decoded]
    for goal in goals:
        met, forbidden = goal.judge(records)
        attempt.goals.append((goal.text, met))
        if met or attempt.problem:
            continue
        packet = line = None
        if forbidden is not None:
            numbers = [r["number"] for r in records[: forbidden + 1] if r["kind"] == "packet"]
            packet, line = max(numbers, default=None), _line_before(decoded[:forbidden])
        attempt.fail(f"this goal is not met: {goal.text}", line)
        if attempt.page:
            attempt.page.miss(goal.text, packet)
    for finding in [
        *(found for event in events for found in checker.feed(event)),
        *checker.finish(),
    ]:
        if finding.severity == "error" and not attempt.problem:
            problem = f"the host broke the rule {finding.rule}: {finding.message}"
            attempt.fail(problem, finding.step.line if finding.step else None)
            if attempt.page:
                attempt.page.miss("The host breaks no rule of the protocol.", finding.packet)
