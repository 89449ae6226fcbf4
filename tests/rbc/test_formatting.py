import pytest

from tests.rbc.rig import (
    GOOD,
    READ_CAPACITY,
    STOP,
    TEST_UNIT_READY,
    A,
    B,
    FailingMedium,
    Rig,
    block,
    read10,
    write10,
)

FORMAT, FORMAT_IMMED = "04 00 00 00 00 00", "04 00 08 00 00 00"
NEW = "06/38/04 02020000"


def test_format_erases_the_medium_and_heals_bad_blocks():
    rig = Rig()
    rig.ok(write10(0, fua=True), block(1))
    rig.ok(write10(1), block(2))
    rig.unit.mark_bad(2)
    rig.ok(FORMAT)
    assert (rig.now, rig.take_conditions(B)) == (10_000_000_000, [NEW])
    assert rig.ok(read10(0, 3)) == block(0, 3)
    assert rig.reported("format") == ["running", "complete"]


def test_with_immed_status_comes_at_once_and_the_unit_is_not_ready():
    rig = Rig(removable=True)
    rig.ok(FORMAT_IMMED)
    assert rig.now == 0
    for cdb in (TEST_UNIT_READY, READ_CAPACITY, read10(0), STOP, FORMAT):
        assert rig.code(cdb) == "02/04/04"
    rig.unit.press_eject()
    rig.wait(10)
    assert rig.take_conditions() == ["06/38/04 01020000", NEW]


@pytest.mark.parametrize(
    ("bits", "values"),
    [
        (0x8, []),
        (0xC, [5, 10]),
        (0xD, range(1, 12)),
        (0xE, range(5, 100, 5)),
        (0xF, range(1, 100)),
    ],
)
def test_progress_by_unsolicited_status(bits, values):
    rig, reported = Rig(format_time=12), []
    rig.ok(f"04 00 {bits:02x} 00 00 00")
    for _ in range(120):
        rig.wait(0.1)
        reported += rig.take_conditions(A)
    assert reported == [*(f"02/04/04 {value:08x}" for value in values), NEW]
    assert rig.take_conditions(B) == [NEW]


def test_progress_that_nobody_took_does_not_pile_up():
    rig = Rig()
    rig.ok("04 00 0f 00 00 00")
    rig.wait(9)
    assert len(rig.logins[A].pending) == 1
    rig.wait(1)
    assert rig.take_conditions() == [NEW]


@pytest.mark.parametrize(("bits", "left"), [("0c", "4b"), ("08", "00")])
def test_progress_by_get_event_status_notification(bits, left):
    rig = Rig()
    rig.ok(f"04 00 {bits} 00 00 00")
    rig.wait(2.5)
    assert rig.ok("4a 01 00 00 54 00 00 00 08 00").hex(" ") == f"00 06 06 54 01 02 00 {left}"


@pytest.mark.parametrize(
    ("bits", "sense"),
    [
        ("0e", "f00002000000190a00000000040400804000"),
        ("08", "700002000000000a00000000040400000000"),
    ],
)
def test_progress_by_request_sense(bits, sense):
    rig = Rig()
    rig.ok(f"04 00 {bits} 00 00 00")
    rig.wait(2.5)
    assert rig.ok("03 00 00 00 12 00").hex() == sense


def test_with_immed_the_spin_up_comes_after_the_status():
    rig = Rig(spin_up=5, wake_on_access=True)
    rig.ok("1b 00 00 00 30 00")
    rig.ok("04 00 0e 00 00 00")
    assert (rig.now, rig.run(TEST_UNIT_READY).sense.information) == (5_000_000_000, 0)
    rig.wait(14.9)
    assert rig.code(TEST_UNIT_READY) == "02/04/04"
    rig.wait(0.1)
    assert rig.reported("format") == ["running", "complete"]


def test_a_power_cut_leaves_the_medium_corrupt_until_it_is_formatted():
    rig = Rig()
    rig.ok(FORMAT_IMMED)
    rig.power_cycle()
    assert rig.timeline.next_time is None
    assert rig.code(read10(0)) == "03/31/00"
    rig.ok(FORMAT)
    assert rig.code(read10(0)) == GOOD


@pytest.mark.parametrize("how", ["waits", "immed", "aborted"])
def test_a_block_that_goes_bad_meanwhile_fails_the_format(how):
    rig = Rig()
    command = rig.begin(FORMAT_IMMED if how == "immed" else FORMAT)
    rig.unit.mark_bad(1)
    if how == "waits":
        assert (rig.finish(command).code, rig.take_conditions()) == ("03/31/01", [])
    else:
        command.cancel()
        rig.wait(10)
        assert rig.take_conditions() == ["03/31/01 deferred"]
    assert rig.code(TEST_UNIT_READY) == "03/31/00"


def test_a_host_error_fails_the_format():
    medium = FailingMedium(4096)
    medium.write(0, b"x")
    medium.fill_up()
    rig = Rig(medium)
    assert rig.code(FORMAT) == "03/31/01"
    assert rig.reported("host_error") == ["cannot erase the medium: No space left on device"]
    assert (rig.code(FORMAT_IMMED), rig.take_conditions()) == (GOOD, ["03/31/01 deferred"])
