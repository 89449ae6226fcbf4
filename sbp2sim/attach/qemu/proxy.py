"""The controller as QEMU's `x-pci-proxy-dev`.

Messages are QEMU's C structures, in native byte order. The proxy's own way to interrupt needs
KVM, so interrupts go through qtest instead.
"""

import socket
from contextlib import ExitStack
from enum import IntEnum
from struct import Struct

from busmodel.ohci import Controller
from sbp2sim.attach.qemu.adapter import Adapter, AdapterError, Device, Pacing

_HEADER = Struct("<i4xQ")  # command, size
_REPLY = Struct("<i4xQQ")  # a header and a value
_RAM = Struct("<8Q8Q8Q")  # addresses, sizes, file offsets
_CONFIG = Struct("<IIi")  # offset, value, width
_BAR = Struct("<QQI4x")  # address, value, width


class Message(IntEnum):
    """The command in a message's header."""

    RAM = 0
    REPLY = 1
    CONFIG_WRITE = 2
    CONFIG_READ = 3
    BAR_WRITE = 4
    BAR_READ = 5
    IRQ_FDS = 6
    RESET = 7


class _Proxy(Device):
    """A device that speaks the proxy's protocol."""

    DEVICE = "x-pci-proxy-dev"

    def _connect(self, cleanup: ExitStack) -> None:
        self._socket, far_end = map(cleanup.enter_context, socket.socketpair())
        self.inherited = [far_end]

    def arguments(self, slot: int) -> list[str]:
        return ["-device", f"{self.DEVICE},addr={slot:02x}.0,fd={self.inherited[0].fileno()}"]

    def reply(self, value: int = 0) -> None:
        self._socket.sendall(_REPLY.pack(Message.REPLY, 8, value))


class ProxyAdapter(Adapter, _Proxy):
    """The adapter for a QEMU that has no vfio-user."""

    def __init__(self, controller: Controller, pacing: Pacing, cleanup: ExitStack) -> None:
        super().__init__(controller, pacing, cleanup)
        self._connect(cleanup)

    def _handle(self, header: bytes, fds: list[int]) -> None:
        message, size = _HEADER.unpack(header)
        payload, controller = self._receive(size), self.controller
        if message in (Message.BAR_READ, Message.BAR_WRITE) and size == _BAR.size:
            address, value, width = _BAR.unpack(payload)
            offset = address - controller.config.bar
            if message == Message.BAR_READ:
                self.reply(self._read_register(offset, width))
            elif self._pacing.posted_writes:
                self.reply()
                self._write_register(offset, width, value)
            else:
                self._write_register(offset, width, value)
                self.reply()
        elif message in (Message.CONFIG_READ, Message.CONFIG_WRITE) and size == _CONFIG.size:
            offset, value, width = _CONFIG.unpack(payload)
            if message == Message.CONFIG_WRITE:
                self._write_config(offset, width, value)
            self.reply(controller.config.read(offset, width) * (message == Message.CONFIG_READ))
        elif message == Message.RAM and size == _RAM.size:
            columns = _RAM.unpack(payload)
            controller.memory.unmap()
            for slot, fd in enumerate(fds):
                self._map(fd, *columns[slot::8])
        elif message == Message.RESET:
            self._pacing.perform(controller.reset)
            self.reply()
        elif message != Message.IRQ_FDS:
            raise AdapterError(f"{self.DEVICE}: QEMU sent message {message}, of {size} bytes")


class HiddenDevice(_Proxy):
    """A device that the guest cannot see, with one BAR. A write to that waits for `reply`."""

    def __init__(self, cleanup: ExitStack) -> None:
        super().__init__()
        self._connect(cleanup)
        #: The value of the write that waits.
        self.written: int | None = None

    def _handle(self, header: bytes, fds: list[int]) -> None:
        message, size = _HEADER.unpack(header)
        payload = self._receive(size)
        if message == Message.BAR_WRITE:
            self.written = _BAR.unpack(payload)[1]
        elif message == Message.CONFIG_READ:
            # The vendor ID of an empty slot, and the size of the BAR.
            self.reply({0x00: 0xFFFF_FFFF, 0x10: 0xFFFF_F000}.get(_CONFIG.unpack(payload)[0], 0))
        elif message not in (Message.RAM, Message.IRQ_FDS):
            self.reply()
