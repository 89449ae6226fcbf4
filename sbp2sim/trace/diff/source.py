"""A file that is being compared."""

import os
import warnings
from collections.abc import Callable, Iterator

from busmodel import Event
from sbp2sim.events import TargetAdded
from sbp2sim.trace.captures import Capture
from sbp2sim.trace.diff.difference import Place, line_of, place_of
from sbp2sim.trace.diff.entries import Entry
from sbp2sim.trace.file import TraceWarning
from sbp2sim.trace.source import read_events

PathLike = str | os.PathLike[str]
Warn = Callable[[str], object]


def warn_in_python(message: str) -> None:
    warnings.warn(message, TraceWarning, stacklevel=2)


class Source:
    """The events of a trace or capture, and the way back from one of them to its line."""

    def __init__(self, path: PathLike, warn: Warn) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else os.fspath(path)
        self.capture: Capture | None = None
        self._events = read_events(path, warn)
        self._in_header = 0

    def __iter__(self) -> Iterator[Event]:
        for event in self._events:
            if isinstance(event, Capture):
                self.capture = event
            self._in_header += isinstance(event, TargetAdded)
            yield event
            if not isinstance(event, TargetAdded):
                break
        yield from self._events

    def close(self) -> None:
        getattr(self._events, "close", lambda: None)()

    def place(self, entry: Entry | None) -> Place:
        if entry is None or self.capture:
            return place_of(self.name, entry)
        line = line_of(self.path, max(entry.index - self._in_header + 2, 1))
        return place_of(self.name, entry, line)
