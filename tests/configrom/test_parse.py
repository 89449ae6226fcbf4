import csv
import pickle

import pytest
from hypothesis import given

from configrom import BusInfo, Key, RomError, parse_rom, read_rom
from configrom.wire import WireError
from tests.configrom.images import (
    BUS_INFO,
    DISK,
    NESTED,
    OVERLAPPING,
    SHARED,
    block,
    patched,
    swapped,
    tangles,
)

VENDOR = "00000000 00000000 56000000"
MODEL = "00000000 00000000 4d000000"


def warnings(image):
    return [str(warning) for warning in parse_rom(image).warnings]


def test_disk():
    rom = parse_rom(DISK)
    assert (rom.eui64, rom.vendor_name, rom.model_name) == (2**64 - 1, "Acme Co", "Disk0123")
    assert (rom.image, rom.bad_crcs, rom.warnings) == (DISK, [], [])
    assert (rom.bus_info.max_rec, rom.bus_info.link_spd) == (6, 2)
    (unit,) = rom.units
    assert rom.root.subdirectories(Key.UNIT) == [unit]
    assert unit.value(Key.MANAGEMENT_AGENT) == 0x4000
    assert unit.values(Key.LOGICAL_UNIT_NUMBER) == [0x4E0001]
    assert unit.value(Key.FIRMWARE_REVISION) is None
    assert unit.text(Key.LOGICAL_UNIT_NUMBER) is None


@pytest.mark.parametrize(
    ("address", "kind"), [(0x400, "header"), (0x414, "root"), (0x428, "leaf"), (0x43C, "unit")]
)
def test_wrong_crc(address, kind):
    rom = parse_rom(patched(DISK, address + 2, "0000"))
    right = int.from_bytes(DISK[address - 0x400 + 2 :][:2])
    assert [(b.kind, b.offset, b.crc, b.computed_crc) for b in rom.bad_crcs] == [
        (kind, address - 0x400, 0, right)
    ]
    assert (rom.model_name, rom.warnings) == ("Disk0123", [])


@pytest.mark.parametrize(
    ("entry", "warning"),
    [
        ("81000000", "41c: the leaf pointer leads to itself (a loop)"),
        ("c1fffffe", "41c: the directory pointer leads outside the ROM (or, read as signed, loops"),
        ("810000f9", "41c: the leaf pointer leads to 800, outside the ROM"),
        ("810000f8", "41c: the leaf pointer leads to 7fc, past the image's end"),
    ],
)
def test_wild_pointer(entry, warning):
    rom = parse_rom(patched(DISK, 0x41C, entry))
    assert [str(found)[: len(warning)] for found in rom.warnings] == [warning]
    assert (rom.vendor_name, rom.model_name) == (None, "Disk0123")


def test_impossible_length_stops_at_the_next_block():
    image = patched(DISK, 0x414, "ffff")
    assert warnings(image) == ["414: a length of 65535 quadlets runs past the ROM's 1 KiB"]
    rom = parse_rom(image)
    assert (len(rom.root.entries), rom.model_name) == (4, "Disk0123")


@pytest.mark.parametrize(
    ("image", "warning"),
    [
        (patched(DISK, 0x414, "0005"), "428: overlaps the block at 414"),
        (patched(DISK, 0x400, "00"), "400: info_length is 0; taken to be 4"),
        (patched(DISK, 0x404, "00"), '404: bus_name is not "1394"'),
        (DISK + bytes(1024), "800: data past the ROM's 1 KiB is ignored"),
        (DISK + b"\n", "47c: the image ends inside this quadlet"),
    ],
    ids=range(5),
)
def test_other_damage(image, warning):
    assert warnings(image) == [warning]
    assert parse_rom(read_rom(image)).model_name == "Disk0123"


def test_every_truncation_warns_and_blames_no_crc():
    for size in range(20, len(DISK)):
        rom = parse_rom(DISK[:size])
        assert rom.warnings
        assert (rom.eui64, rom.bad_crcs) == (2**64 - 1, [])


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (b"", "empty"),
        (bytes(1024), "still starting"),
        (DISK[:19], "ends after 19 bytes"),
        (b"\x01\x12\x34\x56", "minimal ROM.* 123456"),
        (swapped(DISK), "little-endian"),
        (b"\x7fELF" * 8, "starts 7f454c46 7f454c46"),
    ],
    ids=range(6),
)
def test_no_rom(image, cause):
    with pytest.raises(RomError, match=cause):
        parse_rom(image)


@pytest.mark.parametrize(
    "blocks",
    [
        ["03000001 81000003 17000001 81000005", VENDOR, MODEL],
        ["c3000002 81000004", "17000001 81000005", VENDOR, MODEL],
        ["d1000001", "1200a02d d4000001", "81000002 82000005", VENDOR, MODEL],
        ["03000001 c1000003 17000001 81000007", "81000001", VENDOR, MODEL],
        ["03000001 81000003 17000001 81000005", VENDOR, "00000000 80000409 4d000000"],
    ],
    ids=["root", "vendor directory", "camera", "descriptor directory", "Windows"],
)
def test_where_names_are_kept(blocks):
    rom = parse_rom(BUS_INFO + b"".join(map(block, blocks)))
    assert (rom.vendor_name, rom.model_name, rom.warnings) == ("V", "M", [])


def test_an_icon_is_no_name():
    assert parse_rom(patched(DISK, 0x42C, "01")).vendor_name is None


@pytest.mark.parametrize(("image", "units"), [(SHARED, 82), (OVERLAPPING, 125), (NESTED, 124)])
def test_each_directory_is_parsed_once(image, units):
    rom = parse_rom(image)
    assert len(rom.units) >= units
    assert len({unit.offset for unit in rom.units}) == len(rom.units)
    assert len(repr(rom)) < 1_000_000


@given(tangles)
def test_entries_are_the_images_own_quadlets(image):
    rom = parse_rom(image)
    for directory in (rom.root, *rom.units):
        for entry in directory.entries:
            assert image[entry.offset :][:4] == (entry.key << 24 | entry.value).to_bytes(4)
            if entry.key >= 0x80 and not entry.target:
                assert entry.offset in [warning.offset for warning in rom.warnings]


def test_real_devices(samples):
    with (samples / "roms/index.tsv").open(encoding="utf-8") as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    assert rows
    for row in rows:
        rom = parse_rom(read_rom((samples / "roms" / row["file"]).read_bytes()))
        wrong = {
            f"{b.kind.replace('directory', 'dir')}@{0x400 + b.offset:x}"
            f":{b.crc:04x}!={b.computed_crc:04x}"
            for b in rom.bad_crcs
        }
        found = {
            "eui64": f"{rom.eui64:016x}",
            "vendor_name": rom.vendor_name or "-",
            "model_name": rom.model_name or "-",
            "units": " ".join("{:06x}:{:06x}".format(*unit.protocol) for unit in rom.units),
        }
        assert found == {name: row[name] for name in found}, row["file"]
        assert wrong == set(row["wrong_crcs"].split()) - {"none"}, row["file"]
        uncheckable = set(row["uncheckable_crcs"].split()) - {"none"}
        assert bool(uncheckable) == bool(rom.warnings), row["file"]
        for place in uncheckable:
            assert any(place[-3:] in str(warning) for warning in rom.warnings), row["file"]


@pytest.mark.parametrize("fail", [parse_rom, read_rom, BusInfo.unpack])
def test_errors_survive_pickling(fail):
    with pytest.raises((RomError, WireError)) as caught:
        fail(b"")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy)) == (caught.type, str(caught.value))
