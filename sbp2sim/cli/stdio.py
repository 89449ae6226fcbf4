"""Standard streams that are closed or fail, so that a command ends with a message."""

import errno
import io
import os
import sys
from typing import Any, NoReturn


class _Closed(io.RawIOBase):
    """A standard stream that the command was started without. Using it is an error."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name, self._descriptor = name, descriptor

    def fileno(self) -> int:
        return self._descriptor

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> NoReturn:
        raise OSError(errno.EBADF, f"{self.name} is closed")

    write = readinto


def prepare() -> None:
    """Fill the place of each closed stream. Otherwise the next file opened, such as a disk
    image, would get its descriptor, and a child process would print into that file."""
    if sys.stdin is None:
        raw = _Closed("standard input", os.open(os.devnull, os.O_RDONLY))
        os.set_inheritable(raw.fileno(), True)
        sys.stdin = io.TextIOWrapper(io.BufferedReader(raw), "utf-8")
    if sys.stdout is None:
        raw = _Closed("standard output", os.open(os.devnull, os.O_RDONLY))
        os.set_inheritable(raw.fileno(), True)
        sys.stdout = io.TextIOWrapper(io.BufferedWriter(raw), "utf-8")
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        os.set_inheritable(sys.stderr.fileno(), True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def flush_or_discard() -> None:
    """Write what is left of standard output. If that fails, Python must not try again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
