"""Removable media."""

import pytest

from sbp2sim.errors import InputError
from sbp2sim.rbc import UnitSettings, open_medium
from sbp2sim.scsi import Reset
from tests.rbc.rig import (
    ALLOW,
    EJECT,
    GOOD,
    LOAD,
    PREVENT,
    READ_CAPACITY,
    START,
    SYNCHRONIZE_CACHE,
    TEST_UNIT_READY,
    A,
    B,
    FailingMedium,
    Rig,
    block,
    condition,
    read10,
    write10,
)

REQUESTED, NEW, REMOVED = "06/38/04 01020000", "06/38/04 02020000", "06/38/04 03010000"


def make(rig, move):
    """The status of a command, or GOOD or "misuse" for the user's act."""
    rig.take_conditions(A)
    if cdb := {"eject": EJECT, "load": LOAD, "prevent": PREVENT, "allow": ALLOW}.get(move):
        return rig.code(cdb)
    try:
        rig.unit.press_eject() if move == "button" else rig.unit.insert()
    except InputError:
        return "misuse"
    return GOOD


def state(rig):
    medium = ["LOADED", *rig.reported("medium")][-1]
    locked = medium == "LOADED" and rig.reported("prevent")[-1:] == ["prevented"]
    return "LOCKED" if locked else medium


@pytest.mark.parametrize(
    ("before", "move", "code", "after", "events"),
    [
        ("LOADED", "eject", GOOD, "EJECTED", [REMOVED]),
        ("LOADED", "load", GOOD, "LOADED", []),
        ("LOADED", "button", GOOD, "EMPTY", [REMOVED]),
        ("LOADED", "insert", "misuse", "LOADED", []),
        ("LOADED", "prevent", GOOD, "LOCKED", []),
        ("LOADED", "allow", GOOD, "LOADED", []),
        ("LOCKED", "eject", "05/53/02", "LOCKED", []),
        ("LOCKED", "load", GOOD, "LOCKED", []),
        ("LOCKED", "button", GOOD, "LOCKED", [REQUESTED]),
        ("LOCKED", "insert", "misuse", "LOCKED", []),
        ("LOCKED", "prevent", GOOD, "LOCKED", []),
        ("LOCKED", "allow", GOOD, "LOADED", []),
        ("EJECTED", "eject", GOOD, "EJECTED", []),
        ("EJECTED", "load", GOOD, "LOADED", [NEW]),
        ("EJECTED", "button", GOOD, "EMPTY", []),
        ("EJECTED", "insert", GOOD, "LOADED", [NEW]),
        ("EJECTED", "prevent", GOOD, "EJECTED", []),
        ("EJECTED", "allow", GOOD, "EJECTED", []),
        ("EMPTY", "eject", GOOD, "EMPTY", []),
        ("EMPTY", "load", "02/3a/00", "EMPTY", []),
        ("EMPTY", "button", GOOD, "EMPTY", []),
        ("EMPTY", "insert", GOOD, "LOADED", [NEW]),
        ("EMPTY", "prevent", GOOD, "EMPTY", []),
        ("EMPTY", "allow", GOOD, "EMPTY", []),
    ],
)
def test_every_cell_of_the_medium_table(before, move, code, after, events):
    rig = Rig(removable=True)
    make(
        rig, {"LOADED": "allow", "LOCKED": "prevent", "EJECTED": "eject", "EMPTY": "button"}[before]
    )
    rig.clear_conditions()
    assert state(rig) == before
    assert (make(rig, move), state(rig), rig.take_conditions(B)) == (code, after, events)


def test_the_initial_response_is_a_media_and_a_power_event():
    rig = Rig(removable=True, fresh=True)
    assert rig.take_conditions() == ["06/29/00", NEW, "06/38/02 01010000"]
    rig.unit.press_eject()
    rig.power_cycle(fresh=True)
    assert rig.take_conditions() == ["06/29/00", REMOVED, "06/38/02 01030000"]


def test_without_a_medium_nothing_is_ready():
    rig = Rig(removable=True)
    rig.ok(EJECT)
    for cdb in (TEST_UNIT_READY, READ_CAPACITY, read10(0), write10(0), SYNCHRONIZE_CACHE, START):
        assert rig.code(cdb) == "02/3a/00"


@pytest.mark.parametrize(("style", "event"), [(None, NEW), ("28h", "06/28/00")])
def test_a_new_medium_is_announced_when_it_is_ready(style, event):
    rig = Rig(removable=True, spin_up=2, new_medium=style)
    rig.ok(EJECT)
    rig.ok("1b 01 00 00 03 00")
    assert rig.code(read10(0)) == "02/04/01"
    assert rig.ok("1a 08 06 00 11 00")[15] == 0x0C
    rig.wait(2)
    assert rig.take_conditions(B) == [REMOVED, event]
    assert [rig.code(read10(0)) for _ in range(2)] == [event[:8], GOOD]


@pytest.mark.parametrize("move", ["eject", "button", "allow"])
def test_the_cache_is_flushed_before_the_medium_can_go(move):
    rig = Rig(removable=True)
    rig.ok(write10(0), block(1))
    make(rig, move)
    assert rig.on_medium(0) == block(1)


def test_a_medium_stays_in_if_the_host_cannot_take_the_cache():
    medium = FailingMedium(4096)
    rig = Rig(medium, removable=True)
    rig.ok(write10(0), block(1))
    medium.fill_up()
    assert rig.code(EJECT) == "03/0c/00"
    rig.unit.press_eject()
    assert (state(rig), rig.take_conditions()) == ("LOADED", ["03/0c/00 deferred", REQUESTED])


@pytest.mark.parametrize(
    ("prevent", "code"), [(0, GOOD), (1, "05/2c/05"), (2, GOOD), (3, "05/2c/05")]
)
def test_a_locked_drive_cannot_sleep(prevent, code):
    rig = Rig(removable=True)
    rig.ok(f"1e 00 00 00 {prevent:02x} 00")
    assert rig.code(condition(5)) == code


def test_a_sleeping_drive_ejects_without_spinning_up():
    rig = Rig(removable=True, spin_up=1)
    rig.ok(condition(5))
    rig.reports.clear()
    rig.ok(EJECT)
    assert rig.reports == [("medium", "EJECTED")]


@pytest.mark.parametrize(
    "end",
    [
        lambda rig: rig.ok(ALLOW, who=B),
        lambda rig: rig.logout(B),
        lambda rig: rig.unit.reset(Reset.LOGICAL_UNIT, rig.logins[A]),
        Rig.power_cycle,
    ],
)
def test_a_lock_binds_all_until_its_login_or_a_reset_ends_it(end):
    rig = Rig(removable=True)
    rig.ok(PREVENT, who=B)
    rig.ok(ALLOW)
    assert rig.code(EJECT) == "05/53/02"
    end(rig)
    assert rig.code(EJECT) == GOOD


def test_a_lock_that_was_set_without_a_medium_holds_the_next():
    rig = Rig(removable=True)
    for move in ("eject", "prevent", "insert"):
        make(rig, move)
    assert make(rig, "eject") == "05/53/02"


def test_write_protection():
    rig = Rig(write_protect=True)
    assert rig.code(write10(0), block(1)) == rig.code("04 00 00 00 00 00") == "07/27/00"
    rig.unit.set_write_protect(False)
    rig.ok(write10(0), block(1))
    rig.unit.set_write_protect(True)
    assert (rig.take_conditions(B), rig.on_medium(0)) == (["06/2a/01"], block(1))


def test_media_can_be_swapped(tmp_path):
    def swap(**medium):
        rig.unit.press_eject()
        rig.unit.insert(**medium)
        rig.clear_conditions()
        return rig.ok(READ_CAPACITY)[:4].hex(), rig.ok(read10(0))[0]

    first, second = tmp_path / "first", tmp_path / "second"
    second.write_bytes(block(2, 4))
    rig = Rig(open_medium(first, UnitSettings(blocks=16)), removable=True)
    rig.ok(write10(0), block(1))
    assert swap() == swap(image=first) == ("0000000f", 1)
    assert swap(image=second, write_protect=True) == swap() == ("00000003", 2)
    assert rig.code(write10(0), block(9)) == "07/27/00"
    assert swap(blocks=8) == ("00000007", 0)
    assert swap(image=first) == ("0000000f", 1)
    with pytest.raises(InputError, match="no such image"):
        swap(image=tmp_path / "third")
    assert swap() == ("0000000f", 1)
    rig.unit.close()
    assert sorted(tmp_path.iterdir()) == [first, second]


@pytest.mark.parametrize("removable", [True, False])
def test_a_start_tells_the_other_logins_that_a_removable_medium_is_ready(removable):
    rig = Rig(removable=removable)
    rig.ok("1b 00 00 00 00 00")
    rig.ok("1b 00 00 00 01 00")
    assert rig.code(TEST_UNIT_READY) == GOOD
    told = rig.run(TEST_UNIT_READY, who=B)
    assert told.code == ("06/38/04" if removable else GOOD)
    assert not removable or told.sense.information == 0x02020000
