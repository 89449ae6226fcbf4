import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.rbc import MemoryMedium, UnitSettings, open_medium
from tests.rbc.rig import SYNCHRONIZE_CACHE, Rig, block, read10, write10


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "disk.img"
    path.write_bytes(block(1, 4) + b"tail")
    return path


def rig_on(path, **options):
    return Rig(open_medium(path, UnitSettings(**options)), **options)


@given(st.lists(st.tuples(st.integers(0, 9000), st.integers(0, 9000), st.integers(0, 2))))
def test_memory_agrees_with_a_bytearray(steps):
    medium, model = MemoryMedium(18000), bytearray(18000)
    for offset, length, kind in steps:
        data = (bytes(range(1, 252)) * 36)[:length] if kind else bytes(length)
        medium.write(offset, data) if kind else medium.erase(offset, offset + length)
        model[offset : offset + length] = data
        assert medium.read(0, 18000) == model
        assert medium.read(length, offset) == model[length : length + offset]


def test_zeros_take_no_memory():
    medium = MemoryMedium(1 << 41)
    medium.write(1 << 40, bytes(1 << 20) + b"x")
    assert list(medium.used(0, medium.size)) == [((1 << 40) + (1 << 20), 4096)]


def test_a_new_image_is_sparse_and_stays_so_when_formatted(tmp_path):
    path = tmp_path / "new.img"
    rig = rig_on(path, blocks=1 << 21)
    rig.ok(write10(1 << 20, fua=True), block(1))
    rig.ok("04 00 00 00 00 00")
    assert rig.ok(read10(1 << 20)) == block(0)
    rig.unit.close()
    assert (path.stat().st_size, path.stat().st_blocks < 4096) == (1 << 30, True)
    assert list(tmp_path.iterdir()) == [path]


def test_durable_writes_are_in_the_file_before_status_and_close_flushes(image):
    rig = rig_on(image)
    rig.ok(write10(0), block(2))
    rig.ok(SYNCHRONIZE_CACHE)
    rig.ok(write10(1, fua=True), block(3))
    rig.ok(write10(3), block(4))
    assert image.read_bytes() == block(2) + block(3) + block(1, 2) + b"tail"
    rig.unit.close()
    rig.unit.close()
    assert image.read_bytes() == block(2) + block(3) + block(1) + block(4) + b"tail"


def test_fewer_blocks_use_the_first_part_of_an_image(image):
    rig = rig_on(image, blocks=2)
    rig.ok("04 00 00 00 00 00")
    assert rig.code(read10(2)) == "05/21/00"
    rig.unit.close()
    assert image.read_bytes() == block(0, 2) + block(1, 2) + b"tail"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("disk.img", {"blocks": 5}, "holds 4 blocks of 512 bytes, not 5"),
        ("disk.img", {"block_size": 4096}, "less than a block"),
        ("other.img", {}, "no such image"),
        ("missing/other.img", {"blocks": 1}, "cannot create the image: No such file"),
        (".", {}, "regular file"),
        ("nul\0", {"blocks": 1}, "NUL"),
    ],
)
def test_an_unusable_image_is_refused_and_left_alone(image, name, options, message):
    with pytest.raises(InputError, match=message):
        open_medium(image.parent / name, UnitSettings(**options))
    assert (list(image.parent.iterdir()), image.stat().st_size) == ([image], 2052)


def test_an_image_has_one_writer(image):
    first = open_medium(image, UnitSettings())
    with pytest.raises(InputError, match=r"disk\.img: the image is in use"):
        open_medium(image, UnitSettings())
    first.close()
    open_medium(image, UnitSettings()).close()


def test_a_read_only_image_is_a_write_protected_disk(image):
    image.chmod(0o444)
    rig = rig_on(image)
    assert (rig.ok(read10(0)), rig.code(write10(0), block(2))) == (block(1), "07/27/00")
    with pytest.raises(InputError, match="read-only"):
        rig.unit.set_write_protect(False)
    rig.unit.close()


def test_an_image_that_is_cut_short_under_the_unit_is_a_read_error(image):
    rig = rig_on(image)
    os.truncate(image, 600)
    assert rig.code(read10(1)) == "03/11/00"
    assert rig.reported("host_error") == [f"cannot read {image}: the file has become shorter"]
    rig.unit.close()
