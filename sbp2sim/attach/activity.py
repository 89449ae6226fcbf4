"""Seeing whether processes compute or sleep, in a way that does not depend on the machine's load.

Linux tells that in /proc, and macOS and the BSDs through `ps`. Where neither does, every process
seems to sleep, so the limits there are in wall time.
"""

import os
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

PROC = "/proc"
#: R is runnable, D and U wait for a disk, and t stands at a debugger's breakpoint.
_AWAKE = frozenset("RDUt")
# Fields of /proc/PID/stat, counted from the state. The times include those of ended children.
_PARENT, _TIMES = 1, slice(11, 15)
_MACOS_SOL_LOCAL, _MACOS_LOCAL_PEERPID = 0, 2


class Activity(NamedTuple):
    """What some processes are doing: their processor time so far, and whether all sleep.

    `threads` is 0 if their number is not known. Unless `seen`, their sleep is only assumed.
    """

    seconds: float
    asleep: bool
    threads: int
    seen: bool


class _Row(NamedTuple):
    """A process as `ps` lists it. `state` is a letter and then flags, of which X means traced."""

    parent: int
    state: str
    seconds: float


def peer_pid(connection: socket.socket) -> int | None:
    """The process that made a connection, where the system tells."""
    with suppress(OSError):
        if sys.platform == "darwin":
            return connection.getsockopt(_MACOS_SOL_LOCAL, _MACOS_LOCAL_PEERPID) or None
        if hasattr(socket, "SO_PEERCRED"):
            credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            return struct.unpack("3i", credentials)[0] or None
    return None


def activity_of(pids: Iterable[int | None]) -> Activity:
    if not _has_proc():
        table = _ask_ps()
        rows = [table[pid] for pid in pids if pid in table and pid != os.getpid()]
        asleep = not any(row.state[0] in _AWAKE for row in rows)
        return Activity(sum(row.seconds for row in rows), asleep, 0, bool(rows))
    ticks, states = 0, []
    for pid in pids:
        ticks += sum(map(int, _stat(f"{PROC}/{pid}")[_TIMES]))
        for thread in _numbers_in(f"{PROC}/{pid}/task"):
            if thread != threading.get_native_id():  # a client may be a thread of this process
                states += _stat(f"{PROC}/{pid}/task/{thread}")[:1]
    seconds = ticks / os.sysconf("SC_CLK_TCK")
    return Activity(seconds, _AWAKE.isdisjoint(states), len(states), bool(states))


def is_traced(pid: int | None) -> bool:
    """Whether a debugger is attached to the process."""
    if not _has_proc():
        row = _ask_ps().get(pid or 0)
        return row is not None and "X" in row.state[1:]
    with suppress(OSError), open(f"{PROC}/{pid}/status", "rb") as status:
        return any(line.startswith(b"TracerPid:") and int(line[10:]) for line in status)
    return False


def family_of(root: int) -> set[int]:
    """A process, its descendants, and the orphans in its session."""
    if _has_proc():
        stats = ((pid, _stat(f"{PROC}/{pid}")) for pid in _numbers_in(PROC))
        parents = {pid: int(stat[_PARENT]) for pid, stat in stats if stat}
    else:
        parents = {pid: row.parent for pid, row in _ask_ps().items()}
    found, children = [root], dict[int, list[int]]()
    for pid, parent in parents.items():
        with suppress(OSError):
            parent = root if os.getsid(pid) == root else parent
        if pid != root:
            children.setdefault(parent, []).append(pid)
    for pid in found:
        found += children.pop(pid, ())
    return set(found)


def _has_proc() -> bool:
    return os.path.exists(f"{PROC}/self/task")


def _ask_ps() -> dict[int, _Row]:
    command = "ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "state=", "-o", "time="
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError:
        return {}
    table = {}
    for line in done.stdout.decode(errors="replace").splitlines():
        with suppress(ValueError):
            pid, parent, state, time = line.split()
            table[int(pid)] = _Row(int(parent), state, _seconds(time))
    return table


def _seconds(time: str) -> float:
    """A time of the form [[DAYS-]HOURS:]MINUTES:SECONDS."""
    parts = time.replace(",", ".").replace("-", ":").split(":")[::-1]
    return sum(float(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


def _stat(folder: str) -> list[str]:
    with suppress(OSError), open(f"{folder}/stat", "rb", buffering=0) as file:
        return file.read().rpartition(b")")[2].decode().split()
    return []


def _numbers_in(folder: str) -> list[int]:
    with suppress(OSError):
        return [int(name) for name in os.listdir(folder) if name.isdigit()]
    return []
