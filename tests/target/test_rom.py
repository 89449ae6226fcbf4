import pytest

from busmodel import CONFIG_ROM
from configrom import Key, parse_rom
from sbp2sim import InputError, Simulation


def entries(directory):
    return [f"{e.key:02x}{e.value:06x}" for e in directory.entries if e.key < 0x80]


def rom_of(bench):
    host = bench.host()
    return parse_rom(bytes.fromhex("".join(host.read(CONFIG_ROM + 4 * i) for i in range(256))))


def test_the_unit_directory(bench):
    rom = rom_of(bench)
    assert (rom.bad_crcs, rom.warnings) == ([], [])
    assert rom.image[4:20].hex(" ", 4) == "31333934 00ffa212 025b20d1 00000001"
    assert (rom.vendor_name, rom.model_name) == ("SBP2SIM", "RBC DISK")
    assert " ".join(entries(rom.units[0])) == (
        "1200609e 13010483 3800609e 390104d8 3b000000 3c010000 54004000 3a000a08 3d00001f"
        " 144e0000 17000001"
    )


@pytest.mark.parametrize(
    ("settings", "present"),
    [
        ({"enable": "objects"}, "3a000a0a"),
        ({"ordered": False, "luns": 2}, "140e0001"),
        ({"profile": "rbc-1997"}, "14400000"),
        ({"management_timeout": 30}, "3a003c08"),
        ({"max_reconnect": 1}, "3d000000"),
    ],
)
def test_settings_show_in_the_rom(make_bench, settings, present):
    assert present in entries(rom_of(make_bench(**settings)).units[0])


def test_the_rom_can_lack_a_timeout_and_have_unit_directories(make_bench):
    (unit,) = rom_of(make_bench(management_timeout=0, luns=2, lun_directories=True)).units
    assert unit.value(Key.UNIT_CHARACTERISTICS) is unit.value(Key.LOGICAL_UNIT_NUMBER) is None
    assert [entries(d) for d in unit.subdirectories(0xD4)] == [["144e0000"], ["144e0001"]]


def test_the_largest_rom_fits(make_bench):
    longest = {"vendor": "v" * 8, "product": "p" * 16, "profile": "rbc-1997"}
    rom = rom_of(make_bench(luns=32, lun_directories=True, **longest))
    assert len(rom.units[0].subdirectories(0xD4)) == 32


def test_the_power_directories_and_registers_of_the_draft(make_bench):
    bench = make_bench(profile="rbc-1997")
    rom = rom_of(bench)
    host = bench.host().ready()
    for parent in rom.root, rom.units[0]:
        (power,) = parent.subdirectories(0xF0)
        assert entries(power)[:4] == ["3080003c", "30900028", "30a0000a", "30b00005"]
        register = 0xFFFF_F000_0000 + 4 * power.value(0x70)
        assert register >= 0xFFFF_F001_0000
        host.command("1b 00 00 00 10 00")
        assert host.read(register) == "2005003c"
        host.command("1b 00 00 00 30 00")
        assert host.read(register) == "a005000a"
        assert (host.write(register), host.read(register + 4)) == ("TYPE_ERROR", "ADDRESS_ERROR")


def test_the_final_profile_has_no_power_directories(bench):
    assert rom_of(bench).root.subdirectories(0xF0) == []


def test_objects_need_a_larger_orb_and_their_list_is_read_over_the_bus(make_bench):
    bench = make_bench(enable="objects")
    host, other = bench.host(), bench.host()
    host.ready()
    bench.requests()
    host.command("c3 00000009 0000000000000002 00", 0x8A90_000C, buffer=0x8000)
    assert bench.requests()[0].length == 40
    host.command("c2 00000000 00000000 00 000000000000", 0x8A90_000C, buffer=0x8000)
    pointer = host.memory.read(0x8000, 12)
    assert (int.from_bytes(pointer[:2]), pointer[8:].hex()) == (
        bench.target.node.node_id,
        "0000000c",
    )
    address = int.from_bytes(pointer[2:8])
    assert host.read(address, 12) == "000000090000000000000002"
    assert other.read(address, 12) == host.write(address) == "TYPE_ERROR"
    host.function(0x7)
    assert host.read(address, 12) == "ADDRESS_ERROR"


def test_a_real_bridges_rom_is_served_unchanged_and_obeyed(make_bench, samples):
    path = samples / "roms/oxford-oxfw911-truncated.img"
    bench = make_bench(rom=path)
    assert rom_of(bench).image == path.read_bytes().ljust(1024, b"\0")
    assert (bench.target.eui64, bench.target.management_agent) == (
        0x30E000000001FA,
        0xFFFF_F003_0000,
    )
    assert bench.host().ready().command() == "41000000 00001000"


@pytest.mark.filterwarnings("ignore:disk does not follow its ROM")
def test_every_sample_rom_can_be_served_and_discovered(samples):
    for path in sorted((samples / "roms").glob("*.img")):
        with Simulation() as sim:
            sim.add_target(rom=path)
            units = sim.complete(sim.add_initiator().discover())
            assert len(units) == ("truncated" in path.name), path.name


def test_a_file_that_is_no_rom_is_refused(tmp_path):
    (tmp_path / "rom").write_text("hello")
    with Simulation() as sim, pytest.raises(InputError, match=r"^rom: "):
        sim.add_target(rom=tmp_path / "rom")
