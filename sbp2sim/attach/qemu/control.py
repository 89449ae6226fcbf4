"""QEMU's two control sockets: qtest for memory, ports and interrupt pins, and QMP for the rest."""

import json
import select
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any, Protocol

from busmodel.ohci import Controller
from sbp2sim.attach.qemu.adapter import AdapterError

#: Seconds that QEMU may take to answer a command.
ANSWER_TIMEOUT = 300
_IOAPIC_PINS = 24


class Endpoint(Protocol):
    """Our end of any of QEMU's sockets."""

    def fileno(self) -> int: ...
    def take_message(self) -> None: ...


def serve_until(condition: Callable[[], object], ends: Sequence[Endpoint], timeout: float) -> bool:
    """Serve QEMU until `condition` holds; False if it is silent for `timeout` seconds first.

    Raises EOFError or ConnectionError if QEMU has hung up.
    """
    while not condition():
        poller, by_fd = select.poll(), {end.fileno(): end for end in ends}
        for fd in by_fd:
            poller.register(fd, select.POLLIN)
        if not (ready := poller.poll(timeout * 1000)):
            return False
        by_fd[ready[0][0]].take_message()  # only one, since it may serve the others itself
    return True


class _LineSocket(ABC):
    """A socket that carries commands and their answers, one to a line."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._socket, self.far_end = map(cleanup.enter_context, socket.socketpair())
        self._partial = b""
        self._answers: list[Any] = []
        #: What must be served while an answer is awaited, since QEMU may wait for it first.
        self.others: Sequence[Endpoint] = ()

    def fileno(self) -> int:
        return self._socket.fileno()

    def take_message(self) -> None:
        if not (data := self._socket.recv(1 << 16)):
            raise EOFError
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            self._take_line(line)

    @abstractmethod
    def _take_line(self, line: bytes) -> None: ...

    def _exchange(self, lines: Sequence[str]) -> list[Any]:
        self._socket.sendall("".join(f"{line}\n" for line in lines).encode())
        ends = [self, *self.others]
        if not serve_until(lambda: len(self._answers) >= len(lines), ends, ANSWER_TIMEOUT):
            raise AdapterError(f"QEMU did not answer {lines[0]}")
        answers, self._answers = self._answers, []
        return answers


class Qtest(_LineSocket):
    """The qtest socket, which acts in the guest's address spaces as a device could."""

    def arguments(self) -> list[str]:
        return [
            *("-chardev", f"socket,id=qtest-socket,fd={self.far_end.fileno()}"),
            *("-object", "qtest,id=qtest0,chardev=qtest-socket,log=none"),
        ]

    def call(self, *commands: str) -> list[int]:
        """Send the commands and wait until they are done. Returns the values of those that read."""
        answers = self._exchange(commands)
        for command, answer in zip(commands, answers, strict=True):
            if not answer.startswith(b"OK"):
                raise AdapterError(f"QEMU refused {command}: {answer.decode(errors='replace')}")
        return [int(answer[2:], 16) for answer in answers if answer[2:]]

    def post(self, *commands: str) -> None:
        """Send the commands without waiting, and throw away the answers that have come."""
        # The socket fills only with interrupts that QEMU has yet to take: one more adds nothing.
        with suppress(BlockingIOError):
            for command in commands:
                self._socket.send(f"{command}\n".encode(), socket.MSG_DONTWAIT)
        with suppress(BlockingIOError):
            self._socket.recv(4096, socket.MSG_DONTWAIT)

    def _take_line(self, line: bytes) -> None:
        self._answers.append(line)


class Qmp(_LineSocket):
    """The QEMU Machine Protocol socket, which starts, saves and restores the guest."""

    def __init__(self, cleanup: ExitStack, *, stopped: bool = False) -> None:
        super().__init__(cleanup)
        #: Whether the guest's CPU has been stopped, by us or by a debugger.
        self.stopped = stopped
        #: Whether it stopped because the pvpanic device was written to.
        self.paused_by_device = False
        #: The state of the migration, once one has begun.
        self.migration = ""
        self._device_written = False

    def arguments(self) -> list[str]:
        socket_ = f"socket,id=qmp-socket,fd={self.far_end.fileno()}"
        return ["-chardev", socket_, "-mon", "chardev=qmp-socket,mode=control"]

    def subscribe(self) -> None:
        """Ask for QEMU's events, without waiting for an answer."""
        self._socket.sendall(b'{"execute": "qmp_capabilities", "id": "unawaited"}\n')

    def call(self, command: str, **arguments: object) -> Any:
        [answer] = self._exchange([json.dumps({"execute": command, "arguments": arguments})])
        if "error" in answer:
            raise AdapterError(f"QEMU refused {command}: {answer['error']['desc']}")
        return answer["return"]

    def _take_line(self, line: bytes) -> None:
        match message := json.loads(line):
            case {"event": "GUEST_PANICKED"}:
                self._device_written = True
            case {"event": "STOP" | "RESUME" as event}:
                self.stopped = event == "STOP"
                self.paused_by_device, self._device_written = self._device_written, False
            case {"event": "MIGRATION", "data": {"status": status}}:
                self.migration = status
            case {"return": _} | {"error": _} if "id" not in message:
                self._answers.append(message)


class QtestInterrupts:
    """The controller's interrupt as qtest commands: the write of an MSI, or an I/O APIC's pin.

    `pin` is given where the firmware does not leave it in the configuration space.
    """

    def __init__(self, controller: Controller, ioapic: str, pin: int | None) -> None:
        self._controller, self._ioapic, self._pin = controller, ioapic, pin
        self._raised: int | None = None

    def commands(self) -> list[str]:
        """What passes on the present level."""
        config, level, commands = self._controller.config, self._controller.interrupting, []
        if level and (msi := config.msi):
            commands.append(f"writel {msi[0]:#x} {msi[1]:#x}")
        pin = (self._pin or config.line) if level and config.line is not None else None
        if pin is not None and pin >= _IOAPIC_PINS:  # not routed; QEMU would abort
            pin = None
        if pin != self._raised:
            for number, state in (self._raised, 0), (pin, 1):
                if number is not None:
                    commands.append(f"set_irq_in {self._ioapic} unnamed-gpio-in {number} {state}")
            self._raised = pin
        return commands
