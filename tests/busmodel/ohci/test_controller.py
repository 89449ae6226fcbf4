"""The controller's registers, resets and packets, against literal values."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import CONFIG_ROM, CSR_BASE, Ack, Failure, Lock, Node, Speed, TransactionError
from busmodel.ohci import HostMemory
from busmodel.ohci.dma import DmaError
from busmodel.transfer import Transfer
from tests.busmodel.ohci.driver import (
    ACTIVE,
    AR_REQUEST,
    AR_RESPONSE,
    AT_REQUEST,
    AT_RESPONSE,
    DATA,
    HOST,
    PEER,
    PROGRAM,
    RAM,
    RINGS,
    ROM,
    RUN,
    SELF_IDS,
    WAKE,
    Driver,
    quadlets,
)

READ_ROM = quadlets(0x00021540, 0xFFC0FFFF, 0xF0000404)  # S400, label 5
RESET_PACKET = 16  # bytes that the request context starts with


@pytest.fixture
def host():
    return Driver()


def without_time(data):
    return data[:-4] + data[-2:]


def test_config_space_shows_an_ohci_function_with_one_bar(host):
    config = host.chip.config
    assert config.read(8, 4) >> 8 == 0x0C0010
    for bar in range(0x10, 0x2C, 4):
        config.write(bar, 4, 0xFFFFFFFF)
    assert [config.read(bar, 4) for bar in range(0x10, 0x2C, 4)] == [0xFFFFF000] + [0] * 6
    config.write(0x3C, 1, 11)
    assert (config.msi, config.line, config.read(config.read(0x34, 1), 2)) == (None, 11, 5)
    for offset, width, value in (0x54, 4, 0xFEE01004), (0x58, 2, 0x26), (0x52, 2, 1):
        config.write(offset, width, value)
    assert (config.msi, config.line) == ((0xFEE01004, 0x26), None)
    host.chip.reset()
    assert (config.msi, config.bar, config.bus_master) == (None, 0, False)


def test_a_soft_reset_ends_by_itself_and_takes_the_link_off_the_bus(host):
    host.write(0x050, 1 << 16)
    values = [host.read(offset) for offset in (0x000, 0x020, 0x024, 0x028, 0x050, AR_REQUEST)]
    assert values[:5] == [0x00010010, 0xA002, 0x00112233, 0x44556677, 1 << 23]
    assert not values[5] & (RUN | ACTIVE)
    assert host.ask(host.peer.read_quadlet(HOST, CONFIG_ROM)) is Failure.MISSING_ACK
    host.bus.reset()
    host.settle()
    assert not host.bus.last_reset.self_ids[1] >> 22 & 1
    assert host.read(0x080) == 0


def test_a_bus_reset_stores_the_self_ids_and_marks_the_request_stream(host):
    host.write(0x118, 1)
    host.write(0x0EC, 0x4540)
    host.settle()
    assert host.read(0x068) == 2 << 16 | 5 << 2
    assert host.quadlet(SELF_IDS) >> 16 == 2
    expected = quadlets(0x80458094, 0x7FBA7F6B, 0x814588D6, 0x7EBA7729)
    assert host.ram[SELF_IDS + 4 : SELF_IDS + 20] == expected
    assert host.read(0x0E8) == 0xC800FFC1
    assert host.read(0x080) >> 16 == 3
    assert host.read(0x118) == 0
    marker = without_time(host.received(AR_REQUEST)[RESET_PACKET:])
    assert marker == quadlets(0xE0, 0, 0x00020000) + b"\x09\x84"


def test_the_generation_wraps_at_256(host):
    for _ in range(255):
        host.reset_bus()
    assert host.read(0x068) >> 16 == 0


def test_a_phy_configuration_packet_sets_the_root_and_the_gap_count(host):
    assert host.send(quadlets(0xE0, 0x00CA0000, 0xFF35FFFF)) == 0x11
    host.reset_bus()
    assert host.bus.last_reset.nodes == ("host", "peer")
    assert [self_id >> 16 & 0x3F for self_id in host.bus.last_reset.self_ids] == [10, 10]
    host.write(0x0EC, 0x8100)
    assert host.read(0x0EC) == 0x810A0100


def test_a_read_goes_out_and_its_response_is_stored(host):
    assert host.send(READ_ROM) == 0x12
    assert host.packets[0].pack().hex() == "ffc01540ffc1fffff0000404"
    expected = quadlets(0xFFC11560, 0xFFC00000, 0) + b"1394" + b"\x51\x84"
    assert without_time(host.received(AR_RESPONSE)) == expected
    assert host.read(0x080) == 0x21


def test_data_keeps_the_byte_order_of_the_bus(host):
    assert host.send(quadlets(0x00020100, 0xFFC00000, 0x100) + b"abcd") == 0x11
    assert host.send(quadlets(0x00020110, 0xFFC00000, 0x104, 5 << 16), b"efghi") == 0x11
    assert host.peer_memory.read(0x100, 10) == b"abcdefghi\0"


def test_a_request_reaches_the_driver_and_its_response_the_peer(host):
    transaction = host.peer.write(HOST, 0xFFFF_F000_0B00, b"hello", Speed.S200)
    host.settle()
    expected = quadlets(0xFFC10110, 0xFFC0FFFF, 0xF0000B00, 5 << 16) + b"hello\0\0\0\x32\x84"
    assert without_time(host.received(AR_REQUEST)[RESET_PACKET:]) == expected
    assert host.send(quadlets(0x00010120, 0xFFC07000, 0), context=AT_RESPONSE) == 0x11
    assert host.ask(transaction) is Failure.ADDRESS_ERROR


def test_a_write_above_physical_memory_is_posted_only_if_the_driver_allows(host):
    assert host.ask(host.peer.write(HOST, 1 << 32, bytes(8))) == b""
    host.write(0x054, 1 << 18)
    host.peer.write(HOST, 1 << 32, bytes(8))
    host.settle()
    assert [packet.ack for packet in host.packets] == [Ack.COMPLETE, Ack.PENDING]


def test_physical_dma_serves_only_the_nodes_of_the_filter(host):
    host.peer.write(HOST, DATA, b"nope")
    host.settle()
    assert host.ram[DATA : DATA + 4] == bytes(4)
    queued = host.received(AR_REQUEST)
    assert b"nope" in queued
    host.write(0x118, 1)
    assert host.ask(host.peer.write(HOST, DATA + 1, b"yes")) == b""
    assert host.ask(host.peer.read(HOST, DATA, 5)) == b"\0yes\0"
    assert host.received(AR_REQUEST) == queued


@pytest.mark.parametrize("change", ["filter", "bound", "reset", "length", "address"])
def test_one_physical_write_does_not_vouch_for_the_next(host, change):
    host.write(0x020, 0x3002)  # blocks of 16 bytes
    host.write(0x120, 1)
    host.write(0x118, 1)
    host.ask(host.peer.write(HOST, DATA, b"first"))
    if change == "reset":
        host.bus.reset()
        host.settle()
    elif change in ("filter", "bound"):
        host.write(*{"filter": (0x11C, 1), "bound": (0x120, 0)}[change])
    address = RAM if change == "address" else DATA
    host.ask(host.peer.write(HOST, address, b"next" * (5 if change == "length" else 1)))
    assert host.ram[DATA : DATA + 5] == b"first"
    assert (b"next" in host.received(AR_REQUEST)) == (change != "length")


@given(
    register=st.sampled_from([None, (0x11C, 1), (0x120, 0), (0x054, 1 << 18), (0x020, 0x3002)]),
    segments=st.lists(st.tuples(st.integers(0xC000, RAM), st.integers(1, 3000)), max_size=3),
    write=st.booleans(),
)
def test_a_transfer_has_the_same_outcome_without_its_packets(register, segments, write):
    def outcome(listen):
        host = Driver()
        if not listen:
            host.stop_listening()
        host.put(0xC000, bytes(range(256)) * 64)
        host.write(0x118, 1)
        if register:
            host.write(*register)
        transfer = Transfer(host.peer, HOST, 2, 512)
        data = bytes(n % 251 for n in range(sum(length for _, length in segments)))
        try:
            moving = transfer.write(segments, data) if write else transfer.read(segments)
            result = host.bus.timeline.complete(moving)
        except TransactionError as error:
            result = error.failure
        return result, host.ram, host.bus.timeline.now, host.bus.packets, host.read(0x080)

    assert outcome(listen=True) == outcome(listen=False)


def test_physical_memory_is_offered_only_to_the_nodes_of_the_filter(host):
    assert host.chip.plain_memory(PEER, DATA, 4096, 2048, True) is None
    host.write(0x118, 1)
    assert host.chip.plain_memory(PEER, DATA, 4096, 2048, True) is host.chip.memory


def test_physical_dma_outside_the_ram_fails_and_stores_nothing(host):
    host.write(0x118, 1)
    assert host.ask(host.peer.read(HOST, RAM - 4, 8)) is Failure.DATA_ERROR
    host.ask(host.peer.write(HOST, RAM - 4, b"12345678"))
    assert host.ram[-4:] == bytes(4)
    assert (host.read(0x080), host.read(0x03C), host.read(0x038)) == (0x100, 0xFFC00000, RAM - 4)
    host.chip.config.write(4, 2, 2)  # no longer a bus master
    assert host.ask(host.peer.read(HOST, DATA, 8)) is Failure.DATA_ERROR


def test_the_request_filter_hides_all_but_the_rom(host):
    host.write(0x104, 1 << 31)
    assert host.ask(host.peer.read_quadlet(HOST, CSR_BASE)) is Failure.MISSING_ACK
    assert host.ask(host.peer.read_quadlet(HOST, CONFIG_ROM + 4)) == b"1394"


def test_there_are_four_isochronous_contexts_of_each_kind_to_count(host):
    for mask in 0x098, 0x0A8:
        host.write(mask, 0xFFFFFFFF)
        assert host.read(mask) == host.read(mask + 4) == 0xF
        host.write(mask + 4, 0xFFFFFFFE)
        assert host.read(mask) == 1


def test_without_bib_image_valid_the_rom_takes_quadlet_reads_only(host):
    host.put(ROM + 20, b"root")
    host.write(0x054, 1 << 31)
    quadlets = [host.ask(host.peer.read_quadlet(HOST, CONFIG_ROM + at)) for at in (12, 16, 20)]
    assert quadlets == [bytes.fromhex("00112233"), bytes.fromhex("44556677"), b"root"]
    assert host.ask(host.peer.read(HOST, CONFIG_ROM + 12, 8)) is Failure.TYPE_ERROR


def test_a_block_over_max_rec_is_refused(host):
    host.write(0x020, 0x8002)
    assert host.ask(host.peer.write(HOST, DATA, bytes(516), Speed.S400)) is Failure.TYPE_ERROR


def test_a_new_rom_takes_effect_at_the_next_reset(host):
    host.put(ROM + 20, b"old!")
    host.put(DATA, bytes.fromhex("0404abcd 00000000 e000a222") + bytes(8) + b"new!")
    host.write(0x034, DATA)
    assert host.ask(host.peer.read_quadlet(HOST, CONFIG_ROM + 20)) == b"old!"
    host.reset_bus()
    rom = host.ask(host.peer.read(HOST, CONFIG_ROM, 24))
    assert rom == bytes.fromhex("0404abcd 31333934 e000a222 00112233 44556677") + b"new!"
    assert host.ask(host.peer.read(HOST, CONFIG_ROM + 1020, 8)) is Failure.ADDRESS_ERROR


def test_the_driver_and_the_bus_share_the_bus_manager_id(host):
    for register, value in (0x00C, 1), (0x010, 0x3F), (0x014, 0):
        host.write(register, value)
    assert (host.read(0x00C), host.read(0x014)) == (0x3F, 1 << 31)
    claim = HOST, CSR_BASE + 0x21C, Lock.COMPARE_SWAP, bytes.fromhex("0000003f 00000000")
    assert host.ask(host.peer.lock(*claim)).hex() == "00000001"
    host.reset_bus()
    assert host.ask(host.peer.lock(*claim)).hex() == "0000003f"
    assert host.ask(host.peer.read_quadlet(HOST, CSR_BASE + 0x220)) == (4915).to_bytes(4)


def test_an_event_that_outlasts_a_clear_interrupts_again(host):
    host.write(0x088, 0x21)
    host.send(READ_ROM)
    assert host.levels == []
    host.write(0x088, 1 << 31)
    host.write(0x084, 0x01)
    assert (host.read(0x084), host.chip.unattended) == (0x20, True)
    host.write(0x084, 0x20)
    assert (host.levels, host.chip.unattended) == ([True, True, False], False)


def test_a_chain_goes_on_after_a_wake(host):
    host.send(READ_ROM)
    pointer, last = host.block(READ_ROM, at=PROGRAM + 64)
    host.put(PROGRAM + 8, quadlets(pointer))
    host.settle()
    assert (host.event(last), host.read(AT_REQUEST)) == (0, RUN | 0x12)
    host.write(AT_REQUEST, WAKE)
    host.settle()
    assert host.event(last) == 0x12


def test_a_reset_flushes_the_packet_under_way_and_holds_the_next(host):
    second, last = host.block(READ_ROM, at=PROGRAM + 64)
    host.start(AT_REQUEST, host.block(READ_ROM, branch=second)[0])
    host.bus.reset()
    host.settle()
    assert (host.event(PROGRAM), host.event(last), host.packets) == (0x0F, 0, [])
    host.write(0x084, 1 << 17)
    host.settle()
    assert host.event(last) == 0x12


def test_a_stopped_context_leaves_its_descriptors_alone(host):
    host.start(AT_REQUEST, host.block(READ_ROM)[0])
    host.write(AT_REQUEST + 4, RUN)
    assert not host.read(AT_REQUEST) & ACTIVE
    host.settle()
    assert host.quadlet(PROGRAM + 12) == 0


def test_a_busy_node_is_tried_as_often_as_at_retries_says(host):
    class Busy(Node):
        def receive(self, packet):
            return Ack.BUSY_X

    host.bus.unplug(host.peer)
    host.chip.force_root = True
    host.bus.plug(Busy(host.bus, "busy", b""))
    host.reset_bus()
    host.write(0x008, 3)
    assert (host.send(READ_ROM), len(host.packets)) == (0x14, 4)
    assert host.send(quadlets(0x40, 0xFFC5FFFF, 0xF0000404)) == 0x03


def test_packets_cross_buffers_and_wait_for_room():
    host = Driver(buffer_size=32, buffers=3)
    payload = bytes(range(48))
    assert host.ask(host.peer.write(HOST, 1 << 32, payload)) == b""
    assert host.received(AR_REQUEST)[RESET_PACKET + 16 : -4] == payload
    assert host.ask(host.peer.write(HOST, 1 << 32, bytes(4))) is Failure.BUSY_X
    host.reset_bus()
    assert len(host.received(AR_REQUEST)) == 84

    descriptors, buffers = RINGS[AR_REQUEST]
    host.put(descriptors + 48, quadlets(0x280C0020, buffers + 96, 0, 32))
    host.put(descriptors + 40, quadlets(descriptors + 48 | 1))
    host.write(AR_REQUEST, WAKE)
    assert host.received(AR_REQUEST)[84:96] == quadlets(0xE0, 0, 0x00020000)


def test_memory_spans_neighbouring_stretches_but_no_hole():
    memory, low, high = HostMemory(), bytearray(8), bytearray(4)
    memory.enabled = True
    memory.map(0x100, low)
    memory.map(0x108, high)
    memory.write(0x106, b"abcd")
    assert (low[6:], high[:2], memory.read(0x107, 2)) == (b"ab", b"cd", b"bc")
    memory.unmap(0x108, 4)
    with pytest.raises(DmaError):
        memory.read(0x107, 2)
