"""The controller as a vfio-user server, for QEMU's `vfio-user-pci`.

Messages are little-endian C structures. Most begin with argsz, their own size.
"""

import errno
import json
import os
import socket
import struct
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from enum import IntEnum
from struct import Struct

from busmodel.ohci import Controller
from busmodel.ohci.pci import BAR_SIZE, CONFIG_SIZE
from sbp2sim.attach.qemu.adapter import MAX_FDS, Adapter, Pacing

_HEADER = Struct("<HHIII")  # ID, command, size with the header, flags, errno
_VERSION = Struct("<HH")
_MAP = Struct("<IIQQQ")  # argsz, flags, file offset, address, size
_UNMAP = Struct("<IIQQ")  # argsz, flags, address, size
_INFO = Struct("<IIII")  # argsz, flags, then regions and IRQs, or an IRQ's index and count
_REGION = Struct("<IIIIQQ")  # argsz, flags, index, capability offset, size, offset
_SET_IRQS = Struct("<IIIII")  # argsz, flags, index, start, count
_ACCESS = Struct("<QII")  # offset, region, count

_REPLY, _NO_REPLY, _ERROR = 0x01, 0x10, 0x20
_RESETTABLE_PCI, _READ_WRITE, _EVENTFD, _UNMAP_ALL = 3, 3, 1, 2
_REGIONS, _IRQS = 9, 5
_BAR0, _CONFIG = 0, 7
_SIZES = {_BAR0: BAR_SIZE, _CONFIG: CONFIG_SIZE}
_INTX, _MSI = 0, 1
_LONGEST_TIMEOUT = 600_000  # milliseconds that QEMU waits for a reply
_DATA_EVENTFD, _ACTION_UNMASK, _ACTION_TRIGGER = 0x04, 0x10, 0x20


class Command(IntEnum):
    """The command in a message's header."""

    VERSION = 1
    DMA_MAP = 2
    DMA_UNMAP = 3
    DEVICE_GET_INFO = 4
    DEVICE_GET_REGION_INFO = 5
    DEVICE_GET_IRQ_INFO = 7
    DEVICE_SET_IRQS = 8
    REGION_READ = 9
    REGION_WRITE = 10
    DEVICE_RESET = 13


class VfioUserAdapter(Adapter):
    """The adapter for QEMU 10.1 and later."""

    DEVICE = "vfio-user-pci"

    def __init__(self, controller: Controller, pacing: Pacing, cleanup: ExitStack) -> None:
        super().__init__(controller, pacing, cleanup)
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sbp2sim-"))
        self.path = os.path.join(folder, "ohci")
        self._socket = self._listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        self._listener.bind(self.path)
        self._listener.listen(1)
        self._eventfds: dict[int, int] = {}
        for index in _INTX, _MSI:
            cleanup.callback(self._drop_eventfd, index)
        self._commands: dict[int, Callable[[bytes, list[int]], bytes]] = {
            Command.VERSION: self._version,
            Command.DMA_MAP: self._dma_map,
            Command.DMA_UNMAP: self._dma_unmap,
            Command.DEVICE_GET_INFO: self._device_info,
            Command.DEVICE_GET_REGION_INFO: self._region_info,
            Command.DEVICE_GET_IRQ_INFO: self._irq_info,
            Command.DEVICE_SET_IRQS: self._set_irqs,
            Command.REGION_READ: self._region_read,
            Command.REGION_WRITE: self._region_write,
            Command.DEVICE_RESET: self._reset,
        }

    def arguments(self, slot: int) -> list[str]:
        device: dict[str, object] = {"driver": self.DEVICE, "addr": f"{slot:02x}.0"}
        device["socket"] = {"type": "unix", "path": self.path}
        if not self._pacing.posted_writes:
            device |= {"x-no-posted-writes": True, "x-msg-timeout": _LONGEST_TIMEOUT}
        return ["-device", json.dumps(device)]

    def take_message(self) -> None:
        if self._socket is self._listener:
            self._socket = self._cleanup.enter_context(self._listener.accept()[0])
        else:
            super().take_message()

    def _handle(self, header: bytes, fds: list[int]) -> None:
        number, command, size, flags, _ = _HEADER.unpack(header)
        payload = self._receive(size - _HEADER.size)
        reply, error = b"", 0
        try:
            if command in self._commands:
                reply = self._commands[command](payload, fds)
            else:
                error = errno.ENOTSUP
        except (struct.error, ValueError, OverflowError, OSError):
            error = errno.EINVAL
        if not flags & _NO_REPLY:
            flags = _REPLY | (_ERROR if error else 0)
            header = _HEADER.pack(number, command, _HEADER.size + len(reply), flags, error)
            self._socket.sendall(header + reply)

    def _version(self, payload: bytes, fds: list[int]) -> bytes:
        if _VERSION.unpack_from(payload)[0]:
            raise ValueError("an unknown major version")
        capabilities = json.dumps({"capabilities": {"max_msg_fds": MAX_FDS}})
        return _VERSION.pack(0, 0) + capabilities.encode() + b"\0"

    def _dma_map(self, payload: bytes, fds: list[int]) -> bytes:
        _, flags, offset, address, size = _MAP.unpack_from(payload)
        if fds and flags & _READ_WRITE == _READ_WRITE:  # the rest is ROM, or a device's memory
            self._map(fds[0], address, size, offset)
        return b""

    def _dma_unmap(self, payload: bytes, fds: list[int]) -> bytes:
        _, flags, address, size = _UNMAP.unpack_from(payload)
        self.controller.memory.unmap(*(() if flags & _UNMAP_ALL else (address, size)))
        return payload[: _UNMAP.size]

    def _device_info(self, payload: bytes, fds: list[int]) -> bytes:
        return _INFO.pack(_INFO.size, _RESETTABLE_PCI, _REGIONS, _IRQS)

    def _region_info(self, payload: bytes, fds: list[int]) -> bytes:
        index = _REGION.unpack_from(payload)[2]
        size = _SIZES.get(index, 0)
        return _REGION.pack(_REGION.size, _READ_WRITE if size else 0, index, 0, size, 0)

    def _irq_info(self, payload: bytes, fds: list[int]) -> bytes:
        index = _INFO.unpack_from(payload)[2]
        return _INFO.pack(_INFO.size, _EVENTFD, index, index in (_INTX, _MSI))

    def _set_irqs(self, payload: bytes, fds: list[int]) -> bytes:
        _, flags, index, _, count = _SET_IRQS.unpack_from(payload)
        if flags & _ACTION_TRIGGER and (flags & _DATA_EVENTFD or not count):
            self._drop_eventfd(index)
            if fds and index in (_INTX, _MSI):
                self._eventfds[index] = os.dup(fds[0])
        if flags & (_ACTION_TRIGGER | _ACTION_UNMASK):
            self.controller.on_interrupt()
        return b""

    def _drop_eventfd(self, index: int) -> None:
        with suppress(KeyError):
            os.close(self._eventfds.pop(index))

    def _access(self, payload: bytes) -> tuple[int, int, int]:
        offset, region, count = _ACCESS.unpack_from(payload)
        if offset + count > _SIZES.get(region, 0):
            raise ValueError("outside the region")
        return offset, region, count

    def _region_read(self, payload: bytes, fds: list[int]) -> bytes:
        offset, region, count = self._access(payload)
        read = self._read_register if region == _BAR0 else self.controller.config.read
        return payload[: _ACCESS.size] + read(offset, count).to_bytes(count, "little")

    def _region_write(self, payload: bytes, fds: list[int]) -> bytes:
        offset, region, count = self._access(payload)
        value = int.from_bytes(payload[_ACCESS.size :], "little")
        if region == _BAR0:
            self._write_register(offset, count, value)
        else:
            self._write_config(offset, count, value)
        return payload[: _ACCESS.size]

    def _reset(self, payload: bytes, fds: list[int]) -> bytes:
        self._pacing.perform(self.controller.reset)
        return b""

    def interrupt(self) -> bool:
        config = self.controller.config
        eventfd = self._eventfds.get(_MSI if config.msi else _INTX)
        if eventfd and self.controller.interrupting and (config.msi or config.line is not None):
            os.eventfd_write(eventfd, 1)
        return True
