"""T10/01-067r1."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.rbc import UnitSettings, open_medium
from sbp2sim.storage import SavedState
from sbp2sim.storage import objects as allocation
from tests.rbc.rig import GOOD, SYNCHRONIZE_CACHE, A, B, Rig, block, read10, write10

LIST = "c2 0000000000000000 00"


def disk(**options):
    return Rig(enable="objects", **options)


def on_image(path, **options):
    medium = open_medium(path, UnitSettings(blocks=64))
    return disk(medium=medium, saved=SavedState.beside(path), **options)


def create(object_id, size):
    return f"c3 {object_id:08x} {size:016x} 00"


def resize(object_id, size):
    return f"c4 {object_id:08x} {size:016x} 00"


def read(object_id, lba, count=1, fua=False):
    return f"c0 {8 * fua:02x} {lba:016x} {count:08x} {object_id:08x} 00"


def write(object_id, lba, count=1, fua=False):
    return "c1" + read(object_id, lba, count, fua)[2:]


def listed(rig):
    rig.ok(LIST)
    return rig.published[A].hex(" ", 12)


def test_long_cdbs_are_advertised_and_the_opcodes_can_be_set():
    assert (Rig().unit.cdb_length, disk().unit.cdb_length) == (12, 19)
    rig = disk(object_opcodes="e0,e1,e2,e3,e4")
    assert (rig.code(LIST), rig.code("e2" + LIST[2:])) == ("05/20/00", GOOD)


def test_the_list_is_a_pointer_into_the_targets_memory():
    rig = disk()
    assert rig.ok(LIST).hex() == "ffc000010000000000000000"
    assert rig.ok(create(0x01020304, 5)).hex() == "010203040000000000000005"
    rig.ok(create(0, 0x100))
    assert rig.ok(LIST).hex() == "ffc000010000000000000018"
    assert rig.published[A].hex(" ", 12) == "000000000000000000000100 010203040000000000000005"


def test_an_assigned_id_was_never_used():
    rig = disk()
    assert rig.ok(create(0xFFFFFFFF, 1))[:4].hex() == "00000001"
    rig.ok(resize(1, 0))
    assert rig.ok(create(0xFFFFFFFF, 1))[:4].hex() == "00000002"
    rig.ok(create(0xFFFFFFFE, 1))
    assert rig.ok(create(0xFFFFFFFF, 1))[:4].hex() == "00000001"  # none is left above


@pytest.mark.parametrize("largest", [0xFFFFFFFF, 0xFFFFFFFFFFFFFFFF])
def test_the_largest_object_takes_all_that_is_free(largest):
    rig = disk()
    rig.ok(create(1, 48))
    assert rig.ok(create(2, largest)).hex() == "0000000200000000000007d0"
    assert rig.code(create(3, largest)) == rig.code(create(3, 1)) == "05/55/03"


@pytest.mark.parametrize(
    ("cdb", "code"),
    [
        (create(1, 1), "05/24/00"),
        (create(2, 0), "05/24/00"),
        (create(2, 2045), "05/55/03"),
        (resize(2, 1), "05/24/00"),
        (resize(1, 2049), "05/55/03"),
        (resize(1, 1 << 63), "05/55/03"),
        (read(2, 0), "05/24/00"),
        (read(1, 3, 2), "05/21/00"),
        (read(1, 1 << 63), "05/21/00"),
        (write(1, 4), "05/21/00"),
        (read(1, 0, 0), GOOD),
        (write(1, 0, 0), GOOD),
    ],
)
def test_refusals_change_nothing(cdb, code):
    rig = disk()
    rig.ok(create(1, 4))
    assert (rig.code(cdb), listed(rig)) == (code, "000000010000000000000004")


def test_no_object_is_made_on_a_protected_medium_or_with_an_outgoing_buffer():
    rig = disk()
    assert rig.code(create(1, 1), out=bytes(12)) == "05/24/00"
    rig.unit.set_write_protect(True)
    assert (rig.code(create(1, 1)), listed(rig)) == ("07/27/00", "")


def test_the_number_of_objects_is_bounded(monkeypatch):
    monkeypatch.setattr(allocation, "MAX_OBJECTS", 2)
    rig = disk()
    assert [rig.code(create(n, 1)) for n in range(3)] == [GOOD, GOOD, "05/55/03"]


def test_objects_are_apart_from_the_flat_blocks():
    rig = disk()
    rig.ok(write10(0), block(1))
    rig.ok(create(1, 2048))
    rig.ok(write(1, 1), block(2))
    rig.ok(SYNCHRONIZE_CACHE)
    assert rig.ok(read10(0, 2)) == block(1) + block(0)
    assert rig.ok(read(1, 0, 2)) == block(0) + block(2)


def test_fua_on_a_write_or_a_read_reaches_the_medium():
    rig = disk()
    rig.ok(create(1, 3))
    rig.ok(write(1, 0), block(1))
    rig.ok(write(1, 1, fua=True), block(2))
    rig.ok(write(1, 2), block(3))
    assert rig.ok(read(1, 2, fua=True)) == block(3)
    rig.power_cycle()
    assert rig.ok(read(1, 0, 3)) == block(0) + block(2) + block(3)


def test_a_foreign_object_can_be_read_and_written_but_not_managed():
    rig = disk()
    rig.unit.register_foreign_object(9, 2000, b"AV/C")
    rig.ok(write(9, 1), block(1))
    assert rig.ok(read(9, 0, 2)) == b"AV/C".ljust(512, b"\0") + block(1)
    assert rig.code(resize(9, 0)) == rig.code(create(9, 1)) == "05/24/00"
    assert (listed(rig), rig.code(create(1, 49))) == ("", "05/55/03")
    rig.unit.register_foreign_object(9, 2, "ff")
    assert rig.ok(read(9, 0, 2)) == b"\xff".ljust(1024, b"\0")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1, 1), "is an RBC object"), ((2, 2048), "only 2047"), ((2, 1, bytes(513)), "do not fit")],
)
def test_a_foreign_object_that_cannot_be_is_an_input_error(arguments, message):
    rig = disk()
    rig.ok(create(1, 1))
    with pytest.raises(InputError, match=message):
        rig.unit.register_foreign_object(*arguments)


@pytest.mark.parametrize(
    ("meanwhile", "code"),
    [([resize(1, 1)], "05/21/00"), ([resize(1, 0), create(1, 2)], "05/24/00")],
)
def test_a_write_never_lands_in_blocks_that_were_taken_away_meanwhile(meanwhile, code):
    rig = disk()
    rig.ok(create(1, 2))
    slow = rig.begin(write(1, 1), block(1))
    for cdb in [*meanwhile, create(2, 2)]:
        rig.ok(cdb, who=B)
    assert (rig.finish(slow).code, rig.ok(read(2, 0, 2))) == (code, block(0, 2))


def test_freed_blocks_leave_no_data_behind():
    rig = disk()
    rig.ok(create(1, 2))
    rig.ok(write(1, 0, fua=True), block(1))
    rig.ok(write(1, 1), block(2))
    rig.ok(resize(1, 0))
    rig.ok(SYNCHRONIZE_CACHE)
    assert rig.unit.saved.snapshot()["object_space"]["data"] == []


def test_format_unit_deletes_the_objects():
    rig = disk()
    rig.ok(create(1, 2))
    rig.ok("04 00 00 00 00 00")
    assert listed(rig) == ""


def test_objects_outlive_the_process_and_leave_the_image_plain(tmp_path):
    image = tmp_path / "disk"
    rig = on_image(image)
    rig.ok(create(1, 20))
    rig.ok(write(1, 19), block(7))
    rig.unit.close()
    rig = on_image(image)
    copy = disk(saved=SavedState.from_snapshot(rig.unit.saved.snapshot()))
    assert rig.ok(read(1, 18, 2)) == copy.ok(read(1, 18, 2)) == block(0) + block(7)
    assert copy.unit.saved.snapshot() == rig.unit.saved.snapshot()
    rig.unit.close()
    assert image.read_bytes() == block(0, 64)
    with pytest.raises(InputError, match="blocks of 512 bytes, not 1024"):
        disk(saved=SavedState.beside(image), block_size=1024)
    (tmp_path / "disk.sbp2sim-objects").unlink()
    with pytest.raises(InputError, match=r"disk\.sbp2sim-objects is missing"):
        disk(saved=SavedState.beside(image))


def test_objects_go_with_their_medium(tmp_path):
    rig, found = on_image(tmp_path / "first", removable=True), []
    rig.ok(create(1, 1))
    for name in ("second", "first", "second"):
        rig.unit.press_eject()
        rig.unit.insert(tmp_path / name, blocks=64)
        rig.clear_conditions()
        found.append(listed(rig)[:8])
        rig.ok(create(7 + len(found), 1))
    rig.unit.close()
    assert found == ["", "00000001", "00000008"]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 12), st.booleans()), max_size=30))
def test_allocation_agrees_with_a_plain_model(steps):
    rig, model = disk(blocks=20, block_size=1, cache_size=6), {}
    for fill, (object_id, size, fua) in enumerate(steps, 1):
        old = model.get(object_id, b"")
        code = rig.code((resize if old else create)(object_id, size))
        fits = size - len(old) <= 20 - sum(map(len, model.values()))
        assert code == ("05/55/03" if not fits else GOOD if old or size else "05/24/00")
        if code == GOOD:
            model[object_id] = old[:size].ljust(size, b"\0")
        for name, data in model.items():
            assert not data or rig.ok(read(name, 0, len(data))) == data
        if old := model.get(object_id):
            lba = fill % len(old) // 2
            new = bytes(range(fill, fill + len(old) - lba))
            rig.ok(write(object_id, lba, len(new), fua), new)
            model[object_id] = old[:lba] + new
