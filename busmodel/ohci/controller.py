"""The controller: a link on the bus, and a PCI function to its host.

A request from the bus goes one of three ways. The controller itself answers for the ROM and the
bus management registers; the physical unit serves low addresses from host memory; and the rest
is stored in the request context for the driver.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from busmodel.bus import Bus
from busmodel.codes import (
    BROADCAST,
    CONFIG_ROM,
    CONFIG_ROM_SIZE,
    CSR_BASE,
    LOCAL_BUS,
    MAX_PAYLOAD,
    READS,
    RESPONSE_TO,
    RETRY_ACKS,
    WRITES,
    Ack,
    Lock,
    RCode,
    Speed,
    TCode,
)
from busmodel.csr import cycle_time
from busmodel.events import BusReset
from busmodel.link import Acked, Link, PlainMemory
from busmodel.node import OUTBOX_LIMIT
from busmodel.ohci import formats
from busmodel.ohci.contexts import Chip, DmaContext, ReceiveContext, TransmitContext
from busmodel.ohci.dma import DmaError, HostMemory
from busmodel.ohci.pci import ConfigSpace
from busmodel.ohci.phy import Phy
from busmodel.ohci.registers import (
    ALL_BUSES,
    CLEAR,
    COMMAND_PTR,
    CSR_DONE,
    SELF_ID_ERROR,
    HcControl,
    Interrupt,
    LinkControl,
    NodeId,
    PhyControl,
    Reg,
)
from busmodel.packet import Packet

_ALL = 0xFFFF_FFFF
#: Writes below this address may be acknowledged as complete before the driver has seen them.
_POSTED_LIMIT = 0xFFFF_0000_0000
#: BUS_MANAGER_ID, BANDWIDTH_AVAILABLE and the two halves of CHANNELS_AVAILABLE.
_RESOURCES = range(CSR_BASE + 0x21C, CSR_BASE + 0x22C, 4)
_NO_MANAGER = 0x3F
_BUS_INFO = (Reg.CONFIG_ROM_HDR, Reg.BUS_ID, Reg.BUS_OPTIONS, Reg.GUID_HI, Reg.GUID_LO)
_FILTERS = range(Reg.REQUEST_FILTER_HI, Reg.PHYSICAL_UPPER_BOUND, 8)
_LINK_ON = HcControl.LPS | HcControl.LINK_ENABLE
#: The set/clear pairs, and which of their bits can be set. Drivers count isochronous contexts by
#: the bits of their masks, and FreeBSD and Haiku refuse a controller with none. None ever runs.
_PAIRS = {
    **dict.fromkeys((Reg.HC_CONTROL, Reg.INT_MASK, Reg.LINK_CONTROL, *_FILTERS), _ALL),
    Reg.ISO_XMIT_INT_MASK: 0xF,
    Reg.ISO_RECV_INT_MASK: 0xF,
}

#: Registers that only hold what is written, and which of their bits do.
_STORED = {
    Reg.AT_RETRIES: 0xFFFF_0FFF,
    Reg.CSR_DATA: _ALL,
    Reg.CSR_COMPARE: _ALL,
    Reg.CONFIG_ROM_HDR: _ALL,
    Reg.BUS_OPTIONS: 0xFFFF_FFF8,
    Reg.SELF_ID_BUFFER: 0xFFFF_F800,
    Reg.INITIAL_BANDWIDTH: 0x1FFF,
    Reg.INITIAL_CHANNELS_HI: _ALL,
    Reg.INITIAL_CHANNELS_LO: _ALL,
    Reg.FAIRNESS_CONTROL: 0x3F,
    Reg.PHYSICAL_UPPER_BOUND: _ALL,
}


class Controller(Link):
    """An OHCI 1394 controller, for an emulator to put on its PCI bus.

    Plug it into a bus, map the host's RAM into `memory`, and pass the host's accesses on to
    `config.read`, `config.write`, `read`, `write` and `reset`. None of them raises, whatever the
    host does. The packets that they start are sent as the timeline runs.
    """

    def __init__(self, bus: Bus, name: str, eui64: int, speed: Speed = Speed.S400) -> None:
        super().__init__(bus, name, speed)
        self.eui64 = eui64
        self.memory = HostMemory()
        self.config = ConfigSpace(self._config_changed)
        #: The level of the interrupt pin.
        self.interrupting = False
        #: Called when that changes, and whenever the driver clears some events and leaves others.
        #: Send an interrupt message at each call that finds the level high.
        self.on_interrupt: Callable[[], object] = lambda: None
        self._phy = Phy(self)
        self._values: defaultdict[int, int] = defaultdict(int)
        chip = Chip(
            self.memory,
            self.timeline,
            self._signal,
            self._may_transmit,
            self._transmit,
            self._phy.transmit,
        )
        self._at = (
            TransmitContext(chip, Interrupt.REQ_TX_COMPLETE, partial(self._retry_limit, 0)),
            TransmitContext(chip, Interrupt.RESP_TX_COMPLETE, partial(self._retry_limit, 4)),
        )
        self._ar_request = ReceiveContext(chip, Interrupt.RQ_PKT, Interrupt.ARRQ)
        self._ar_response = ReceiveContext(chip, Interrupt.RS_PKT, Interrupt.ARRS)
        self._contexts: dict[int, DmaContext] = {
            Reg.AT_REQUEST: self._at[0],
            Reg.AT_RESPONSE: self._at[1],
            Reg.AR_REQUEST: self._ar_request,
            Reg.AR_RESPONSE: self._ar_response,
        }
        self._readers: dict[int, Callable[[], int]] = {}
        self._writers: dict[int, Callable[[int], object]] = {}
        self._map_registers()
        self._generation = 0
        #: The source, length and bound that the last posted physical write was judged by.
        self._posted_route: tuple[int, int, int] | None = None
        self.reset()

    def read(self, offset: int) -> int:
        """Read the 32-bit register at `offset` in the BAR."""
        reader = self._readers.get(offset)
        return reader() if reader else self._values.get(offset, 0)

    def write(self, offset: int, value: int) -> None:
        """Write the 32-bit register at `offset` in the BAR."""
        self._posted_route = None
        if writer := self._writers.get(offset):
            writer(value & _ALL)

    def reset(self) -> None:
        """Reset the controller, as a reset of the PCI bus does."""
        self._soft_reset()
        self.config.reset()

    @property
    def unattended(self) -> bool:
        """Whether an interrupt or a bus reset is still waiting for the driver."""
        values = self._values
        in_reset = values[Reg.INT_EVENT] & Interrupt.BUS_RESET
        return self.interrupting or bool(in_reset and values[Reg.NODE_ID] & NodeId.VALID)

    # The registers

    def _map_registers(self) -> None:
        readers, writers, values = self._readers, self._writers, self._values
        for register, writable in _STORED.items():
            writers[register] = partial(self._store, register, writable)
        for pair in _PAIRS:
            writers[pair] = partial(self._set, pair)
            writers[pair + CLEAR] = partial(self._clear, pair)
            readers[pair + CLEAR] = partial(values.__getitem__, pair)
        for base, context in self._contexts.items():
            readers[base] = readers[base + CLEAR] = partial(getattr, context, "control")
            readers[base + COMMAND_PTR] = partial(getattr, context, "command_ptr")
            writers[base], writers[base + CLEAR] = context.set_control, context.clear_control
            writers[base + COMMAND_PTR] = context.set_command_ptr
        readers[Reg.INT_EVENT + CLEAR] = lambda: values[Reg.INT_EVENT] & values[Reg.INT_MASK]
        readers[Reg.CYCLE_TIMER] = lambda: cycle_time(self.timeline.now)
        writers[Reg.INT_EVENT] = lambda value: self._signal(value & ~Interrupt.MASTER_ENABLE)
        writers[Reg.INT_EVENT + CLEAR] = self._clear_events
        writers[Reg.CSR_CONTROL] = self._csr_control
        writers[Reg.CONFIG_ROM_MAP] = self._config_rom_map
        writers[Reg.PHY_CONTROL] = self._phy_control

    def _soft_reset(self) -> None:
        self._values.clear()
        self._values.update(
            {
                Reg.VERSION: 0x0001_0010,
                Reg.CSR_CONTROL: CSR_DONE,
                Reg.BUS_ID: int.from_bytes(b"1394"),
                Reg.BUS_OPTIONS: MAX_PAYLOAD[self.speed].bit_length() - 2 << 12 | self.speed,
                Reg.GUID_HI: self.eui64 >> 32,
                Reg.GUID_LO: self.eui64 & _ALL,
                # Without this bit, ASFireWire leaves the first bus reset to the controller.
                Reg.HC_CONTROL: HcControl.PROGRAM_PHY_ENABLE,
                Reg.INITIAL_BANDWIDTH: 4915,
                Reg.INITIAL_CHANNELS_HI: _ALL,
                Reg.INITIAL_CHANNELS_LO: _ALL,
                Reg.NODE_ID: BROADCAST,
                Reg.PHYSICAL_UPPER_BOUND: 1 << 32 >> 16,
            }
        )
        self._next_rom: int | None = None
        self._posted_route = None
        self._resources = [_NO_MANAGER, 0, 0, 0]
        for context in self._contexts.values():
            context.clear_control(_ALL)
        self._apply_control()

    def _store(self, register: int, writable: int, value: int) -> None:
        self._values[register] = self._values[register] & ~writable | value & writable

    def _set(self, register: int, value: int) -> None:
        self._values[register] |= value & _PAIRS[register]
        self._apply_control()

    def _clear(self, register: int, value: int) -> None:
        self._values[register] &= ~value
        self._apply_control()

    def _apply_control(self) -> None:
        """Act on a change to a control register."""
        control = self._values[Reg.HC_CONTROL]
        if control & HcControl.SOFT_RESET:
            self._soft_reset()
            return
        self.link_active = bool(control & HcControl.LPS) and self._phy.link_control
        if control & _LINK_ON != _LINK_ON:
            self._values[Reg.NODE_ID] &= ~NodeId.VALID
        self._signal(0)

    def _config_changed(self) -> None:
        self.memory.enabled = self.config.bus_master
        if self.interrupting:
            self.on_interrupt()  # it may have a new way to the host

    def _signal(self, events: int, again: bool = False) -> None:
        values = self._values
        values[Reg.INT_EVENT] = events = values[Reg.INT_EVENT] | events
        mask = values[Reg.INT_MASK]
        level = bool(mask & Interrupt.MASTER_ENABLE and events & mask)
        if level != self.interrupting or (level and again):
            self.interrupting = level
            self.on_interrupt()

    def _clear_events(self, events: int) -> None:
        self._values[Reg.INT_EVENT] &= ~events
        # An event that came between the handler's read and this write needs a new message.
        self._signal(0, again=True)
        if events & Interrupt.BUS_RESET:
            for context in self._at:
                context.proceed()

    def _csr_control(self, value: int) -> None:
        values = self._values
        values[Reg.CSR_CONTROL] = CSR_DONE | value & 3
        values[Reg.CSR_DATA] = self._swap(value & 3, values[Reg.CSR_COMPARE], values[Reg.CSR_DATA])

    def _swap(self, resource: int, expected: int, new: int) -> int:
        old = self._resources[resource]
        if old == expected:
            self._resources[resource] = new
        return old

    def _config_rom_map(self, value: int) -> None:
        if self._values[Reg.HC_CONTROL] & HcControl.LINK_ENABLE:
            self._next_rom = value & -CONFIG_ROM_SIZE  # so that a ROM changes only at a reset
        else:
            self._values[Reg.CONFIG_ROM_MAP] = value & -CONFIG_ROM_SIZE

    def _phy_control(self, value: int) -> None:
        register = value >> 8 & 0xF
        self._values[Reg.PHY_CONTROL] = value & 0xFFF
        if value & PhyControl.WR_REG:
            self._phy.write(register, value & 0xFF)
            self._apply_control()
        elif value & PhyControl.RD_REG:
            result = register << 24 | self._phy.read(register) << 16
            self._values[Reg.PHY_CONTROL] |= PhyControl.RD_DONE | result
            self._signal(Interrupt.PHY_REG_RCVD)

    # Bus resets

    def reset_started(self) -> None:
        values, self._posted_route = self._values, None
        values[Reg.NODE_ID] &= ~NodeId.VALID
        for register in _FILTERS:  # node IDs are about to mean other nodes
            values[register] &= ALL_BUSES if register == Reg.REQUEST_FILTER_HI else 0

    def self_id_complete(self, reset: BusReset) -> None:
        values = self._values
        if values[Reg.HC_CONTROL] & _LINK_ON != _LINK_ON:
            return
        self._generation = self._generation + 1 & 0xFF
        root = NodeId.ROOT if self.bus.links[-1] is self else 0
        values[Reg.NODE_ID] = NodeId.VALID | root | NodeId.CPS | self.node_id
        initial = (Reg.INITIAL_BANDWIDTH, Reg.INITIAL_CHANNELS_HI, Reg.INITIAL_CHANNELS_LO)
        self._resources = [_NO_MANAGER, *(values[register] for register in initial)]
        self._load_rom()
        self._ar_request.store_first(formats.bus_reset_packet(self._generation, self.timeline.now))
        events = Interrupt.BUS_RESET
        if values[Reg.LINK_CONTROL] & LinkControl.RCV_SELF_ID:
            self._store_self_ids(reset.self_ids)
            events |= Interrupt.SELF_ID_COMPLETE | Interrupt.SELF_ID_COMPLETE_2
        self._signal(events)

    def _load_rom(self) -> None:
        if self._next_rom is None:
            return
        self._values[Reg.CONFIG_ROM_MAP], self._next_rom = self._next_rom, None
        try:
            start = self.memory.read(self._values[Reg.CONFIG_ROM_MAP], 12)
        except DmaError:
            self._signal(Interrupt.UNRECOVERABLE_ERROR)
        else:
            self.write(Reg.CONFIG_ROM_HDR, int.from_bytes(start[:4]))
            self.write(Reg.BUS_OPTIONS, int.from_bytes(start[8:]))

    def _store_self_ids(self, self_ids: tuple[int, ...]) -> None:
        quadlets = [self._generation << 16 | formats.time_stamp(self.timeline.now)]
        for self_id in self_ids:
            quadlets += self_id, self_id ^ _ALL
        self._values[Reg.SELF_ID_COUNT] = self._generation << 16 | len(quadlets) << 2
        try:
            self.memory.write(self._values[Reg.SELF_ID_BUFFER], formats.little(*quadlets))
        except DmaError:
            self._values[Reg.SELF_ID_COUNT] |= SELF_ID_ERROR

    # Sending

    def _may_transmit(self) -> bool:
        # Until the driver has seen a reset, its packets are addressed by the old node IDs.
        in_reset = self._values[Reg.INT_EVENT] & Interrupt.BUS_RESET
        identified = self._values[Reg.NODE_ID] & NodeId.VALID and self.node_id != BROADCAST
        return bool(identified and self.link_active and not in_reset)

    def _retry_limit(self, shift: int) -> int:
        return self._values[Reg.AT_RETRIES] >> shift & 0xF

    def _transmit(self, packet: Packet, retries: int, acked: Acked) -> None:
        def retry(packet: Packet, ack: int | None) -> None:
            if ack in RETRY_ACKS and retries:
                self._transmit(dataclasses.replace(packet), retries - 1, acked)
            else:
                acked(packet, ack)

        self.send(packet, retry)

    def _respond(self, request: Packet, data: bytes = b"", rcode: int = RCode.COMPLETE) -> Ack:
        self._transmit(request.response(data, rcode), self._retry_limit(8), lambda *_: None)
        return Ack.PENDING

    # Receiving

    def receive(self, packet: Packet) -> Ack:
        # The packets of a transfer are alike, and until a register changes so is their route.
        if self._posted_route and packet.tcode in WRITES:
            source, length, bound = self._posted_route
            if packet.source == source and packet.length <= length and packet.offset < bound:
                return self._serve_physical(packet, Ack.COMPLETE)
        return self._route(packet)

    def plain_memory(
        self, source: int, offset: int, length: int, payload: int, write: bool
    ) -> PlainMemory | None:
        values = self._values
        is_plain = (
            values[Reg.NODE_ID] & NodeId.VALID
            and (not write or values[Reg.HC_CONTROL] & HcControl.POSTED_WRITE_ENABLE)
            and payload <= self._max_rec()
            and offset + length <= self._physical_bound()
            and self._accepts(source)
            and self._passes(Reg.PHYSICAL_FILTER_HI, source)
            and self.memory.covers(offset, length)
        )
        return self.memory if is_plain else None

    def _max_rec(self) -> int:
        return 2 << (self._values[Reg.BUS_OPTIONS] >> 12 & 0xF)

    def _physical_bound(self) -> int:
        return min(self._values[Reg.PHYSICAL_UPPER_BOUND] << 16, _POSTED_LIMIT)

    def _accepts(self, source: int) -> int:
        all_buses = self._values[Reg.REQUEST_FILTER_HI] & ALL_BUSES
        return all_buses or self._passes(Reg.REQUEST_FILTER_HI, source)

    def _route(self, packet: Packet) -> Ack:
        values, offset, tcode = self._values, packet.offset, packet.tcode
        if not values[Reg.NODE_ID] & NodeId.VALID:
            return Ack.MISSING
        if tcode not in RESPONSE_TO:
            return self._queue(self._ar_response, packet, Ack.COMPLETE)
        to_all, is_write = packet.destination == BROADCAST, tcode in WRITES
        if to_all and not is_write:
            return Ack.MISSING
        if len(self.outbox) >= OUTBOX_LIMIT:
            return Ack.BUSY_X
        if packet.length > min(self._max_rec(), MAX_PAYLOAD[packet.speed]):
            return Ack.TYPE_ERROR
        if CONFIG_ROM <= offset < CONFIG_ROM + CONFIG_ROM_SIZE:
            return self._serve_rom(packet)
        if not self._accepts(packet.source):
            return Ack.MISSING
        if offset in _RESOURCES:
            return self._serve_resource(packet)
        postable = offset < _POSTED_LIMIT and values[Reg.HC_CONTROL] & HcControl.POSTED_WRITE_ENABLE
        ack = Ack.COMPLETE if to_all or (is_write and postable) else Ack.PENDING
        bound = self._physical_bound()
        if (
            offset < bound
            and tcode is not TCode.LOCK_REQUEST
            and self._passes(Reg.PHYSICAL_FILTER_HI, packet.source)
        ):
            if is_write and postable:
                self._posted_route = packet.source, packet.length, bound
            return self._serve_physical(packet, ack)
        return self._queue(self._ar_request, packet, ack)

    def _passes(self, filter_hi: int, source: int) -> int:
        nodes = self._values[filter_hi] << 32 | self._values[filter_hi + 8]
        return nodes >> source - LOCAL_BUS & 1

    def _queue(self, context: ReceiveContext, packet: Packet, ack: Ack) -> Ack:
        stored = context.store(formats.received(packet, ack, self.timeline.now))
        return ack if stored else Ack.BUSY_X

    def _serve_physical(self, request: Packet, ack: Ack) -> Ack:
        try:
            if request.tcode in READS:
                return self._respond(request, self.memory.read(request.offset, request.length))
            self.memory.write(request.offset, request.data)
        except DmaError:
            if ack is Ack.PENDING:
                return self._respond(request, rcode=RCode.DATA_ERROR)
            self._values[Reg.POSTED_WRITE_ADDRESS_HI] = request.source << 16 | request.offset >> 32
            self._values[Reg.POSTED_WRITE_ADDRESS_LO] = request.offset & _ALL
            self._signal(Interrupt.POSTED_WRITE_ERR)
        return self._respond(request) if ack is Ack.PENDING else ack

    def _serve_rom(self, request: Packet) -> Ack:
        start = request.offset - CONFIG_ROM
        # BIBimageValid admits block reads. Many drivers never set it, and targets log them in.
        valid = self._values[Reg.HC_CONTROL] & HcControl.BIB_IMAGE_VALID
        if request.tcode not in (READS if valid else [TCode.READ_QUADLET_REQUEST]):
            return Ack.TYPE_ERROR
        if start % 4 or (end := start + request.length) > CONFIG_ROM_SIZE:
            return self._respond(request, rcode=RCode.ADDRESS_ERROR)
        rom = b"".join(self._values[register].to_bytes(4) for register in _BUS_INFO)
        try:
            if end > len(rom):
                rom += self.memory.read(self._values[Reg.CONFIG_ROM_MAP], end)[len(rom) :]
        except DmaError:
            return self._respond(request, rcode=RCode.DATA_ERROR)
        return self._respond(request, rom[start:end])

    def _serve_resource(self, request: Packet) -> Ack:
        resource = _RESOURCES.index(request.offset)
        if request.tcode is TCode.READ_QUADLET_REQUEST:
            return self._respond(request, self._resources[resource].to_bytes(4))
        shape = request.tcode, request.extended_tcode, request.length
        if shape != (TCode.LOCK_REQUEST, Lock.COMPARE_SWAP, 8):
            return Ack.TYPE_ERROR
        expected, new = int.from_bytes(request.data[:4]), int.from_bytes(request.data[4:])
        return self._respond(request, self._swap(resource, expected, new).to_bytes(4))
