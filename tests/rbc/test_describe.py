import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.units import UnitSettings, describe_cdb

ALL = UnitSettings(enable="objects,sbc3-power", removable=True, block_size=2048)


@pytest.mark.parametrize(
    ("cdb", "name", "summary", "direction", "transfer", "exact"),
    [
        ("2a080000000500000100", "WRITE(10)", "lba 5, 1 block, FUA", "out", 512, True),
        ("28000000000000008000", "READ(10)", "lba 0, 128 blocks", "in", 65536, True),
        ("2f000000000000008000", "VERIFY(10)", "lba 0, 128 blocks", "none", 0, True),
        ("25000000000000000000", "READ CAPACITY", "", "in", 8, True),
        ("120183002400", "INQUIRY", "page 83h, up to 36 bytes", "in", 36, False),
        ("1a08ff000400", "MODE SENSE(6)", "all pages, saved, up to 4 bytes", "in", 4, False),
        ("55110000000000001200", "MODE SELECT(10)", "save, 18 bytes", "out", 18, True),
        ("1b0100000200", "START STOP UNIT", "eject, IMMED", "none", 0, True),
        ("1b0000004000", "START STOP UNIT", "reserved (4h)", "none", 0, True),
        ("04000e000000", "FORMAT UNIT", "IMMED, progress every 5 %", "none", 0, True),
        ("9e10" + "00" * 14, "READ CAPACITY(16)", "up to 0 bytes", "in", 0, False),
        ("9e12" + "00" * 14, "GET LBA STATUS", "", "in", None, False),
        ("c0" + "00" * 11, "vendor command C0h", "", None, None, False),
    ],
)
def test_a_cdb_in_words(cdb, name, summary, direction, transfer, exact):
    info = describe_cdb(bytes.fromhex(cdb).ljust(12, b"\0"))
    assert (info.name, info.length, info.summary) == (name, len(cdb) // 2, summary)
    assert (info.direction, info.transfer, info.exact) == (direction, transfer, exact)


def test_settings_give_the_object_commands_and_the_block_size():
    info = describe_cdb(bytes.fromhex("c1 08 0000000000000003 00000002 0000002a 00 00"), ALL)
    assert (info.name, info.length, info.transfer) == ("WRITE OBJECT RELATIVE", 19, 4096)
    assert (info.summary, info.fields.object_id) == ("object 2Ah, lba 3, 2 blocks, FUA", 42)


@given(st.binary(max_size=20), st.sampled_from([None, ALL, UnitSettings(profile="rbc-1997")]))
def test_any_bytes_are_described(rest, settings):
    assert describe_cdb(b"", settings).length == 0
    for opcode in range(256):
        info = describe_cdb(bytes([opcode]) + rest, settings)
        assert info.name
        assert info.fields is None or info.fields.opcode == opcode
