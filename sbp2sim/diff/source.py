"""A file that is being compared."""

import os
from collections.abc import Callable, Generator
from contextlib import closing

from busmodel import Event
from sbp2sim.diff.difference import Location, line_of, place_of
from sbp2sim.diff.entries import Entry
from sbp2sim.events import TargetAdded
from sbp2sim.trace.captures import Capture
from sbp2sim.trace.format.file import warn_in_python as warn_in_python
from sbp2sim.trace.reader import Warn as Warn
from sbp2sim.trace.reader import events_in, read_events
from sbp2sim.trace.streams import open_raw, source_name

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
        if entry is None or not self._lines:
            return place_of(self.name, entry)
        line = line_of(self.path, max(entry.index - self._in_header + 2, 1))
        return place_of(self.name, entry, line)
