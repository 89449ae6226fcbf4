"""Reading, writing, the cache, bad blocks and the host's own errors."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim.errors import Sbp2SimError
from sbp2sim.sbc.read_write import Read10, Write10
from tests.rbc.rig import (
    GOOD,
    READ_CAPACITY,
    RESERVE,
    STOP,
    SYNCHRONIZE_CACHE,
    TEST_UNIT_READY,
    A,
    B,
    FailingMedium,
    Rig,
    block,
    read10,
    write10,
)


def test_the_cdbs_of_read_and_write():
    assert Read10(lba=0x01020304, blocks=0x0506).pack().hex() == "28000102030400050600"
    assert Write10(lba=5, blocks=1, fua=True).pack().hex() == "2a080000000500000100"


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ({}, "000007ff00000200"),
        ({"blocks": None}, "0001ffff00000200"),
        ({"blocks": 1, "block_size": 2048}, "0000000000000800"),
        ({"blocks": 1 << 32}, "ffffffff00000200"),
    ],
)
def test_read_capacity_gives_the_last_address(options, data):
    assert Rig(**options).ok(READ_CAPACITY).hex() == data


def test_the_last_block_of_two_tebibytes():
    rig = Rig(blocks=1 << 32)
    rig.ok(write10(0xFFFFFFFF, fua=True), block(3))
    assert rig.ok(read10(0xFFFFFFFE, 2)) == block(0) + block(3)
    assert rig.code(read10(0xFFFFFFFF, 2)) == "05/21/00"


@pytest.mark.parametrize("opcode", ["28", "2a", "2f"])
@pytest.mark.parametrize(
    ("lba", "count", "code"),
    [(2047, 0, GOOD), (2048, 0, "05/21/00"), (2047, 2, "05/21/00"), (0xFFFFFFFF, 1, "05/21/00")],
)
def test_the_range_is_checked_first_and_no_blocks_is_no_error(opcode, lba, count, code):
    assert Rig().code(f"{opcode} 00 {lba:08x} 00 {count:04x} 00", room=0) == code


def test_a_wrong_buffer_moves_nothing():
    rig = Rig(blocks=8192, write_cache=False)
    short = rig.run(read10(0, 2), room=1023)
    assert (short.code, short.data) == ("05/24/00", b"")
    assert rig.code(read10(0), out=block(1)) == "05/24/00"
    assert rig.code(write10(0)) == "05/24/00"
    assert rig.code(write10(0, 4096), block(1, 4095)) == "05/24/00"
    assert rig.on_medium(0) == block(0)


def test_a_long_transfer_goes_in_pieces():
    rig = Rig(blocks=8192)
    data = b"".join(block(n % 251) for n in range(5000))
    rig.ok(write10(1, 5000), data)
    began = rig.now
    assert rig.finish(rig.begin(read10(1, 5000))).data == data
    assert rig.now - began == 3_000_000_000


def test_the_cache_holds_data_back_and_a_power_cut_loses_it():
    rig = Rig()
    rig.ok(write10(0), block(1))
    rig.ok(SYNCHRONIZE_CACHE)
    rig.ok(write10(0, 2), block(2, 2))
    rig.ok(write10(1, fua=True), block(3))
    assert rig.ok(read10(0, 2)) == block(2) + block(3)
    rig.power_cycle()
    assert rig.ok(read10(0, 2)) == block(1) + block(3)
    assert rig.reported("cache") == [1, 0, 2, 1, 0]


@pytest.mark.parametrize("options", [{"write_cache": False}, {"cache_size": 0}])
def test_without_a_cache_data_is_on_the_medium_before_status(options):
    rig = Rig(**options)
    rig.ok(write10(4), block(1))
    assert rig.on_medium(4) == block(1)


def test_a_full_cache_writes_out_its_oldest_data():
    rig = Rig(cache_size=4 * 512)
    for lba in (9, 7, 5, 3, 1):
        rig.ok(write10(lba), block(lba))
    assert [rig.on_medium(lba)[0] for lba in (9, 7, 5, 3, 1)] == [9, 7, 0, 0, 0]


def test_the_cache_can_write_back_after_a_time():
    rig = Rig(write_back="1s")
    rig.ok(write10(0), block(1))
    rig.wait(0.9)
    assert rig.on_medium(0) == block(0)
    rig.wait(0.1)
    assert (rig.on_medium(0), rig.timeline.next_time) == (block(1), None)


def test_verify_checks_the_medium_and_moves_no_data():
    rig = Rig()
    rig.ok(write10(4), block(1))
    assert rig.ok("2f 00 00000000 00 0010 00") == b""
    assert rig.on_medium(4) == block(1)
    rig.unit.mark_bad(9)
    sense = rig.run("2f 00 00000000 00 0010 00").sense
    assert (sense.code, sense.information) == ("03/11/00", 9)


def test_a_transfer_stops_at_a_bad_block():
    rig = Rig()
    rig.unit.mark_bad(6, 2)
    written = rig.run(write10(4, 6, fua=True), block(1, 6))
    assert (written.code, written.sense.information) == ("03/0c/00", 6)
    read = rig.run(read10(4, 6))
    assert (read.code, read.sense.information, read.data) == ("03/11/00", 6, block(1, 2))
    assert rig.ok(read10(8)) == block(0)


def test_cached_data_that_meets_a_bad_block_is_a_deferred_error():
    rig = Rig()
    rig.unit.mark_bad(5)
    rig.ok(write10(4, 3), block(1, 3))
    assert rig.ok(read10(4, 3)) == block(1, 3)
    rig.unit.write_back()
    assert rig.run(TEST_UNIT_READY).sense.pack().hex() == "f10003000000050a000000000c0000000000"
    assert rig.take_conditions(B) == []
    assert rig.on_medium(4, 3) == block(1) + block(0) + block(1)


def test_a_loss_fails_the_flush_and_reaches_the_writer():
    rig = Rig()
    rig.unit.mark_bad(5)
    rig.ok(write10(5), block(1))
    assert (rig.code(SYNCHRONIZE_CACHE), rig.take_conditions()) == ("03/0c/00", [])
    rig.ok(write10(5), block(1))
    rig.logout(A)
    assert rig.code(SYNCHRONIZE_CACHE, who=B) == "03/0c/00"
    rig.login(A)
    assert rig.take_conditions() == ["03/0c/00 00000005 deferred"]


def test_a_full_host_disk_is_a_scsi_error_and_loses_nothing():
    medium = FailingMedium(1 << 20)
    rig = Rig(medium, cache_size=512, write_back=1)
    rig.ok(write10(0), block(1))
    medium.fill_up()
    assert rig.code(write10(1, fua=True), block(2)) == "03/0c/00"
    assert rig.code(write10(1), block(2)) == "03/0c/00"
    assert rig.code(SYNCHRONIZE_CACHE) == "03/0c/00"
    assert rig.reported("host_error")[0] == "cannot write the medium: No space left on device"
    rig.wait(60)
    assert (rig.take_conditions(), rig.timeline.next_time) == (["03/0c/00 deferred"], None)
    medium.all_io = True
    assert rig.code(read10(9)) == "03/11/00"
    medium.failure, medium.all_io = None, False
    rig.ok(SYNCHRONIZE_CACHE)
    assert rig.on_medium(0, 2) == block(1) + block(0)


def test_close_raises_what_it_cannot_flush():
    medium = FailingMedium(1 << 20)
    rig = Rig(medium)
    rig.ok(write10(0), block(1))
    medium.fill_up()
    with pytest.raises(Sbp2SimError, match=r"cannot flush the write cache.*No space left"):
        rig.unit.close()


@pytest.mark.parametrize("grace", range(3))
@pytest.mark.parametrize("flush", [lambda rig: rig.ok(SYNCHRONIZE_CACHE), lambda r: r.unit.close()])
def test_an_interrupted_flush_can_be_repeated(grace, flush):
    medium = FailingMedium(1 << 20)
    rig = Rig(medium)
    for lba in range(3):
        rig.ok(write10(lba), block(lba + 1))
    medium.failure, medium.grace = KeyboardInterrupt(), grace
    with pytest.raises(KeyboardInterrupt):
        flush(rig)
    medium.failure = None
    rig.unit.close()
    assert rig.on_medium(0, 3) == block(1) + block(2) + block(3)


def swap(rig):
    rig.unit.press_eject()
    rig.unit.insert(blocks=8)


@pytest.mark.parametrize(
    ("meanwhile", "code"),
    [
        (swap, "06/28/00"),
        (lambda rig: rig.unit.press_eject(), "02/3a/00"),
        (lambda rig: rig.unit.set_write_protect(True), "07/27/00"),
        (lambda rig: rig.ok(STOP, who=B), "02/04/02"),
        (lambda rig: rig.ok("04 00 08 00 00 00", who=B), "02/04/04"),
        (lambda rig: rig.ok(RESERVE, who=B), "status 18"),
    ],
)
def test_a_write_looks_again_when_its_data_has_come(meanwhile, code):
    rig = Rig(removable=True)
    write = rig.begin(write10(0), block(1))
    meanwhile(rig)
    assert rig.finish(write).code == code
    rig.unit.close()
    assert rig.on_medium(0) == block(0)


_STEPS = st.tuples(
    st.sampled_from(["write", "write", "write", "fua", "flush", "cut"]),
    st.integers(0, 23),
    st.integers(1, 8),
)


@settings(max_examples=150)
@given(st.integers(0, 32), st.lists(_STEPS, max_size=30))
def test_the_cache_agrees_with_a_plain_model(room, steps):
    rig = Rig(blocks=32, block_size=3, cache_size=3 * room)
    versions = [[0] for _ in range(32)]  # each block's last sure value, then the later ones
    for value, (step, lba, count) in enumerate(steps, 1):
        if step == "flush":
            rig.ok(SYNCHRONIZE_CACHE)
            versions = [history[-1:] for history in versions]
        elif step == "cut":
            rig.power_cycle()
            versions = [[kept] for kept in rig.unit.medium.read(0, 96)[::3]]
        else:
            values = [(8 * value + n) % 256 for n in range(count)]
            rig.ok(write10(lba, count, step == "fua"), b"".join(bytes([v]) * 3 for v in values))
            for n, new in enumerate(values, lba):
                versions[n] = [new] if step == "fua" else [*versions[n], new]
        newest = b"".join(bytes(history[-1:]) * 3 for history in versions)
        assert rig.ok(read10(0, 32)) == newest
        assert rig.ok(read10(lba, count)) == newest[3 * lba : 3 * (lba + count)]
        stored = rig.unit.medium.read(0, 96)[::3]
        assert all(kept in history for kept, history in zip(stored, versions, strict=True))
        behind = sum(kept != history[-1] for kept, history in zip(stored, versions, strict=True))
        assert behind <= [0, *rig.reported("cache")][-1] <= room
