"""SBP-3's FAST_START register, against packets laid out as Apple's driver lays them out."""

import pytest

from configrom import parse_rom
from tests.target.bench import H

READ_3 = {"cdb": "28 00 00000000 00 0003 00", "q4": 0x8A98_0003, "buffer": 0x2000}
TABLE = H("0200 000000010000  0200 000000030000  0200 000000020000")


@pytest.fixture
def bench(make_bench):
    return make_bench(fast_start=True)


def reads(bench):
    return [(p.offset, p.length) for p in bench.requests() if p.tcode == 5]


def test_the_rom_has_the_entries_of_an_ipod(bench):
    unit = parse_rom(bench.target.node.rom).units[0]
    assert (unit.value(0x21), unit.value(0x3E)) == (1, 0x004C10)


def test_the_orb_is_not_fetched_but_the_next_one_is(bench, host):
    host.orb(0x1000, next_orb=0x1020)
    host.orb(0x1020)
    assert host.fast_start(0x1000) == ""
    assert host.statuses() == ["01000000 00001000", "41000000 00001020"]
    assert reads(bench) == [(0x1020, 32)]


@pytest.mark.parametrize(
    ("sent", "rest"), [(0, [(0x2000, 24)]), (12, [(0x2008, 16)]), (24, []), (32, [])]
)
def test_only_the_rest_of_a_page_table_is_read(bench, host, sent, rest):
    host.memory.write(0x2000, TABLE)
    host.orb(0x1000, **READ_3)
    host.fast_start(0x1000, table=(TABLE + bytes(8))[:sent])
    assert host.statuses() == ["41000000 00001000"]
    requests = bench.requests()
    assert [(p.offset, p.length) for p in requests if p.tcode == 5] == rest
    assert [p.offset for p in requests if p.length == 512] == [0x10000, 0x30000, 0x20000]


@pytest.mark.parametrize(
    ("previous", "read"), [(0x1000, []), (0x9000, [(0x1000, 8), (0x1020, 32)])]
)
def test_a_write_that_names_an_earlier_orb(bench, host, previous, read):
    host.orb(0x1000)
    host.fast_start(0x1000)
    host.statuses()
    host.orb(0x1020)
    host.link(0x1000, 0x1020)
    host.fast_start(0x1020, previous)
    assert (host.statuses(), reads(bench)) == (["41000000 00001020"], read)


def test_wrong_accesses(bench):
    other, host = bench.host(), bench.host().ready()
    register = host.agent + 0x40
    other.agent = host.agent
    refused = [
        host.write(register),
        host.write(register, 1 << 63 + 8 * 36, 44),
        host.read(register, 48),
        host.fast_start(0x1000, table=bytes(264)),
        host.fast_start(0x1000, offset=0x44),
        other.fast_start(0x1000),
    ]
    assert (refused, host.state()) == (["TYPE_ERROR"] * 6, "RESET")


def test_each_login_has_a_register_of_its_own(bench):
    hosts = bench.host(), bench.host()
    for host in hosts:
        host.ready()
    for host in hosts:
        host.fast_start(0x1000, table=bytes(256))
        assert host.statuses() == ["41000000 00001000"]
    hosts[0].function(0x7)
    assert [host.fast_start(0x1000) for host in hosts] == ["ADDRESS_ERROR", ""]


def test_without_the_setting_there_is_no_register(make_bench):
    assert make_bench().host().ready().fast_start(0x1000) == "ADDRESS_ERROR"


def test_an_active_agent_takes_a_write_that_names_its_orb_as_a_doorbell(bench, host):
    bench.sim.add_fault("delay", kind="orb", response=True, time=0.001)
    host.orb(0x1000)
    host.start(0x1000)
    bench.run(0.1)
    host.orb(0x1020)
    host.link(0x1000, 0x1020)
    assert (host.state(), host.fast_start(0x1020, previous=0x1000)) == ("ACTIVE", "")
    assert [block[-4:] for block in host.statuses()] == ["1000", "1020"]
