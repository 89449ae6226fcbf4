"""Whatever one initiator does, the target answers by the protocol and serves the others."""

import struct
from contextlib import closing

from hypothesis import given, settings
from hypothesis import strategies as st

from busmodel import Lock
from sbp2sim.rbc.standard import RBC
from tests.target.bench import FIFO, MANAGEMENT_AGENT, MEMORY_END, NULL, RESET, Bench

VICTIM = 0xFFFF_F001_0020
SPOTS = [0x1000, 0x1020, 0x1040, 0x2000]
addresses = st.sampled_from(
    [*SPOTS, 0, FIFO, MEMORY_END - 4, 2**48 - 4, MANAGEMENT_AGENT, VICTIM + 4, 0xFFFF_F000_000C]
)
pointers = st.one_of(addresses, st.just(NULL), st.integers(0, 2**64 - 1))
nodes = st.sampled_from([0xFFC1, 0xFFC1, 0xFFC1, 0xFFC2, 0xFFC7, 0xFFFF, 0])  # itself, the target
opcodes = st.sampled_from(
    [command.opcode for command in RBC.commands] + [0xC0, 0xC1, 0xC2, 0xC3, 0xC4]
)
cdbs = st.builds(
    lambda opcode, rest: bytes([opcode, *rest]),
    opcodes,
    st.lists(st.sampled_from([0, 0, 0, 0, 1, 2, 8, 0x18, 0xFF]), max_size=18),
)
options = st.one_of(
    st.integers(0, 2**32 - 1),
    st.builds(
        int.__or__,
        st.sampled_from([0x8A90_0000, 0x8290_0000, 0x8A98_0000, 0x829C_0000, 0x0A00_0000]),
        st.sampled_from([0, 1, 2, 24, 512, 0xFFFF]),
    ),
)
command_orbs = st.builds(
    lambda link, node, buffer, q4, cdb: struct.pack(">QQI", link, node << 48 | buffer, q4) + cdb,
    pointers, nodes, addresses, options, cdbs,
)  # fmt: skip
management_orbs = st.builds(
    lambda argument, response, function, number, q5, fifo: struct.pack(
        ">QQIIQ", argument, response, 0x8000_0000 | function << 16 | number, q5, fifo
    ),
    pointers,
    addresses,
    # TARGET RESET and SET PASSWORD rightly affect everybody.
    st.sampled_from([0, 1, 2, 3, 7, 0xB, 0xC, 0xE]),
    st.integers(0, 2),
    st.sampled_from([0, 16, 0xFFFF, 8 << 16 | 16, 2**32 - 1]),
    addresses,
)
tables = st.lists(st.tuples(st.sampled_from([0, 1, 512, 0xFFFF]), addresses), max_size=4).map(
    lambda elements: b"".join((size << 48 | base).to_bytes(8) for size, base in elements)
)
registers = st.integers(0, 0x5F).map(lambda offset: MANAGEMENT_AGENT + (offset & ~3))
moves = st.one_of(
    st.tuples(st.just("orb"), st.sampled_from(SPOTS), command_orbs),
    st.tuples(st.just("start"), st.sampled_from(SPOTS), command_orbs),
    st.tuples(st.just("orb"), st.sampled_from(SPOTS), st.one_of(tables, st.binary(max_size=40))),
    st.tuples(st.just("manage"), st.sampled_from(SPOTS), management_orbs),
    st.tuples(st.just("write"), registers, st.tuples(pointers, st.sampled_from([4, 8]))),
    st.tuples(st.just("read"), registers, st.sampled_from([0, 1, 4, 8, 32, 0xFFFF])),
    st.tuples(st.just("lock"), registers, st.binary(max_size=16)),
)


@settings(max_examples=250)
@given(st.lists(moves, max_size=12))
def test_random_orbs_tables_and_register_accesses(sequence):
    bench = Bench(luns=2, enable="objects,sbc3-power", removable=True, blocks=64)
    with closing(bench.sim):
        victim, wrong = bench.host(), bench.host()
        victim.ready(0x9000_0000)
        wrong.ready(0x8000_0001)
        assert (victim.agent, wrong.node.node_id) == (VICTIM, 0xFFC1)
        victim.memory.write(0x8000, b"v" * 512)
        victim.command("2a 00 00000000 00 0001 00", 0x8290_0200, buffer=0x8000)
        for move, address, detail in sequence:
            if move in ("orb", "start", "manage"):
                wrong.memory.write(address, detail)
            if move == "start":
                wrong.write(wrong.agent + RESET)
                wrong.start(address)
            elif move == "manage":
                wrong.write(MANAGEMENT_AGENT, address, 8)
            elif move == "write":
                answer = wrong.write(address, detail[0] % 256 ** detail[1], detail[1])
                assert answer.endswith("_ERROR") or not VICTIM <= address < VICTIM + 0x20
            elif move == "read":
                answer = wrong.read(address, detail)
                assert answer.endswith("_ERROR") or not VICTIM <= address < VICTIM + 0x20
            elif move == "lock":
                lock = wrong.node.lock(0xFFC2, address, Lock.COMPARE_SWAP, detail)
                assert wrong._outcome(lock) in ("TYPE_ERROR", "ADDRESS_ERROR")
            bench.run(0.4)
        assert victim.state() == "SUSPENDED"
        victim.orb(0x1000, "28 00 00000000 00 0001 00", 0x8A90_0200, buffer=0x9000)
        victim.start(0x1000)
        assert victim.statuses(2) == ["41000000 00001000"]
        assert victim.memory.read(0x9000, 512) == b"v" * 512


def test_a_circular_list_takes_bounded_memory_and_starves_nobody(bench):
    looper, other = bench.host(), bench.host()
    looper.ready()
    other.ready()
    looper.orb(0x1000, q4=0x6000_0000, next_orb=0x1000)
    looper.start(0x1000)
    assert other.command() == "41000000 00001000"
    login = next(iter(bench.target._logins))
    assert (looper.state(), len(login.tasks._queue) <= 8) == ("ACTIVE", True)
    looper.write(looper.agent + RESET)
    bench.run()
    bench.requests()
    bench.run(10)
    assert bench.requests() == []


def test_a_flood_of_requests_gets_busy_acks_instead_of_filling_memory(bench):
    host = bench.host()
    packet = host.node.read_quadlet(0xFFC0, 0).request
    acks = {bench.target.node.receive(packet).name for _ in range(1000)}
    assert acks == {"PENDING", "BUSY_X"}
    assert len(bench.target.node.outbox) <= 256


def test_an_initiator_that_never_answers_holds_up_nobody_else(make_bench):
    bench = make_bench(split_timeout=7)
    deaf, other = bench.host(), bench.host()
    deaf.ready()
    other.ready()
    bench.sim.add_fault("drop", sender=deaf.node, kind="orb", response=True, times=0)
    for _ in range(500):
        deaf.write(deaf.agent + RESET)
        deaf.start(0x1000)
    assert other.command() == "41000000 00001000"
    assert sum(map(len, bench.target.node.requester._backlogs.values())) <= 64
