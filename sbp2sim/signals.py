"""Signal handlers, and the signals that end a command: Ctrl-C, `kill` and a closed terminal."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NoReturn

from busmodel import Timeline


def ending_signals() -> list[signal.Signals]:
    """The signals to catch. An ignored SIGHUP stays ignored, for the sake of `nohup`."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


def signal_name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")


class Stopped(KeyboardInterrupt):
    """The signal `number` has ended the command."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def set_handler(numbers: Iterable[int], handle: Callable[[int], object]) -> None:
    """Call `handle` for these signals from now on."""
    for number in numbers:
        signal.signal(number, lambda number, frame: handle(number))


@contextmanager
def handling_signals(numbers: Iterable[int], handle: Callable[[int], object]) -> Iterator[None]:
    """Call `handle` for these signals. Python gives signals to the main thread only."""
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (numbers if main else ())}
    try:
        set_handler(before, handle)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def interrupting_every(seconds: float, call: Callable[[], object]) -> Iterator[None]:
    """Call `call` as a signal handler each time that this process has computed for so long.

    It does nothing outside the main thread, or in a browser.
    """
    if threading.current_thread() is not threading.main_thread() or sys.platform == "emscripten":
        yield
    elif hasattr(signal, "setitimer") and hasattr(signal, "SIGVTALRM"):
        with handling_signals([signal.SIGVTALRM], lambda number: call()):
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds, seconds)
            try:
                yield
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    else:  # Windows has no such timer, so a thread feigns a signal that nothing else uses.
        done = threading.Event()

        def watch() -> None:
            due = time.process_time() + seconds
            while not done.wait(seconds / 10):
                if time.process_time() >= due:
                    due = time.process_time() + seconds
                    _thread.interrupt_main(signal.SIGFPE)

        with handling_signals([signal.SIGFPE], lambda number: call()):
            (watcher := threading.Thread(target=watch, daemon=True)).start()
            try:
                yield
            finally:
                done.set()
                watcher.join()


def raising_on_signals() -> AbstractContextManager[None]:
    """Make `kill` act as Ctrl-C does, so that the drivers and workers are ended too."""

    def stop(number: int) -> NoReturn:
        raise Stopped(number)

    return handling_signals(ending_signals(), stop)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Run the handlers of the ending signals only after the block.

    The signals are not blocked or ignored, since a child process would inherit that.
    """
    handled = [number for number in ending_signals() if callable(signal.getsignal(number))]
    caught: list[int] = []
    try:
        with handling_signals(handled, caught.append):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)


@contextmanager
def stopping_in_good_order(timeline: Timeline) -> Iterator[None]:
    """Hold a signal back until the timeline is between two calls, so that no cache is left half
    updated for the final flush. A second Ctrl-C or `kill` does not wait."""
    caught: list[int] = []

    def stop() -> None:
        raise Stopped(caught[0])

    def handle(number: int) -> None:
        caught.append(number)
        if len(caught) == 1:
            timeline.call_soon(stop)
        elif number in (signal.SIGINT, signal.SIGTERM):  # a closed terminal sends SIGHUP twice
            stop()

    with handling_signals(ending_signals(), handle):
        yield
    if caught:
        stop()
