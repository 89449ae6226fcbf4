"""The command set, unit attention, resets and outside events."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.rbc import RbcUnit, UnitSettings
from sbp2sim.scsi import Reset
from sbp2sim.scsi.unit_attention import MAX_REMEMBERED
from tests.rbc.rig import BUSY, GOOD, TEST_UNIT_READY, A, B, C, Rig, block, read10, write10

REQUEST_SENSE = "03 00 00 00 12 00"
TABLE_2 = "00 03 04 12 15 16 17 1a 1b 25 28 2a 2f 35 3b 5e 5f"


@pytest.mark.parametrize(
    ("options", "opcodes"),
    [
        ({"event_polling": False}, TABLE_2),
        ({}, TABLE_2 + " 4a"),
        ({"removable": True}, TABLE_2 + " 4a 1e"),
        ({"enable": "objects"}, TABLE_2 + " 4a c0 c1 c2 c3 c4"),
        ({"profile": "rbc-1997"}, "12 55 5a 28 1b 35 00 2a 2e 3b"),
    ],
)
def test_each_profile_has_exactly_its_commands(options, opcodes):
    taken = {op for op in range(256) if Rig(**options).code(bytes([op]) + bytes(19)) != "05/20/00"}
    assert taken == set(bytes.fromhex(opcodes))


def test_the_control_byte_of_every_command_must_be_zero():
    rig = Rig(removable=True, enable="objects")
    for opcode, command in rig.unit.profile.by_opcode.items():
        last = command.format.SIZE - 1
        sense = rig.run(bytes([opcode]) + bytes(last - 1) + b"\x01").sense
        assert (sense.code, sense.key_specific) == ("05/24/00", 0xC00000 + last)


def test_reserved_bits_and_padding_are_not_checked():
    rig = Rig()
    assert rig.code("00 ff ff ff ff 00 ff ff ff ff ff ff") == GOOD
    assert rig.ok("28 ff 00000000 ff 0001 00") == block(0)
    assert rig.ok("25 ff ffffffff ff ff ff 00").hex() == "000007ff00000200"


def test_a_command_block_that_is_too_short_is_refused():
    assert Rig().code("28 00 00 00") == "05/24/00"
    assert Rig().code(b"") == "05/20/00"


def test_first_login_after_power_on_gets_a_unit_attention():
    rig = Rig(fresh=True)
    assert rig.code("12 00 00 00 24 00") == GOOD
    assert [rig.code(TEST_UNIT_READY) for _ in range(2)] == ["06/29/00", GOOD]
    rig.logout(A)
    rig.login(A)
    assert (rig.take_conditions(A), rig.take_conditions(B)) == ([], ["06/29/00"])
    rig.power_cycle(fresh=True)
    assert rig.code(write10(0, fua=True), block(1)) == "06/29/00"
    assert rig.on_medium(0) == block(0)


def test_the_memory_of_initiators_is_bounded():
    rig = Rig()
    rig.logout(A)
    for who in range(MAX_REMEMBERED):
        rig.login(who)
        rig.logout(who)
    rig.login(A)
    assert rig.take_conditions(A) == ["06/29/00"]


def test_request_sense_returns_and_clears_a_unit_attention():
    rig = Rig(fresh=True)
    assert rig.code(REQUEST_SENSE, out=bytes(18)) == "05/24/00"
    assert rig.ok(REQUEST_SENSE).hex() == "700006000000000a00000000290000000000"
    assert rig.code(read10(2048)) == "05/21/00"  # delivered with its status, so not kept
    assert rig.ok(REQUEST_SENSE).hex() == "700000000000000a00000000000000000000"
    assert rig.ok("03 00 00 00 03 00").hex() == "700000"


@pytest.mark.parametrize("cause", Reset)
def test_a_reset_tells_the_others_and_keeps_the_cache(cause):
    rig = Rig()
    rig.login(C)
    rig.logout(C)
    rig.ok(write10(3), block(7))
    rig.unit.reset(cause, rig.logins[A])
    rig.login(C)
    assert [rig.take_conditions(who) for who in (A, B, C)] == [[], ["06/29/00"], ["06/29/00"]]
    assert rig.ok(read10(3)) == block(7)


def test_a_predicted_failure_is_reported_after_the_command_has_run():
    rig = Rig()
    rig.unit.trip_smart(0x52)
    assert rig.code(write10(1, fua=True), block(9)) == "01/5d/52"
    assert rig.on_medium(1) == block(9)
    assert rig.code(TEST_UNIT_READY) == GOOD
    assert rig.code(TEST_UNIT_READY, who=B) == "01/5d/52"
    rig.power_cycle(fresh=True)
    assert rig.take_conditions() == ["06/29/00", "01/5d/52"]


def test_a_busy_unit_raises_an_event_and_answers_busy():
    rig = Rig()
    rig.unit.go_busy("2500ms")
    assert rig.take_conditions(B) == ["06/38/06 01030019"]
    assert [rig.code(TEST_UNIT_READY) for _ in range(2)] == ["06/38/06", BUSY]
    assert rig.code("12 00 00 00 24 00") == GOOD
    rig.wait(2.5)
    assert rig.take_conditions(B) == ["06/38/06 00000000"]
    assert rig.code(TEST_UNIT_READY) == GOOD


def test_events_can_be_polled():
    def poll(classes, allocation=8):
        return rig.ok(f"4a 01 00 00 {classes:02x} 00 00 {allocation:04x} 00").hex()

    rig = Rig(removable=True)
    assert poll(0x02) == "00028054"
    assert poll(0x04) == "0006025400010000"
    rig.unit.press_eject()
    rig.unit.insert()
    rig.unit.press_eject()
    assert poll(0x54, allocation=4) == "00060454"
    events = [poll(0x10)[8:] for _ in range(4)]
    assert events == ["03010000", "02020000", "03010000", "00010000"]
    assert rig.code("4a 00 00 00 10 00 00 00 08 00") == "05/24/00"


def test_recorded_outside_events_replay():
    first, second = (Rig(removable=True, enable="objects") for _ in range(2))
    unit = first.unit
    unit.press_eject()
    unit.insert(blocks=64)
    unit.register_foreign_object(7, 2, b"\x01\x02")
    unit.mark_bad(3, 2)
    unit.set_write_protect(True)
    unit.trip_smart(0x10)
    unit.write_back()
    unit.go_busy(0.25)
    assert len(first.outside) == 8
    for action, arguments in first.outside:
        getattr(second.unit, action)(**arguments)
    assert second.outside == first.outside
    assert (second.reports, second.take_conditions()) == (first.reports, first.take_conditions())
    assert second.unit.saved.snapshot() == unit.saved.snapshot()


@pytest.mark.parametrize(
    ("action", "arguments", "message"),
    [
        ("press_eject", [], "removable=yes"),
        ("insert", [], "removable=yes"),
        ("mark_bad", [2048], "lba: 2048 is not between 0 and 2047"),
        ("mark_bad", [2047, 2], "count"),
        ("trip_smart", [256], "ascq"),
        ("go_busy", [-1], "duration"),
        ("set_write_protect", ["maybe"], "yes or no"),
        ("register_foreign_object", [1, 1, b""], "enable=objects"),
    ],
)
def test_misuse_is_an_input_error_and_is_not_recorded(action, arguments, message):
    rig = Rig()
    with pytest.raises(InputError, match=message):
        getattr(rig.unit, action)(*arguments)
    assert rig.outside == []


def test_outside_events_need_a_simulation():
    with pytest.raises(InputError, match="running simulation"):
        RbcUnit().trip_smart()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"object_opcodes": "c0,c1"}, "five different"),
        ({"object_opcodes": "28,c1,c2,c3,c4", "enable": "objects"}, r"28h is READ\(10\)"),
        ({"serial": ""}, "master password"),
        ({"enable": "object"}, "did you mean 'objects'"),
    ],
)
def test_unusable_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        UnitSettings(**options)


def test_an_idle_unit_reports_nothing_and_sets_no_alarm():
    rig = Rig(enable="objects,sbc3-power", removable=True)
    rig.ok(read10(0))
    assert (rig.reports, rig.timeline.next_time) == ([], None)


_SMALL = st.sampled_from([0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 5, 8, 0x10, 0x18, 0x30, 0x3F, 0xFF])
_BODY = st.lists(_SMALL, min_size=19, max_size=19).map(bytes) | st.binary(min_size=19, max_size=19)
_ACTIONS = ["press_eject", "insert", "write_back", "trip_smart", "go_busy", "mark_bad"]


@settings(max_examples=150)
@given(st.sampled_from(["rbc", "rbc-1997"]), st.sampled_from([0, 1]), st.data())
def test_random_commands_get_a_status_and_leave_a_working_disk(profile, spin_up, data):
    rig = Rig(profile=profile, removable=True, enable="objects,sbc3-power", spin_up=spin_up)
    offered = rig.unit.profile.by_opcode
    for _ in range(data.draw(st.integers(1, 25))):
        step = data.draw(st.sampled_from([*offered, *_ACTIONS, "reset", "wait", "cycle"]))
        if step in offered:
            cdb = bytearray([step]) + data.draw(_BODY)
            cdb[offered[step].format.SIZE - 1] = 0
            out = data.draw(_BODY).ljust(4096, b"\0") if offered[step].direction == "out" else None
            rig.clear_conditions()
            rig.run(bytes(cdb), out, who=data.draw(st.sampled_from([A, B])))
        elif step == "reset":
            rig.unit.reset(Reset.TARGET, None)
        elif step == "wait":
            rig.wait(1)
        elif step == "cycle":
            rig.power_cycle(fresh=True)
        elif step != "insert" or rig.reported("medium")[-1:] not in ([], ["LOADED"]):
            getattr(rig.unit, step)(*([5] if step == "mark_bad" else []))
    rig.timeline.run(budget=1000)
    assert rig.timeline.next_time is None
    rig.power_cycle()
    rig.unit.press_eject()
    rig.unit.insert(blocks=16)
    rig.wait(spin_up)
    rig.clear_conditions()
    assert GOOD in (rig.code(read10(0), who=A), rig.code(read10(0), who=B))
