"""The serial ports through which commands reach the guest. scripts/init is the other end."""

import base64
import hashlib
import os
import re
import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import BinaryIO

from busmodel import TopologyError
from busmodel.timeline import Signal, nanoseconds, on_timeline
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.guest_actions import cause_event
from sbp2sim.errors import Sbp2SimError
from sbp2sim.simulation import Simulation
from sbp2sim.text import printable
from sbp2sim.trace.kernel_reports import GAP

#: The console, the control port, output and error output. QEMU's ports cannot share an interrupt.
_SERIAL_IRQS = (4, 3, 5, 7)
#: Seconds that a command may run on after the kernel has reported a bug.
GRACE = 5


def serial_arguments(backends: Sequence[str]) -> list[str]:
    """QEMU's arguments for the four ports, given the character device behind each."""
    arguments = []
    for index, backend in enumerate(backends):
        device = f"isa-serial,chardev=port{index},index={index},irq={_SERIAL_IRQS[index]}"
        arguments += ["-chardev", f"{backend},id=port{index}", "-device", device]
    return arguments


class Reply:
    """What one port returns for a command: output for `file`, then a mark and the exit status."""

    def __init__(self, token: str, file: BinaryIO) -> None:
        self._mark, self._file = b"\0" + token.encode(), file
        self._undecided = b""
        self.status: int | None = None

    def feed(self, data: bytes) -> None:
        data = self._undecided + data
        cut = data.find(self._mark)
        if cut < 0 and not self._mark.startswith(data[(cut := data.rfind(b"\0")) :]):
            cut = len(data)
        self._undecided = data[cut:]
        if cut:
            self._file.write(data[:cut])
            self._file.flush()
        if match := re.match(rb"\d{3}", self._undecided[len(self._mark) :]):
            self.status = int(match[0])


class Ports(ABC):
    """Our end of a guest's serial ports. Subclasses move the bytes, and say what time it is."""

    #: Seconds in which a report after the last command still counts. Linux gives up a logout, and
    #: removes a node that has gone, after 2 s.
    LINGER: float = 3

    def __init__(self, simulation: Simulation, log: KernelConsole) -> None:
        self.timeline, self.log = simulation.timeline, log
        #: Whether the guest has booted.
        self.ready = False
        #: How QEMU ended, once it has.
        self.ending: str | None = None
        #: Whether a command is running, or was given up and so may still be.
        self.busy = False
        #: Whether the last command has ended, so that nobody waits for the guest's output.
        self.lingering = False
        self._simulation = simulation
        self._changed = Signal(self.timeline)
        self._replies: list[Reply] = []
        self._partial = b""
        self._requests = 0
        self._awaited = False

    @abstractmethod
    def send(self, *words: object) -> None:
        """Queue a line for the control port."""

    @abstractmethod
    def _now(self) -> float:
        """The clock, in seconds, by which commands time out."""

    @abstractmethod
    def read_console(self) -> None:
        """Give the log all that the guest has printed so far."""

    @on_timeline
    async def request(
        self, verb: str, script: str, files: Sequence[BinaryIO], timeout: float
    ) -> int:
        """Have the guest `run` a script, or give it the `terminal`; return its exit status."""
        await self._until(lambda: not self._awaited, timeout)
        if self.busy:
            raise self.log.error("the guest is still busy with a command that was given up")
        text = base64.b64encode(os.fsencode(script)).decode()
        # Not random, so that every run sends the same bytes.
        self._requests += 1
        token = hashlib.sha256(f"{self._requests} {text}".encode()).hexdigest()[:16]
        self._replies = replies = [Reply(token, file) for file in files]
        self.send(verb, token, text)

        def done() -> bool:
            return all(reply.status is not None for reply in replies)

        watched = verb == "run"  # someone at a terminal wants to look around after an oops
        self.busy = self._awaited = True
        try:
            await self._until(lambda: done() or (watched and self.log.has_report), timeout)
            if watched and self.log.has_report:
                await self._until(done, GRACE)
                await self._until(lambda: False, GAP)  # for the rest of the report
        finally:
            self.busy, self._awaited = not done(), False
            self._changed.notify()
        self.read_console()
        if watched or self.busy:
            self.log.check()
        if (status := replies[0].status) is None or self.busy:
            late = f"the guest did not finish {shlex.quote(script[:60])} in {timeout:g} s"
            raise self.log.error(self.ending or late)
        return status

    @on_timeline
    async def check_after(self, seconds: float) -> None:
        """Let the guest run for a while, and raise if its kernel has reported a bug or it ended."""
        await self._until(lambda: False, seconds)
        self.read_console()
        self.log.check()
        if self.ending:
            raise self.log.error(self.ending)

    @on_timeline
    async def await_late_report(self) -> None:
        """Let the guest run on, since work that a command began may yet meet a bug."""
        self.lingering = True
        await self._until(lambda: self.log.has_report, self.LINGER)
        if self.log.has_report:
            await self._until(lambda: False, GAP)
        self.read_console()

    async def _until(self, condition: Callable[[], bool], timeout: float) -> None:
        deadline = self._now() + timeout
        while (
            not (condition() or self.ending) and (left := nanoseconds(deadline - self._now())) > 0
        ):
            await self.timeline.wait(self._changed.wait(), left)

    def _take_control(self, data: bytes) -> None:
        *lines, self._partial = (self._partial[-1024:] + data).split(b"\n")
        for line in lines:
            match line.decode("ascii", "replace").split():
                case ["ready"]:
                    self.ready = True
                case ["event", asker, *words]:
                    self.send("answer", asker, self._cause(words))

    def _cause(self, words: list[str]) -> str:
        try:
            cause_event(self._simulation, words)
        except (Sbp2SimError, TopologyError) as error:
            return printable(str(error))
        return ""

    def _take_output(self, index: int, data: bytes) -> None:
        if self._replies:
            self._replies[index].feed(data)
