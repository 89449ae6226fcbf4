"""A progress bar for long jobs."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from sbp2sim.text import printable
from sbp2sim.view.console import open_console

T = TypeVar("T")
#: Seconds between two lines of progress in a pipe.
LINE_INTERVAL = 10.0


def with_progress(
    items: Iterable[T], total: int, title: str, *, in_pipe: bool = False
) -> Iterator[T]:
    """The items, while a bar on standard error counts them. It leaves nothing behind.

    If that is no terminal there is no bar, but `in_pipe` asks for a line now and then.
    """
    if not sys.stderr.isatty():
        due = time.monotonic() + LINE_INTERVAL
        for done, item in enumerate(items, 1):
            if in_pipe and done < total and time.monotonic() >= due:
                due = time.monotonic() + LINE_INTERVAL
                with suppress(OSError):
                    print(f"sbp2sim: {printable(title)}: {done} of {total}", file=sys.stderr)
            yield item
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


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], object]]:
    """A function that takes the fraction done. The bar appears at its first call."""
    ticks, shown = with_progress(range(100), 100, f"{title}, %"), -1

    def advance(fraction: float) -> None:
        nonlocal shown
        while shown < int(100 * fraction):
            shown = next(ticks, 100)

    try:
        yield advance
    finally:
        getattr(ticks, "close", lambda: None)()
