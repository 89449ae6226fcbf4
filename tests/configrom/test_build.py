from pathlib import Path

import pytest

from configrom import BusInfo, Immediate, Key, Leaf, RomError, Subdirectory, Text, build_rom
from tests.configrom.images import BUS_INFO, DISK, block, crc

INFO = BusInfo(
    irmc=True,
    cmc=True,
    isc=True,
    cyc_clk_acc=100,
    max_rec=6,
    max_rom=1,
    link_spd=2,
    eui64=2**64 - 1,
)


def test_the_reference_crc_meets_known_vectors():
    assert (crc(b"123456789"), crc(BUS_INFO[4:])) == (0x31C3, 0xEABF)


def test_bus_info_bits():
    assert BusInfo().pack() == bytes.fromhex("31333934 00ff0000 00000000 00000000")
    assert BusInfo(bmc=True, pmc=True, generation=9).pack()[4:8].hex() == "18ff0090"


def test_disk():
    unit = [
        Immediate(Key.SPECIFIER_ID, 0x609E),
        Immediate(Key.VERSION, 0x10483),
        Immediate(Key.COMMAND_SET_SPEC_ID, 0x609E),
        Immediate(Key.COMMAND_SET, 0x104D8),
        Immediate(Key.MANAGEMENT_AGENT, 0x4000),
        Immediate(Key.UNIT_CHARACTERISTICS, 0xA08),
        Immediate(Key.RECONNECT_TIMEOUT, 3),
        Immediate(Key.LOGICAL_UNIT_NUMBER, 0x4E0001),
        Immediate(Key.MODEL, 0x42),
        Text("Disk0123"),
    ]
    root = [
        Immediate(Key.VENDOR, 0x123456),
        Text("Acme Co"),
        Immediate(Key.NODE_CAPABILITIES, 0x83C0),
        Subdirectory(Key.UNIT, unit),
    ]
    assert build_rom(INFO, root) == DISK


def test_an_immediate_can_be_a_wild_pointer():
    assert build_rom(INFO, [Immediate(Key.UNIT, 0x999)]) == BUS_INFO + block("d1000999")


def test_size_limit():
    assert len(build_rom(INFO, [Leaf(0x80, bytes(992))])) == 1024
    with pytest.raises(RomError, match="do not fit"):
        build_rom(INFO, [Leaf(0x80, bytes(993))])
    endless = []
    endless.append(Subdirectory(Key.UNIT, endless))
    with pytest.raises(RomError, match="do not fit"):
        build_rom(INFO, endless)


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        (Immediate(3, 1 << 24), "24-bit value"),
        (Immediate(256, 0), "8-bit key"),
        (Leaf(Key.UNIT, b""), "a leaf needs a key from 0x80 to 0xbf"),
        (Subdirectory(0x11, []), "a directory needs a key from 0xc0 to 0xff"),
        (Text("Müller"), "printable ASCII"),
    ],
)
def test_bad_item(item, cause):
    with pytest.raises(RomError, match=cause):
        build_rom(INFO, [item])


def test_the_manuals_example():
    manual = (Path(__file__).parents[2] / "docs/rom.md").read_text(encoding="utf-8")
    names = {}
    exec(manual.partition("```python")[2].partition("```")[0], names)
    assert names["rom"].eui64 == 0x1234560000000001
