"""Small buses for the tests."""

from busmodel import Ack, Bus, Link, Memory, Node, Speed

MEMORY_SIZE = 1 << 32


class Scripted(Link):
    """Gives the acks that it is told to, then ack_pending, and never responds."""

    def __init__(self, bus, name, acks=()):
        super().__init__(bus, name)
        self.acks, self.heard = list(acks), []

    def receive(self, packet):
        self.heard.append(packet)
        return self.acks.pop(0) if self.acks else Ack.PENDING


def add_node(bus, name, speed=Speed.S400, to=None):
    node = Node(bus, name, bytes.fromhex("0404abcd 31333934"), speed)
    node.memory = Memory()
    node.space.map(0, MEMORY_SIZE, node.memory)
    bus.plug(node, to)
    return node


def make_bus(count=2):
    bus = Bus()
    nodes = [add_node(bus, f"n{index}") for index in range(count)]
    bus.timeline.run()
    return bus, *nodes


def finish(bus, awaitable):
    async def wait():
        return await awaitable

    return bus.timeline.complete(wait())


def record(bus, kind="packet"):
    events = []
    bus.subscribe(lambda event: event.kind == kind and events.append(event))
    return events
