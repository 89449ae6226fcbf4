"""What another login, a reset or a killed process does between two steps of the unit."""

import pytest

from sbp2sim.scsi import Reset
from sbp2sim.storage import SavedState
from tests.rbc.rig import (
    CONFLICT,
    GOOD,
    RESERVE,
    SYNCHRONIZE_CACHE,
    A,
    B,
    Rig,
    block,
    condition,
    read10,
    write10,
)

FORMAT = "04 00 00 00 00 00"
CREATE = "c3 00000001 0000000000000001 00"


def test_a_read_does_not_go_on_with_a_medium_that_was_formatted_meanwhile():
    rig = Rig(blocks=4096, format_time=0)
    reading = rig.begin(read10(0, 4096))
    rig.ok(FORMAT, who=B)
    outcome = rig.finish(reading)
    assert (outcome.code, len(outcome.data)) == ("06/28/00", 1 << 20)


@pytest.mark.parametrize("cdb", [FORMAT, CREATE])
def test_a_reservation_made_while_the_disk_wakes_bars_a_change(cdb):
    rig = Rig(enable="objects", spin_up=2)
    rig.ok(write10(0, fua=True), block(1))
    rig.ok(condition(3))
    rig.ok(condition(7))
    rig.clear_conditions()
    waiting = rig.begin(cdb)
    rig.ok(RESERVE, who=B)
    assert (rig.finish(waiting).code, rig.on_medium(0)) == (CONFLICT, block(1))


@pytest.mark.parametrize(
    ("cdb", "data", "other", "code"),
    [
        ("3b 05 00 000000 000001 00", "00", condition(5), "05/2c/00"),
        ("5f 00 00 00000000 0018 00", f"{0:016x} {1:016x} {0:016x}", RESERVE, CONFLICT),
    ],
    ids=["microcode", "registration"],
)
def test_a_command_looks_again_when_its_parameters_have_come(cdb, data, other, code):
    rig = Rig()
    waiting = rig.begin(cdb, data)
    rig.ok(other, who=B)
    assert rig.finish(waiting).code == code


def test_a_second_loss_in_one_flush_is_deferred_and_outlasts_the_login():
    rig = Rig()
    rig.unit.mark_bad(3, 5)
    for lba in (3, 7):
        rig.ok(write10(lba), block(1))
    assert rig.run(SYNCHRONIZE_CACHE).sense.information == 3
    rig.logout(A)
    rig.login(A)
    assert rig.take_conditions() == ["03/0c/00 00000007 deferred"]


def test_a_reset_that_turns_the_cache_off_writes_it_out():
    rig = Rig(write_cache=False)
    assert rig.code("15 10 00 00 11 00", "00000000 060b 00 0200 0000000800 ff 00 00") == GOOD
    rig.ok(write10(0), block(1))
    assert rig.on_medium(0) == block(0)
    rig.unit.reset(Reset.TARGET, None)
    assert rig.on_medium(0) == block(1)


def test_a_new_object_hides_what_a_killed_process_left_in_its_blocks():
    saved = SavedState()
    saved.object_space(2048 * 512, in_use=False).write(0, block(9))
    rig = Rig(saved=saved, enable="objects")
    rig.ok(CREATE)
    assert rig.ok("c0 00 0000000000000000 00000001 00000001 00") == block(0)


def test_state_that_another_process_saved_meanwhile_is_not_overwritten(tmp_path):
    rig = Rig(saved=SavedState.beside(tmp_path / "disk"))
    SavedState.beside(tmp_path / "disk").put("password", "78")
    assert rig.code("3b 05 00 000000 000001 00", "00") == "04/44/00"
    assert rig.reported("host_error")[0].endswith("state: something else has changed it")
    assert SavedState.beside(tmp_path / "disk").get("password") == "78"
