"""The interface between the catalogue and a driver under test."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

from busmodel.timeline import Future
from sbp2sim.simulation import Simulation

#: The job copies this many bytes from the start of the disk to the bytes that follow them.
JOB_SIZE = 128 << 10


class Ending(StrEnum):
    """How a driver's run ended."""

    DONE = "done"
    GAVE_UP = "gave-up"
    HANG = "hang"
    CRASH = "crash"


@dataclass(frozen=True)
class Outcome:
    """What a driver says of its own run.

    `detail` completes the sentence "The driver ...", as in "was killed by SIGSEGV". `output` is
    the end of what the driver printed. `cut_short` says that a hang is only a limit on the number
    of its waits. `place` says where a crash happened, such as a function and its source line;
    crashes are grouped by it. `report` is a text on the failure that is fit to mail.
    """

    ending: Ending
    detail: str = ""
    output: str = ""
    cut_short: bool = False
    place: str = ""
    report: str = ""


class Driver(ABC):
    """A driver under test, which can do the job any number of times.

    Each worker process gets a copy of this object. A driver that is costly to start should start
    in its first `run`, and may stay up until `close`.
    """

    #: The words that name this driver at the end of an `sbp2sim test` command, if any can.
    arguments: Sequence[str] = ()
    #: False for a command of the user's own, which is judged without a look at the medium.
    does_job = True
    #: Someone is watching, perhaps in a debugger: share the terminal and set no wall-clock limit.
    foreground = False
    #: The job of the next run: "copy", or one that the user has opted into.
    job = "copy"
    #: It is an operating system's, so advice on the socket or on giving up does not fit it.
    is_kernel = False
    #: How to find the cause of a crash or a hang.
    debugging_advice = "Run the repeat command with a debugger in front of the program."

    @abstractmethod
    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        """Join the bus of a new simulation, and run its timeline until the job has ended.

        The targets and faults are already in place. Once `stop` is done, the driver has had all
        the time that it gets, and the outcome is a hang. The caller closes the simulation.
        """

    def close(self) -> None:  # noqa: B027
        """End whatever `run` has kept. A later `run` starts it again."""

    @contextmanager
    def runs(self, *, foreground: bool) -> Iterator[None]:
        """Set `foreground` for the runs in a `with` block, and close the driver after them."""
        self.close()
        before, self.foreground = self.foreground, foreground
        try:
            yield
        finally:
            self.close()
            self.foreground = before
