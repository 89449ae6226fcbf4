"""A whole node: it makes requests, and answers those of others from its address space."""

from collections.abc import Callable

from busmodel.bus import Bus
from busmodel.codes import (
    BROADCAST,
    CONFIG_ROM,
    CONFIG_ROM_SIZE,
    MAX_PAYLOAD,
    RESPONSE_TO,
    WRITES,
    Ack,
    RCode,
    Speed,
    TCode,
)
from busmodel.csr import CoreRegisters
from busmodel.link import Link
from busmodel.memory import Memory
from busmodel.packet import Packet
from busmodel.space import AddressSpace, RCodeError, ReadOnly, Region
from busmodel.transactions import Requester, Transaction

#: With this many packets unsent a node answers busy, so that no peer can fill its memory.
OUTBOX_LIMIT = 256


class Node(Link):
    """A node with core registers and a configuration ROM. Map anything else into `space`.

    The request methods are for code on the timeline. A node ID is good for one generation:
    pass that `generation`, and a stale request fails without being sent.
    """

    def __init__(self, bus: Bus, name: str, rom: bytes, speed: Speed = Speed.S400) -> None:
        super().__init__(bus, name, speed)
        if len(rom) > CONFIG_ROM_SIZE:
            raise ValueError(f"a ROM has at most {CONFIG_ROM_SIZE} bytes, not {len(rom)}")
        self.rom = rom
        #: The largest block that the node takes; its ROM should say the same in max_rec.
        self.max_rec = MAX_PAYLOAD[speed]
        self.csr = CoreRegisters(self)
        #: Called when a reset begins or the cable is pulled.
        self.on_reset_start: Callable[[], object] = lambda: None
        #: A hook that sees each request first. By returning an ack it takes the request over.
        self.intercept: Callable[[Packet], Ack | None] | None = None
        self.requester = Requester(self, self.csr)
        self.space = AddressSpace()
        self.space.add(*self.csr.registers())
        image = ReadOnly(CONFIG_ROM, rom.ljust(CONFIG_ROM_SIZE, b"\0"))
        self.space.map(CONFIG_ROM, CONFIG_ROM_SIZE, image)

    def read_quadlet(
        self, node_id: int, offset: int, speed: int = Speed.S100, generation: int | None = None
    ) -> Transaction:
        """Start a quadlet read."""
        request = Packet(TCode.READ_QUADLET_REQUEST, node_id, 0, 0, offset, 4, b"", speed)
        return self.requester.start(request, generation)

    def read(
        self,
        node_id: int,
        offset: int,
        length: int,
        speed: int = Speed.S100,
        generation: int | None = None,
    ) -> Transaction:
        """Start a block read."""
        request = Packet(TCode.READ_BLOCK_REQUEST, node_id, 0, 0, offset, length, b"", speed)
        return self.requester.start(request, generation)

    def write_quadlet(
        self,
        node_id: int,
        offset: int,
        value: int,
        speed: int = Speed.S100,
        generation: int | None = None,
    ) -> Transaction:
        """Start a quadlet write."""
        tcode, data = TCode.WRITE_QUADLET_REQUEST, value.to_bytes(4)
        request = Packet(tcode, node_id, 0, 0, offset, 4, data, speed)
        return self.requester.start(request, generation)

    def write(
        self,
        node_id: int,
        offset: int,
        data: bytes,
        speed: int = Speed.S100,
        generation: int | None = None,
    ) -> Transaction:
        """Start a block write."""
        request = Packet(TCode.WRITE_BLOCK_REQUEST, node_id, 0, 0, offset, len(data), data, speed)
        return self.requester.start(request, generation)

    def lock(
        self,
        node_id: int,
        offset: int,
        function: int,
        operands: bytes,
        speed: int = Speed.S100,
        generation: int | None = None,
    ) -> Transaction:
        """Start a lock. `operands` is arg then data, or data alone for the two plain additions."""
        request = Packet(TCode.LOCK_REQUEST, node_id, 0, 0, offset, len(operands), operands, speed)
        request.extended_tcode = function
        return self.requester.start(request, generation)

    def receive(self, packet: Packet) -> Ack:
        if packet.tcode not in RESPONSE_TO:
            self.requester.take_response(packet)
            return Ack.COMPLETE
        is_write, to_all = packet.tcode in WRITES, packet.destination == BROADCAST
        if to_all and not is_write:
            return Ack.MISSING
        if len(self.outbox) >= OUTBOX_LIMIT:
            return Ack.BUSY_X
        if self.intercept and (ack := self.intercept(packet)) is not None:
            return ack
        region = self.space.find(packet.offset, packet.length)
        data, rcode = self.serve(packet, region)
        if to_all or (is_write and region.posted and not rcode):
            return Ack.COMPLETE
        self.send(packet.response(data, rcode), self.requester.acked)
        return Ack.PENDING

    def serve(self, request: Packet, region: Region | None = None) -> tuple[bytes, RCode]:
        """Carry out a request, and return the data and rcode of its response, which is not sent."""
        if request.length > self.max_rec or request.length > MAX_PAYLOAD[request.speed]:
            return b"", RCode.TYPE_ERROR
        try:
            region = region or self.space.find(request.offset, request.length)
            return region.handle(request), RCode.COMPLETE
        except RCodeError as error:
            return b"", error.rcode

    def plain_memory(
        self, source: int, offset: int, length: int, payload: int, write: bool
    ) -> Memory | None:
        region = self.space.find(offset, length)
        # A subclass that takes packets in a way of its own has to see them.
        plain = type(self).receive is Node.receive and payload <= self.max_rec
        return region if plain and type(region) is Memory and not self.intercept else None

    def reset_started(self) -> None:
        self.requester.abandon()
        self.on_reset_start()
