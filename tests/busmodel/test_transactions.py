import pickle

import pytest

from busmodel import (
    BROADCAST,
    CONFIG_ROM,
    Ack,
    Csr,
    Failure,
    Lock,
    RCode,
    RCodeError,
    Speed,
    Stalled,
    TCode,
    TopologyError,
    TransactionError,
)
from busmodel.csr import cycle_time
from busmodel.timeline import MILLISECOND, SECOND
from busmodel.transfer import Transfer
from tests.busmodel.nodes import MEMORY_SIZE, Scripted, add_node, finish, make_bus, record

H = bytes.fromhex


def failure(bus, transaction):
    with pytest.raises(TransactionError) as caught:
        finish(bus, transaction)
    return caught.value.failure


def scripted(*acks):
    bus, node = make_bus(1)
    bus.plug(peer := Scripted(bus, "peer", acks))
    bus.timeline.run()
    return bus, node, peer


def test_a_read_is_split_and_a_write_to_memory_is_not():
    bus, a, b = make_bus()
    packets = record(bus)
    finish(bus, a.write(b.node_id, 0x1FFE, b"across"))
    assert finish(bus, a.read(b.node_id, 0x1FFD, 8)) == b"\0across\0"
    assert [(p.tcode, p.tlabel, p.ack) for p in packets] == [
        (TCode.WRITE_BLOCK_REQUEST, 0, Ack.COMPLETE),
        (TCode.READ_BLOCK_REQUEST, 1, Ack.PENDING),
        (TCode.READ_BLOCK_RESPONSE, 1, Ack.COMPLETE),
    ]


def test_a_full_packet_at_s400_takes_45_microseconds():
    bus, a, b = make_bus()
    start = bus.timeline.now
    finish(bus, a.write(b.node_id, 0, bytes(2048), Speed.S400))
    assert bus.timeline.now - start == pytest.approx(44_760, abs=10)


@pytest.mark.parametrize(("speed", "limit"), [(0, 512), (1, 1024), (2, 2048)])
def test_the_payload_limit_of_each_speed(speed, limit):
    bus, a, b = make_bus()
    assert len(finish(bus, a.read(b.node_id, 0, limit, speed))) == limit
    assert failure(bus, a.read(b.node_id, 0, limit + 4, speed)) is Failure.TYPE_ERROR
    assert failure(bus, a.write(b.node_id, 0, b"x" * (limit + 4), speed)) is Failure.TYPE_ERROR
    assert b.memory.read(0, 1) == b"\0"


def test_max_rec_limits_the_payload_too():
    bus, a, b = make_bus()
    b.max_rec = 256
    assert failure(bus, a.write(b.node_id, 0, bytes(260))) is Failure.TYPE_ERROR


def test_wrong_addresses_and_kinds_of_access():
    bus, a, b = make_bus()
    assert failure(bus, a.read_quadlet(b.node_id, MEMORY_SIZE)) is Failure.ADDRESS_ERROR
    assert failure(bus, a.read(b.node_id, MEMORY_SIZE - 4, 8)) is Failure.ADDRESS_ERROR
    assert failure(bus, a.write_quadlet(b.node_id, CONFIG_ROM, 0)) is Failure.TYPE_ERROR
    assert failure(bus, a.read(b.node_id, CONFIG_ROM + 1020, 8)) is Failure.ADDRESS_ERROR
    assert failure(bus, a.read_quadlet(b.node_id, Csr.RESET_START)) is Failure.TYPE_ERROR
    assert failure(bus, a.read(b.node_id, Csr.STATE_CLEAR, 8)) is Failure.TYPE_ERROR
    for nobody in a.node_id, 0xFFC5, 0x0001:
        assert failure(bus, a.read_quadlet(nobody, 0)) is Failure.MISSING_ACK


@pytest.mark.parametrize(
    ("function", "operands", "new"),
    [
        (Lock.MASK_SWAP, "0000ffff 00001234", "01021234"),
        (Lock.COMPARE_SWAP, "010203ff 00000009", "00000009"),
        (Lock.COMPARE_SWAP, "00000000 00000009", "010203ff"),
        (Lock.FETCH_ADD, "ff000001", "00020400"),
        (Lock.LITTLE_ADD, "ff000001", "00030300"),
        (Lock.BOUNDED_ADD, "010203ff 00000001", "010203ff"),
        (Lock.BOUNDED_ADD, "00000000 00000001", "01020400"),
        (Lock.WRAP_ADD, "010203ff 00000001", "00000001"),
        (Lock.WRAP_ADD, "00000000 00000001", "01020400"),
        (Lock.COMPARE_SWAP, "010203ff00000000 1111111122222222", "1111111122222222"),
    ],
)
def test_locks(function, operands, new):
    bus, a, b = make_bus()
    b.memory.write(0, H("010203ff"))
    old = finish(bus, a.lock(b.node_id, 0, function, H(operands)))
    assert old == H("010203ff00000000")[: len(H(new))]
    assert b.memory.read(0, len(H(new))) == H(new)


@pytest.mark.parametrize(("function", "size"), [(0, 8), (7, 8), (2, 4), (3, 16), (2, 12)])
def test_a_malformed_lock_is_a_type_error(function, size):
    bus, a, b = make_bus()
    assert failure(bus, a.lock(b.node_id, 0, function, bytes(size))) is Failure.TYPE_ERROR


def test_core_registers():
    bus, a, b = make_bus()

    def read(register):
        return finish(bus, a.read_quadlet(b.node_id, register)).hex()

    assert read(Csr.NODE_IDS) == "ffc10000"
    assert (read(Csr.SPLIT_TIMEOUT_HI), read(Csr.SPLIT_TIMEOUT_LO)) == ("00000000", "19000000")
    assert read(Csr.STATE_SET) == "00000080"  # lost, since power-on
    finish(bus, a.write_quadlet(b.node_id, Csr.STATE_CLEAR, 0x80))
    assert read(Csr.STATE_CLEAR) == "00000000"
    assert read(Csr.BUSY_TIMEOUT) == "00000000"
    finish(bus, a.write_quadlet(b.node_id, Csr.BUSY_TIMEOUT, 0x000C800F))
    assert read(Csr.BUSY_TIMEOUT) == "0000000f"
    assert cycle_time(129 * SECOND + 7999 * 125_000 + 62_500) == 1 << 25 | 7999 << 12 | 1536


@pytest.mark.parametrize(("seconds", "expected"), [(0, 100), (2, 2100)])
def test_split_timeout(seconds, expected):
    bus, node, peer = scripted()
    node.csr.split_seconds = seconds
    start = bus.timeline.now
    assert failure(bus, node.read_quadlet(peer.node_id, 0)) is Failure.TIMEOUT
    assert (bus.timeline.now - start) // MILLISECOND == expected


def test_a_split_timeout_under_100_ms_counts_as_100():
    bus, node, peer = scripted()
    other = add_node(bus, "other")
    bus.timeline.run()
    finish(bus, other.write_quadlet(node.node_id, Csr.SPLIT_TIMEOUT_LO, 8 << 19))  # 1 ms
    start = bus.timeline.now
    assert failure(bus, node.read_quadlet(peer.node_id, 0)) is Failure.TIMEOUT
    assert (bus.timeline.now - start) // MILLISECOND == 100


def test_state_set_sets_only_dreq():
    bus, a, b = make_bus()
    finish(bus, a.write_quadlet(b.node_id, Csr.STATE_CLEAR, 0xFFFF_FFFF))
    finish(bus, a.write_quadlet(b.node_id, Csr.STATE_SET, 0xFFFF_FFFF))
    assert finish(bus, a.read_quadlet(b.node_id, Csr.STATE_SET)) == H("00000040")


def test_with_dreq_set_requests_wait_until_it_is_cleared():
    bus, a, b = make_bus()
    finish(bus, a.write_quadlet(b.node_id, Csr.STATE_SET, 0x40))
    bus.timeline.run()
    writes = [bus.timeline.spawn(Transfer(b, a.node_id, 0, 4).write([(0, 8)], b"transfer"))]
    writes.append(b.write(a.node_id, 8, b"single"))
    bus.timeline.run()
    assert a.memory.read(0, 14) == bytes(14)
    finish(bus, a.write_quadlet(b.node_id, Csr.STATE_CLEAR, 0x40))
    bus.timeline.run()
    assert a.memory.read(0, 14) == b"transfersingle"
    assert [write.done for write in writes] == [True, True]


def test_a_link_that_is_slower_than_its_phy_only_passes_fast_packets_on():
    bus, a, b = make_bus()
    c = add_node(bus, "c", to=b)
    b.link_speed = Speed.S200
    bus.timeline.run()
    assert failure(bus, a.read_quadlet(b.node_id, 0, Speed.S400)) is Failure.MISSING_ACK
    assert finish(bus, a.read_quadlet(b.node_id, 0, Speed.S200)) == bytes(4)
    assert finish(bus, a.read_quadlet(c.node_id, 0, Speed.S400)) == bytes(4)


def test_every_exception_survives_pickling():
    bus, a, b = make_bus()
    with pytest.raises(TransactionError) as caught:
        finish(bus, a.read_quadlet(b.node_id, MEMORY_SIZE))
    others = RCodeError(rcode=RCode.TYPE_ERROR), Stalled("x"), TopologyError("y")
    for error in caught.value, *others:
        error.add_note("a note")
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def labels_of_writes(bus, node, peer, count):
    peer.acks, start = [Ack.COMPLETE] * count, len(peer.heard)
    for _ in range(count):
        finish(bus, node.write_quadlet(peer.node_id, 0, 0))
    return {packet.tlabel for packet in peer.heard[start:]}


@pytest.mark.parametrize("ack", [Ack.PENDING, Ack.MISSING])
@pytest.mark.parametrize("end", ["response", "reset"])
def test_the_label_of_an_unanswered_request_is_held_back(ack, end):
    bus, node, peer = scripted(ack)
    failure(bus, node.read_quadlet(peer.node_id, 0))
    bus.timeline.run(bus.timeline.now + 3600 * SECOND)
    assert labels_of_writes(bus, node, peer, 130) == set(range(1, 64))
    if end == "reset":
        bus.reset()
    else:
        peer.send(peer.heard[0].response(b"late"), lambda *_: None)
    bus.timeline.run()
    assert labels_of_writes(bus, node, peer, 64) == set(range(64))


def test_labels_never_run_out_and_the_newest_48_stay_held_back():
    bus, node, peer = scripted()
    transactions = [node.read_quadlet(peer.node_id, 0) for _ in range(200)]
    bus.timeline.run()
    assert [t.error.failure for t in transactions] == [Failure.TIMEOUT] * 200
    held = {packet.tlabel for packet in peer.heard[-48:]}
    assert labels_of_writes(bus, node, peer, 64) == set(range(64)) - held


def test_a_late_or_mismatched_response_is_ignored():
    bus, node, peer = scripted()
    transaction = node.read_quadlet(peer.node_id, 0)
    bus.timeline.run(bus.timeline.now + MILLISECOND)
    for field, value in ("tlabel", 9), ("tcode", TCode.WRITE_RESPONSE):
        wrong = peer.heard[0].response(b"oops")
        setattr(wrong, field, value)
        peer.send(wrong, lambda *_: None)
    assert failure(bus, transaction) is Failure.TIMEOUT
    peer.send(peer.heard[0].response(b"late"), lambda *_: None)
    assert failure(bus, node.read_quadlet(peer.node_id, 0)) is Failure.TIMEOUT


def test_a_response_of_the_wrong_length_is_a_data_error():
    bus, node, peer = scripted()
    transaction = node.read(peer.node_id, 0, 8)
    bus.timeline.run(bus.timeline.now + MILLISECOND)
    peer.send(peer.heard[0].response(b"four"), lambda *_: None)
    assert failure(bus, transaction) is Failure.DATA_ERROR


@pytest.mark.parametrize("ack", [Ack.BUSY_X, Ack.BUSY_A, Ack.BUSY_B, Ack.TARDY])
def test_busy_is_retried_up_to_retry_limit(ack):
    bus, node, peer = scripted(*[ack] * 5, Ack.COMPLETE)
    node.csr.retry_limit = 2
    assert failure(bus, node.write_quadlet(peer.node_id, 0, 1)) is Failure[ack.name]
    assert len(peer.heard) == 3
    assert finish(bus, node.write_quadlet(peer.node_id, 0, 1)) == b""
    assert [packet.tlabel for packet in peer.heard] == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("name", ["CONFLICT_ERROR", "DATA_ERROR", "TYPE_ERROR", "ADDRESS_ERROR"])
def test_error_acks_are_not_retried(name):
    bus, node, peer = scripted(Ack[name])
    node.csr.retry_limit = 15
    assert failure(bus, node.write_quadlet(peer.node_id, 0, 1)) is Failure[name]
    assert len(peer.heard) == 1


def test_no_more_than_64_labels_are_in_use():
    bus, node, peer = scripted()
    transactions = [node.read_quadlet(peer.node_id, 4 * index) for index in range(70)]
    bus.timeline.run(bus.timeline.now + 50 * MILLISECOND)
    assert sorted(packet.tlabel for packet in peer.heard) == list(range(64))
    bus.timeline.run()
    assert [t.error.failure for t in transactions] == [Failure.TIMEOUT] * 70


def test_a_reset_abandons_transactions_and_outdates_node_ids():
    bus, node, peer = scripted()
    generation, waiting = bus.generation, node.read_quadlet(peer.node_id, 0)
    bus.timeline.call_after(MILLISECOND, bus.reset)
    assert failure(bus, waiting) is Failure.BUS_RESET
    assert failure(bus, node.read_quadlet(peer.node_id, 0, 0, generation)) is Failure.BUS_RESET
    assert len(peer.heard) == 1


def test_a_broadcast_write_reaches_all_and_gets_no_ack():
    bus, a, b, c = make_bus(3)
    packets = record(bus)
    finish(bus, a.write(BROADCAST, 8, b"all"))
    assert [node.memory.read(8, 3) for node in (a, b, c)] == [bytes(3), b"all", b"all"]
    assert [packet.ack for packet in packets] == [Ack.MISSING]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_arbitration_is_fair_and_ignores_who_asked_first(order):
    bus, *nodes = make_bus(3)
    packets = record(bus)
    for index in order:
        for _ in range(2):
            nodes[index].write(nodes[index - 1].node_id, 0, b"x")
    bus.timeline.run()
    assert [packet.source & 63 for packet in packets] == [2, 1, 0, 2, 1, 0]
