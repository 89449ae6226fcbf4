"""Profile rbc-1997: T10/97-260r0 as written."""

import pytest

from tests.rbc.rig import (
    GOOD,
    START,
    STOP,
    SYNCHRONIZE_CACHE,
    TEST_UNIT_READY,
    B,
    Rig,
    block,
    condition,
    read10,
    write10,
)


def draft(**options):
    return Rig(profile="rbc-1997", **options)


def sense(rig, control=0):
    return rig.ok(f"5a 08 {control << 6 | 0x3E:02x} 00000000 00ff 00")


def set_blocks(rig, count, wcd=0):
    return rig.code("55 11 0000000000 0012 00", f"{0:016x} 3e08 {wcd:02x} 0200 {count:010x}")


def test_the_device_type_is_zero():
    rig = draft()
    assert (rig.unit.device_type, rig.ok("12 00 00 00 01 00")) == (0, b"\0")
    assert Rig().unit.device_type == 0x0E


def test_page_3e():
    rig = draft()
    page = bytes.fromhex("0010 00 00 0000 0000 be 08 00 0200 0000000800")
    assert sense(rig, 0) == sense(rig, 2) == sense(rig, 3) == page
    assert rig.ok("5a 08 3f 00000000 00ff 00") == page


def test_the_number_of_blocks_can_be_changed_and_is_saved():
    rig = draft()
    rig.ok(write10(100, fua=True), block(1))
    assert set_blocks(rig, 100, wcd=1) == GOOD
    assert rig.take_conditions(B) == ["06/2a/01"]
    rig.power_cycle()
    assert [sense(rig, pc)[10:].hex() for pc in (0, 3)] == ["0002000000000064"] * 2
    assert (sense(rig, 2)[-2:].hex(), rig.unit.capacity) == ("0800", 2048)
    assert (rig.unit.blocks, rig.code(read10(99)), rig.code(read10(100))) == (100, GOOD, "05/21/00")
    assert [set_blocks(rig, count) for count in (0, 2049, 2048)] == ["05/26/00"] * 2 + [GOOD]
    assert rig.ok(read10(100)) == block(1)


def test_synchronize_cache_sets_wcd():
    rig = draft()
    rig.ok(write10(0), block(1))
    rig.ok("35 04 00000000 00 0000 00")
    rig.power_cycle()
    rig.ok(write10(1), block(2))
    assert (sense(rig, 3)[10], rig.on_medium(0, 2)) == (1, block(1) + block(2))
    rig.ok(SYNCHRONIZE_CACHE)
    rig.ok(write10(2), block(3))
    assert (sense(rig, 3)[10], rig.on_medium(2)) == (0, block(0))


def test_write_and_verify_goes_to_the_medium():
    rig = draft()
    rig.ok("2e 00 00000003 00 0001 00", block(5))
    assert rig.on_medium(3) == block(5)
    rig.unit.mark_bad(3)
    assert rig.code("2e 00 00000003 00 0001 00", block(5)) == "03/0c/00"


@pytest.mark.parametrize(
    ("cdb", "byte", "bit"),
    [
        *((f"28 {1 << bit:02x} 00000000 00 0000 00", 1, bit) for bit in (4, 3, 0)),
        *((f"2a {1 << bit:02x} 00000000 00 0000 00", 1, bit) for bit in (4, 0)),
        *((f"2e {1 << bit:02x} 00000000 00 0000 00", 1, bit) for bit in (4, 1, 0)),
        ("35 02 00000000 00 0000 00", 1, 1),
        ("35 00 00000001 00 0000 00", 5, 0),
        ("35 00 00000000 00 0001 00", 8, 0),
        ("55 10 0000000000 0000 00", 1, 0),
        ("55 01 0000000000 0000 00", 1, 4),
        ("5a 00 3e 00000000 00ff 00", 1, 3),
        ("5a 08 7e 00000000 00ff 00", 2, 7),
        ("5a 08 06 00000000 00ff 00", 2, 5),
        ("1b 00 00 00 70 00", 4, 7),
        ("1b 00 00 00 02 00", 4, 1),
        ("3b 07 00 000000 000000 00", 1, 4),
    ],
)
def test_what_the_draft_does_not_support_is_refused(cdb, byte, bit):
    error = draft().run(cdb).sense
    assert (error.code, error.key_specific) == ("05/24/00", 0xC80000 | bit << 16 | byte)


def test_events_have_code_7f():
    rig = draft(removable=True)
    rig.ok(condition(2))
    rig.unit.press_eject()
    rig.unit.insert()
    rig.unit.go_busy(1)
    assert rig.take_conditions(B) == [
        "06/7f/02 01020000",
        "06/7f/04 03010000",
        "06/28/00",
        "06/7f/06 0103000a",
    ]


def test_changes_of_readiness_are_offered_as_unsolicited_status():
    rig = draft(spin_up=2, fresh=True)
    assert rig.take_conditions() == ["06/29/00", "02/04/01"]
    rig.wait(2)
    assert rig.take_conditions() == ["06/28/00"]
    rig.ok(STOP)
    assert rig.take_conditions() == ["02/04/02"]
    rig.ok(START)
    assert rig.take_conditions() == ["06/28/00"]
    assert [rig.code(TEST_UNIT_READY, who=B) for _ in range(2)] == ["06/29/00", GOOD]


def test_test_unit_ready_reports_smart_every_time():
    rig = draft()
    rig.unit.trip_smart(0x43)
    assert [rig.code(TEST_UNIT_READY) for _ in range(2)] == ["01/5d/43"] * 2
    assert rig.code(read10(0)) == GOOD
