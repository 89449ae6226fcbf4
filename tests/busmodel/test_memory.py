from hypothesis import given
from hypothesis import strategies as st

from busmodel import Memory, Node, Speed
from busmodel.space import UNMAPPED, AddressSpace, Unmapped
from busmodel.transfer import Transfer
from tests.busmodel.nodes import finish, make_bus

spans = st.tuples(st.integers(0, 20_000), st.integers(0, 9000))


@given(st.lists(st.tuples(spans, st.integers(1, 255)), max_size=8), spans)
def test_memory_is_a_plain_array(writes, read):
    memory, model = Memory(), bytearray(30_000)
    for (address, length), value in writes:
        data = (bytes([value, 1, 2]) * length)[:length]
        memory.write(address, data)
        model[address : address + length] = data
    assert memory.read(*read) == model[read[0] : sum(read)]


def test_memory_is_sparse():
    memory = Memory()
    memory.write(0xFFFF_0000_0000, b"far")
    assert memory.read(0xFFFF_0000_0000 - 1, 5) == b"\0far\0"
    assert len(memory._pages) == 1


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 10), st.integers(0, 2)), max_size=12))
def test_later_mappings_cover_earlier_ones_and_leave_no_litter(mappings):
    regions = [UNMAPPED, Unmapped(), Unmapped()]
    space, model = AddressSpace(), [UNMAPPED] * 41
    for address, size, which in mappings:
        space.map(address, size, regions[which])
        model[address : address + size] = [regions[which]] * size
    assert [space.find(address, 1) for address in range(41)] == model
    space.unmap(0, 41)
    assert space._starts == [0]


@given(
    segments=st.lists(
        st.tuples(st.integers(0, 9000), st.integers(1, 5000)), min_size=1, max_size=5
    ),
    speed=st.sampled_from([Speed.S100, Speed.S400]),
    payload=st.sampled_from([64, 512]),
    page=st.sampled_from([0, 512, 4096]),
    intruder=st.integers(0, 600_000),
    lost=st.sampled_from([0, 1, 60]),
)
def test_skipping_packets_changes_nothing(segments, speed, payload, page, intruder, lost):
    data = bytes(index * 7 % 251 for index in range(sum(length for _, length in segments)))

    def outcome(bursts):
        bus, a, b = make_bus()
        for _ in range(lost):  # too fast to be acknowledged, so their labels are held back
            a.read_quadlet(b.node_id, 0, Speed.S800)
        bus.timeline.run()
        packets = []
        if bursts is not None:
            bus.subscribe(
                lambda event: packets.extend(event.expand() if event.kind == "burst" else [event]),
                bursts=bursts,
            )
        glimpse = []

        def intrude():
            glimpse.append(b.memory.read(0, 14_000))
            b.read_quadlet(a.node_id, 0).then(lambda: glimpse.append(bus.timeline.now))

        bus.timeline.call_after(intruder, intrude)
        transfer = Transfer(a, b.node_id, speed, payload, page, bursts=True)
        finish(bus, transfer.write(segments, data))
        written = bus.timeline.now
        back = finish(bus, transfer.read(segments))
        times = written, bus.timeline.now
        bus.timeline.run()
        labels = a.requester.free_labels(b.node_id)
        return back, times, glimpse, b.memory.read(0, 14_000), bus.packets, labels, packets

    every_packet = outcome(bursts=False)
    assert outcome(bursts=None)[:-1] == every_packet[:-1]
    assert outcome(bursts=True) == every_packet


def test_a_burst_comes_only_if_the_transfer_and_every_listener_allow_it():
    bus, a, b = make_bus()
    kinds = []
    bus.subscribe(lambda event: kinds.append(event.kind), bursts=True)

    def write(**options):
        kinds.clear()
        bus.timeline.run()
        transfer = Transfer(a, b.node_id, Speed.S400, 2048, **options)
        finish(bus, transfer.write([(0, 2048), (8192, 2048)], bytes(4096)))
        return kinds

    assert write(bursts=True) == ["burst"]
    assert write() == ["packet", "packet"]
    unsubscribe = bus.subscribe(lambda event: None)
    assert write(bursts=True) == ["packet", "packet"]
    unsubscribe()
    assert write(bursts=True) == ["burst"]


def test_a_node_that_receives_in_its_own_way_sees_every_packet():
    class Watchful(Node):
        seen = 0

        def receive(self, packet):
            self.seen += 1
            return super().receive(packet)

    bus, a = make_bus(1)
    bus.plug(b := Watchful(bus, "b", b""))
    b.space.map(0, 8192, Memory())
    bus.timeline.run()
    finish(bus, Transfer(a, b.node_id, Speed.S400, 2048).write([(0, 8192)], bytes(8192)))
    assert b.seen == 4


def test_packets_really_are_skipped_when_nothing_observes():
    bus, a, b = make_bus()
    b.memory.handle = None  # a packet would fail on this
    finish(bus, Transfer(a, b.node_id, Speed.S400, 2048).write([(0, 8192)], b"x" * 8192))
    assert (b.memory.read(8191, 2), bus.packets) == (b"x\0", 4)
