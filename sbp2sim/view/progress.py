"""A progress bar for long jobs, on a terminal only."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from sbp2sim.view.console import open_console, printable

T = TypeVar("T")


def with_progress(items: Iterable[T], total: int, title: str) -> Iterator[T]:
    """The items, while a bar on standard error counts them. It leaves nothing behind."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    console = open_console(sys.stderr)
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        yield from bar.track(items, total, description=printable(title))
