"""Spreading runs over the processor's cores, with the results in their original order.

Where that is safe the workers are forked, so only the results must be picklable. On macOS and
Windows each worker is a new interpreter, which is sent the function and the items. If those cannot
be pickled, or there are no processes at all, the runs are made one after another in this process.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar, cast

from sbp2sim.errors import Sbp2SimError
from sbp2sim.signals import ending_signals, set_handler

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

Item = TypeVar("Item")
Result = TypeVar("Result")

#: macOS's own libraries do not survive a fork, and a Python driver may have loaded them.
CAN_FORK = hasattr(os, "fork") and sys.platform not in ("darwin", "emscripten")
CAN_SPAWN = bool(sys.executable) and sys.platform not in ("emscripten", "wasi")
#: New objects between two collections. A run's objects nearly all live until its end.
YOUNG_OBJECTS = 20_000
#: Seconds that a worker has to end by itself on Windows, which has no signal to ask it.
WINDOWS_GRACE = 2.0
_WORKER_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from sbp2sim.workers import serve_parent; serve_parent(int(sys.argv[1]))"
)


class _Work(NamedTuple):
    function: Callable[[Any], object]
    items: Sequence[Any]
    finish: Callable[[], object] | None


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def in_parallel(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    jobs: int | None = None,
    finish: Callable[[], object] | None = None,
) -> Iterator[Iterator[Result]]:
    """Give `map(function, items)`, computed by `jobs` processes; by default, one for each core.

    Each process calls `finish` as it ends. An exception is raised in its item's turn.
    """
    start, count = _fork if CAN_FORK else _spawn, min(jobs or cores(), len(items))
    with ExitStack() as stack:
        _flush_output()
        if workers := start(_Work(function, items, finish), count, stack):
            yield cast(Iterator[Result], _collect(workers, len(items)))
            return
        if finish is not None and items:
            stack.callback(finish)
        yield map(function, items)


def _fork(work: _Work, count: int, stack: ExitStack) -> "list[Connection]":
    from multiprocessing.connection import Pipe

    workers: list[Connection] = []
    for _ in range(count):
        ours, theirs = Pipe()
        workers.append(stack.enter_context(ours))
        with theirs, _signals_blocked() as unblock:
            if not (pid := os.fork()):
                for inherited in workers:  # or no worker would notice the parent's end
                    inherited.close()
                _serve(theirs, work, unblock)
            stack.callback(_end_forked, pid, ours)
    return workers


def _spawn(work: _Work, count: int, stack: ExitStack) -> "list[Connection]":
    """Start new interpreters, or none if they cannot be given the work.

    multiprocessing's own would run the user's main script again.
    """
    if count < 2 or not CAN_SPAWN:
        return []
    from multiprocessing.connection import Pipe

    try:
        pickled = pickle.dumps(work)
    except Exception:
        return []
    workers: list[Connection] = []
    for _ in range(min(count, 60)):  # Windows waits for at most 63 things at once
        ours, theirs = Pipe()
        workers.append(stack.enter_context(ours))
        with theirs:
            command = [sys.executable, "-c", _WORKER_PROGRAM, str(theirs.fileno()), *sys.path]
            process = subprocess.Popen(command, **_inheriting(theirs.fileno()))
            stack.callback(_end_spawned, process, ours)
    try:
        for worker in workers:
            worker.send_bytes(pickled)
        for worker in workers:
            worker.recv()
    except (EOFError, OSError):  # as when the function is defined in the main script
        stack.close()
        return []
    return workers


def _inheriting(handle: int) -> dict[str, Any]:
    """The arguments of Popen that pass a pipe on to the child."""
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        return {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})}
    return {"pass_fds": [handle]}


def serve_parent(handle: int) -> None:
    """The main function of a worker that is a new interpreter."""
    from multiprocessing import connection

    parent = getattr(connection, "PipeConnection", connection.Connection)(handle)
    try:
        work = parent.recv()
        parent.send("ready")
    except BaseException:
        return  # the parent then does the work itself, and meets any error there
    _serve(parent, work, lambda: None)


def _flush_output() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()


def _ending_signals() -> list[signal.Signals]:
    """The signals that stop a worker. Those that `nohup` or a shell's & ignores stay ignored."""
    return [
        n for n in ending_signals() if n == signal.SIGTERM or signal.getsignal(n) != signal.SIG_IGN
    ]


@contextmanager
def _signals_blocked() -> Iterator[Callable[[], object]]:
    """Block signals during a fork, or a new worker could run its parent's handlers and cleanup."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _ending_signals())
    unblock = partial(signal.pthread_sigmask, signal.SIG_SETMASK, before)
    try:
        yield unblock
    finally:
        unblock()


def _collect(workers: "list[Connection]", total: int) -> Iterator[object]:
    from multiprocessing.connection import wait

    unsent = iter(range(total))
    busy: dict[Connection, int] = {}
    ready: dict[int, tuple[object, Exception | None]] = {}

    def employ(worker: "Connection") -> None:
        index = next(unsent, None)
        with suppress(ConnectionError):  # a worker that has died is noticed by its missing result
            worker.send(index)
        if index is not None:
            busy[worker] = index

    for worker in workers:
        employ(worker)
    for index in range(total):
        while index not in ready:
            for worker in cast("list[Connection]", wait(busy)):
                try:
                    ready[busy.pop(worker)] = worker.recv()
                except (EOFError, ConnectionError):
                    raise Sbp2SimError("a worker process ended in the middle of a run") from None
                employ(worker)
        result, error = ready.pop(index)
        if error is not None:
            raise error
        yield result


def _serve(parent: "Connection", work: _Work, unblock_signals: Callable[[], object]) -> NoReturn:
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
                    parent.send((work.function(work.items[index]), None))
                except Exception as error:
                    parent.send((None, _for_parent(error)))
        if work.finish is not None:
            work.finish()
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


def _end_forked(pid: int, worker: "Connection") -> None:
    worker.close()
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(pid, signal.SIGTERM)
        os.waitpid(pid, 0)


def _end_spawned(process: "subprocess.Popen[bytes]", worker: "Connection") -> None:
    worker.close()
    if sys.platform == "win32":
        with suppress(subprocess.TimeoutExpired):
            process.wait(WINDOWS_GRACE)
    process.terminate()
    process.wait()
