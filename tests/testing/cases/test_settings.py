"""The settings that vary what a driver reads give these bytes, and the target obeys them."""

import pytest

from configrom import parse_rom
from sbp2sim import InputError, Simulation, StatusError


def quadlets(**settings):
    with Simulation() as sim:
        return sim.add_target(**settings).node.rom.hex(" ", 4).split()


@pytest.mark.parametrize(
    ("settings", "present", "absent"),
    [
        ({"management_agent": "fffff0030000"}, "5400c000", "54004000"),
        ({"lun_numbers": "3,0x120"}, "144e0003 144e0120", "144e0000"),
        ({"max_rec": 64, "max_rom": 0}, "00ff5012", ""),  # as Nikon's scanners have it
        ({"max_rec": 64, "rom_style": "1394-1995"}, "00ff5000", ""),  # as Oxford's OXFW911 has it
        ({"management_timeout": 0, "orb_size": 32}, "3a000008", ""),
        ({"vendor_id": "0090b5"}, "030090b5", "03025b20"),
        ({"rom_style": "unordered-bit"}, "140e0000", "144e0000"),
        ({"rom_omit": "reconnect-timeout,model"}, "3c010000", "3d00001f 17000001"),
        ({"rom_style": "unit-per-lun", "luns": 2}, "54004000 54004040", ""),
    ],
)
def test_the_rom_holds(settings, present, absent):
    rom = set(quadlets(**settings))
    assert (set(present.split()) - rom, set(absent.split()) & rom) == (set(), set())


@pytest.mark.parametrize("style", ["reversed", "extra-entries", "padded", "whole-crc", "wrong-crc"])
def test_each_style_is_a_sound_rom_but_for_wrong_crcs(style):
    rom = parse_rom(bytes.fromhex("".join(quadlets(rom_style=style))))
    assert (rom.warnings, len(rom.bad_crcs)) == ([], 2 * (style == "wrong-crc"))


def test_fresh_logins_differ_even_after_a_power_cycle():
    async def main():
        host, seen = sim.add_initiator(), []
        for _ in range(3):
            session = await host.login(lun=0x120)
            seen.append((session.login_id, session.command_block_agent))
            target.power_cycle()
        return seen

    with Simulation() as sim:
        own = {"first_login_id": 0xFFFF, "agent_address": "8001ffffffe0", "lun_numbers": [0x120]}
        target = sim.add_target(fresh_logins=True, **own)
        agents = 0x8001_FFFF_FFE0, 0x8002_0000_0000, 0x8002_0000_0020
        assert sim.complete(main()) == list(zip((0xFFFF, 0, 1), agents, strict=True))


@pytest.mark.parametrize(("wait", "denied"), [(1.98, True), (2.0, False)])
def test_a_login_outlasts_its_hold_by_the_grace(wait, denied):
    async def main():
        host = sim.add_initiator()
        await host.login()
        await sim.bus_reset()
        await sim.sleep(wait)
        try:
            await host.login()
        except StatusError:
            return True
        return False

    with Simulation() as sim:
        sim.add_target(reconnect_grace="990ms")
        assert sim.complete(main()) == denied


@pytest.mark.parametrize(
    "settings",
    [
        {"management_agent": "fffff0000400"},
        {"management_agent": "fffff0040000", "profile": "rbc-1997"},
        {"agent_address": "100000000"},
        {"agent_address": "fffff0010000"},
        {"lun_numbers": "1,1"},
        {"max_rec": 100},
        {"status_size": 13},
        {"orb_size": 34},
        {"rom_style": "padded,unit-per-lun", "luns": 9},
    ],
    ids=str,
)
def test_an_impossible_value_is_refused_by_name(settings):
    with pytest.raises(InputError, match=next(iter(settings)).replace("_", "-")):
        quadlets(**settings)
