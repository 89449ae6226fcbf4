"""A target behaves as the ROM that it serves says, and warns where it cannot."""

import pytest

from busmodel import CONFIG_ROM, Speed
from configrom import BusInfo, Immediate, Subdirectory, build_rom, parse_rom
from sbp2sim import Simulation
from sbp2sim.protocol.unit_directory import units_in
from tests.target.bench import RESPONSE

GOOD, NO_SUCH_LUN = "41000000", "41050000"
SBP2 = (0x1200609E, 0x13010483)
DISK = (0x54004000, 0x144E0000)


def rom(*directories, **info):
    """A ROM whose unit directories have these entries after the two that name SBP-2."""
    info = {"max_rec": 10, "max_rom": 2, "generation": 1, "link_spd": 2, "eui64": 7} | info
    units = [
        Subdirectory(0xD1, [Immediate(entry >> 24, entry & 0xFFFFFF) for entry in SBP2 + entries])
        for entries in directories or [DISK]
    ]
    return build_rom(BusInfo(**info), units)


@pytest.mark.parametrize(
    ("info", "allowed"),
    [
        ({"max_rom": 0}, []),
        ({"max_rom": 1}, [(0, 64), (64, 64)]),
        ({"max_rom": 2}, [(0, 20), (0, 64), (4, 64), (64, 64), (0, 128)]),
        ({"max_rec": 5}, [(0, 20), (0, 64), (4, 64), (64, 64)]),
    ],
)
def test_block_reads(make_bench, info, allowed):
    host = make_bench(rom=rom(**info)).host()
    tried = [(0, 20), (0, 64), (4, 64), (64, 64), (0, 128)]
    assert [(at, n) for at, n in tried if host.read(CONFIG_ROM + at, n) != "TYPE_ERROR"] == allowed
    assert host.read(CONFIG_ROM + 4) == "31333934"


@pytest.mark.parametrize(
    ("info", "settings", "top"),
    [
        ({"link_spd": 1}, {}, Speed.S200),
        ({"link_spd": 2}, {"speed": "s800"}, Speed.S400),
        ({"link_spd": 3}, {}, Speed.S800),
        ({"link_spd": 0, "generation": 0}, {}, Speed.S400),
        (None, {"link_speed": "s200"}, Speed.S200),
    ],
)
def test_the_speed_of_the_link(make_bench, info, settings, top):
    host = make_bench(**settings, rom=info and rom(**info)).host(speed=Speed.S1600)
    host.speed = top
    assert host.read(CONFIG_ROM + 4) == "31333934"
    host.speed = top + 1
    assert host.read(CONFIG_ROM + 4) == "MISSING_ACK"


@pytest.mark.parametrize(("entry", "hold"), [((), 0), ((0x3D000003,), 3), ((0x3D00FFFF,), 15)])
def test_reconnect_timeout(make_bench, entry, hold):
    host = make_bench(rom=rom(DISK + entry)).host()
    host.login(0x8040_0000)
    assert int.from_bytes(host.memory.read(RESPONSE + 14, 2)) == hold


@pytest.mark.parametrize(("entry", "in_order"), [(0x144E0000, True), (0x140E0000, False)])
def test_ordering(make_bench, entry, in_order):
    host = make_bench(rom=rom((0x54004000, entry))).host().ready()
    for address in range(0x1000, 0x1100, 0x20):
        host.orb(address, **({"next_orb": address + 0x20} if address < 0x10E0 else {}))
    host.start(0x1000)
    answered = [block[-4:] for block in host.statuses()]
    assert (len(answered), answered == sorted(answered)) == (8, in_order)


def test_only_listed_luns_exist_and_the_image_goes_to_the_first(make_bench, tmp_path):
    (image := tmp_path / "disk").write_bytes(b"first" + bytes(4096 * 512 - 5))
    bench = make_bench(rom=rom((0x54004000, 0x144E0003, 0x144E4001)), image=image)
    host = bench.host()
    assert [host.login(0x8000_0000 | lun) for lun in (0, 1, 0x4001)] == [NO_SUCH_LUN] * 2 + [GOOD]
    assert bench.target.disk is bench.target.unit_at(0x4001)
    host.function(0x7)
    host.ready(0x8000_4001).command("28 00 00000000 00 0001 00", 0x8A90_0200, buffer=0x8000)
    assert host.memory.read(0x8000, 5) == b"first"


def test_each_unit_directory_has_its_own_agent_and_units(make_bench):
    bench = make_bench(rom=rom(DISK, (0x54004008, 0x144E0000)))
    first, second = bench.host(), bench.host()
    second.management_agent = 0xFFFF_F001_0020  # where the first fetch agent would be
    first.ready(0x9000_0000), second.ready(0x9000_0000)
    assert (first.agent, second.agent) == (0xFFFF_F001_0040, 0xFFFF_F001_0060)
    first.memory.write(0x8000, b"only here")
    first.command("2a 00 00000000 00 0001 00", 0x8290_0200, buffer=0x8000)
    second.command("28 00 00000000 00 0001 00", 0x8A90_0200, buffer=0x8000)
    assert second.memory.read(0x8000, 9) == bytes(9)
    assert (first.function(0xF), first.state(), second.state()) == (GOOD, "DEAD", "SUSPENDED")
    second.management_agent = first.management_agent
    assert second.function(0x7) == "410a0000"


async def test_logins_through_two_agents_at_once_get_fetch_agents_of_their_own(sbp2_bus, nursery):
    sbp2_bus.add_target(rom=rom(DISK, (0x54004100, 0x144E0000)))
    host, sessions = sbp2_bus.add_initiator(), []

    async def log_in(unit):
        sessions.append(await host.login(unit))

    for unit in await host.discover():
        nursery.start_soon(log_in, unit)
    await sbp2_bus.sleep(0.1)
    assert len({session.command_block_agent for session in host.sessions}) == 2
    for session in sessions:
        assert (await session.ready()).good


def test_fast_start_where_the_rom_puts_it(make_bench):
    host = make_bench(rom=rom((*DISK, 0x3E000008))).host().ready()
    assert (host.fast_start(0x1000, offset=0x20), host.statuses()) == ("", ["41000000 00001000"])


def test_agent_offset(make_bench):
    assert make_bench(agent_offset=8).host().ready().agent == 0xFFFF_F001_0008


@pytest.mark.parametrize(
    ("image", "settings", "text"),
    [
        (rom((0x144E0000,)), {}, "lists no SBP-2 logical unit"),
        (rom(DISK, (0x54000010, 0x144E0000)), {}, "at fffff0000040 would cover core registers"),
        (rom(DISK, ()), {}, "1 of its unit directories are not SBP-2 units"),
        (rom(irmc=True, cmc=True), {}, "it sets irmc, cmc"),
        (rom(max_rec=1), {}, "max_rec 1"),
        (rom((*DISK, 0x3A0000FF)), {}, "only 512 of the 1020 bytes"),
        (rom((*DISK, 0x3E000004)), {}, "FAST_START register would cover"),
        (rom((*DISK, 0x39010001)), {}, "command set 010001h"),
        (rom((0x54004000, *range(0x144E0000, 0x144E0021))), {"blocks": 1}, "only 32 of its"),
        (
            rom((0x54004000, 0x14410000)),
            {},
            "LUN 0 reports type 01h, but takes the commands of rbc",
        ),
        (rom(), {"device_type": 0}, "gives LUN 0 type 0Eh, not 00h"),
        (rom(), {"luns": 2}, "need luns=1, not 2"),
        (rom(), {"ordered": False}, "against ordered=no"),
        (rom(), {"max_reconnect": 8}, "allows 1 s to reconnect, against max-reconnect=8"),
        (rom(), {"link_speed": "s100"}, "faster link than link-speed=s100"),
        (rom(), {"fast_start": True}, "no Fast_Start entry"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_followed_draws_one_warning(image, settings, text):
    with Simulation() as sim, pytest.warns(UserWarning, match=text) as caught:
        sim.add_target(rom=image, **settings)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("settings", "profiles"), [({}, ["sbc", "cdrom", "rbc"]), ({"profile": "rbc"}, ["rbc"] * 3)]
)
def test_device_types(make_bench, settings, profiles):
    bench = make_bench(rom=rom((0x54004000, 0x14400000, 0x14450001, 0x144E0002)), **settings)
    assert [unit.settings.profile for unit in bench.target.units] == profiles
    for lun, device_type in enumerate((0x00, 0x05, 0x0E)):
        host = bench.host().ready(0x8000_0000 | lun)
        host.command("12 00 00 00 24 00", 0x8A90_0024, buffer=0x8000)
        assert host.memory.read(0x8000, 1)[0] == device_type


def test_a_cdb_that_the_roms_orb_size_cuts_short_is_not_run(make_bench):
    host = make_bench(rom=rom((0x54004000, 0x14400000))).host().ready()
    status = host.command("88 00 0000000000000000 00000001 00 00", 0x8A90_0200, buffer=0x8000)
    assert status.split()[2].startswith("0205")


@pytest.mark.parametrize("second", [(0x54004001,), (0x54004000, 0x3E004C10)])
def test_directories_that_disagree_on_one_management_agent(second):
    with Simulation() as sim, pytest.warns(UserWarning, match="disagree on the agent at fffff001"):
        sim.add_target(rom=rom(DISK, (*second, 0x144E0001)))


def test_a_target_that_does_not_obey_its_rom(make_bench):
    image = rom((0x54008000, 0x14000000), max_rom=0)
    bench = make_bench(rom=image, obey_rom=False)
    assert bench.host().read(CONFIG_ROM, 8) != "TYPE_ERROR"
    assert (bench.target.management_agent, bench.target.disk.device_type) == (0xFFFF_F002_0000, 14)


def test_a_unit_directory_of_another_protocol_is_passed_over(make_bench):
    def entries(*values):
        return [Immediate(value >> 24, value & 0xFFFFFF) for value in values]

    camera = Subdirectory(0xD1, entries(0x1200A02D, 0x13010001))
    luns = Subdirectory(0xD4, entries(0x144E0003))
    disk = Subdirectory(0xD1, [*entries(*SBP2, 0x54004000, 0x3A000508), luns])
    image = build_rom(BusInfo(eui64=7), [camera, disk])
    (found,) = units_in(parse_rom(image))
    assert (list(found.luns), found.management_timeout) == ([3], 2.5)
    with pytest.warns(UserWarning, match="not SBP-2 units"):
        bench = make_bench(rom=image)
    assert bench.host().login(0x8000_0003) == GOOD
    assert (bench.target.unit_at(3), bench.target.unit_at(0)) == (bench.target.disk, None)
