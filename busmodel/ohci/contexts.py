"""The asynchronous DMA contexts: programs of descriptors that the host's driver writes.

Nothing in those programs is trusted. Whatever cannot be followed raises `ContextError`, which makes
that one context dead until the driver clears `run`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from busmodel.codes import BROADCAST, Ack
from busmodel.link import Acked
from busmodel.ohci import formats
from busmodel.ohci.dma import DmaError, HostMemory
from busmodel.ohci.formats import ALWAYS, IMMEDIATE, Cmd, Descriptor
from busmodel.ohci.registers import ContextControl, Evt, Interrupt
from busmodel.packet import Packet
from busmodel.timeline import Timeline
from configrom.wire import WireError

#: A transmit program that yields this many packets, without a wake from the driver, is endless.
CHAIN_LIMIT = 4096


class ContextError(Exception):
    """A descriptor or buffer that a context cannot use. `event` goes into its ContextControl."""

    def __init__(self, event: Evt) -> None:
        super().__init__(event)
        self.event = event


class Chip(NamedTuple):
    """What a context needs of its controller."""

    memory: HostMemory
    timeline: Timeline
    signal: Callable[[int], None]
    may_transmit: Callable[[], bool]
    transmit: Callable[[Packet, int, Acked], None]
    transmit_phy: Callable[[int], None]


class DmaContext(ABC):
    """A DMA context, with its ContextControl and CommandPtr registers."""

    def __init__(self, chip: Chip) -> None:
        self._chip = chip
        self.command_ptr = 0
        self._state = self._event = 0
        #: The descriptor whose branch word leads on; None before the first block.
        self._last: int | None = None

    @property
    def control(self) -> int:
        return self._state | self._event

    @property
    def running(self) -> bool:
        return self._state & (ContextControl.RUN | ContextControl.DEAD) == ContextControl.RUN

    def set_control(self, value: int) -> None:
        if value & ContextControl.RUN and not self._state:
            self._state, self._last = ContextControl.RUN, None
            self._wake()
        elif value & ContextControl.WAKE and self.running:
            self._wake()

    def clear_control(self, value: int) -> None:
        if value & ContextControl.RUN:
            self._state = 0
            self._stop()

    def set_command_ptr(self, value: int) -> None:
        if not self._state & ContextControl.ACTIVE:
            self.command_ptr = value

    @abstractmethod
    def _wake(self) -> None: ...

    @abstractmethod
    def _stop(self) -> None: ...

    def _die(self, event: Evt) -> None:
        self._state, self._event = ContextControl.RUN | ContextControl.DEAD, event
        self._chip.signal(Interrupt.UNRECOVERABLE_ERROR)

    def _branch(self, last: int | None) -> tuple[int, int]:
        """The address and Z of the block after the descriptor `last`."""
        word = self.command_ptr
        if last is not None:
            word = int.from_bytes(self._read(last + formats.BRANCH_OFFSET, 4), "little")
        return word & ~0xF, word & 0xF

    def _read(self, address: int, length: int, event: Evt = Evt.DESCRIPTOR_READ) -> bytes:
        try:
            return self._chip.memory.read(address, length)
        except DmaError:
            raise ContextError(event) from None

    def _write(self, address: int, data: bytes) -> None:
        try:
            self._chip.memory.write(address, data)
        except DmaError:
            raise ContextError(Evt.DATA_WRITE) from None

    def _descriptor(self, address: int) -> Descriptor:
        return Descriptor.unpack(formats.swap(self._read(address, Descriptor.SIZE)))

    def _store_status(self, address: int, low: int) -> None:
        status = (ContextControl.RUN | ContextControl.ACTIVE | self._event) << 16 | low
        self._write(address + formats.STATUS_OFFSET, formats.little(status))


class TransmitContext(DmaContext):
    """An AT context, which sends a packet for each descriptor block, one at a time."""

    def __init__(self, chip: Chip, interrupt: int, retries: Callable[[], int]) -> None:
        super().__init__(chip)
        self._interrupt, self._retries = interrupt, retries
        self._sent = 0
        #: The last descriptor of the packet that waits for its ack.
        self._in_flight: Descriptor | None = None

    def _wake(self) -> None:
        self._sent = 0
        self.proceed()

    def _stop(self) -> None:
        self._in_flight = None

    def proceed(self) -> None:
        """Send the next packet, if there is one and the link may."""
        if self._in_flight or not self.running:
            return
        self._state = ContextControl.RUN
        if not self._chip.may_transmit():
            return
        try:
            address, z = self._branch(self._last)
            if z:
                self.command_ptr, self._state = (
                    address | z,
                    ContextControl.RUN | ContextControl.ACTIVE,
                )
                self._send_block(address, z)
        except ContextError as error:
            self._die(error.event)

    def _send_block(self, address: int, z: int) -> None:
        self._sent += 1
        last = self._descriptor(address)
        if self._sent > CHAIN_LIMIT or not 2 <= z <= 8 or last.key != IMMEDIATE:
            raise ContextError(Evt.UNKNOWN)
        header = self._read(address + 16, min(last.req_count, 16))
        self._last, payload = address, b""
        for self._last in range(address + 32, address + 16 * z, 16):
            if last.cmd != Cmd.OUTPUT_MORE or (last := self._descriptor(self._last)).key:
                raise ContextError(Evt.UNKNOWN)
            payload += self._read(last.data_address, last.req_count, Evt.DATA_READ)
        if last.cmd != Cmd.OUTPUT_LAST or len(header) < 8:
            raise ContextError(Evt.UNKNOWN)
        self._in_flight = last
        event = Evt.ACK | Ack.COMPLETE
        if header[0] >> 4 == formats.PHY_TCODE:
            # PHYs ignore a packet whose second quadlet is not the inverse of the first.
            if header[8:12] == bytes(byte ^ 0xFF for byte in header[4:8]):
                self._chip.transmit_phy(int.from_bytes(header[4:8], "little"))
        elif header[0] >> 4 != formats.STREAM_TCODE:  # which no simulated node listens to
            try:
                packet = formats.transmitted(header, payload)
            except WireError:
                event = Evt.TCODE_ERR
            else:
                self._chip.transmit(packet, self._retries(), partial(self._acked, last))
                return
        self._chip.timeline.call_soon(partial(self._finish, last, event))

    def _acked(self, last: Descriptor, packet: Packet, ack: int | None) -> None:
        if ack is None:
            self._finish(last, Evt.FLUSHED)
        elif packet.destination == BROADCAST:
            self._finish(last, Evt.ACK | Ack.COMPLETE)
        else:
            self._finish(last, Evt.ACK | ack if ack else Evt.MISSING_ACK)

    def _finish(self, last: Descriptor, event: int) -> None:
        if last is not self._in_flight:
            return  # the driver stopped the context meanwhile
        assert self._last is not None
        self._in_flight, self._event = None, event
        try:
            self._store_status(self._last, formats.time_stamp(self._chip.timeline.now))
        except ContextError as error:
            self._die(error.event)
            return
        good = event in (Evt.ACK | Ack.COMPLETE, Evt.ACK | Ack.PENDING)
        if last.i == ALWAYS or (last.i and not good):
            self._chip.signal(self._interrupt)
        self.proceed()


class ReceiveContext(DmaContext):
    """An AR context, which stores packets back to back into a chain of buffers."""

    def __init__(self, chip: Chip, packet_interrupt: int, buffer_interrupt: int) -> None:
        super().__init__(chip)
        self._packet_interrupt, self._buffer_interrupt = packet_interrupt, buffer_interrupt
        self._buffer = Descriptor()
        self._free = 0
        self._pending = b""

    def _wake(self) -> None:
        try:
            if not self._free:
                self._advance()
        except ContextError as error:
            self._die(error.event)
        self._store_pending()

    def _stop(self) -> None:
        self._free, self._pending = 0, b""

    def store_first(self, data: bytes) -> None:
        """Store `data` before any later packet: now, or once the driver has made room."""
        if self.running:
            self._pending = data
            self._store_pending()

    def store(self, data: bytes) -> bool:
        """Store a whole packet, or none of it; say which."""
        return self._store_pending() and self._store(data)

    def _store_pending(self) -> bool:
        if self._pending and self._store(self._pending):
            self._pending = b""
        return not self._pending

    def _next_buffer(self, last: int | None) -> tuple[int, Descriptor] | None:
        address, z = self._branch(last)
        if not z:
            return None
        buffer = self._descriptor(address)
        # A buffer with no room is also what a chain that runs in a circle comes to.
        if z != 1 or buffer.cmd != Cmd.INPUT_MORE or not 4 <= buffer.res_count <= buffer.req_count:
            raise ContextError(Evt.UNKNOWN)
        return address, buffer

    def _advance(self) -> None:
        self._state = ContextControl.RUN
        if following := self._next_buffer(self._last):
            self._last, self._buffer = following
            self._free = self._buffer.res_count
            self.command_ptr, self._state = (
                self._last | 1,
                ContextControl.RUN | ContextControl.ACTIVE,
            )

    def _store(self, data: bytes) -> bool:
        if not self.running:
            return False
        try:
            room = self._find_room(len(data))
            if room:
                self._fill(room, data)
            return bool(room)
        except ContextError as error:
            self._die(error.event)
            return False

    def _find_room(self, size: int) -> dict[int, tuple[Descriptor, int]]:
        """The buffers that `size` bytes would go into, with the bytes free in each."""
        room: dict[int, tuple[Descriptor, int]] = {}
        last, total = self._last, self._free
        if last is not None and total:
            room[last] = self._buffer, total
        while total < size:
            if not (following := self._next_buffer(last)):
                return {}
            last, buffer = following
            if last in room:
                raise ContextError(Evt.UNKNOWN)
            room[last] = buffer, buffer.res_count
            total += buffer.res_count
        return room

    def _fill(self, room: dict[int, tuple[Descriptor, int]], data: bytes) -> None:
        self._event = data[-2]  # the speed and event of the trailer
        events, counts = self._packet_interrupt, []
        for address, (buffer, free) in room.items():
            self._write(buffer.data_address + buffer.req_count - free, data[:free])
            self._last, self._buffer, self._free = address, buffer, max(free - len(data), 0)
            data = data[free:]
            counts.append((address, self._free))
            if not self._free and buffer.i == ALWAYS:
                events |= self._buffer_interrupt
        # The driver runs meanwhile, and must never see half a packet: last buffer first.
        for address, free in reversed(counts):
            self._store_status(address, free)
        self.command_ptr, self._state = (
            counts[-1][0] | 1,
            ContextControl.RUN | ContextControl.ACTIVE,
        )
        self._chip.signal(events)
        if not self._free:
            try:
                self._advance()
            except ContextError as error:  # but this packet is safe
                self._die(error.event)
