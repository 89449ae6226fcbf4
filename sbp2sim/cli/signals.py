"""Ctrl-C and `kill` for commands that run a simulation without trio."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from busmodel import Timeline


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def stopping_in_good_order(timeline: Timeline) -> Iterator[None]:
    """Hold a signal back until the timeline is between two calls, so that no cache is left half
    updated for the final flush. A second signal does not wait."""
    caught: list[int] = []

    def stop() -> None:
        raise Stopped(caught[0])

    def handle(number: int, frame: object) -> None:
        caught.append(number)
        if len(caught) > 1:
            stop()
        timeline.call_soon(stop)

    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        stop()
