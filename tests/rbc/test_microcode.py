import pytest

from sbp2sim.scsi import Reset
from tests.rbc.rig import GOOD, START, A, B, Rig, condition

IMAGE = b"RBCMv2.0" + bytes.fromhex("00000009 cbf43926") + b"123456789"


def download(rig, mode, data, offset=0, who=A):
    return rig.code(f"3b {mode:02x} 00 {offset:06x} {len(data):06x} 00", data, who)


def revision(rig):
    return rig.ok("12 00 00 00 24 00")[32:]


@pytest.mark.parametrize("profile", ["rbc", "rbc-1997"])
@pytest.mark.parametrize(
    ("data", "shown"), [(IMAGE, b"v2.0"), (b"123456789", b"CBF4"), (b"", b"0001")]
)
def test_download_and_save_takes_any_bytes_and_tells_the_others(profile, data, shown):
    rig = Rig(profile=profile)
    assert download(rig, 5, data, offset=77) == GOOD
    assert (revision(rig), rig.take_conditions(A), rig.take_conditions(B)) == (
        shown,
        [],
        ["06/3f/01"],
    )
    rig.power_cycle()
    assert revision(rig) == revision(Rig(saved=rig.unit.saved)) == shown


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (IMAGE[:-1], "05/1a/00"),
        (IMAGE[:6], "05/1a/00"),
        (IMAGE[:-1] + b"0", "05/26/00"),
        (IMAGE.replace(b"v2.0", b"\xff\0\0\0"), "05/26/00"),
        (IMAGE[:8] + b"\xff" * 8, "05/26/00"),
    ],
)
def test_an_image_that_belies_its_header_is_refused(data, code):
    rig = Rig()
    assert (download(rig, 5, data), revision(rig), rig.take_conditions(B)) == (code, b"0001", [])


def test_download_with_offsets_takes_effect_with_the_last_piece():
    rig = Rig()
    for offset in range(0, 25, 5):
        assert (revision(rig), rig.take_conditions(B)) == (b"0001", [])
        assert download(rig, 7, IMAGE[offset : offset + 5], offset) == GOOD
    assert (revision(rig), rig.take_conditions(B)) == (b"v2.0", ["06/3f/01"])


def test_without_a_header_each_piece_may_be_the_last():
    rig = Rig()
    assert [download(rig, 7, b"1234"), download(rig, 7, b"56789", 4)] == [GOOD, GOOD]
    assert (revision(rig), rig.take_conditions(B)) == (b"CBF4", ["06/3f/01"])


def test_a_piece_out_of_sequence_is_refused():
    rig = Rig()
    download(rig, 7, IMAGE[:20])
    assert download(rig, 7, IMAGE[21:], 21) == "05/2c/00"
    assert download(rig, 7, IMAGE[20:], 20, who=B) == "05/2c/00"
    rig.unit.reset(Reset.TARGET, rig.logins[A])
    assert download(rig, 7, IMAGE[20:], 20) == "05/2c/00"
    assert download(rig, 7, b"12", 0xFFFFFF) == "05/24/00"


@pytest.mark.parametrize("cdb", [condition(5), "04 00 08 00 00 00"])
def test_a_unit_that_sleeps_or_formats_cannot_take_microcode(cdb):
    rig = Rig()
    rig.ok(cdb)
    assert download(rig, 5, IMAGE) == "05/2c/00"


@pytest.mark.parametrize("mode", [0, 1, 2, 3, 4, 6, 0x0E])
def test_other_modes_are_refused(mode):
    assert download(Rig(), mode, IMAGE) == "05/24/00"


@pytest.mark.parametrize("cdb", [START, condition(1), "3b0f0000000000000000", "040008000000", None])
def test_deferred_microcode_takes_effect_later(cdb):
    rig = Rig(enable="sbc3-power")
    assert download(rig, 0x0F, b"") == "05/2c/00"
    assert download(rig, 0x0E, IMAGE) == GOOD
    assert (revision(rig), rig.take_conditions(B)) == (b"0001", [])
    rig.ok(cdb) if cdb else rig.power_cycle()
    assert (revision(rig), rig.take_conditions(B)) == (b"v2.0", ["06/3f/01"] if cdb else [])
