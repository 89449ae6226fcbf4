"""The kinds of driver that can be tested: a program, a trio function and the reference driver."""

import inspect
import io
import os
import traceback
from collections.abc import Awaitable, Callable, Sequence
from contextlib import (
    AbstractContextManager,
    ExitStack,
    nullcontext,
    redirect_stderr,
    redirect_stdout,
    suppress,
)
from dataclasses import replace

from busmodel.timeline import Future
from sbp2sim.attach.program import Limits, ProgramEnding, run_program
from sbp2sim.errors import InputError
from sbp2sim.initiator import DriverError
from sbp2sim.signals import interrupting_every
from sbp2sim.simulation import PathLike, Simulation, driven_by_trio, run
from sbp2sim.testing.crashes import python_place, reported_crash, sanitizer_options
from sbp2sim.testing.driver import Driver, Ending, Outcome
from sbp2sim.testing.job import COPY
from sbp2sim.testing.reference import copy_job

#: A function of the simulation, and of the keyword `job` if it is given another than the copy.
TrioJob = Callable[..., Awaitable[object]]
#: What `as_driver` takes.
DriverLike = Driver | TrioJob | Sequence[PathLike] | PathLike

#: The catalogue limits bus time itself. These waits allow a timer that ticks every millisecond.
_LIMITS = Limits(bus_time=None, waits=1_000_000)
#: Seconds of processor time that a trio driver may use while the bus stands still.
MAX_COMPUTING = 5.0
_SPINS = Outcome(Ending.HANG, "computes for ever, and never lets bus time pass")


class ProgramDriver(Driver):
    """A program that joins the bus through the socket. It is started anew for each run."""

    def __init__(self, command: Sequence[PathLike]) -> None:
        self._command = [os.fspath(word) for word in command]
        if not self._command:
            raise InputError("the driver's command is empty")
        self.arguments = ["--", *self._command]

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        result = run_program(
            simulation,
            self._command,
            limits=_LIMITS,
            foreground=self.foreground,
            stop=stop,
            environment=sanitizer_options() | {"SBP2SIM_JOB": self.job},
        )
        if (result.status or result.signal) and (crash := reported_crash(result.output)):
            return crash
        if result.status is None and result.signal is None:
            ending = Ending.HANG
        elif result.ending is ProgramEnding.BAD_FRAME or result.status not in (0, 1):
            ending = Ending.CRASH
        else:
            ending = Ending.GAVE_UP if result.status else Ending.DONE
        at_limit = result.ending is ProgramEnding.TIME_LIMIT
        if at_limit and stop.done:  # the caller knows why
            return Outcome(ending, output=result.output)
        detail = result.message.removeprefix("the program ")
        output = "\n".join(filter(None, [result.output.rstrip(), result.backtrace]))
        return Outcome(ending, detail, output, at_limit, result.place)


class TrioDriver(Driver):
    """A trio function that takes the simulation, plugs in its own node and does the job.

    It gives up by raising DriverError or returning False. Any other exception is a crash.
    """

    debugging_advice = "Put breakpoint() into the function, and run the repeat command."

    def __init__(self, job: TrioJob) -> None:
        self._job = job
        name = getattr(job, "__qualname__", "")
        if inspect.isfunction(job) and name.isidentifier() and (file := inspect.getsourcefile(job)):
            with suppress(ValueError):  # on Windows it may lie on another drive
                file = os.path.relpath(file)
            self.arguments = ["--python", f"{file}:{name}"]

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        printed = io.StringIO()
        try:
            with ExitStack() as stack:
                if not self.foreground:
                    stack.enter_context(redirect_stdout(printed))
                    stack.enter_context(redirect_stderr(printed))
                outcome = run(self._run, simulation, stop)
        except BaseException as error:
            outcome = _outcome_of(error)
        return replace(outcome, output=printed.getvalue() + outcome.output)

    def _keywords(self) -> dict[str, str]:
        return {} if self.job == COPY else {"job": self.job}

    async def _run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        import trio

        token = trio.lowlevel.current_trio_token()

        def interrupt() -> None:
            token.run_sync_soon(scope.cancel)
            # As with Ctrl-C, an exception must not be raised inside trio's own code.
            if not trio.lowlevel.currently_ki_protected():
                raise _Spinning

        watch = nullcontext() if self.foreground else _at_standstill(simulation, interrupt)
        with trio.CancelScope() as scope, watch:
            stop.then(scope.cancel)
            async with driven_by_trio(simulation):
                gave_up = await self._job(simulation, **self._keywords()) is False
                return Outcome(Ending.GAVE_UP if gave_up else Ending.DONE)
        return Outcome(Ending.HANG) if stop.done else _SPINS


class _Spinning(BaseException):
    """Ends a trio driver that computes without ever awaiting."""


def _at_standstill(
    simulation: Simulation, interrupt: Callable[[], None]
) -> AbstractContextManager[None]:
    """Call `interrupt` once bus time has stood still for MAX_COMPUTING of processor time."""
    seen = -1

    def check() -> None:
        nonlocal seen
        if seen == simulation.timeline.now:
            interrupt()
        seen = simulation.timeline.now

    return interrupting_every(MAX_COMPUTING, check)


def _outcome_of(error: BaseException) -> Outcome:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, _Spinning):
        return _SPINS
    if isinstance(error, DriverError):
        return Outcome(Ending.GAVE_UP, output=str(error))
    if not isinstance(error, Exception | SystemExit):
        raise error
    output = "".join(traceback.format_exception(error))
    return Outcome(
        Ending.CRASH, f"raised {type(error).__name__}", output, place=python_place(output)
    )


class ReferenceDriver(Driver):
    """The job done with sbp2sim's own initiator, on the timeline and without trio."""

    arguments = ("--reference",)

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        timeline = simulation.timeline
        job = timeline.spawn(copy_job(simulation, job=self.job))
        job.then(timeline.pause)
        stop.then(timeline.pause)
        while not (job.done or stop.done):
            timeline.run()
        if not job.done:
            return Outcome(Ending.HANG)
        try:
            job.result()
        except DriverError as error:
            return Outcome(Ending.GAVE_UP, output=str(error))
        return Outcome(Ending.DONE)


def as_driver(driver: DriverLike) -> Driver:
    """A driver from a trio function, a program's path, or a program with its arguments."""
    if isinstance(driver, Driver):
        return driver
    if callable(driver):
        return TrioDriver(driver)
    return ProgramDriver([driver] if isinstance(driver, str | os.PathLike) else driver)
