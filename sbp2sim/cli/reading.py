"""Reading a trace or capture for a command that is silent until it is done."""

from collections.abc import Iterator

from busmodel import Event
from sbp2sim.cli import complain
from sbp2sim.diff.source import Source, Warn
from sbp2sim.view.progress import progress_bar


def warn(message: str) -> None:
    complain(f"warning: {message}")


def read_with_progress(path: str, title: str, warn: Warn = warn) -> Iterator[Event]:
    with progress_bar(title) as progress:
        yield from Source(path, warn, progress)
