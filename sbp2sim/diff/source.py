"""A file that is being compared."""

import os
import shutil
import tempfile
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from itertools import islice

from busmodel import Event
from configrom.files.text import open_text
from sbp2sim.diff.difference import Location, place_of
from sbp2sim.diff.entries import Entry
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.trace.captures import Capture
from sbp2sim.trace.format.file import warn_in_python as warn_in_python
from sbp2sim.trace.reader import Warn as Warn
from sbp2sim.trace.reader import events_in, read_events
from sbp2sim.trace.streams import open_binary, open_raw, source_name

PathLike = str | os.PathLike[str]
#: Is called now and then, in a long file, with the fraction of it that has been read.
Progress = Callable[[float], object]


class Source:
    """The events of a trace or capture, and the way back from one of them to its line."""

    def __init__(
        self, path: PathLike, warn: Warn, progress: Progress | None = None, name: str | None = None
    ) -> None:
        self.path, self.name = path, name or source_name(path)
        self._warn, self._progress = warn, progress
        self._lines = True
        self._in_header = 0

    def __iter__(self) -> Generator[Event, None, None]:
        with closing(self._read()) as events:
            header: list[Event] = []
            for event in events:
                header.append(event)
                if not isinstance(event, TargetAdded):
                    break
            self._in_header = sum(isinstance(event, TargetAdded) for event in header)
            self._lines = not header or not isinstance(header[-1], Capture)
            yield from header
            yield from events

    def _read(self) -> Generator[Event, None, None]:
        if self.name == source_name(self.path):
            yield from read_events(self.path, self._warn, self._progress)
        else:  # a copy of a pipe, which messages call by the pipe's name
            with open_raw(self.path) as raw:
                yield from events_in(raw, self.name, self._warn)

    def place(self, entry: Entry | None) -> Location:
        return self.places([entry])[0]

    def places(self, entries: Sequence[Entry | None]) -> list[Location]:
        """The place of each entry. The file is read once for all their line numbers."""
        counts = [
            max(entry.index - self._in_header + 2, 1) if entry and self._lines else 0
            for entry in entries
        ]
        lines = _line_numbers(self.path, set(counts) - {0})
        return [place_of(self.name, e, lines.get(n)) for e, n in zip(entries, counts, strict=True)]


def _line_numbers(path: PathLike, counts: set[int]) -> dict[int, int]:
    """For each count, the number of that line among the file's lines that are not blank."""
    found: dict[int, int] = {}
    if counts:
        with open_binary(path) as stream:
            lines = (n for n, line in enumerate(open_text(stream), 1) if not line.isspace())
            for count, number in enumerate(islice(lines, max(counts)), 1):
                if count in counts:
                    found[count] = number
    return found


def as_file(path: PathLike, stack: ExitStack) -> PathLike:
    """A file that can be read more than once. What comes through a pipe is copied."""
    if path != "-" and os.path.isfile(path):
        return path
    copy = os.path.join(
        stack.enter_context(tempfile.TemporaryDirectory(prefix="sbp2sim-")), "input"
    )
    with open_raw(path) as pipe:
        try:
            with open(copy, "wb") as file:
                shutil.copyfileobj(pipe, file)
        except OSError as error:
            cause = f"cannot copy it to {tempfile.gettempdir()}: {error.strerror}"
            raise InputError(f"{source_name(path)}: {cause}") from None
    return copy
