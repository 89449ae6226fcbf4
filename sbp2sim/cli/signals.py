"""The signals that end a command in good order: Ctrl-C, `kill` and a closed terminal."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from busmodel import Timeline


def ending_signals() -> list[signal.Signals]:
    """The signals to catch. An ignored SIGHUP stays ignored, for the sake of `nohup`."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


class Stopped(KeyboardInterrupt):
    """The signal `number` has ended the command."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def stopping_in_good_order(timeline: Timeline) -> Iterator[None]:
    """Hold a signal back until the timeline is between two calls, so that no cache is left half
    updated for the final flush. A second Ctrl-C or `kill` does not wait."""
    caught: list[int] = []

    def stop() -> None:
        raise Stopped(caught[0])

    def handle(number: int, frame: object) -> None:
        caught.append(number)
        if len(caught) == 1:
            timeline.call_soon(stop)
        elif number in (signal.SIGINT, signal.SIGTERM):  # a closed terminal sends SIGHUP twice
            stop()

    main = threading.current_thread() is threading.main_thread()
    numbers = ending_signals() if main else []
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        stop()
