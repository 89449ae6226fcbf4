"""Reading whatever a user holds, as events."""

import os
from collections.abc import Callable, Iterator

from busmodel import Event
from sbp2sim.trace.file import read_trace


def read_events(path: str | os.PathLike[str], warn: Callable[[str], object]) -> Iterator[Event]:
    return read_trace(path, warn)
