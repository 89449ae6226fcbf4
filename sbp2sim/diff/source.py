"""A file that is being compared."""

import os
import sys
import warnings
from collections.abc import Callable, Generator
from contextlib import ExitStack
from itertools import islice

from busmodel import Event
from sbp2sim.diff.difference import Location, line_of, place_of
from sbp2sim.diff.entries import Entry
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.trace.captures import Capture
from sbp2sim.trace.format.file import TraceWarning
from sbp2sim.trace.reader import parse_events
from sbp2sim.trace.streams import source_name, unpacked

PathLike = str | os.PathLike[str]
Warn = Callable[[str], object]
#: Is told now and then, in a long file, what fraction of it has been read.
Progress = Callable[[float], object]

EVENTS_PER_REPORT = 10_000


def warn_in_python(message: str) -> None:
    warnings.warn(message, TraceWarning, stacklevel=2)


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
        with ExitStack() as files:
            piped = self.path == "-"
            raw = sys.stdin.buffer if piped else files.enter_context(open(self.path, "rb"))
            size = os.path.getsize(self.path) if not piped and raw.seekable() else 0
            try:
                events = parse_events(unpacked(raw), self.name, self._warn)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            header: list[Event] = []
            for event in events:
                header.append(event)
                if not isinstance(event, TargetAdded):
                    break
            self._in_header = sum(isinstance(event, TargetAdded) for event in header)
            self._lines = not header or not isinstance(header[-1], Capture)
            yield from header
            if not (self._progress and size):
                yield from events
            for event in events:
                yield event
                yield from islice(events, EVENTS_PER_REPORT)
                if self._progress and raw.tell() < size:
                    self._progress(raw.tell() / size)

    def place(self, entry: Entry | None) -> Location:
        if entry is None or not self._lines:
            return place_of(self.name, entry)
        line = line_of(self.path, max(entry.index - self._in_header + 2, 1))
        return place_of(self.name, entry, line)
