"""Seek and transfer time. A block takes 1 ms here, and a seek 10 ms."""

from tests.rbc.rig import SYNCHRONIZE_CACHE, B, Rig, block, read10, write10

MS = 1_000_000


def took(rig, *command, **options):
    before = rig.now
    rig.ok(*command, **options)
    return (rig.now - before) / MS


def slow():
    return Rig(seek_time="10ms", transfer_rate=512_000)


def test_by_default_the_medium_takes_no_time():
    assert took(Rig(), read10(100, 8)) == 0


def test_only_an_access_that_is_not_sequential_seeks():
    rig = slow()
    assert [took(rig, read10(lba, 8)) for lba in (100, 108, 100)] == [18, 8, 18]
    assert took(rig, "2f 00 00000000 00 0004 00") == 14


def test_the_cache_hides_the_time_until_it_is_flushed():
    rig = slow()
    assert [took(rig, write10(lba), block(1)) for lba in (50, 51, 90)] == [0, 0, 0]
    assert took(rig, read10(50, 2)) == 0
    assert took(rig, SYNCHRONIZE_CACHE) == 23
    assert took(rig, write10(7, fua=True), block(1)) == 11


def test_work_in_the_background_delays_the_next_access_and_nothing_else():
    rig = slow()
    rig.ok(write10(50), block(1))
    rig.ok("1b 01 00 00 00 00")
    rig.ok("1b 00 00 00 01 00")
    assert (rig.now, took(rig, read10(51), who=B)) == (0, 12)
