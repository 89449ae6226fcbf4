import pytest

from sbp2sim.scsi import Reset
from tests.rbc.rig import (
    EJECT,
    GOOD,
    LOAD,
    READ_CAPACITY,
    START,
    STOP,
    SYNCHRONIZE_CACHE,
    TEST_UNIT_READY,
    A,
    B,
    Rig,
    block,
    condition,
    read10,
    write10,
)

SECOND = 1_000_000_000
ENTER = {
    "ACTIVE": condition(1),
    "IDLE": condition(2),
    "STANDBY": condition(3),
    "SLEEP": condition(5),
    "STOPPED": STOP,
    "AUTO_IDLE": condition(0xA),
    "AUTO_STANDBY": condition(0xB),
}
TABLE = """
from          ACTIVE   IDLE      STANDBY      SLEEP        STOPPED      AUTO_IDLE AUTO_STANDBY
code-1        ACTIVE   ACTIVE    ACTIVE       ACTIVE       ACTIVE       ACTIVE    ACTIVE
code-2        IDLE     IDLE      IDLE         IDLE         IDLE         IDLE      IDLE
code-3        STANDBY  STANDBY   STANDBY      STANDBY      STANDBY      STANDBY   STANDBY
code-5        SLEEP    SLEEP     SLEEP        SLEEP        SLEEP        SLEEP     SLEEP
code-7        ACTIVE   AUTO_IDLE AUTO_STANDBY AUTO_STANDBY STOPPED      AUTO_IDLE AUTO_STANDBY
code-a        AUTO_IDLE AUTO_IDLE AUTO_IDLE   AUTO_IDLE    AUTO_IDLE    AUTO_IDLE AUTO_IDLE
code-b  AUTO_STANDBY AUTO_STANDBY AUTO_STANDBY AUTO_STANDBY AUTO_STANDBY AUTO_STANDBY AUTO_STANDBY
start         ACTIVE   ACTIVE    ACTIVE       ACTIVE       ACTIVE       ACTIVE    ACTIVE
stop          STOPPED  STOPPED   STOPPED      STOPPED      STOPPED      STOPPED   STOPPED
read          ACTIVE   ACTIVE    ACTIVE       SLEEP        STOPPED      ACTIVE    ACTIVE
eject         STOPPED  STOPPED   STOPPED      SLEEP        STOPPED      STOPPED   STOPPED
insert        ACTIVE   ACTIVE    ACTIVE       SLEEP        ACTIVE       ACTIVE    ACTIVE
reset         ACTIVE   ACTIVE    ACTIVE       ACTIVE       STOPPED      ACTIVE    ACTIVE
"""
_HEAD, *_ROWS = map(str.split, TABLE.strip().splitlines())
CELLS = [(row[0], *cell) for row in _ROWS for cell in zip(_HEAD[1:], row[1:], strict=True)]


def timed(idle=36000, standby=72000, bits=3, **options):
    """A unit with its timers set, in tenths of a second."""
    rig = Rig(enable="sbc3-power", **options)
    rig.ok("15 10 00 00 10 00", f"00000000 1a0a 00 {bits:02x} {idle:08x} {standby:08x}")
    rig.clear_conditions()
    return rig


def state(rig):
    return ["ACTIVE", *rig.reported("power")][-1]


@pytest.mark.parametrize(("trigger", "before", "after"), CELLS)
def test_every_cell_of_the_power_table(trigger, before, after):
    rig = timed(removable=True)
    if trigger == "insert":
        rig.ok(EJECT)
    rig.ok(ENTER[before])
    assert state(rig) == before
    if trigger == "insert":
        rig.unit.insert()
    elif trigger == "reset":
        rig.unit.reset(Reset.LOGICAL_UNIT, None)
    elif trigger.startswith("code"):
        rig.ok(condition(int(trigger[-1], 16)))
    else:
        rig.run({"start": START, "stop": STOP, "read": read10(0), "eject": EJECT}[trigger])
    assert state(rig) == after


@pytest.mark.parametrize(
    ("name", "level", "ready", "read", "requested"),
    [
        ("ACTIVE", 0, GOOD, GOOD, "000000"),
        ("IDLE", 1, "02/04/02", "05/5e/00", "005e03"),
        ("STANDBY", 2, "02/04/02", "05/5e/00", "005e04"),
        ("SLEEP", 3, "02/04/02", "05/5e/00", "005e00"),
        ("STOPPED", 2, "02/04/02", "02/04/02", "020402"),
        ("AUTO_IDLE", 1, GOOD, GOOD, "005e01"),
        ("AUTO_STANDBY", 2, GOOD, GOOD, "005e02"),
    ],
)
def test_what_each_state_allows(name, level, ready, read, requested):
    rig = timed(wake_on_access=False)
    rig.ok(ENTER[name])
    sense = rig.ok("03 00 00 00 12 00")
    assert (sense[2:3] + sense[12:14]).hex() == requested
    for harmless in (READ_CAPACITY, SYNCHRONIZE_CACHE, "1a 08 06 00 11 00"):
        rig.ok(harmless)
    assert (rig.code(TEST_UNIT_READY), rig.unit.power_level) == (ready, level)
    assert (rig.code(read10(0)), rig.code(write10(0), block(1))) == (read, read)


@pytest.mark.parametrize("name", ["IDLE", "STANDBY", "SLEEP", "STOPPED", "AUTO_STANDBY"])
@pytest.mark.parametrize("noflush", [0, 4])
def test_the_cache_is_flushed_first_unless_noflush(name, noflush):
    rig = timed()
    rig.ok(write10(0), block(1))
    cdb = bytearray.fromhex(ENTER[name])
    cdb[4] |= noflush
    rig.ok(bytes(cdb))
    assert rig.on_medium(0) == block(0 if noflush else 1)


def test_plain_rbc_ignores_the_sbc3_bits_and_rejects_its_codes():
    rig = Rig()
    rig.ok(write10(0), block(1))
    rig.ok("1b 00 00 0f 3f 00")  # Standby; LOEJ and START do not count either
    assert (state(rig), rig.on_medium(0)) == ("STANDBY", block(1))
    assert [code for code in range(16) if rig.code(condition(code)) == GOOD] == [0, 1, 2, 3, 5, 7]
    assert rig.code(condition(0xA)) == rig.code(LOAD) == "05/24/00"


def test_a_change_is_an_event_that_fails_no_command_of_the_one_who_asked():
    rig = Rig()
    for code in (2, 2, 3, 5, 7, 1):
        rig.ok(condition(code))
    assert rig.take_conditions(B) == [
        "06/38/02 01020000",
        "06/38/02 01030000",
        "06/5e/45",
        "06/5e/47",
        "06/38/02 01010000",
    ]
    assert rig.take_conditions(A) == ["06/38/02 01010000"]
    rig.ok(condition(3))
    assert [rig.code(read10(0), who=who) for who in (A, B)] == ["05/5e/00", "06/38/02"]


def test_a_failed_flush_keeps_the_old_condition():
    rig = Rig()
    rig.unit.mark_bad(0)
    rig.ok(write10(0), block(1))
    assert rig.code(condition(5)) == "03/0c/00"
    assert (state(rig), rig.take_conditions()) == ("ACTIVE", ["06/38/02 02010000"])


def test_spin_up_at_power_on():
    rig = Rig(spin_up=3, fresh=True)
    assert [rig.code(read10(0)) for _ in range(2)] == ["06/29/00", "02/04/01"]
    rig.wait(2.9)
    assert rig.code(TEST_UNIT_READY) == "02/04/01"
    rig.wait(0.1)
    assert rig.code(TEST_UNIT_READY) == GOOD
    assert rig.reported("power") == ["SPINNING_UP", "ACTIVE"]


def test_start_waits_for_spin_up_unless_immed():
    rig = Rig(spin_up=3)
    rig.ok(STOP)
    rig.ok(START)
    assert (rig.now, rig.code(TEST_UNIT_READY)) == (6 * SECOND, GOOD)
    rig.ok(STOP)
    rig.ok("1b 01 00 00 01 00")
    assert (rig.now, rig.code(TEST_UNIT_READY)) == (6 * SECOND, "02/04/01")
    rig.ok(STOP)
    assert rig.timeline.next_time is None


def test_under_device_control_a_command_waits_for_the_disk_to_wake():
    rig = Rig(spin_up=2)
    rig.ok(condition(3))
    rig.ok(condition(7))
    rig.clear_conditions()
    assert rig.ok(read10(0)) == block(0)
    assert (rig.now, rig.take_conditions(B)) == (4 * SECOND, ["06/5e/41", "06/38/06 01010014"])


def test_the_power_condition_page():
    rig = timed(idle=10, standby=300)
    assert rig.ok("1a 08 1a 00 ff 00").hex() == "0f0000009a0a00030000000a0000012c"
    assert rig.ok("1a 08 5a 00 ff 00").hex() == "0f0000009a0a0003ffffffffffffffff"
    assert rig.ok("1a 08 9a 00 ff 00").hex() == "0f0000009a0a00000000000000000000"
    every = rig.ok("1a 08 3f 00 ff 00")
    assert (every[0], every[4], every[17]) == (28, 0x86, 0x9A)


def test_the_timers_run_from_the_last_use_of_the_medium():
    rig = timed(idle=10, standby=30)
    rig.wait(0.9)
    rig.ok(write10(0), block(1))
    rig.wait(0.9)
    rig.ok(TEST_UNIT_READY)
    assert state(rig) == "ACTIVE"
    rig.wait(0.1)
    assert (state(rig), rig.take_conditions(), rig.on_medium(0)) == (
        "AUTO_IDLE",
        ["06/5e/42"],
        block(0),
    )
    rig.wait(2)
    assert (state(rig), rig.take_conditions(), rig.on_medium(0)) == (
        "AUTO_STANDBY",
        ["06/5e/43"],
        block(1),
    )
    assert rig.timeline.next_time is None
    assert rig.code(read10(0), who=B) == GOOD


def test_the_timers_wait_for_a_slow_or_aborted_command():
    rig = timed(idle=1, standby=2)
    read = rig.begin(read10(0))
    assert state(rig) == "ACTIVE"
    read.cancel()
    rig.wait(0.2)
    assert state(rig) == "AUTO_STANDBY"


@pytest.mark.parametrize("hand_back", [condition(7), START])
def test_a_commanded_condition_stops_both_timers_until_control_is_handed_back(hand_back):
    rig = timed(idle=10, standby=30)
    rig.ok(condition(1))
    assert rig.timeline.next_time is None
    rig.ok(hand_back)
    rig.wait(3)
    assert rig.reported("power") == ["AUTO_IDLE", "AUTO_STANDBY"]


@pytest.mark.parametrize(("bits", "accepted"), [(0, []), (2, [0xA]), (1, [0xB])])
def test_only_an_active_timer_can_be_forced(bits, accepted):
    outcomes = {code: timed(bits=bits).code(condition(code)) for code in (0xA, 0xB)}
    assert outcomes == {code: GOOD if code in accepted else "05/24/00" for code in outcomes}


def test_the_modifier_goes_only_with_idle():
    rig = timed()
    pairs = [(code, modifier) for code in (0, 1, 2, 3, 7, 0xA) for modifier in range(1, 16)]
    taken = [(c, m) for c, m in pairs if rig.code(f"1b 00 00 {m:02x} {c:x}0 00") == GOOD]
    assert taken == [(2, 1), (2, 2)]
    assert rig.reported("power") == ["IDLE, heads parked", "IDLE, heads parked, slow"]


def test_a_power_cut_leaves_no_alarm():
    rig = timed(spin_up=1, write_back=5)
    rig.ok(write10(0), block(1))
    rig.unit.go_busy(3)
    rig.unit.power_off()
    assert (rig.timeline.next_time, rig.unit.power_level, state(rig)) == (None, 3, "OFF")


@pytest.mark.parametrize("options", [{"enable": "sbc3-power"}, {"wake_on_access": True}])
@pytest.mark.parametrize(("name", "ascq", "seconds"), [("IDLE", 3, 0), ("STANDBY", 4, 4)])
def test_access_can_wake_the_unit_from_a_commanded_state(options, name, ascq, seconds):
    rig = Rig(spin_up=4, **options)
    rig.ok(ENTER[name])
    assert rig.ok("03 00 00 00 12 00")[12:14] == bytes([0x5E, ascq])
    assert (rig.code(TEST_UNIT_READY), state(rig)) == (GOOD, name)
    assert (rig.code(read10(0)), state(rig)) == (GOOD, "ACTIVE")
    assert rig.now == (4 + seconds) * SECOND


def test_waking_does_not_give_the_timers_back():
    rig = timed()
    rig.ok(condition(2))
    rig.ok(read10(0))
    assert rig.timeline.next_time is None


@pytest.mark.parametrize("byte_4", ["00", "02", "20", "30"])
def test_with_immed_a_failed_flush_is_a_deferred_error(byte_4):
    rig = Rig(removable=True)
    rig.unit.mark_bad(7)
    rig.ok(write10(7), block(1))
    rig.ok(f"1b 01 00 00 {byte_4} 00")
    sense = rig.run(TEST_UNIT_READY).sense
    assert (sense.code, sense.information, sense.deferred) == ("03/0c/00", 7, True)
    assert (rig.code(TEST_UNIT_READY), rig.take_conditions(B)) == (GOOD, [])


def test_sleep_ignores_immed():
    rig = Rig()
    rig.unit.mark_bad(7)
    rig.ok(write10(7), block(1))
    assert rig.code(condition(5, immed=True)) == "03/0c/00"


@pytest.mark.parametrize(("enable", "kept"), [("sbc3-power", 0), ("", 1)])
def test_noflush_on_eject_gives_up_the_cache(enable, kept):
    rig = Rig(enable=enable, removable=True)
    rig.ok(write10(0), block(1))
    rig.ok("1b 00 00 00 06 00")
    assert rig.reported("lost") == ([] if kept else ["1 cached block"])
    rig.unit.close()
    assert rig.on_medium(0) == block(kept)


def test_the_write_back_timer_does_not_write_to_a_medium_stopped_with_noflush():
    rig = Rig(enable="sbc3-power", write_back=1)
    rig.ok(write10(0), block(1))
    rig.ok("1b 00 00 00 04 00")
    rig.wait(2)
    assert rig.on_medium(0) == block(0)
    rig.ok(START)
    assert rig.ok(read10(0)) == block(1)


@pytest.mark.parametrize(("removable", "byte_11"), [(True, 0x0C), (False, 0x01)])
@pytest.mark.parametrize("name", ["IDLE", "SLEEP", "STOPPED"])
def test_readd_agrees_with_test_unit_ready_on_a_removable_medium(name, removable, byte_11):
    rig = Rig(removable=removable)
    rig.ok(ENTER[name])
    assert rig.ok("1a 08 06 00 11 00")[15] == byte_11


def test_a_spin_up_that_is_forced_fails_commands_even_after_an_access_woke_the_unit():
    rig = Rig(wake_on_access=True, spin_up=1)
    rig.ok(condition(3))
    rig.ok(read10(0))
    rig.unit.loader.power.spin_up_for(2_000_000_000)
    assert rig.code(read10(0)) == "02/04/01"
    rig.wait(2)
    assert rig.code(read10(0)) == GOOD
