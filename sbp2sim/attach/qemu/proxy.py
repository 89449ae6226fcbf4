"""The controller as QEMU's `x-pci-proxy-dev`, with interrupts through its qtest socket.

The proxy's own way to interrupt needs KVM, so qtest makes the write that an MSI would. Messages
are QEMU's C structures, in the host's byte order.
"""

import socket
from contextlib import ExitStack, suppress
from enum import IntEnum
from functools import partial
from struct import Struct

from busmodel.ohci import Controller
from sbp2sim.attach.qemu.adapter import Adapter, AdapterError
from sbp2sim.trio_bridge import RealTimeBridge

_HEADER = Struct("<i4xQ")  # command, size
_REPLY = Struct("<i4xQQ")  # a header and a value
_RAM = Struct("<8Q8Q8Q")  # addresses, sizes, file offsets
_CONFIG = Struct("<IIi")  # offset, value, width
_BAR = Struct("<QQI4x")  # address, value, width
_IOAPIC = "/machine/i440fx/ioapic"


class Message(IntEnum):
    RAM = 0
    REPLY = 1
    CONFIG_WRITE = 2
    CONFIG_READ = 3
    BAR_WRITE = 4
    BAR_READ = 5
    IRQ_FDS = 6
    RESET = 7


class ProxyAdapter(Adapter):
    DEVICE = "x-pci-proxy-dev"

    def __init__(self, controller: Controller, bridge: RealTimeBridge, cleanup: ExitStack) -> None:
        super().__init__(controller, bridge, cleanup)
        self._socket, device = map(cleanup.enter_context, socket.socketpair())
        self._qtest, qtest = map(cleanup.enter_context, socket.socketpair())
        self._qtest.setblocking(False)
        self.inherited = [device, qtest]
        self._raised_line: int | None = None

    def arguments(self) -> list[str]:
        device, qtest = (end.fileno() for end in self.inherited)
        return [
            *("-device", f"{self.DEVICE},id=ohci,addr=04.0,fd={device}"),
            *("-chardev", f"socket,id=qtest-socket,fd={qtest}"),
            *("-object", "qtest,id=qtest0,chardev=qtest-socket,log=none"),
        ]

    def _handle(self, header: bytes, fds: list[int]) -> None:
        message, size = _HEADER.unpack(header)
        payload, controller = self._receive(size), self.controller
        if message in (Message.BAR_READ, Message.BAR_WRITE) and size == _BAR.size:
            address, value, width = _BAR.unpack(payload)
            offset = address - controller.config.bar
            if message == Message.BAR_READ:
                self._reply(self._read_register(offset, width))
            else:
                self._reply()  # first, as for a posted write: the guest runs on meanwhile
                self._write_register(offset, width, value)
        elif message in (Message.CONFIG_READ, Message.CONFIG_WRITE) and size == _CONFIG.size:
            offset, value, width = _CONFIG.unpack(payload)
            if message == Message.CONFIG_WRITE:
                self._act(partial(controller.config.write, offset, width, value))
            self._reply(controller.config.read(offset, width) * (message == Message.CONFIG_READ))
        elif message == Message.RAM and size == _RAM.size:
            columns = _RAM.unpack(payload)
            controller.memory.unmap()
            for slot, fd in enumerate(fds):
                self._map(fd, *columns[slot::8])
        elif message == Message.RESET:
            self._act(controller.reset)
            self._reply()
        elif message != Message.IRQ_FDS:
            raise AdapterError(f"{self.DEVICE}: QEMU sent message {message}, of {size} bytes")

    def _reply(self, value: int = 0) -> None:
        self._socket.sendall(_REPLY.pack(Message.REPLY, 8, value))

    def _interrupt(self) -> None:
        config, level = self.controller.config, self.controller.interrupting
        if level and (msi := config.msi):
            self._command(f"writel {msi[0]:#x} {msi[1]:#x}")
        line = config.line if level else None
        if line is not None and line >= 24:  # not routed; QEMU would abort
            line = None
        if line != self._raised_line:
            for number, state in (self._raised_line, 0), (line, 1):
                if number is not None:
                    self._command(f"set_irq_in {_IOAPIC} unnamed-gpio-in {number} {state}")
            self._raised_line = line

    def _command(self, text: str) -> None:
        # The socket fills only with interrupts that QEMU has yet to take: one more adds nothing.
        with suppress(BlockingIOError):
            self._qtest.send(f"{text}\n".encode())
        with suppress(BlockingIOError):
            self._qtest.recv(4096)  # each command is answered with OK
