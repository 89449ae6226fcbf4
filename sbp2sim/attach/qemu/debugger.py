"""gdb on a guest in virtual time: the script that connects it, and the relay to QEMU's stub.

The relay keeps gdb from disturbing the turns that the guest and the bus take. It passes Ctrl-C on
only between two turns. And where an alarm pauses the machine, it lets gdb hear of that only once
the bus is done, as a signal from which gdb continues by itself.
"""

import re
import socket
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from sbp2sim.attach.qemu.alarm import Alarm
from sbp2sim.attach.qemu.control import ANSWER_TIMEOUT, Endpoint, Qmp, serve_until
from sbp2sim.attach.qemu.snapshot import Snapshot
from sbp2sim.files import write_file

_CTRL_C = b"\x03"
#: The stop reply with gdb's "unknown signal", which is what QEMU sends for a pause.
_PAUSED = re.compile(rb"\$T8f([^#]*)#..")
_SIGINT, _SIGALRM = b"02", b"0e"


@dataclass
class _Side:
    """One of the relay's two sockets."""

    socket: socket.socket
    take_message: Callable[[], None]

    def fileno(self) -> int:
        return self.socket.fileno()


class Debugger:
    """A relay between gdb and QEMU. It writes the `script` with which to start gdb."""

    def __init__(
        self, script: Path, snapshot: Snapshot, qmp: Qmp, alarm: Alarm, cleanup: ExitStack
    ) -> None:
        self._qmp, self._alarm, self._cleanup = qmp, alarm, cleanup
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sbp2sim-")))
        self._listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        self._listener.bind(str(folder / "gdb"))
        self._listener.listen(1)
        stub, self.far_end = map(cleanup.enter_context, socket.socketpair())
        self._gdb, self._stub = _Side(self._listener, self._accept), _Side(stub, self._from_stub)
        self.ends: list[Endpoint] = [self._gdb, self._stub]
        self.arguments = ["-chardev", f"socket,id=gdb-socket,fd={self.far_end.fileno()}"]
        self.arguments += ["-gdb", "chardev:gdb-socket"]
        self._started = self._attached = self._interrupted = False
        self._pause: bytes | None = None
        lines = [
            "set architecture i386:x86-64",
            "set confirm off",
            "set remotetimeout 60",
            "handle SIGALRM nostop noprint nopass",
        ]
        lines += [*_symbols(snapshot, folder), f"target remote {folder / 'gdb'}"]
        write_file(script, "".join(f"{line}\n" for line in lines))

    def pass_interrupt(self) -> None:
        """If Ctrl-C was pressed in gdb, see that the machine pauses. The CPU must be halted."""
        if self._interrupted and self._alarm.exact:
            self._interrupted = False
            self._alarm.pause_at_once()

    def resume(self) -> None:
        """Start the paused machine, or have gdb do so."""
        if not self._started:
            self._started = True  # the user will
            return
        serve_until(
            lambda: self._pause is not None or not self._attached, self.ends, ANSWER_TIMEOUT
        )
        if self._attached and self._pause is not None:
            self._to_gdb(_stop_reply(_SIGINT if self._interrupted else _SIGALRM, self._pause))
        else:
            self._qmp.call("cont")
        self._pause = None

    def _accept(self) -> None:
        self._gdb.socket = self._cleanup.enter_context(self._listener.accept()[0])
        self._gdb.take_message, self._attached = self._from_gdb, True

    def _from_gdb(self) -> None:
        data = b""
        with suppress(ConnectionError):
            data = self._gdb.socket.recv(1 << 16)
        if data == _CTRL_C:
            self._interrupted = True
        elif data:
            self._stub.socket.sendall(data)
        else:
            self._gdb.socket, self._gdb.take_message = self._listener, self._accept
            self._attached = False

    def _from_stub(self) -> None:
        if not (data := self._stub.socket.recv(1 << 16)):
            raise EOFError
        paused = _PAUSED.search(data)
        if paused and self._alarm.exact:  # whose only pauses are for Ctrl-C
            data = data.replace(paused[0], _stop_reply(_SIGINT, paused[1]))
        elif paused:
            self._pause, data = paused[1], data.replace(paused[0], b"")
        self._to_gdb(data)

    def _to_gdb(self, data: bytes) -> None:
        self._interrupted &= b"$T" not in data
        if self._attached:
            with suppress(ConnectionError):
                self._gdb.socket.sendall(data)


def _stop_reply(signal: bytes, rest: bytes) -> bytes:
    body = b"T" + signal + rest
    return b"$%s#%02x" % (body, sum(body) & 0xFF)


def _symbols(snapshot: Snapshot, folder: Path) -> list[str]:
    """gdb's commands to read the symbols of a vmlinux, and of each module that is loaded."""
    commands = []
    if (kernel := snapshot.options.kernel) is not None:
        with open(kernel, "rb") as file:
            if file.read(4) == b"\x7fELF":
                commands.append(f'symbol-file "{Path(kernel).absolute()}"')
    sections = snapshot.module_sections()
    for name, data in snapshot.options.module_files(sections).items():
        if places := sections.get(name.removesuffix(".ko")):
            (folder / name).write_bytes(data)
            options = "".join(f" -s {section} {address}" for section, address in places.items())
            commands.append(f"pipe add-symbol-file {folder / name}{options} | cat >/dev/null")
    return commands
