"""What both ways of giving QEMU the controller share: the message loop, RAM and interrupts."""

import mmap
import os
import select
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import ClassVar

import trio

from busmodel.ohci import Controller
from sbp2sim.errors import Sbp2SimError
from sbp2sim.trio_bridge import RealTimeBridge

#: A guest's accesses come in bursts, and a trip through trio costs more than one of them. So
#: wait this many milliseconds for the next, but give other tasks a turn every SLICE seconds.
LINGER = 1
SLICE = 0.005
#: Waking a sleeping CPU costs more still. If nobody else wants it, stay awake for so many seconds.
SPIN = 0.0005
MAX_FDS = 8
MAX_PAYLOAD = 1 << 16


class AdapterError(Sbp2SimError):
    """QEMU sent something that the protocol, as we know it, does not have."""


def _cpu_to_spare() -> bool:
    with suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        runnable = int(file.read(100).split()[3].partition(b"/")[0])
        return max(runnable, 2) <= len(os.sched_getaffinity(0))  # QEMU and we are two
    return False


def _arrives(poller: "select.poll", spin: float) -> bool:
    end = time.monotonic() + spin
    while time.monotonic() < end:
        if poller.poll(0):
            return True
        os.sched_yield()
    return bool(poller.poll(LINGER))


class Adapter(ABC):
    """Serves one QEMU process. `cleanup` is given all that must be closed."""

    #: QEMU's name for the device.
    DEVICE: ClassVar[str]
    _socket: socket.socket

    def __init__(self, controller: Controller, bridge: RealTimeBridge, cleanup: ExitStack) -> None:
        self.controller, self._bridge, self._cleanup = controller, bridge, cleanup
        #: The sockets that QEMU is to inherit.
        self.inherited: list[socket.socket] = []
        self._gathering = self._interrupt_due = False
        controller.on_interrupt = self._interrupt_changed

    @abstractmethod
    def arguments(self) -> list[str]:
        """What QEMU's command line needs."""

    @abstractmethod
    def _handle(self, header: bytes, fds: list[int]) -> None:
        """Read the rest of a message and answer it. The caller closes `fds`."""

    @abstractmethod
    def _interrupt(self) -> None:
        """Tell QEMU the controller's interrupt level."""

    async def serve(self) -> None:
        """Answer QEMU until it hangs up."""
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        with suppress(EOFError, ConnectionError):
            while True:
                await trio.lowlevel.wait_readable(self._socket)
                end = time.monotonic() + SLICE
                self._take_message()
                spin = SPIN if _cpu_to_spare() else 0
                while time.monotonic() < end and _arrives(poller, spin):
                    self._take_message()

    def _take_message(self) -> None:
        header, fds, _, _ = socket.recv_fds(self._socket, 16, MAX_FDS)
        try:
            self._handle(header + self._receive(16 - len(header)), fds)
        finally:
            for fd in fds:
                os.close(fd)

    def _receive(self, size: int) -> bytes:
        if not 0 <= size <= MAX_PAYLOAD:
            raise AdapterError(f"{self.DEVICE}: QEMU sent a message of {size} bytes")
        data = self._socket.recv(size, socket.MSG_WAITALL) if size else b""
        if len(data) < size:
            raise EOFError
        return data

    def _map(self, fd: int, address: int, size: int, offset: int) -> None:
        self.controller.memory.map(address, mmap.mmap(fd, size, offset=offset))

    def _read_register(self, offset: int, width: int) -> int:
        self._bridge.inject()
        return self.controller.read(offset & ~3) >> 8 * (offset & 3) & (1 << 8 * width) - 1

    def _write_register(self, offset: int, width: int, value: int) -> None:
        if width == 4:  # OHCI allows no other
            self._act(partial(self.controller.write, offset, value))

    def _act(self, action: Callable[[], object]) -> None:
        """Do `action` and run the bus, with one interrupt at the end for all that came of it."""
        self._gathering = True
        try:
            self._bridge.inject(action)
        finally:
            self._gathering = False
        if self._interrupt_due:
            self._interrupt_changed()

    def _interrupt_changed(self) -> None:
        self._interrupt_due = self._gathering
        if not self._gathering:
            with suppress(ConnectionError):
                self._interrupt()
