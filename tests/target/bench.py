"""A host that works with literal bytes, and shares no code with the reference driver."""

import struct

from busmodel import Memory, Node, Region, Speed, TransactionError
from busmodel.timeline import MILLISECOND
from sbp2sim import Simulation

H = bytes.fromhex
MANAGEMENT_AGENT = 0xFFFF_F001_0000
STATE, RESET, POINTER, DOORBELL, ENABLE = 0x00, 0x04, 0x08, 0x10, 0x14
NULL = 1 << 63
FIFO = 0x1_0000_0000
MEMORY_END = 0x10_0000_0000
MANAGEMENT_ORB, RESPONSE = 0x100, 0x200
TEST_UNIT_READY = "00"


class Fifo(Region):
    posted = True

    def __init__(self):
        self.blocks = []

    def handle(self, request):
        self.blocks.append(request.data.hex(" ", -4))
        return b""


class HandHost:
    def __init__(self, bench, name, eui64, speed=Speed.S400):
        self.bench = bench
        self.node = Node(
            bench.bus, name, H("04040000 31333934 0000a002") + eui64.to_bytes(8), speed
        )
        self.memory, self.fifo = Memory(), Fifo()
        self.node.space.map(0, MEMORY_END, self.memory)
        self.node.space.map(FIFO, 32, self.fifo)
        self.speed, self.agent, self.login_id = min(speed, bench.target.node.speed), None, None
        self.management_agent = bench.target.management_agent
        bench.bus.plug(self.node)
        bench.run()

    def _outcome(self, transaction):
        """The data, or the failure's name, as soon as the transaction has ended."""

        async def wait():
            try:
                return (await transaction).hex()
            except TransactionError as error:
                return error.failure.name

        return self.bench.sim.complete(wait())

    def read(self, offset, length=4):
        target = self.bench.target.node.node_id
        if length == 4:
            return self._outcome(self.node.read_quadlet(target, offset, self.speed))
        return self._outcome(self.node.read(target, offset, length, self.speed))

    def write(self, offset, value=0, length=4):
        target = self.bench.target.node.node_id
        if length == 4:
            return self._outcome(self.node.write_quadlet(target, offset, value, self.speed))
        return self._outcome(self.node.write(target, offset, value.to_bytes(length), self.speed))

    def statuses(self, milliseconds=5):
        """Let time pass, and take the status blocks that came."""
        self.bench.run(milliseconds)
        blocks, self.fifo.blocks = self.fifo.blocks, []
        return blocks

    def manage(self, q4, q5=0, argument=0, fifo=FIFO, response=RESPONSE, pointer=MANAGEMENT_ORB):
        """Send a management ORB; the first quadlet of its status, or None if none came."""
        self.memory.write(MANAGEMENT_ORB, struct.pack(">QQIIQ", argument, response, q4, q5, fifo))
        assert self.write(self.management_agent, pointer, 8) == ""
        self.bench.run(0.08)
        own = [block for block in self.fifo.blocks if block.endswith(f" {MANAGEMENT_ORB:08x}")]
        for block in own:
            self.fifo.blocks.remove(block)
        return own[0][:8] if own else None

    def login(self, q4=0x8000_0000, q5=16, **options):
        status = self.manage(q4, q5, **options)
        if status == "41000000":
            self.login_id = int.from_bytes(self.memory.read(RESPONSE + 2, 2))
            self.agent = int.from_bytes(self.memory.read(RESPONSE + 6, 6))
        return status

    def function(self, code, **options):
        return self.manage(0x8000_0000 | code << 16 | self.login_id, **options)

    def orb(self, address, cdb=TEST_UNIT_READY, q4=0x8290_0000, next_orb=NULL, buffer=0, node=None):
        descriptor = (self.node.node_id if node is None else node) << 48 | buffer
        header = struct.pack(">QQI", next_orb, descriptor, q4)
        self.memory.write(address, (header + H(cdb)).ljust(32, b"\0"))

    def link(self, address, next_orb):
        self.memory.write(address, next_orb.to_bytes(8))

    def start(self, address):
        return self.write(self.agent + POINTER, address, 8)

    def fast_start(self, address, previous=NULL, table=b"", offset=0x40):
        """Write the ORB at `address` to FAST_START. Like Apple's driver, name our node in it."""
        packet = struct.pack(">QQ", previous, self.node.node_id << 48 | address)
        packet += self.memory.read(address, 32) + table
        return self.write(self.agent + offset, int.from_bytes(packet), len(packet))

    def ring(self):
        return self.write(self.agent + DOORBELL)

    def state(self):
        return ("RESET", "ACTIVE", "SUSPENDED", "DEAD")[int(self.read(self.agent + STATE), 16)]

    def command(self, *args, **options):
        """Run one ORB at 1000h on a freshly reset agent, and return its status block."""
        self.write(self.agent + RESET)
        self.orb(0x1000, *args, **options)
        self.start(0x1000)
        (status,) = self.statuses(50)
        return status

    def ready(self, q4=0x8000_0000):
        """Log in and clear the unit attentions, leaving the agent in RESET."""
        assert self.login(q4) == "41000000"
        while self.command() != "41000000 00001000":
            pass
        self.write(self.agent + RESET)
        return self


class Bench:
    def __init__(self, **settings):
        self.sim = Simulation()
        self.bus = self.sim.bus
        self.target = self.sim.add_target(**{"blocks": 4096} | settings)
        self.events = []
        self.bus.subscribe(self.events.append)
        self.hosts = 0

    def host(self, eui64=None, **options):
        self.hosts += 1
        return HandHost(self, f"hand{self.hosts}", eui64 or 0xAA00 + self.hosts, **options)

    def run(self, milliseconds=1):
        self.bus.timeline.run(self.bus.timeline.now + round(milliseconds * MILLISECOND))

    def reset(self):
        self.bus.reset()
        self.run(0.1)

    def requests(self):
        """Take the target's requests so far."""
        packets = [event for event in self.events if event.kind == "packet" and event.is_request]
        self.events.clear()
        return [packet for packet in packets if packet.source == self.target.node.node_id]
