"""Starting and ending a driver's process, and seeing whether it computes or sleeps.

What a process does is read from /proc and does not depend on the machine's load. On a system
without /proc every process seems to sleep, so the limits there are in wall time.
"""

import os
import signal
import socket
import struct
import subprocess
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from sbp2sim.errors import InputError

SOCKET_VARIABLE = "SBP2SIM_SOCKET"
MAX_OUTPUT = 16 << 10


class Activity(NamedTuple):
    """What some processes are doing: their processor time so far, and whether all sleep."""

    seconds: float
    asleep: bool
    threads: int


class Program:
    """A driver's process, with all that it starts. Leaving the `with` block ends them.

    It gets a session of its own, unless it is in the `foreground`, where it shares our terminal
    and its Ctrl-C. With `capture`, it has no input and its output is kept in `output`.
    """

    def __init__(
        self,
        command: Sequence[str],
        socket_path: str,
        *,
        capture: bool,
        foreground: bool,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        if not command:
            raise InputError("name the program to run after '--'")
        self._foreground = foreground
        self._output = bytearray()
        variables = {**(environment or {}), SOCKET_VARIABLE: os.path.abspath(socket_path)}
        try:
            self._process = subprocess.Popen(
                command,
                env={**os.environ, **variables},
                stdin=subprocess.DEVNULL if capture else None,
                stdout=subprocess.PIPE if capture else None,
                stderr=subprocess.STDOUT if capture else None,
                start_new_session=not foreground,
            )
        except OSError as error:
            name = os.fspath(command[0])
            here = os.sep not in name and os.path.isfile(name)
            hint = f"; for the file in this folder, write ./{name}" if here else ""
            raise InputError(f"{name}: cannot start it: {error.strerror}{hint}") from None
        #: The descriptor to poll before `read_output`, while there is output to read.
        self.output_fd = None if self._process.stdout is None else self._process.stdout.fileno()
        if self.output_fd is not None:
            os.set_blocking(self.output_fd, False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self.read_output()
        if self._process.stdout is not None:
            self._process.stdout.close()
        self.output_fd = None

    @property
    def output(self) -> str:
        """The end of what it has written."""
        return self._output.decode(errors="replace")

    def read_output(self) -> None:
        if self.output_fd is not None:
            with suppress(BlockingIOError):
                if not (data := os.read(self.output_fd, 1 << 20)):
                    self.output_fd = None
                self._output += data
                del self._output[:-MAX_OUTPUT]

    def poll(self) -> int | None:
        """Its exit status, or minus the signal that killed it, or None while it runs."""
        if self._process.returncode is None and self._process.poll() is not None:
            self._signal_group(signal.SIGKILL)  # whatever it has left running
        return self._process.returncode

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            if self._foreground:
                self._process.send_signal(number)
            self._signal_group(number)

    def kill(self) -> None:
        if self.poll() is None:
            for pid in self.pids():
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
            self._signal_group(signal.SIGKILL)

    def pids(self) -> set[int]:
        """The process, its descendants, and the orphans in its session."""
        root = self._process.pid
        found, children = [root], dict[int, list[int]]()
        for pid in _numbers_in("/proc"):
            if pid != root and (stat := _stat(f"/proc/{pid}")):
                parent = root if int(stat[_SESSION]) == root else int(stat[_PARENT])
                children.setdefault(parent, []).append(pid)
        for pid in found:
            found += children.pop(pid, ())
        return set(found)

    def _signal_group(self, number: int) -> None:
        if not self._foreground:
            with suppress(OSError):
                os.killpg(self._process.pid, number)


def peer_pid(connection: socket.socket) -> int | None:
    """The process that made a connection, where the system tells."""
    if not hasattr(socket, "SO_PEERCRED"):
        return None
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return struct.unpack("3i", credentials)[0] or None


def activity_of(pids: Iterable[int | None]) -> Activity:
    ticks, states = 0, []
    for pid in pids:
        ticks += sum(map(int, _stat(f"/proc/{pid}")[_TIMES]))
        for thread in _numbers_in(f"/proc/{pid}/task"):
            if thread != threading.get_native_id():  # a client may be a thread of this process
                states += _stat(f"/proc/{pid}/task/{thread}")[:1]
    # R is runnable, D waits for a disk, and t stands at a debugger's breakpoint.
    asleep = not {b"R", b"D", b"t"}.intersection(states)
    return Activity(ticks / os.sysconf("SC_CLK_TCK"), asleep, len(states))


def is_traced(pid: int | None) -> bool:
    """Whether a debugger is attached to the process."""
    with suppress(OSError), open(f"/proc/{pid}/status", "rb") as status:
        return any(line.startswith(b"TracerPid:") and int(line[10:]) for line in status)
    return False


# Fields of /proc/PID/stat, counted from the state. The times include those of ended children.
_PARENT, _SESSION, _TIMES = 1, 3, slice(11, 15)


def _stat(folder: str) -> list[bytes]:
    with suppress(OSError), open(f"{folder}/stat", "rb", buffering=0) as file:
        return file.read().rpartition(b")")[2].split()
    return []


def _numbers_in(folder: str) -> list[int]:
    with suppress(OSError):
        return [int(name) for name in os.listdir(folder) if name.isdigit()]
    return []
