"""Reading a file of the command line with a progress bar."""

from collections.abc import Iterator

from busmodel import Event
from sbp2sim.cli import complain
from sbp2sim.trace.reader import Warn, read_events
from sbp2sim.view.progress import progress_bar


def warn(message: str) -> None:
    complain(f"warning: {message}")


def read_with_progress(path: str, title: str, warn: Warn = warn) -> Iterator[Event]:
    with progress_bar(title) as progress:
        yield from read_events(path, warn, progress)
