import pytest

from sbp2sim.scsi import Reset
from tests.rbc.rig import (
    ALLOW,
    CONFLICT,
    GOOD,
    PREVENT,
    READ_CAPACITY,
    RELEASE,
    RESERVE,
    START,
    STOP,
    SYNCHRONIZE_CACHE,
    TEST_UNIT_READY,
    A,
    B,
    C,
    Rig,
    block,
    condition,
    read10,
    write10,
)

REGISTER, TAKE, GIVE_UP, CLEAR, PREEMPT, PREEMPT_AND_ABORT, REGISTER_ANYWAY = range(7)
READ_KEYS, READ_RESERVATION = (f"5e {action:02x} 0000000000 0400 00" for action in (0, 1))


def out(rig, who, action, kind=0, key=None, other=0, aptpl=0):
    """PERSISTENT RESERVE OUT. An initiator's key is its own number unless given."""
    data = f"{who if key is None else key:016x} {other:016x} 00000000 {aptpl:02x} 000000"
    return rig.code(f"5f {action:02x} {kind:02x} 00000000 0018 00", data, who)


def registered(*initiators, kind=0, aptpl=0, **options):
    """A unit that they are registered with, and that A has reserved if `kind` is given."""
    rig = Rig(**options)
    rig.login(C)
    rig.clear_conditions()
    for who in initiators:
        assert out(rig, who, REGISTER, key=0, other=who, aptpl=aptpl) == GOOD
    if kind:
        assert out(rig, A, TAKE, kind) == GOOD
    return rig


def keys(rig):
    data = rig.ok(READ_KEYS)
    return [int.from_bytes(data[at : at + 8]) for at in range(8, len(data), 8)]


#: Each column of Table 1, as (type, whether B is registered); type 0 is RESERVE(6).
COLUMNS = [
    [(0, False)],
    [(1, False), (1, True)],
    [(3, False), (3, True)],
    [(5, True), (6, True)],
    [(5, False)],
    [(6, False)],
]
TABLE_1 = {
    "04 00 08 00 00 00": "CCCACC",
    read10(0): "CACAAC",
    READ_CAPACITY: "AAAAAA",
    STOP: "AAAAAA",
    START: "CCCACC",
    condition(2): "CCCACC",
    "2f 00 00000000 00 0001 00": "CACAAC",
    write10(0, 0): "CCCACC",
}
UNLISTED = {
    SYNCHRONIZE_CACHE: "CCCACC",
    "12 00 00 00 24 00": "AAAAAA",
    "03 00 00 00 12 00": "AAAAAA",
    TEST_UNIT_READY: "CAAAAA",
    "1a 08 06 00 11 00": "CACAAC",
    "15 10 00 00 00 00": "CCCACC",
    "3b 05 00 000000 000000 00": "CCCACC",
    "4a 01 00 00 10 00 00 00 08 00": "CACAAC",
    PREVENT: "CCCACC",
    ALLOW: "AAAAAA",
    f"c0 00 {0:016x} 00000001 00000001 00": "CACAAC",
    f"c1 00 {0:016x} 00000000 00000001 00": "CCCACC",
    "c2 0000000000000000 00": "CACAAC",
    f"c3 ffffffff {1:016x} 00": "CCCACC",
    f"c4 00000001 {2:016x} 00": "CCCACC",
}


def row(cdb, who=B, **options):
    """A letter for each column: C for a conflict, A for allowed."""
    cells = ""
    for column in COLUMNS:
        codes = set()
        for kind, with_b in column:
            initiators = [A, B] if with_b else [A] if kind else []
            rig = registered(*initiators, kind=kind, removable=True, enable="objects", **options)
            rig.ok(f"c3 00000001 {1:016x} 00")
            if not kind:
                rig.ok(RESERVE)
            codes.add(rig.code(cdb, who=who))
        cells += "".join({GOOD: "A", CONFLICT: "C"}[code] for code in codes)
    return cells


@pytest.mark.parametrize("cdb", TABLE_1)
def test_every_cell_of_table_1(cdb):
    assert (row(cdb), row(cdb, who=A)) == (TABLE_1[cdb], "AAAAAA")


@pytest.mark.parametrize("cdb", UNLISTED)
def test_commands_that_table_1_leaves_out(cdb):
    assert (row(cdb), row(cdb, who=A)) == (UNLISTED[cdb], "AAAAAA")


def test_a_setting_reverses_the_rows_of_start_and_stop():
    rows = [row(cdb, stop_conflicts=True) for cdb in (STOP, START, condition(1))]
    assert rows == ["CCCACC", "AAAAAA", "CCCACC"]


def test_a_command_under_way_is_not_ended_by_a_later_reservation():
    rig = Rig(blocks=8192)
    read = rig.begin(read10(0, 4096))
    rig.ok(RESERVE, who=B)
    assert rig.finish(read).code == GOOD
    rig.ok(RELEASE, who=B)
    write = rig.begin(write10(0, 4096), block(1, 4096))
    rig.wait(1)
    rig.ok(RESERVE, who=B)
    assert rig.finish(write).code == GOOD


@pytest.mark.parametrize(
    "end",
    [
        lambda rig: rig.ok(RELEASE),
        lambda rig: rig.logout(A),
        lambda rig: rig.unit.reset(Reset.TARGET, rig.logins[B]),
        Rig.power_cycle,
    ],
)
def test_reserve_lasts_until_release_logout_or_reset(end):
    rig = Rig()
    assert [rig.code(RESERVE), rig.code(RESERVE), rig.code(RELEASE, who=B)] == [GOOD] * 3
    assert rig.code(RESERVE, who=B) == CONFLICT
    end(rig)
    assert rig.code(read10(0), who=B) == GOOD
    assert rig.reported("reservation") == ["RESERVED by 000000000000aaaa", "none"]


def test_the_two_methods_exclude_each_other():
    rig = registered(B)
    assert rig.code(RESERVE) == rig.code(RELEASE) == CONFLICT
    rig = Rig()
    rig.ok(RESERVE)
    assert rig.code(READ_KEYS) == out(rig, A, REGISTER, key=0, other=1) == CONFLICT


def test_persistent_reserve_in():
    assert Rig().ok(READ_RESERVATION) == bytes(8)
    rig = registered(A, B, kind=5)
    assert rig.ok(READ_KEYS) == bytes.fromhex("00000002 00000010 000000000000aaaa 000000000000bbbb")
    assert rig.ok("5e 00 0000000000 0008 00").hex() == "0000000200000010"
    assert rig.ok(READ_RESERVATION) == bytes.fromhex(
        "00000002 00000010 000000000000aaaa 00000000 00 05 0000"
    )
    assert rig.code("5e 02 0000000000 00ff 00") == "05/24/00"


def test_registering_needs_the_present_key():
    rig = registered(A)
    assert out(rig, A, REGISTER, key=0, other=5) == out(rig, B, REGISTER, other=5) == CONFLICT
    assert out(rig, B, TAKE, 1, key=0) == out(rig, A, TAKE, 1, key=9) == CONFLICT
    assert (out(rig, A, REGISTER, other=5), keys(rig)) == (GOOD, [5])
    assert (out(rig, A, REGISTER_ANYWAY, key=1, other=6), keys(rig)) == (GOOD, [6])
    assert (out(rig, A, REGISTER, key=6), keys(rig)) == (GOOD, [])


def test_registrations_are_bounded():
    rig, codes = Rig(), []
    for who in range(1, 66):
        rig.login(who)
        rig.take_conditions(who)
        codes.append(out(rig, who, REGISTER, key=0, other=who))
    assert (codes, len(keys(rig))) == ([GOOD] * 64 + ["05/55/04"], 64)


def test_bad_requests_change_nothing():
    rig = registered(A, B, kind=1)
    before = rig.ok(READ_RESERVATION)
    assert out(rig, A, TAKE, 1) == out(rig, B, GIVE_UP, 1) == GOOD
    assert out(rig, A, TAKE, 3) == out(rig, B, TAKE, 1) == CONFLICT
    assert out(rig, B, PREEMPT, 1, other=77) == CONFLICT
    assert out(rig, A, GIVE_UP, 3) == "05/26/04"
    assert out(rig, A, TAKE, 7) == out(rig, A, TAKE, 0x11) == out(rig, A, 7) == "05/24/00"
    assert out(rig, B, PREEMPT, 2, other=A) == "05/24/00"
    assert rig.code("5f 00 00 00000000 0017 00", bytes(23)) == "05/1a/00"
    assert (rig.ok(READ_RESERVATION), keys(rig)) == (before, [A, B])


@pytest.mark.parametrize("action", [GIVE_UP, REGISTER])
@pytest.mark.parametrize(("kind", "told"), [(1, []), (3, []), (5, ["06/2a/04"]), (6, ["06/2a/04"])])
def test_registrants_hear_when_their_reservation_ends(action, kind, told):
    rig = registered(A, B, kind=kind)
    assert out(rig, A, action, kind) == GOOD
    assert (rig.take_conditions(B), rig.take_conditions(C), rig.ok(READ_RESERVATION)[4:]) == (
        told,
        [],
        bytes(4),
    )


def test_clear_ends_everything():
    rig = registered(A, B, kind=3)
    assert out(rig, B, CLEAR) == GOOD
    assert (rig.take_conditions(A), rig.take_conditions(C), keys(rig)) == (["06/2a/03"], [], [])
    assert rig.code(read10(0), who=C) == GOOD


@pytest.mark.parametrize(("action", "aborted"), [(PREEMPT, []), (PREEMPT_AND_ABORT, [A])])
def test_preempting_the_holder(action, aborted):
    rig = registered(A, B, C, kind=1)
    assert out(rig, B, action, 3, other=A) == GOOD
    assert (rig.take_conditions(A), rig.take_conditions(C), rig.aborted) == (
        ["06/2a/05"],
        ["06/2a/04"],
        aborted,
    )
    assert rig.ok(READ_RESERVATION).hex() == "0000000400000010000000000000bbbb0000000000030000"
    assert keys(rig) == [B, C]


def test_preempting_another_key_leaves_the_reservation():
    rig = registered(A, B, C, kind=1)
    assert out(rig, B, PREEMPT, other=C) == GOOD
    assert (keys(rig), rig.code(write10(0, 0), who=B)) == ([A, B], CONFLICT)


@pytest.mark.parametrize("aptpl", [0, 1])
def test_a_persistent_reservation_outlasts_resets_and_with_aptpl_the_power(aptpl):
    rig = registered(A, kind=3, aptpl=aptpl)
    rig.logout(A)
    rig.unit.reset(Reset.TARGET, rig.logins[B])
    assert rig.code(read10(0), who=B) == CONFLICT
    rig.power_cycle()
    for unit in (rig, Rig(saved=rig.unit.saved)):
        assert unit.code(read10(0), who=B) == (CONFLICT if aptpl else GOOD)
        assert (unit.ok(READ_KEYS)[:4], keys(unit)) == (bytes(4), [A] * aptpl)


@pytest.mark.parametrize("action", [REGISTER, REGISTER_ANYWAY])
def test_a_stranger_that_unregisters_leaves_aptpl_alone(action):
    rig = registered(A, kind=3, aptpl=1)
    assert out(rig, B, action, key=0) == GOOD
    rig.power_cycle()
    assert (keys(rig), rig.code(read10(0), who=B)) == ([A], CONFLICT)
