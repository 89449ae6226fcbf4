"""Spreading runs over the processor's cores, with the results in their original order.

The workers are forked, so the function and the items need not be picklable; the results must be.
Where there is no fork, the runs are made one after another in this process.
"""

import gc
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe, wait
from typing import NoReturn, TypeVar, cast

from sbp2sim.errors import Sbp2SimError
from sbp2sim.signals import set_handler

Item = TypeVar("Item")
Result = TypeVar("Result")

CAN_FORK = hasattr(os, "fork")
#: New objects between two collections. A run's objects nearly all live until its end.
YOUNG_OBJECTS = 20_000


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def in_parallel(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    jobs: int | None = None,
    finish: Callable[[], object] = lambda: None,
) -> Iterator[Iterator[Result]]:
    """Give `map(function, items)`, computed by `jobs` processes; by default, one for each core.

    Each process calls `finish` as it ends. An exception is raised in its item's turn.
    """
    with ExitStack() as stack:
        if not CAN_FORK:
            stack.callback(finish)
            yield map(function, items)
            return
        _flush_output()
        workers: list[Connection] = []
        for _ in range(min(jobs or cores(), len(items))):
            ours, theirs = Pipe()
            workers.append(stack.enter_context(ours))
            with theirs, _signals_blocked() as unblock:
                if not (pid := os.fork()):
                    for inherited in workers:  # or no worker would notice the parent's end
                        inherited.close()
                    _serve(theirs, lambda index: function(items[index]), finish, unblock)
                stack.callback(_end, pid, ours)
        yield cast(Iterator[Result], _collect(workers, len(items)))


def _flush_output() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()


def _ending_signals() -> list[signal.Signals]:
    """The signals that stop a worker. Those that `nohup` or a shell's & ignores stay ignored."""
    ignorable = signal.SIGINT, signal.SIGHUP
    return [signal.SIGTERM, *(n for n in ignorable if signal.getsignal(n) != signal.SIG_IGN)]


@contextmanager
def _signals_blocked() -> Iterator[Callable[[], object]]:
    """Block signals during a fork, or a new worker could run its parent's handlers and cleanup."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _ending_signals())
    unblock = partial(signal.pthread_sigmask, signal.SIG_SETMASK, before)
    try:
        yield unblock
    finally:
        unblock()


def _collect(workers: list[Connection], total: int) -> Iterator[object]:
    unsent = iter(range(total))
    busy: dict[Connection, int] = {}
    ready: dict[int, tuple[object, Exception | None]] = {}

    def employ(worker: Connection) -> None:
        index = next(unsent, None)
        with suppress(ConnectionError):  # a worker that has died is noticed by its missing result
            worker.send(index)
        if index is not None:
            busy[worker] = index

    for worker in workers:
        employ(worker)
    for index in range(total):
        while index not in ready:
            for worker in cast(list[Connection], wait(busy)):
                try:
                    ready[busy.pop(worker)] = worker.recv()
                except (EOFError, ConnectionError):
                    raise Sbp2SimError("a worker process ended in the middle of a run") from None
                employ(worker)
        result, error = ready.pop(index)
        if error is not None:
            raise error
        yield result


def _serve(
    parent: Connection,
    compute: Callable[[int], object],
    finish: Callable[[], object],
    unblock_signals: Callable[[], object],
) -> NoReturn:
    on_signals = partial(set_handler, _ending_signals())

    def ignore(number: int) -> None:
        """A second signal must not interrupt the cleaning up."""

    def stop(number: int) -> NoReturn:
        on_signals(ignore)
        raise KeyboardInterrupt

    try:
        with suppress(BaseException), ExitStack() as stack:
            stack.callback(on_signals, ignore)
            on_signals(stop)
            unblock_signals()
            gc.freeze()  # or each collection would visit, and so copy, all of the parent's objects
            gc.set_threshold(YOUNG_OBJECTS)
            while (index := parent.recv()) is not None:
                try:
                    parent.send((compute(index), None))
                except Exception as error:
                    parent.send((None, _for_parent(error)))
        finish()
        _flush_output()
    finally:
        os._exit(0)  # the code after the fork, and the exit handlers, are the parent's


def _for_parent(error: Exception) -> Exception:
    """The exception with its traceback as a note, or a stand-in if it cannot be pickled."""
    note = f"In a worker process:\n{''.join(traceback.format_exception(error))}"
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(note)
    return error


def _end(pid: int, worker: Connection) -> None:
    worker.close()
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(pid, signal.SIGTERM)
        os.waitpid(pid, 0)
