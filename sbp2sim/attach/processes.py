"""Starting and ending a driver's process."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Self

from sbp2sim.attach.activity import family_of
from sbp2sim.errors import InputError

SOCKET_VARIABLE = "SBP2SIM_SOCKET"
MAX_OUTPUT = 16 << 10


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
        return family_of(self._process.pid)

    def _signal_group(self, number: int) -> None:
        if not self._foreground:
            with suppress(OSError):
                os.killpg(self._process.pid, number)
