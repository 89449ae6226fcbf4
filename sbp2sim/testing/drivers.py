"""The kinds of driver that can be tested: a program, a trio function and the reference driver."""

import inspect
import os
import traceback
from collections.abc import Awaitable, Callable, Sequence

from busmodel.timeline import Future
from sbp2sim.attach.program import Ending as ProgramEnding
from sbp2sim.attach.program import Limits, run_program
from sbp2sim.errors import InputError
from sbp2sim.initiator import DriverError
from sbp2sim.simulation import PathLike, Simulation, driven_by_trio, run
from sbp2sim.testing.driver import Driver, Ending, Outcome
from sbp2sim.testing.reference import copy_job

TrioJob = Callable[[Simulation], Awaitable[object]]
#: What `as_driver` takes.
DriverLike = Driver | TrioJob | Sequence[PathLike] | PathLike

#: The catalogue limits bus time itself. These waits allow a timer that ticks every millisecond.
_LIMITS = Limits(bus_time=None, waits=1_000_000)


class ProgramDriver(Driver):
    """A program that joins the bus through the socket. It is started anew for each run."""

    def __init__(self, command: Sequence[PathLike]) -> None:
        self._command = [os.fspath(word) for word in command]
        if not self._command:
            raise InputError("the driver's command is empty")
        self.arguments = ["--", *self._command]

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        result = run_program(
            simulation, self._command, limits=_LIMITS, foreground=self.foreground, stop=stop
        )
        if result.status is None and result.signal is None:
            ending = Ending.HANG
        elif result.ending is ProgramEnding.BAD_FRAME or result.status not in (0, 1):
            ending = Ending.CRASH
        else:
            ending = Ending.GAVE_UP if result.status else Ending.DONE
        stopped = stop.done and result.ending is ProgramEnding.TIME_LIMIT  # the caller knows why
        detail = "" if stopped else result.message.removeprefix("the program ")
        return Outcome(ending, detail, result.output)


class TrioDriver(Driver):
    """A trio function that takes the simulation, plugs in its own node and does the job.

    It gives up by raising DriverError or returning False. Any other exception is a crash.
    """

    def __init__(self, job: TrioJob) -> None:
        self._job = job
        name = getattr(job, "__qualname__", "")
        if inspect.isfunction(job) and name.isidentifier() and (file := inspect.getsourcefile(job)):
            self.arguments = ["--python", f"{os.path.relpath(file)}:{name}"]

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        try:
            return run(self._run, simulation, stop)
        except Exception as caught:
            error: BaseException = caught
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            if isinstance(error, DriverError):
                return Outcome(Ending.GAVE_UP, output=str(error))
            output = "".join(traceback.format_exception(error))
            return Outcome(Ending.CRASH, f"raised {type(error).__name__}", output)

    async def _run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        import trio

        with trio.CancelScope() as scope:
            stop.then(scope.cancel)
            async with driven_by_trio(simulation):
                gave_up = await self._job(simulation) is False
                return Outcome(Ending.GAVE_UP if gave_up else Ending.DONE)
        return Outcome(Ending.HANG)


class ReferenceDriver(Driver):
    """The job done with sbp2sim's own initiator, on the timeline and without trio."""

    arguments = ("--reference",)

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        timeline = simulation.timeline
        job = timeline.spawn(copy_job(simulation))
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
