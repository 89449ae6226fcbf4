"""The scanner, against literal bytes in the layouts of Nikon's specification."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.scsi import Reset
from sbp2sim.units import UnitSettings, open_unit
from tests.rbc.rig import CONFLICT, GOOD, RESERVE, TEST_UNIT_READY, B, Rig

SCAN = "1b 00 00 00 00 00"


def descriptor(left=0, top=0, width=8, length=8, dpi=(300, 300), kind="02 08", number=1):
    size = f"{dpi[0]:04x} {dpi[1]:04x} {left:08x} {top:08x} {width:08x} {length:08x}"
    return bytes.fromhex(f"{number:02x} 00 {size} 000000 {kind}").ljust(40, b"\0")


def set_window(rig, *windows):
    data = len(windows[0]).to_bytes(8) + b"".join(windows)
    return rig.code(f"24 00 00000000 {len(data):06x} 00", data)


def scanning(*window, **more):
    rig = Rig(profile="scanner")
    assert set_window(rig, descriptor(*window, **more)) == GOOD
    rig.ok("1b 00 00 00 01 00", "01")
    return rig


def read(length):
    return f"28 00 00 00 0000 {length:06x} 00"


@pytest.mark.parametrize(
    ("window", "image"),
    [
        ({}, "0001 0100"),
        ({"left": 4 * 0x1FF, "top": 4 * 0x0F}, "f00f ef10"),
        ({"kind": "02 10"}, "00000100 01000000"),
        ({"kind": "05 08", "left": 12, "top": 20, "length": 4}, "030506 040501"),
        ({"kind": "05 18", "left": 12, "top": 20, "length": 4}, "030506 040501"),
        ({"kind": "05 30", "left": 12, "top": 20, "width": 4, "length": 4}, "030005000600"),
        ({"dpi": (600, 150)}, "00000101"),
        ({"dpi": (100, 300), "width": 36, "length": 4}, "000306"),
    ],
)
def test_the_picture_through_a_window(window, image):
    rig, image = scanning(**window), bytes.fromhex(image)
    assert rig.ok(read(len(image))) == image
    assert rig.code(read(1)) == "05/2c/00"


@settings(max_examples=20)
@given(st.lists(st.integers(0, 700), max_size=8))
def test_reads_of_any_lengths_continue_each_other(lengths):
    rig = scanning(0, 0, 4 * 300, 4 * 20)
    picture = bytes((x ^ y) % 256 for y in range(20) for x in range(300))
    assert b"".join(rig.ok(read(length)) for length in lengths) == picture[: sum(lengths)]


def test_without_a_window_it_scans_the_whole_bed():
    rig = Rig(profile="scanner")
    assert rig.code(read(4)) == "05/2c/00"
    rig.ok(SCAN)
    last = rig.run(read(0xFFFFFF))
    assert (len(last.data), last.data[-1]) == (2550 * 3300, (2549 ^ 3299) % 256)
    assert (last.code, last.sense.ili) == ("00/00/00", True)
    assert last.sense.information == 0xFFFFFF - 2550 * 3300


def test_a_read_that_fails_takes_nothing_from_the_image():
    rig = scanning()
    assert rig.code(read(4), room=3) == rig.code("28 00 81 00 0000 000004 00") == "05/24/00"
    rig.begin(read(2)).cancel()
    assert rig.ok(read(4)).hex() == "00010100"


def test_get_window_returns_the_defaults_that_zeros_stood_for():
    rig = Rig(profile="scanner")
    vendor_bytes = b"\xff" * 18
    assert set_window(rig, descriptor(200, 0, 0, 0, (0, 0), "02 00", 3) + vendor_bytes) == GOOD
    wanted = descriptor(200, 0, 10000, 13200, number=3)
    assert rig.ok("25 01 000000 03 0000ff 00") == bytes.fromhex("002e 00000000 0028") + wanted
    assert rig.ok("25 00 000000 00 000008 00").hex() == "0056000000000028"
    assert rig.code("25 01 000000 04 0000ff 00") == "05/24/00"


@pytest.mark.parametrize(
    "window",
    [
        descriptor(left=10196),
        descriptor(top=13200, length=0),
        descriptor(width=3),
        descriptor(dpi=(4801, 300)),
        descriptor(kind="00 01"),
        descriptor(kind="02 18"),
        descriptor(kind="02 08 0000 00 0000 01"),
    ],
)
def test_an_impossible_window_changes_nothing(window):
    rig = scanning()
    assert set_window(rig, descriptor(left=40), window) == "05/26/00"
    assert rig.ok(read(4)).hex() == "00010100"


def test_a_list_that_is_cut_short_is_refused():
    assert set_window(Rig(profile="scanner"), descriptor()[:39]) == "05/1a/00"


def test_a_scan_is_of_one_window_that_has_been_set():
    rig = scanning()
    assert rig.code("1b 00 00 00 01 00", "02") == "05/26/00"
    assert rig.code("1b 00 00 00 02 00", "0001") == "05/2c/02"


def test_a_gamma_table_applies_to_the_next_scan():
    rig = scanning()
    rig.ok("2a 00 03 00 0000 000100 00", bytes(reversed(range(256))))
    assert rig.code("2a 00 03 00 0000 000004 00", bytes(4)) == "05/24/00"
    assert rig.ok(read(2)).hex() == "0001"
    rig.ok(SCAN)
    assert rig.ok(read(4)).hex() == "fffefeff"


@pytest.mark.parametrize("reset", [Rig.power_cycle, lambda rig: rig.unit.reset(Reset.TARGET, None)])
def test_a_reset_forgets_the_window_and_the_scan(reset):
    reset(rig := scanning())
    rig.clear_conditions()
    assert (rig.code(read(1)), rig.code("1b 00 00 00 01 00", "01")) == ("05/2c/00", "05/26/00")


def test_the_commands_that_it_shares_with_disks():
    rig = Rig(profile="scanner")
    assert rig.ok("12 00 00 00 24 00")[:2] == b"\x06\x00"
    modes = bytes.fromhex("13000008 0000000000000001 0306 0000 04b0 0000")
    assert rig.ok("1a 00 03 00 ff 00") == modes
    assert rig.code("15 10 00 00 14 00", modes) == rig.code("1d 04 00 00 00 00") == GOOD
    assert rig.code("15 10 00 00 14 00", modes[:16] + bytes.fromhex("0fa00000")) == "05/26/00"
    rig.ok(RESERVE)
    assert rig.code(SCAN, who=B) == CONFLICT


def test_warming_up_scanning_slowly_and_a_missing_holder():
    rig = Rig(profile="scanner", spin_up=71, transfer_rate=1000, removable=True, fresh=True)
    rig.clear_conditions()
    assert rig.code(SCAN) == "02/04/01"
    rig.wait(71)
    rig.clear_conditions()
    rig.ok(SCAN)
    rig.ok(read(2000))
    assert rig.now == 73_000_000_000
    rig.unit.press_eject()
    assert rig.code(TEST_UNIT_READY) == rig.code(read(1)) == "02/3a/00"


def test_it_has_no_image_and_no_blocks(tmp_path):
    with pytest.raises(InputError, match="a scanner takes no image"):
        open_unit(UnitSettings(profile="scanner"), tmp_path / "a.img")
    with pytest.raises(InputError, match="no blocks"):
        Rig(profile="scanner").unit.mark_bad(0)
