"""A small OHCI driver for the tests, written with the numbers of the specification."""

import struct

from busmodel import Bus, Memory, Node
from busmodel.ohci import Controller

RAM = 0x10000
ROM, SELF_IDS, PROGRAM, DATA = 0x400, 0x800, 0x1000, 0x2000
AT_REQUEST, AT_RESPONSE, AR_REQUEST, AR_RESPONSE = 0x180, 0x1A0, 0x1C0, 0x1E0
#: For each receive context, where its descriptors and its buffers are.
RINGS = {AR_REQUEST: (0x3000, 0x4000), AR_RESPONSE: (0x3800, 0x8000)}
RUN, WAKE, DEAD, ACTIVE = 0x8000, 0x1000, 0x800, 0x400
PEER, HOST = 0xFFC0, 0xFFC1


def quadlets(*values):
    return struct.pack(f"<{len(values)}I", *values)


class Driver:
    """A controller that has been brought up, on a bus with one other node."""

    def __init__(self, buffer_size=1024, buffers=4):
        self.bus = Bus()
        self.peer = Node(self.bus, "peer", bytes.fromhex("04040000 31333934"))
        self.peer_memory = Memory()
        self.peer.space.map(0, 1 << 32, self.peer_memory)
        self.chip = chip = Controller(self.bus, "host", 0x0011223344556677)
        self.read, self.write = chip.read, chip.write
        self.ram = bytearray(RAM)
        chip.memory.map(0, self.ram)
        self.levels = []
        chip.on_interrupt = lambda: self.levels.append(chip.interrupting)
        self.bus.plug(self.peer)
        self.bus.plug(chip)
        self.bring_up(buffer_size, buffers)
        self.packets = []
        self.stop_listening = self.bus.subscribe(
            lambda event: event.kind == "packet" and self.packets.append(event)
        )

    def bring_up(self, buffer_size=1024, buffers=4):
        self.chip.config.write(4, 2, 6)
        self.write(0x050, 1 << 16)
        self.write(0x050, 1 << 19 | 1 << 18)
        self.write(0x064, SELF_IDS)
        self.write(0x0E0, 1 << 9)
        self.write(0x100, 1 << 31)
        self.write(0x034, ROM)
        for context in RINGS:
            self.start_ring(context, buffer_size, buffers)
        self.write(0x050, 1 << 31 | 1 << 17)
        self.write(0x0EC, 0x44C0)  # PHY register 4: link on, contender
        self.reset_bus()

    def settle(self):
        """Run the bus for 50 ms: too short for a split timeout."""
        assert self.bus.timeline.run(self.bus.timeline.now + 50_000_000, 200_000)

    def reset_bus(self):
        self.write(0x0EC, 0x4540)
        self.settle()
        self.write(0x084, 0xFFFFFFFF)

    def put(self, address, data):
        self.ram[address : address + len(data)] = data

    def quadlet(self, address):
        return int.from_bytes(self.ram[address : address + 4], "little")

    def start_ring(self, context, size, count):
        descriptors, buffers = RINGS[context]
        for n in range(count):
            branch = descriptors + 16 * (n + 1) | 1 if n + 1 < count else 0
            self.put(
                descriptors + 16 * n, quadlets(0x280C0000 | size, buffers + size * n, branch, size)
            )
        self.start(context, descriptors | 1)

    def start(self, context, pointer):
        self.write(context + 4, RUN)
        self.write(context + 12, pointer)
        self.write(context, RUN)

    def received(self, context):
        """All that a receive context holds."""
        (descriptor, buffers), size = RINGS[context], 0
        while descriptor:
            size += self.quadlet(descriptor) % 0x10000 - self.quadlet(descriptor + 12) % 0x10000
            descriptor = self.quadlet(descriptor + 8) & ~0xF
        return bytes(self.ram[buffers : buffers + size])

    def block(self, header, payload=b"", at=PROGRAM, branch=0):
        """Write a descriptor block; returns its pointer and the address of its last descriptor."""
        self.put(at + 16, header)
        if not payload:
            self.put(at, quadlets(0x123C0000 | len(header), 0, branch, 0))
            return at | 2, at
        self.put(DATA, payload)
        self.put(at, quadlets(0x02000000 | len(header), 0, 0, 0))
        self.put(at + 32, quadlets(0x103C0000 | len(payload), DATA, branch, 0))
        return at | 3, at + 32

    def event(self, descriptor):
        return self.quadlet(descriptor + 12) >> 16 & 0x1F

    def send(self, header, payload=b"", context=AT_REQUEST):
        """Send one packet and return its event code."""
        pointer, last = self.block(header, payload)
        self.start(context, pointer)
        self.settle()
        return self.event(last)

    def ask(self, transaction):
        """The data that the peer's transaction ends with, or its failure."""
        self.settle()
        assert transaction.done
        return transaction.error.failure if transaction.error else transaction.result()
