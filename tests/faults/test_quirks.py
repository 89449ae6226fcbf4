"""The devices' misbehaviour is shown by examples/field-reports; here is the rest."""

import shlex

import pytest

from configrom import Key, parse_rom
from sbp2sim import NoStatus, StatusError, TargetSettings
from sbp2sim.cli.quirks import describe
from sbp2sim.faults.quirks import QUIRKS
from tests.commandline import cli

H = bytes.fromhex


async def login(sim, quirks, **settings):
    sim.add_target(quirks=quirks, **settings)
    disk = await sim.add_initiator().login()
    await disk.ready()
    return disk


@pytest.mark.parametrize(
    ("name", "firmware", "model"),
    [
        ("ipod", 0x0A2700, 0x21),
        ("ipod-2g", 0x0A2700, 0),
        ("symbios", 0xA0B800, None),
        ("initio", 0x000200, None),
        ("prolific", 0x012800, None),
        ("ti", 0x002800, 0x001010),
    ],
)
async def test_the_identity_is_the_one_that_linux_matches(sbp2_bus, name, firmware, model):
    (unit,) = parse_rom(sbp2_bus.add_target(quirks=name).node.rom).units
    assert unit.value(Key.FIRMWARE_REVISION) & 0xFFFF00 == firmware
    assert model in (None, unit.value(Key.MODEL))


async def test_the_ipod_has_the_real_ones_unit_directory(sbp2_bus):
    rom = sbp2_bus.add_target(quirks="ipod").node.rom
    quadlets = [rom[at : at + 4].hex() for at in range(0, len(rom), 4)]
    start = quadlets.index("1200609e")
    entries = quadlets[start : start + int(quadlets[start - 1][:4], 16)]
    real = "1200609e 13010483 21000001 3a000a08 3e004c10 3800609e 390104d8 3b000000 3c0a2700"
    real += " 54004000 3d000003 140e0000 17000021"
    assert sorted(entries[:-1]) == sorted(real.split())
    assert entries[-1].startswith("81")  # the model's name


@pytest.mark.parametrize("name", ["ipod", "symbios", "initio", "prolific", "ti"])
async def test_a_real_device_answers_a_late_reconnect_with_09h(sbp2_bus, name):
    disk = await login(sbp2_bus, name)
    await sbp2_bus.bus_reset()
    await sbp2_bus.sleep(300)
    with pytest.raises(StatusError) as caught:
        await disk.reconnect()
    assert caught.value.status.sbp_status == 0x09


@pytest.mark.parametrize("name", QUIRKS)
async def test_with_any_quirk_plain_work_still_succeeds(sbp2_bus, name):
    disk = await login(sbp2_bus, name)
    await disk.write(0, b"q" * 4096)
    assert await disk.read(0, 8) == b"q" * 4096


async def test_quirks_combine_and_a_setting_goes_before_theirs(sbp2_bus):
    disk = await login(sbp2_bus, "symbios,ipod,no-page-tables", model_id=0x7E, blocks=1024)
    assert (await disk.capacity())[0] == 1025
    assert (await disk.command(H("28 00 00000000 00 0010 00"), 8192)).status.resp == 2
    assert (await disk.command(H("28 00 00000000 00 0101 00"))).sense.code == "04/44/00"
    (unit,) = disk.unit.rom.units
    assert (unit.value(Key.FIRMWARE_REVISION), unit.value(Key.MODEL)) == (0x0A2700, 0x7E)


async def test_both_sizes_of_read_capacity_count_one_block_too_many(sbp2_bus):
    disk = await login(sbp2_bus, "capacity-plus-one", profile="sbc", blocks=0x100)
    assert (await disk.command(H("25 00 00000000 00 0000 00"), 8)).data == H("00000100 00000200")
    long = await disk.command(H("9e 10 0000000000000000 0000000c 00 00"), 12)
    assert long.data == H("0000000000000100 00000200")


async def test_oxford_rejects_a_function_beside_valid_sense(sbp2_bus):
    status = (await (await login(sbp2_bus, "oxford")).command(b"\xee")).status
    assert (status.resp, status.sbp_status, status.sense.code) == (0, 9, "05/20/00")


async def test_ti_takes_only_36_bytes_of_inquiry_and_hangs_on_page_8(sbp2_bus):
    disk = await login(sbp2_bus, "ti")
    assert (await disk.command(H("12 00 00 00 24 00"), 36)).data[0] == 0
    assert not (await disk.command(H("12 00 00 00 60 00"), 96)).good
    with pytest.raises(NoStatus):
        await disk.command(H("1a 00 08 00 04 00"), 4)
    assert (await disk.command(H("1a 00 3f 00 04 00"), 4)).good
    for byte_4 in "30", "11":  # how Linux stops and starts such a device
        assert (await disk.command(H(f"1b 00 00 00 {byte_4} 00"))).good
    assert await disk.read(0) == bytes(512)


def test_they_can_be_listed():
    listed = [line.split()[0] for line in cli("quirks").out.splitlines() if line[:3].strip()[:1]]
    assert set(QUIRKS) < set(listed)


async def test_the_prolific_of_2004_shifts_its_data_after_inquiry(sbp2_bus):
    disk, data = await login(sbp2_bus, "prolific-2004"), bytes(range(1, 129)) * 8
    await disk.write(0, data)
    for cure in "25 00 00000000 00 0000 00", "1a 08 06 00 08 00":
        assert (await disk.command(H("12 00 00 00 24 00"), 36)).data[0] == 0x0E
        assert await disk.read(0, 2) == await disk.read(0, 2) == bytes(36) + data[:-36]
        await disk.command(H(cure), 8)
        assert await disk.read(0, 2) == data


async def test_it_gives_page_6_with_a_header_for_any_page(sbp2_bus):
    disk, page = await login(sbp2_bus, "prolific-2004", blocks=0x800), "860b 00 0200 0000000800"
    assert (await disk.command(H("1a 00 08 00 0e 00"), 14)).data == H(f"10000000 {page}")
    long = await disk.command(H("5a 00 1c 00 000000 0012 00"), 18)
    assert long.data == H(f"0013000000000000 {page}")


async def test_a_scan_is_no_stop(sbp2_bus):
    scanner = await login(sbp2_bus, "ignores-stop,stop-hangs", profile="scanner")
    await scanner.command(H("1b 00 00 00 00 00"))
    assert (await scanner.command(H("28 00 00 00 0000 000004 00"), 4)).data == H("00010203")


async def test_the_coolscan_has_the_rom_of_nikons_document(sbp2_bus):
    rom = sbp2_bus.add_target(quirks="coolscan", profile="scanner").node.rom
    quadlets = [rom[at : at + 4].hex() for at in range(0, len(rom), 4)]
    start = quadlets.index("1200609e")
    entries = quadlets[start : start + int(quadlets[start - 1][:4], 16)]
    real = "1200609e 13010483 5400c000 3a000a08 14060000 3800609e 390104d8 17004002"
    assert sorted(entries[:-1]) == sorted(real.split())
    assert (quadlets[2], quadlets[6]) == ("00ff5012", "030090b5")


COOLSCAN = """
target quirks=coolscan profile=scanner
login exclusive=no
b: login exclusive=no
expect fail
ready
abort-task-set
target-reset
logical-unit-reset
expect sbp-status=1
set-password secret
expect sbp-status=1
ready
cdb 1b 00 00 00 00 00
cdb 28 00 00 00 0000 000004 00 in=4
expect data=00010203
logout
login
cdb 28 00 00 00 0000 000004 00 in=4
expect check 05/2c/00
"""


def test_the_coolscan_takes_one_host_and_its_logout_ends_the_scan(tmp_path):
    (scenario := tmp_path / "nikon.sbp2").write_text(COOLSCAN)
    ran = cli("run", scenario, "--trace", trace := tmp_path / "trace")
    assert ran.status == 0, ran
    blocks = [r for r in cli("show", "--json", trace).records if r["kind"] == "status"]
    assert {(bool(r["status"]), len(r["block"]) // 8) for r in blocks} == {(False, 2), (True, 8)}
    assert cli("replay", trace).status == 0


async def test_the_coolscan_has_no_dummy_orb(sbp2_bus):
    disk = await login(sbp2_bus, "coolscan")
    assert (await disk.command(b"", dummy=True)).status.sbp_status == 0x01
    assert await disk.read(0) == bytes(512)


@pytest.mark.parametrize("name", [name for name, quirk in QUIRKS.items() if quirk.settings])
def test_the_listed_settings_can_be_typed_back(name):
    typed = dict(word.split("=") for word in shlex.split(describe(QUIRKS[name])) if "=" in word)
    assert TargetSettings.from_mapping(typed) == TargetSettings(**QUIRKS[name].settings)
