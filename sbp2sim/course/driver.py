"""Grading a student's driver in Python with cases of the catalogue, without trio."""

import io
import linecache
import sys
import tempfile
import traceback
from contextlib import redirect_stderr, redirect_stdout
from types import ModuleType

from busmodel.timeline import Future
from sbp2sim.course.attempt import Attempt
from sbp2sim.initiator import DriverError
from sbp2sim.lessons import Lesson
from sbp2sim.simulation import Simulation
from sbp2sim.testing import CaseResult, Catalogue, Driver, Ending, Outcome, Verdict
from sbp2sim.trace.reader import read_events
from sbp2sim.trace.streams import open_binary
from sbp2sim.view.page import Page

FILE = "driver.py"
SHOWN_OUTPUT = 4000


class _SourceDriver(Driver):
    """The function `copy` of a source text, run on the simulation's own timeline."""

    debugging_advice = "Read the error, and look at the line that it names."

    def __init__(self, source: str) -> None:
        self._code = compile(source, FILE, "exec")
        linecache.cache[FILE] = len(source), None, source.splitlines(keepends=True), FILE
        #: What the driver last raised, and in which of its lines.
        self.crash: tuple[str, int | None] | None = None

    async def _job(self, simulation: Simulation) -> object:
        # Dataclasses look their module up by its name.
        module = sys.modules["student_driver"] = ModuleType("student_driver")
        exec(self._code, vars(module))
        try:
            return await module.copy(simulation)
        except SystemExit:
            raise RuntimeError("a driver returns True or False, and does not exit") from None

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        timeline, printed = simulation.timeline, io.StringIO()
        with redirect_stdout(printed), redirect_stderr(printed):
            job = timeline.spawn(self._job(simulation))
            job.then(timeline.pause)
            stop.then(timeline.pause)
            while not (job.done or stop.done):
                timeline.run()
        output = printed.getvalue()[-SHOWN_OUTPUT:]
        if not job.done:
            return Outcome(Ending.HANG, output=output)
        try:
            return Outcome(Ending.GAVE_UP if job.result() is False else Ending.DONE, output=output)
        except DriverError as error:
            return Outcome(Ending.GAVE_UP, output=f"{output}{error}")
        except Exception as error:
            own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == FILE]
            self.crash = f"{type(error).__name__}: {error}", own[-1].lineno if own else None
            output += "".join(traceback.format_list(own))
            return Outcome(Ending.CRASH, f"raised {type(error).__name__}", output)


def check_driver(lesson: Lesson, source: str, *, draw: bool = True) -> Attempt:
    """Run a driver's source, with all the rights of this process, until a case does not pass."""
    assert lesson.exercise
    attempt, cases = Attempt(), lesson.exercise.cases
    try:
        driver = _SourceDriver(source)
    except SyntaxError as error:
        attempt.fail(f"{type(error).__name__}: {error.msg}", error.lineno)
        return attempt
    with tempfile.TemporaryDirectory() as folder:
        catalogue = Catalogue(driver, report=folder)
        for name, goal in cases.items():
            result = catalogue.repeat(name)
            attempt.goals.append((goal, result.verdict is Verdict.PASS))
            attempt.output = result.output
            if result.verdict is not Verdict.PASS:
                attempt.fail(*driver.crash or (result.message or result.device, None))
                attempt.output = "\n".join(filter(None, [result.advice, result.output]))
                break
        if draw and result.trace:
            _draw(attempt, result, str(result.trace))
    return attempt


def _draw(attempt: Attempt, result: CaseResult, trace: str) -> None:
    attempt.page = page = Page(result.case)
    for event in read_events(trace, page.warn):
        page.feed(event)
    if attempt.problem:
        page.miss(attempt.goals[-1][0], next(iter(result.packets), None))
    with open_binary(trace) as stream:
        attempt.trace = stream.read()
