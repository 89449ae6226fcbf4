"""The CD drive, against literal bytes."""

import pytest

from sbp2sim.errors import InputError
from sbp2sim.units import UnitSettings, open_unit
from tests.rbc.rig import (
    ALLOW,
    EJECT,
    GOOD,
    LOAD,
    PREVENT,
    READ_CAPACITY,
    STOP,
    TEST_UNIT_READY,
    Rig,
    read10,
    write10,
)

MEDIA_EVENT = "4a 01 00 00 10 00 00 00 08 00"


def drive(**options):
    return Rig(profile="cdrom", blocks=10000, **options)


def test_an_iso_is_read_and_never_written_locked_or_created(tmp_path):
    content = bytes(range(256)) * 32
    (iso := tmp_path / "a.iso").write_bytes(content)
    units = [open_unit(UnitSettings(profile="cdrom"), iso) for _ in range(2)]
    rig = Rig(units[0].medium, profile="cdrom")
    assert rig.ok("12 00 00 00 24 00")[:2] == b"\x05\x80"
    assert rig.ok(READ_CAPACITY).hex() == "0000000300000800"
    assert rig.ok(read10(0, 4)) == rig.ok("a8 00 00000000 00000004 00 00") == content
    assert rig.code(write10(0), bytes(2048)) == "05/20/00"
    with pytest.raises(InputError, match="read-only"):
        rig.unit.set_write_protect(False)
    for unit in units:
        unit.close()
    with pytest.raises(InputError, match="no such image"):
        open_unit(UnitSettings(profile="cdrom", blocks=8), tmp_path / "b.iso")
    assert list(tmp_path.iterdir()) == [iso]


@pytest.mark.parametrize(
    ("cdb", "data"),
    [
        ("43 00 00 000000 00 0100 00", "0012 0101 0014010000000000 0014aa0000002710"),
        ("43 02 00 000000 01 0100 00", "0012 0101 0014010000000200 0014aa0000020f19"),
        ("43 00 00 000000 aa 000c 00", "000a 0101 0014aa0000002710"),
        ("43 00 01 000000 00 000c 00", "000a 0101 0014010000000000"),
        ("43 00 00 000000 00 000c 40", "000a 0101 0014010000000000"),
        ("43 00 00 000000 00 0002 00", "0012"),
        (
            "43 02 02 000000 01 0100 00",
            "002e 0101 011400a0 00000000 010000 011400a1 00000000 010000"
            " 011400a2 00000000 020f19 01140001 00000000 000200",
        ),
        ("bd 00 000000000000 0008 00 00", "0000000000000000"),
        ("46 02 0010 000000 0100 00", "00000010 00000008 00100108 00000800 00010000"),
        ("46 00 0000 000000 0010 00", "00000030 00000008 00000304 00080100"),
        (
            "5a 00 2a 00000000 0100 00",
            "001a000000000000 2a12 00000000 29 00 1b90 00000000 1b90 00000000",
        ),
    ],
)
def test_the_table_of_contents_features_and_capabilities(cdb, data):
    assert drive().ok(cdb).hex() == data.replace(" ", "")


@pytest.mark.parametrize(
    "cdb",
    ["43 00 00 000000 02 0100 00", "43 00 02 000000 02 0100 00", "43 00 03 000000 00 0100 00"],
)
def test_another_track_or_format_is_refused(cdb):
    assert drive().code(cdb) == "05/24/00"


def test_media_events_wait_for_polling_and_fail_no_command():
    rig = drive()

    def events():
        return [rig.ok(MEDIA_EVENT)[4:6].hex() for _ in range(2)]

    assert events() == ["0202", "0002"]
    rig.ok(EJECT)
    assert rig.code(TEST_UNIT_READY) == rig.code("43 00 00 000000 00 0100 00") == "02/3a/00"
    assert rig.ok("46 01 0010 000000 0100 00").hex() == "0000000400000000"
    assert events() == ["0301", "0001"]
    rig.ok(LOAD)
    assert [rig.code(TEST_UNIT_READY) for _ in range(2)] == ["06/28/00", GOOD]
    assert events() == ["0202", "0002"]
    rig.ok(PREVENT)
    rig.unit.press_eject()
    assert (rig.code(TEST_UNIT_READY), rig.code(EJECT)) == (GOOD, "05/53/02")
    assert events() == ["0102", "0002"]


def test_a_stopped_disc_spins_up_for_a_read():
    rig = drive(spin_up=2)
    rig.ok(STOP)
    assert (rig.code(read10(0)), rig.now) == (GOOD, 4_000_000_000)


def test_an_old_event_comes_with_the_present_status():
    rig = drive(new_medium="event")
    rig.unit.press_eject()
    assert [rig.ok(MEDIA_EVENT).hex() for _ in range(3)] == [
        "0006045402010000",
        "0006045403010000",
        "0006045400010000",
    ]


def test_nothing_can_be_changed_or_saved():
    rig = drive()
    assert rig.ok("1a 00 6a 00 ff 00").hex() == "170000002a12" + "00" * 18
    assert rig.code("1a 00 ea 00 ff 00") == "05/39/00"


def test_a_persistent_allow_does_not_unlock_the_tray():
    rig = drive()
    rig.ok(PREVENT)
    assert (rig.code("1e 00 00 00 02 00"), rig.code(EJECT)) == ("05/24/00", "05/53/02")


def test_settings_for_a_disk_on_the_same_target_do_not_distort_the_disc(tmp_path):
    assert drive(block_size=4096).ok(READ_CAPACITY).hex() == "0000270f00000800"
    (iso := tmp_path / "a.iso").write_bytes(bytes(8 * 2048))
    with pytest.raises(InputError, match="as large as its image, 8 blocks, not 4"):
        open_unit(UnitSettings(profile="cdrom", blocks=4), iso)


def test_an_image_of_whole_sectors_is_no_iso(tmp_path):
    sector = bytes.fromhex("00 ffffffffffffffffffff 00 000200 01").ljust(2352, b"\0")
    (image := tmp_path / "a.bin").write_bytes(sector * 4)
    with pytest.raises(InputError, match="2352 bytes, not an ISO image"):
        open_unit(UnitSettings(profile="cdrom"), image)
    open_unit(UnitSettings(), image).close()  # a disk may hold anything


def test_an_empty_tray_closes_locks_and_opens():
    rig = drive()

    def door():
        """The media status, and MECHANISM STATUS's byte with the door's bit."""
        return rig.ok(MEDIA_EVENT)[5], rig.ok("bd 00 000000000000 0008 00 00")[1]

    rig.unit.press_eject()
    assert door() == (0x01, 0x10)
    rig.ok(LOAD)
    assert (door(), rig.code(TEST_UNIT_READY)) == ((0x00, 0x00), "02/3a/00")
    rig.ok(PREVENT)
    rig.unit.press_eject()
    assert (rig.code(EJECT), door()) == ("05/53/02", (0x00, 0x00))
    rig.ok(ALLOW)
    for open_it in lambda: rig.ok(EJECT), rig.unit.press_eject:
        open_it()
        assert door() == (0x01, 0x10)
        rig.ok(LOAD)
    rig.unit.insert()
    assert (rig.code(TEST_UNIT_READY), door()) == ("06/28/00", (0x02, 0x00))
