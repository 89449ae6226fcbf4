"""The runner of cases, which serves the catalogue and every sweep.

It spreads the cases over the cores, keeps the trace of each that did not simply pass, and says
how to repeat it. What is run, and how that is judged, is the `Subject`.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Protocol, Self

from busmodel import Event
from sbp2sim import workers
from sbp2sim.testing.case import Case
from sbp2sim.testing.results import CaseResult
from sbp2sim.trace import TraceWriter

#: A recording stays in memory up to this many events.
EVENTS_IN_MEMORY = 4096


class RunEvents:
    """The events of one run. Most runs pass, so a file is written only when it is asked for."""

    def __init__(self) -> None:
        self._events: list[Event] = []
        self._cleanup = ExitStack()
        self._file: tuple[Path, TraceWriter] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def add(self, event: Event) -> None:
        self._events.append(event)
        if len(self._events) >= EVENTS_IN_MEMORY:
            self._write()

    def trace(self) -> Path:
        """Finish the recording, and return a temporary file that holds it."""
        path, writer = self._write()
        writer.begin()
        writer.close()
        return path

    def _write(self) -> tuple[Path, TraceWriter]:
        if self._file is None:
            folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sbp2sim-"))
            path = Path(folder, "trace.jsonl")
            self._file = path, self._cleanup.enter_context(TraceWriter(path))
        for event in self._events:
            self._file[1].write(event)
        self._events.clear()
        return self._file


class Subject(ABC):
    """Something that can be run in a case: a driver, a scenario or a test function."""

    @abstractmethod
    def run(self, case: Case, recording: RunEvents | None) -> CaseResult:
        """Run a case. Unless it simply passes, its events go into the recording."""

    def command(self, words: Sequence[str]) -> list[str] | None:
        """The arguments of an `sbp2sim` command that begins with `words` and runs this."""
        return None

    def close(self) -> None:  # noqa: B027
        """End whatever the runs have kept. A later run starts it again."""


class Keeper(Protocol):
    """A place for the traces of cases."""

    def keep(self, case: Case, result: CaseResult, trace: Path) -> None:
        """Store a copy of a trace, and enter its path in the result."""


class CaseRunner:
    """The runner of one subject's cases. `repeat` gives the words of the command for one case."""

    def __init__(
        self,
        subject: Subject,
        keeper: Keeper | None,
        repeat: Callable[[Case], Sequence[str]] | None = None,
    ) -> None:
        self._subject, self._keeper, self._repeat = subject, keeper, repeat

    def run(self, case: Case, *, keep_any: bool = False) -> CaseResult:
        """Run one case in this process."""
        with RunEvents() as recording:
            result = self._subject.run(case, recording if self._keeper else None)
            words = self._repeat and self._subject.command(self._repeat(case))
            if words and result.has_evidence:
                result.repeat = shell_command(["sbp2sim", *words])
            if self._keeper and (keep_any or result.has_evidence):
                self._keeper.keep(case, result, recording.trace())
        return result

    def running(
        self, cases: Sequence[Case], jobs: int | None, *, here: bool = False
    ) -> AbstractContextManager[Iterator[CaseResult]]:
        """Give the results in order as they come, from `jobs` processes or else from this one."""
        if here:
            return nullcontext(map(self.run, cases))
        self._subject.close()  # the workers must not share what it has started
        return workers.in_parallel(self.run, cases, jobs, self._subject.close)


def shell_command(words: Sequence[str]) -> str:
    """A command on one line of printable text, whatever its words hold."""
    if sys.platform == "win32":
        return subprocess.list2cmdline(words)
    command = shlex.join(words)
    if command.isprintable():
        return command
    escaped = "".join(
        char
        if char.isprintable() and char != "\\"
        else "".join(f"\\0{byte:03o}" for byte in os.fsencode(char))
        for char in command
    )
    return f'eval "$(printf %b {shlex.quote(escaped)})"'
