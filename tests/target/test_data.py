import pytest

from busmodel import Speed
from tests.target.bench import MEMORY_END, H

GOOD = "41000000 00001000"
PATTERN = bytes(index % 251 for index in range(4096))
READ, WRITE = "28 00 00000000 00 0008 00", "2a 00 00000000 00 0008 00"


@pytest.fixture(autouse=True)
def _filled(bench):
    bench.target.disk.medium.write(0, PATTERN)


def moves(bench):
    """The target's requests between the ORB fetch and the status."""
    return [(packet.offset, packet.length) for packet in bench.requests()[1:-1]]


@pytest.mark.parametrize(
    ("q4", "speed", "size"),
    [(0x8A90, 2, 2048), (0x8A70, 2, 512), (0x8980, 1, 1024), (0x8800, 0, 4), (0x88F0, 0, 512)],
)
def test_spd_and_max_payload(bench, host, q4, speed, size):
    assert host.command(READ, q4 << 16 | 4096, buffer=0x8000) == GOOD
    packets = bench.requests()[1:-1]
    assert {(packet.speed, packet.length) for packet in packets} == {(speed, size)}
    assert host.memory.read(0x8000, 4096) == PATTERN


def test_a_speed_beyond_the_target_is_not_supported(host):
    assert host.command(READ, 0x8B90_1000, buffer=0x8000) == "49020000 00001000"


def test_s800(make_bench):
    bench = make_bench(speed="s800")
    host = bench.host(speed=Speed.S800).ready()
    bench.requests()
    assert host.command(READ, 0x8BA0_1000, buffer=0x8000) == GOOD
    assert moves(bench) == [(0x8000, 4096)]


def test_no_request_crosses_a_page_of_a_direct_buffer(bench, host):
    assert host.command(READ, 0x8A92_1000, buffer=0x8300) == GOOD
    assert moves(bench) == [
        (0x8300, 0x100),
        (0x8400, 0x400),
        (0x8800, 0x400),
        (0x8C00, 0x400),
        (0x9000, 0x300),
    ]


def test_an_unrestricted_table_with_odd_addresses_and_lengths(bench, host):
    host.memory.write(0x2000, H("00030000 00009001  0bfd0001 00001002  04000000 00008000"))
    assert host.command(READ, 0x8A98_0003, buffer=0x2000) == GOOD
    assert moves(bench) == [
        (0x2000, 24),
        (0x9001, 3),
        (0x1_0000_1002, 2048),
        (0x1_0000_1802, 1021),
        (0x8000, 1024),
    ]
    read = host.memory.read
    assert read(0x9001, 3) + read(0x1_0000_1002, 3069) + read(0x8000, 1024) == PATTERN


def test_a_normalized_table_that_itself_crosses_a_page(bench, host):
    host.memory.write(0x27F8, H("02000000 0000a600  08000000 00008000  06000000 00009000"))
    host.memory.write(0xA600, b"a" * 0x200)
    host.memory.write(0x8000, b"b" * 0x800)
    host.memory.write(0x9000, b"c" * 0x600)
    assert host.command("2a 08 00000000 00 0008 00", 0x829B_0003, buffer=0x27F8) == GOOD
    assert moves(bench)[:2] == [(0x27F8, 8), (0x2800, 16)]
    assert bench.target.disk.medium.read(0, 4096) == b"a" * 0x200 + b"b" * 0x800 + b"c" * 0x600


@pytest.mark.parametrize(
    ("table", "q4"),
    [("10000000 00008000 00000000 00009000", 0x8A98_0002), ("10000000 00008004", 0x8A9C_0001)],
)
def test_a_bad_table_is_an_illegal_request_and_nothing_moves(bench, host, table, q4):
    host.memory.write(0x2000, H(table))
    assert host.command(READ, q4, buffer=0x2000) == "69ff0000 00001000"
    assert len(moves(bench)) == 1


def test_the_longest_table(bench, host):
    host.memory.write(
        0x10_0000, b"".join((1 << 48 | 0x8000 + i).to_bytes(8) for i in range(0xFFFF))
    )
    assert host.command("28 00 00000000 00 0001 00", 0x8A98_FFFF, buffer=0x10_0000) == GOOD
    assert host.memory.read(0x8000, 513) == PATTERN[:512] + b"\0"


def test_buffer_and_table_on_a_third_node(bench):
    host, third = bench.host(), bench.host()
    host.ready()
    third.memory.write(0x2000, H("10000000 00008000"))
    assert host.command(READ, 0x8A98_0001, buffer=0x2000, node=third.node.node_id) == GOOD
    assert (third.memory.read(0x8000, 4096), host.memory.read(0x8000, 4096)) == (
        PATTERN,
        bytes(4096),
    )


@pytest.mark.parametrize(
    ("q4", "options", "status"),
    [
        (0x8A90_1000, {"buffer": MEMORY_END}, "594f"),
        (0x8A98_0001, {"buffer": MEMORY_END}, "598f"),
        (0x8A90_1000, {"node": 0xFFC9}, "5940"),
        (0x8A90_1000, {"node": 0xFFFF}, "5940"),
        (0x8A90_1000, {"node": 0xFFC0, "buffer": 0xFFFF_F001_0000}, "5940"),  # the target itself
        (0x8A90_1000, {"buffer": 0xFFFF_F000_0400}, "594e"),
        (0x8A90_1000, {"buffer": 2**48 - 8}, "69ff"),
    ],
)
def test_transport_failures_name_object_and_error(host, q4, options, status):
    assert host.command(READ, q4, **options) == f"{status}0000 00001000"
    assert host.state() == "DEAD"


def test_a_lost_data_response_times_out_and_writes_nothing(bench, host):
    bench.sim.add_fault("drop", kind="data", response=True, skip=1)
    host.orb(0x1000, "2a 08 00000000 00 0008 00", 0x8290_1000, buffer=0x8000)
    host.start(0x1000)
    assert (host.statuses(99), host.statuses(2)) == ([], ["59420000 00001000"])
    assert bench.target.disk.medium.read(0, 4096) == PATTERN


@pytest.mark.parametrize(
    ("cdb", "q4"),
    [
        (READ, 0x8290_1000),
        (WRITE, 0x8A90_1000),
        (READ, 0x8A90_0FFC),
        (WRITE, 0x8290_0FFC),
        (READ, 0x8A90_0000),
        ("12 00 00 00 24 00", 0x8290_0024),
    ],
)
def test_a_buffer_at_odds_with_the_cdb_moves_nothing(bench, host, cdb, q4):
    assert host.command(cdb, q4, buffer=0x8000)[18:26] == "02052400"
    assert moves(bench) == []


def test_parameter_data_is_cut_to_the_buffer(bench, host):
    assert host.command("12 00 00 00 24 00", 0x8A90_0005, buffer=0x8000) == GOOD
    assert moves(bench) == [(0x8000, 5)]


@pytest.mark.parametrize("q4", [0x8000_0000, 0x8FFF_0000])
def test_with_data_size_0_the_rest_of_the_description_is_ignored(host, q4):
    assert host.command(q4=q4, node=0x1234, buffer=MEMORY_END) == GOOD


@pytest.mark.parametrize(
    ("end", "status"), [(1 << 48, "594f0000 00001000"), ((1 << 48) + 4, "69ff0000 00001000")]
)
def test_a_buffer_may_reach_the_end_of_the_address_space(host, end, status):
    """There it is tried, and the initiator refuses it. Any further and the ORB is illegal."""
    assert host.command(READ, 0x8A90_1000, buffer=end - 4096) == status
    host.memory.write(0x2000, (4096 << 48 | end - 4096).to_bytes(8))
    assert host.command(READ, 0x8A98_0001, buffer=0x2000) == status


def test_a_page_table_in_the_broadcast_node_fails_as_a_page_table(host):
    assert host.command(READ, 0x8A98_0001, buffer=0x2000, node=0xFFFF) == "59800000 00001000"
