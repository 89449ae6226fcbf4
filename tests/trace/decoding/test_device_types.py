"""A command means what its unit's device type says, in a trace and in a capture."""

import pytest

from busmodel import CONFIG_ROM
from sbp2sim.trace import decode
from sbp2sim.trace.decoding.decoded import CommandFetched
from sbp2sim.units import UnitSettings, describe_cdb
from tests.check.rig import check, events_of
from tests.trace.wire import DISK, HOST, NULL, flat, login, read, reset, start, status, write

STOP_OR_SCAN, READ_256 = "1b 00 00 00 00 00", "28 00 00 00 00 00 00 01 00 00"


@pytest.mark.parametrize(
    ("device_type", "cdb", "words", "transfer"),
    [
        (0x00, STOP_OR_SCAN, "START STOP UNIT stop", 0),
        (0x01, STOP_OR_SCAN, "LOAD UNLOAD", None),
        (0x02, STOP_OR_SCAN, "STOP PRINT", None),
        (0x06, "1b 00 00 00 03 00", "SCAN 3 bytes", 3),
        (0x1F, STOP_OR_SCAN, "unknown command 1Bh", None),
        (0x0E, READ_256, "READ(10) lba 0, 256 blocks", 256 * 512),
        (0x05, READ_256, "READ(10) lba 0, 256 blocks", 256 * 2048),
        (0x06, "28 00 00 00 00 00 07 f8 00 00", "READ image, 522240 bytes", 522240),
        (
            0x06,
            "28 00 8c 00 01 03 00 00 0a 00",
            "READ data type 8Ch, qualifier 0103h, 10 bytes",
            10,
        ),
        (0x06, "25 01 00 00 00 02 00 00 42 00", "GET WINDOW window 2, up to 66 bytes", 66),
        (0x06, "35 00 00 00 00 00 00 00 00 00", "unknown command 35h", None),
        (0x0C, READ_256, "unknown command 28h", None),
        (0x01, "08 00 00 28 00 00", "READ(6)", None),
        (0x02, "0a 00 00 28 00 00", "PRINT", None),
        (0x03, "0a 00 00 28 00 00", "SEND", None),
        (0x00, "a1 00 00 00 00 00 00 00 00 00 00 00", "ATA PASS-THROUGH(12)", None),
        (0x05, "a1 00 00 00 00 00 00 00 00 00 00 00", "BLANK", None),
        (0x05, "a3 0c 00 00 00 00 00 00 00 00 00 00", "SEND KEY", None),
        (0x0C, "12 00 00 00 24 00", "INQUIRY standard data, up to 36 bytes", 36),
    ],
)
def test_one_opcode_on_each_kind_of_unit(device_type, cdb, words, transfer):
    info = describe_cdb(bytes.fromhex(cdb), device_type=device_type)
    assert (f"{info.name} {info.summary}".strip(), info.transfer) == (words, transfer)
    by_setting = describe_cdb(bytes.fromhex(cdb), UnitSettings(device_type=device_type))
    assert by_setting.name == info.name


def rom(device_type):
    image = "04040000 31333934 00ff5012 0a1b2c00 00000001 00010000 d1000001"
    image += f" 00040000 1200609e 13010483 54004000 14{device_type:02x}0000"
    return flat(read(HOST, DISK, CONFIG_ROM + 4 * n, word) for n, word in enumerate(image.split()))


def command(cdb, size=0, reply="", incoming=True):
    orb = f"{NULL} ffc10000 00002000 {0x8A if incoming else 0x82:x}90{size:04x} "
    data = [write(DISK, HOST, 0x2000, reply)] if reply else []
    return [*start(0x1000, orb + cdb.replace(" ", "").ljust(24, "0")), *data, status(0x1000)]


def inquiry(first, length="1f", cdb="12 00 00 00 08 00"):
    return command(cdb, 8, f"{first}000202 {length}000000")


@pytest.mark.parametrize(
    ("before", "name"),
    [
        ([rom(6), login()], "SCAN"),
        ([rom(6)], "SCAN"),
        ([login(), rom(1)], "LOAD UNLOAD"),
        ([inquiry("06")], "SCAN"),
        ([rom(0x1F), login()], "unknown command 1Bh"),
        ([rom(0x1F), login(), inquiry("02")], "STOP PRINT"),
        ([rom(0x0E), login(), inquiry("06"), login(1)], "SCAN"),
        ([rom(6), login(), inquiry("7f")], "SCAN"),
        ([rom(6), login(), inquiry("00", length="00")], "SCAN"),
        ([rom(6), login(), inquiry("00", cdb="12 01 c1 00 08 00")], "SCAN"),
        ([command("24 00 00 00 00 00 00 00 3a 00", 58, incoming=False)], "SCAN"),
        ([login()], "START STOP UNIT"),
    ],
)
def test_a_capture_takes_the_type_from_inquiry_or_else_the_rom(before, name):
    events = decode(flat([reset(), *before, command(STOP_OR_SCAN)]))
    assert [e.info.name for e in events if isinstance(e, CommandFetched)][-1] == name


def rules(events):
    return [finding.rule for finding in check(events)]


def test_a_captured_scanner_is_checked_in_bytes():
    def of(*commands):
        return rules(flat([reset(), rom(6), login(), *commands]))

    assert of(command(READ_256, 256), command("1b 00 00 00 01 00")) == []
    assert of(command(READ_256, 255)) == ["buffer-too-small"]
    assert of(command(READ_256, 256, incoming=False)) == ["direction-mismatch"]


def test_get_window_gives_no_block_size_while_the_type_is_unknown():
    header = command("25 00 00 00 00 00 00 00 08 00", 8, "00460000 00000040")
    assert rules(flat([reset(), login(), header, command(READ_256, 256)])) == []


@pytest.mark.parametrize("unit", ["profile=scanner", *(f"device-type={n}" for n in (1, 2, 6, 31))])
def test_no_rule_of_a_disk_reaches_another_kind_of_unit(unit):
    steps = [f"cdb {READ_256} in=256", "cdb 2a 00 00 00 00 00 00 00 04 00 out=00000001"]
    steps += [
        "cdb 0a 00 00 00 04 00 out=00000001",
        "cdb 2a 00 00 00 00 00 00 00 01 00 out=" + "00" * 512,
    ]
    text = f"target {unit}\nlogin\nready\n" + "".join(f"{step}\nexpect any\n" for step in steps)
    assert rules(events_of(text + "logout")) == []
