import pytest

from sbp2sim.errors import InputError
from sbp2sim.scsi import Reset
from sbp2sim.storage import SavedState
from tests.rbc.rig import GOOD, A, B, Rig, block, write10

CACHE_OFF = "00000000 060b 01 0200 0000000800 ff 00 00"


def sense(rig, control=0, page=0x06):
    return rig.ok(f"1a 08 {control << 6 | page:02x} 00 ff 00").hex(" ")


def select(rig, data, save=False):
    data = bytes.fromhex(data)
    return rig.code(f"15 1{save:d} 00 00 {len(data):02x} 00", data)


def wcd(rig):
    """Current, default and saved."""
    return [bytes.fromhex(sense(rig, control))[6] for control in (0, 2, 3)]


def test_the_device_parameters_page():
    rig = Rig()
    page = "10 00 00 00 86 0b 00 02 00 00 00 00 08 00 ff 01 00"
    assert {sense(rig, 0), sense(rig, 2), sense(rig, 3), sense(rig, page=0x3F)} == {page}
    assert rig.ok("1a 00 06 00 11 00").hex(" ") == page  # DBD clear
    assert rig.ok("1a 08 06 00 04 00").hex(" ") == "10 00 00 00"
    assert sense(rig, 1) == "10 00 00 00 86 0b 01 00 00 00 00 00 00 00 ff 00 00"


@pytest.mark.parametrize("page", [0x00, 0x08, 0x1A, 0x3E])
def test_other_pages_are_refused(page):
    assert Rig().code(f"1a 08 {page:02x} 00 ff 00") == "05/24/00"


def test_readd_and_writed_follow_the_medium():
    rig = Rig(removable=True)
    assert sense(rig).endswith("ff 00 00")
    rig.unit.set_write_protect(True)
    assert sense(rig) == "10 00 80 00 86 0b 00 02 00 00 00 00 08 00 ff 04 00"
    rig.unit.press_eject()
    rig.clear_conditions()
    assert sense(rig) == "10 00 00 00 86 0b 00 02 00 00 00 00 00 00 ff 0c 00"


def test_setting_wcd_flushes_and_tells_the_others():
    rig = Rig()
    rig.ok(write10(0), block(1))
    assert select(rig, CACHE_OFF) == GOOD
    rig.ok(write10(1), block(2))
    assert rig.on_medium(0, 2) == block(1) + block(2)
    assert (rig.take_conditions(A), rig.take_conditions(B)) == ([], ["06/2a/01"])
    assert (select(rig, CACHE_OFF), rig.take_conditions(B)) == (GOOD, [])


@pytest.mark.parametrize("end", [Rig.power_cycle, lambda rig: rig.unit.reset(Reset.TARGET, None)])
@pytest.mark.parametrize("save", [0, 1])
def test_only_saved_values_last(end, save):
    rig = Rig()
    select(rig, CACHE_OFF, save)
    assert wcd(rig) == [1, 0, save]
    end(rig)
    rig.clear_conditions()
    assert wcd(rig) == wcd(Rig(saved=rig.unit.saved)) == [save, 0, save]


def test_a_saved_wcd_outlasts_a_run_in_which_it_is_the_default():
    saved = SavedState()
    select(Rig(saved=saved), CACHE_OFF, save=True)
    select(Rig(saved=saved, write_cache=False), CACHE_OFF.replace("ff", "10"), save=True)
    assert wcd(Rig(saved=saved)) == [1, 0, 1]


def test_unchangeable_fields_are_not_looked_at():
    rig = Rig()
    assert select(rig, "10009000 860b 00 1000 ffffffffff 20 0f ff") == GOOD
    assert sense(rig) == "10 00 00 00 86 0b 00 02 00 00 00 00 08 00 20 01 00"


@pytest.mark.parametrize(
    ("data", "code"),
    [
        ("", GOOD),
        ("00000000", GOOD),
        ("000000", "05/1a/00"),
        (CACHE_OFF[:-3], "05/1a/00"),
        (CACHE_OFF + "06", "05/1a/00"),
        (CACHE_OFF + "0800", "05/26/00"),
        (CACHE_OFF.replace("060b", "060a"), "05/26/00"),
        (CACHE_OFF.replace("00000000 ", "00010000 "), "05/26/00"),
        (CACHE_OFF.replace("00000000 ", "00000008 "), "05/26/00"),
    ],
)
def test_a_bad_list_changes_nothing(data, code):
    rig = Rig()
    assert select(rig, data, save=True) == code
    assert (wcd(rig), rig.unit.saved.get("mode")) == ([0, 0, 0], None)


def test_pf_must_be_set():
    assert Rig().code("15 00 00 00 11 00", CACHE_OFF) == "05/24/00"


def test_a_failure_to_save_changes_nothing(tmp_path):
    rig = Rig(saved=SavedState.beside(tmp_path / "missing" / "disk"))
    assert select(rig, CACHE_OFF, save=True) == "04/44/00"
    assert wcd(rig) == [0, 0, 0]
    assert rig.reported("host_error")[0].endswith("disk.sbp2sim-state: No such file or directory")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("mode", {"wcd": 2}),
        ("mode", {"colour": 1}),
        ("mode", []),
        ("microcode", {"revision": "\x1b[2J", "length": 0, "crc32": 0}),
        ("reservations", {"keys": [[1, 2]], "holder": 3, "type": 1}),
        ("objects", {"block_size": 512, "blocks": 8, "next_id": 2, "list": [{"runs": [[4, 5]]}]}),
    ],
)
def test_malformed_saved_values_are_damage(key, value):
    saved = SavedState()
    saved.put(key, value)
    with pytest.raises(InputError, match=f"damaged: its '{key}' is malformed"):
        Rig(saved=saved, enable="objects")
