"""What both ways of giving QEMU the controller share: reading messages, RAM and registers."""

import mmap
import os
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import ClassVar, Protocol

from busmodel.ohci import Controller
from sbp2sim.errors import Sbp2SimError

HEADER_SIZE = 16
MAX_FDS = 8
MAX_PAYLOAD = 1 << 16


class AdapterError(Sbp2SimError):
    """An error in what QEMU sent: the protocol, as we know it, has no such message."""


class Pacing(Protocol):
    """The rule that ties the bus's clock to the guest's accesses: wall clock or virtual time."""

    #: Whether the guest may run on before its register write has taken effect.
    posted_writes: bool

    def before_read(self) -> None:
        """Bring the bus up to date for a register read."""

    def perform(self, access: Callable[[], object]) -> None:
        """Do an access that changes the controller, and see to what follows on the bus."""


class Device(ABC):
    """Our end of a PCI device that QEMU reaches through a socket."""

    #: QEMU's name for the kind of device.
    DEVICE: ClassVar[str]
    _socket: socket.socket

    def __init__(self) -> None:
        #: The sockets that QEMU is to inherit.
        self.inherited: list[socket.socket] = []

    @abstractmethod
    def arguments(self, slot: int) -> list[str]:
        """What QEMU's command line needs to put the device in that PCI slot."""

    @abstractmethod
    def _handle(self, header: bytes, fds: list[int]) -> None:
        """Read the rest of a message and answer it. The caller closes `fds`."""

    def fileno(self) -> int:
        return self._socket.fileno()

    def take_message(self) -> None:
        """Serve one message. Raises EOFError or ConnectionError if QEMU has hung up."""
        header, fds, _, _ = socket.recv_fds(self._socket, HEADER_SIZE, MAX_FDS)
        try:
            self._handle(header + self._receive(HEADER_SIZE - len(header)), fds)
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


class Adapter(Device):
    """The OHCI controller as a device of one QEMU. `cleanup` is given all that must be closed."""

    def __init__(self, controller: Controller, pacing: Pacing, cleanup: ExitStack) -> None:
        super().__init__()
        self.controller, self._pacing, self._cleanup = controller, pacing, cleanup

    def interrupt(self) -> bool:
        """Pass on the controller's interrupt level; False if this device has no means to."""
        return False

    def _map(self, fd: int, address: int, size: int, offset: int) -> None:
        self.controller.memory.map(address, mmap.mmap(fd, size, offset=offset))

    def _read_register(self, offset: int, width: int) -> int:
        self._pacing.before_read()
        return self.controller.read(offset & ~3) >> 8 * (offset & 3) & (1 << 8 * width) - 1

    def _write_register(self, offset: int, width: int, value: int) -> None:
        if width == 4:  # OHCI allows no other
            self._pacing.perform(partial(self.controller.write, offset, value))

    def _write_config(self, offset: int, width: int, value: int) -> None:
        self._pacing.perform(partial(self.controller.config.write, offset, width, value))
