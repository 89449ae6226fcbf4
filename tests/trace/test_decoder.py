import json
import tracemalloc
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import CONFIG_ROM, Ack, Packet, RCode, TCode
from configrom import BusInfo, Immediate, Subdirectory, build_rom
from sbp2sim.events import FaultAdded, TargetAdded
from sbp2sim.protocol.roles import Role
from sbp2sim.trace import Decoder, decode, to_json
from sbp2sim.trace.captures import Capture, PartialPacket
from sbp2sim.trace.decoding.decoded import DataMoved, PacketSeen
from sbp2sim.view.describe import describe
from tests.trace.wire import (
    AGENT,
    AGENT_RESET,
    DISK,
    DOORBELL,
    FIFO,
    HOST,
    MANAGEMENT,
    NULL,
    ORB_POINTER,
    THIRD,
    answer,
    flat,
    lines_of,
    login,
    manage,
    read,
    reset,
    start,
    status,
    write,
)

READY = f"{NULL} 00000000 00000000 80000000 00000000 00000000 00000000"
CAPACITY = f"{NULL} ffc10000 00005000 8a900008 25000000 00000000 00000000"
READ_16 = f"{NULL} ffc10000 00005000 8a900010 28000000 00070000 01000000"
WRITE_16 = f"{NULL} ffc10000 00005000 82900010 2a000000 00070000 01000000"
TABLE_2 = f"{NULL} ffc10000 00006000 8a980002 28000000 00070000 01000000"
EIGHT = "01020304 05060708"
BUS_INFO = BusInfo(eui64=0x0011223344556677)


def after_login(*parts):
    return lines_of(flat([login(), *parts]))[len(lines_of(login())) :]


def test_login_and_a_command():
    assert lines_of(
        flat([login(), start(0x1000, CAPACITY), write(DISK, HOST, 0x5000, EIGHT), status(0x1000)])
    ) == [
        "writes MANAGEMENT_AGENT = 00000100 [inferred]",
        "fetches ORB 00000100: LOGIN lun 0, exclusive, hold 1 s [inferred]",
        "responds: login 0, fetch agent at fffff0010020, hold 1 s [inferred]",
        "status for 00000100 LOGIN: done [inferred]",
        "writes ORB_POINTER = 00001000",
        "fetches ORB 00001000: READ CAPACITY; end of list",
        "sends 8 bytes: 01020304 05060708",
        "status for 00001000 READ CAPACITY: GOOD",
    ]


def test_two_logins_share_a_node_and_a_fifo():
    lines = after_login(
        login(1, lun=1),
        start(0x1000, READY),
        start(0x2000, CAPACITY, agent=AGENT + 0x20),
        status(0x2000),
        status(0x1000),
    )
    assert lines[-2:] == [
        "status for 00002000 READ CAPACITY: GOOD",
        "status for 00001000 TEST UNIT READY: GOOD",
    ]


def test_one_login_uses_the_orb_that_ended_another_logins_list():
    lines = after_login(
        login(1, lun=1),
        start(0x1000, READY, agent=AGENT + 0x20),
        status(0x1000),
        start(0x1000, CAPACITY),
    )
    assert lines[-1] == "fetches ORB 00001000: READ CAPACITY; end of list"


def test_a_buffer_where_another_logins_last_orb_was():
    lines = after_login(
        login(1, lun=1),
        start(0x5000, READY, agent=AGENT + 0x20),
        status(0x5000),
        start(0x1000, WRITE_16),
        read(DISK, HOST, 0x5000, EIGHT * 2),
    )
    assert lines[-1].startswith("takes 16 bytes")


def test_table_and_buffer_in_a_third_node():
    events = flat(
        [
            login(),
            start(0x1000, TABLE_2.replace("ffc1", "ffc2")),
            read(DISK, THIRD, 0x6000, "00080000 00007000 00080000 00009001"),
            write(DISK, HOST, 0x7000, EIGHT),
            write(DISK, THIRD, 0x9001, EIGHT),
            write(DISK, THIRD, 0x7000, EIGHT),
        ]
    )
    *_, table, stray, data = map(to_json, decode(events))
    assert (table["peer"], table["segments"]) == ("ffc2", [(0x7000, 8), (0x9001, 8)])
    assert (stray["kind"], stray["peer"]) == ("access", "ffc1")
    assert (data["peer"], data["length"], data["packets"]) == ("ffc2", 16, 2)


def test_a_table_read_out_of_order_and_overlapping():
    lines = after_login(
        start(0x1000, TABLE_2),
        read(DISK, HOST, 0x6004, "00007000 00080000"),
        read(DISK, HOST, 0x6000, "00080000 00007000"),
        read(DISK, HOST, 0x6008, "00080000 00009000"),
    )
    assert lines[2:] == ["fetches a page table of 2 segments: 8 at 00007000, 8 at 00009000"]


def test_responses_out_of_order():
    first, second = read(DISK, HOST, 0x5000, EIGHT, 1), read(DISK, HOST, 0x5008, EIGHT, 2)
    lines = after_login(start(0x1000, WRITE_16), first[0], second[0], second[1], first[1])
    assert lines[2:] == ["takes 16 bytes in 2 packets: 01020304 05060708 ..."]


def test_retried_data_counts_once():
    refused = write(DISK, HOST, 0x5000, EIGHT, Ack.PENDING)
    events = flat(
        [
            login(),
            start(0x1000, READ_16),
            write(DISK, HOST, 0x5000, EIGHT, Ack.BUSY_X),
            refused,
            answer(refused, rcode=RCode.CONFLICT_ERROR),
            write(DISK, HOST, 0x5000, EIGHT),
            write(DISK, HOST, 0x5008, EIGHT),
        ]
    )
    (data,) = [event for event in decode(events) if isinstance(event, DataMoved)]
    assert (data.length, data.packets) == (16, 2)
    assert data.crc32 == zlib.crc32(bytes.fromhex(EIGHT * 2))
    assert lines_of(events)[-1].startswith("sends 16 bytes")


def test_a_response_that_is_acked_busy_counts_when_it_is_taken():
    request, response = read(DISK, HOST, 0x1000, READY)
    busy = answer(request, READY, ack=Ack.BUSY_X)
    lines = after_login(start(0x1000, READY)[0], request, busy, response)
    assert lines[1:] == ["fetches ORB 00001000: TEST UNIT READY; end of list"]


def test_a_refused_status_write_is_named_again_when_it_is_retried():
    refused = status(0x1000, ack=Ack.PENDING)
    lines = after_login(
        start(0x1000, READY), refused, answer(refused, rcode=RCode.CONFLICT_ERROR), status(0x1000)
    )
    assert lines[2:] == [
        "status for 00001000 TEST UNIT READY: GOOD",
        "fails to write 000100000000 (status): conflict error",
        "status for 00001000 TEST UNIT READY: GOOD",
    ]


def test_status_before_the_responses_to_the_pointer_and_data_writes():
    pointer = write(HOST, DISK, ORB_POINTER, "00000000 00001000", Ack.PENDING)
    data = write(DISK, HOST, 0x5000, EIGHT, Ack.PENDING, tlabel=9)
    fetch = read(DISK, HOST, 0x1000, CAPACITY)
    assert after_login(pointer, fetch, data, status(0x1000), answer(data), answer(pointer))[2:] == [
        "sends 8 bytes: 01020304 05060708",
        "status for 00001000 READ CAPACITY: GOOD",
    ]


def test_a_refused_pointer_does_not_hide_the_one_before():
    second = write(HOST, DISK, ORB_POINTER, "00000000 00002000", Ack.PENDING)
    pointer, *fetch = start(0x1000, READY)
    refusal = answer(second, rcode=RCode.CONFLICT_ERROR)
    assert after_login(pointer, second, fetch, refusal, read(DISK, HOST, 0x2000, "ff" * 32))[
        2:
    ] == [
        "fetches ORB 00001000: TEST UNIT READY; end of list",
        "fails to write ORB_POINTER: conflict error",
        "reads 000000002000 = ffffffff ffffffff ffffffff ffffffff ... (32 bytes)",
    ]


def test_a_command_that_starts_before_agent_reset_is_answered():
    agent_reset = write(HOST, DISK, AGENT_RESET, "00000000", Ack.PENDING, tlabel=5)
    lines = after_login(
        start(0x1000, READY),
        agent_reset,
        start(0x2000, CAPACITY),
        answer(agent_reset),
        status(0x2000),
        status(0x1000),
    )
    assert lines[-2:] == ["status for 00002000 READ CAPACITY: GOOD", "status for 00001000: GOOD"]


def test_a_fetch_that_agent_reset_overtakes_opens_no_command():
    pointer, request, response = start(0x1000, READY)
    lines = after_login(
        pointer, request, write(HOST, DISK, AGENT_RESET, "00000000"), response, status(0x1000)
    )
    assert lines[-2:] == [
        "fetches ORB 00001000: TEST UNIT READY; too late, its tasks were dropped",
        "status for 00001000: GOOD",
    ]


@pytest.mark.parametrize(
    "cause", [[reset()], *(manage(f"800{function}0000") for function in "7cef")]
)
def test_dropped_tasks_tell_their_data_and_are_forgotten(cause):
    lines = after_login(
        start(0x1000, READ_16), write(DISK, HOST, 0x5000, EIGHT), cause, status(0x1000)
    )
    assert "sends 8 bytes: 01020304 05060708" in lines
    assert lines[-1] == "status for 00001000: GOOD"


def test_a_reset_abandons_open_transactions():
    pointer, request, response = start(0x1000, READY)
    seen = list(
        decode(
            flat([TargetAdded("ffc0", {}, [], b""), pointer, request, reset(), response]),
            packets=True,
        )
    )
    assert (type(seen[-1]), seen[-1].role) == (PacketSeen, Role.OTHER)


@pytest.mark.parametrize(
    ("block", "told"),
    [
        ("41000000", "writes Status_FIFO: 4 bytes, which is no status block: 41000000"),
        ("41000000 0000", "writes Status_FIFO: 6 bytes, which is no status block: 41000000 0000"),
        ("47000000 00001000", "status for 00001000 TEST UNIT READY: GOOD"),
        ("42000000 00001000 08", "status for 00001000 TEST UNIT READY: BUSY"),
        ("4a000000 00001000 02052400", "READY: CHECK CONDITION 05/24/00 ILLEGAL REQUEST, INVALID"),
        ("47000000 00001000" + "00" * 28, "writes Status_FIFO: 36 bytes, which is no status"),
    ],
)
def test_short_and_long_status_blocks(block, told):
    assert told in after_login(start(0x1000, READY), write(DISK, HOST, FIFO, block))[-1]


def test_commands_without_notify_end_with_the_next_status():
    first = "00000000 00002000 ffc10000 00005000 0a900010 28000000 00070000 01000000"
    lines = after_login(
        start(0x1000, first),
        read(DISK, HOST, 0x2000, READY),
        write(DISK, HOST, 0x5000, EIGHT),
        status(0x2000),
    )
    assert lines[-2:] == [
        "sends 8 bytes: 01020304 05060708",
        "status for 00002000 TEST UNIT READY: GOOD",
    ]


def test_both_nodes_change_ids_in_a_capture():
    def eui64(owner, reader):
        return read(reader, owner, CONFIG_ROM + 12, "00112233 44556677")

    swapped = {"host": DISK, "disk": HOST}
    lines = lines_of(
        flat(
            [
                eui64(DISK, HOST),
                login(),
                reset(),
                eui64(HOST, DISK),
                manage("80030000", **swapped),
                start(0x1000, READY, **swapped),
                status(0x1000, **swapped),
            ]
        )
    )
    assert lines[-4:] == [
        "status for 00000100 RECONNECT: done",
        "writes ORB_POINTER = 00001000",
        "fetches ORB 00001000: TEST UNIT READY; end of list",
        "status for 00001000 TEST UNIT READY: GOOD",
    ]


def test_a_new_node_takes_the_targets_id_and_is_read_first():
    moved = {"disk": THIRD}
    events = [
        read(HOST, DISK, CONFIG_ROM + 12, "00112233 44556677"),
        login(),
        reset(3),
        read(HOST, DISK, CONFIG_ROM + 12, "00000000 00000001"),
        read(HOST, THIRD, CONFIG_ROM + 12, "00112233 44556677"),
        start(0x1000, READY, **moved),
    ]
    assert lines_of(flat(events))[-1] == "fetches ORB 00001000: TEST UNIT READY; end of list"


def test_names_are_inferred_until_a_status_answers_an_orb():
    command = [*start(0x1000, READY), status(0x1000)]
    assert [event.inferred for event in decode(command * 2)] == [True] * 3 + [False] * 3


def test_a_capture_that_begins_at_a_fetch():
    assert lines_of(
        flat(
            [
                read(DISK, HOST, 0x1000, TABLE_2),
                read(DISK, HOST, 0x6000, "00080000 00007000 00080000 00009000")[1],
                write(DISK, HOST, 0x7000, EIGHT),
                status(0x1000),
                write(HOST, DISK, DOORBELL, "00000000"),
                read(DISK, HOST, 0x1000, "00000000 00002000"),
            ]
        )
    ) == [
        "fetches ORB 00001000: READ(10) lba 7, 1 block; end of list [inferred]",
        "fetches a page table of 2 segments: 8 at 00007000, 8 at 00009000 [inferred]",
        "sends 8 bytes: 01020304 05060708 [inferred]",
        "status for 00001000 READ(10): GOOD [inferred]",
        "writes DOORBELL",
        "reads next_ORB of 00001000 again: 00002000",
    ]


def test_an_orb_without_its_read_request():
    events = [
        read(DISK, HOST, 0x1000, CAPACITY)[1],
        write(DISK, HOST, 0x5000, EIGHT),
        status(0x1000),
    ]
    orb, data, done = map(to_json, decode(events))
    assert (orb["address"], orb["name"], orb["inferred"]) == (None, "READ CAPACITY", True)
    assert (data["orb"], data["length"]) == (None, 8)
    assert (done["orb"], done["request"], done["inferred"]) == (0x1000, "READ CAPACITY", True)


def test_a_page_table_that_the_capture_cut():
    request, _ = read(DISK, HOST, 0x6000, "00" * 16)
    known = bytes.fromhex("00080000 00007000")
    cut = PartialPacket(TCode.READ_BLOCK_RESPONSE, DISK, HOST, 1, 0, 16, known, ack=Ack.COMPLETE)
    cut.unknown = frozenset({"data"})
    data = [write(DISK, HOST, offset, EIGHT) for offset in (0x7000, 0x9000)]
    assert after_login(start(0x1000, TABLE_2), request, cut, data, status(0x1000))[2:] == [
        "fetches a page table of 2 segments: 8 at 00007000 (1 not captured)",
        "sends 16 bytes in 2 packets: 01020304 05060708 ... [inferred]",
        "status for 00001000 READ(10): GOOD [inferred]",
    ]


@pytest.mark.parametrize(
    "block",
    [
        "00" * 32,
        "ff" * 32,
        b"Thirty-two bytes of plain text..".hex(),
        CAPACITY.replace("ffc1", "ffc5"),
        CAPACITY.replace("8a90", "9a90"),
    ],
)
def test_other_reads_of_32_bytes_are_no_orbs(block):
    assert [event.kind for event in decode(read(DISK, HOST, 0x1000, block))] == ["access"]


def test_a_cameras_registers_are_no_agent():
    assert lines_of([write(HOST, DISK, 0xFFFF_F0F0_0610, "80000000")]) == [
        "writes fffff0f00610 = 80000000"
    ]


def test_nothing_is_inferred_of_a_node_whose_rom_has_no_sbp2_unit():
    rom = build_rom(
        BUS_INFO, [Subdirectory(0xD1, [Immediate(0x12, 0xA02D), Immediate(0x13, 0x10001)])]
    )
    events = flat([read(HOST, DISK, CONFIG_ROM, rom.hex()), start(0x1000, READY)])
    assert [(event.kind, event.inferred) for event in decode(events)] == [
        ("rom_read", False),
        ("access", False),
        ("access", False),
    ]


def test_a_rom_read_keeps_its_own_time():
    events = [*read(HOST, DISK, CONFIG_ROM, "04040000"), reset()]
    for event, time in zip(events, (5, 7, 10**10), strict=True):
        event.time = time
    assert [event.time for event in decode(events)] == [7, 10**10]


_NODES = st.sampled_from([DISK, HOST, THIRD])
_PLACES = st.sampled_from(
    [
        0x100,
        0x200,
        0x1000,
        0x5000,
        0x6000,
        FIFO,
        MANAGEMENT,
        AGENT,
        AGENT_RESET,
        DOORBELL,
        CONFIG_ROM,
    ]
)
_BYTES = st.binary(max_size=40).map(bytes.hex)
_PARTS = st.one_of(
    st.builds(write, _NODES, _NODES, _PLACES, _BYTES, st.sampled_from(Ack)),
    st.builds(read, _NODES, _NODES, _PLACES, _BYTES),
    st.builds(start, st.just(0x1000), st.sampled_from([READY, READ_16, WRITE_16, TABLE_2])),
    st.builds(status, st.just(0x1000), st.binary(min_size=4, max_size=4).map(bytes.hex), _BYTES),
    st.builds(manage, st.binary(min_size=4, max_size=4).map(bytes.hex), _BYTES),
    st.builds(login),
    st.builds(reset),
    st.builds(Capture, st.just("log"), st.just(("memory",))),
)


@given(st.lists(_PARTS, max_size=25), st.sets(st.integers(0, 60)))
def test_any_traffic_is_told_with_each_packet_once(parts, lost):
    events = [event for index, event in enumerate(flat(parts)) if index not in lost]
    decoded = list(decode(events, packets=True))
    assert all(describe(event).text and json.dumps(to_json(event)) for event in decoded)
    seen = [event.packet for event in decoded if isinstance(event, PacketSeen)]
    assert seen == [event for event in events if isinstance(event, Packet)]


def _unanswered(number):
    return read(number % 60_000, number % 977, CONFIG_ROM, "00000000", number % 64)[:1]


def _strangers(number):
    return [
        write(HOST, number, DOORBELL, "00000000"),
        *read(number, number + 1, CONFIG_ROM, "00000000"),
    ]


def _no_status(number):
    return start(0x10_0000 + 32 * number, READY)


@pytest.mark.parametrize(
    ("traffic", "enough"), [(_unanswered, 9000), (_strangers, 600), (_no_status, 2100)]
)
def test_memory_stops_growing(traffic, enough):
    decoder, sizes = Decoder(), []
    tracemalloc.start()
    try:
        for first in 0, enough:
            for number in range(first, first + enough):
                for event in traffic(number):
                    decoder.feed(event)
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] < 1.3 * sizes[0]


def test_a_faults_times_have_a_unit():
    assert lines_of([FaultAdded("tardy", {"time": 0.001})]) == ["is set: tardy time=1ms"]
