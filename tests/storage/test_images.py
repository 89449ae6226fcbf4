"""Which files are taken as images, and that none is changed by mistake."""

import bz2
import gzip
import lzma
import os
import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim import InputError, Simulation
from sbp2sim.storage import MemoryMedium, SavedState, copy_on_write, open_medium
from sbp2sim.storage.overlay import OverlayMedium
from sbp2sim.units import UnitSettings
from tests.rbc.rig import Rig, block, read10, write10

SCENARIO = "# caf\xe9\nlogin\nready\n" * 100
NOISE = bytes(range(256)) * 8
VHD_FOOTER = b"conectix\0\0\0\2".ljust(512, b"\0")


def use(path, **options):
    with Simulation() as simulation:
        return simulation.add_target(image=path, **options).disk.blocks


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        *[
            ("a.sbp2", SCENARIO.encode(encoding), "a scenario")
            for encoding in ("utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be")
        ],
        ("A.SBP2", b"login\r\n", "a scenario"),
        ("t.jsonl", b'{"format": "sbp2sim"}\n' * 50, "a trace"),
        ("disk.img.gz", gzip.compress(NOISE, 0), "gzip"),
        ("disk.img.xz", lzma.compress(NOISE), "xz"),
        ("disk.img.bz2", bz2.compress(NOISE), "bzip2"),
        ("disk.img", b"QFI\xfb\0\0\0\3" + NOISE, "qcow2"),
        ("disk", bytes(64) + b"\x7f\x10\xda\xbe" + NOISE, "VDI"),
        ("disk.vhd", NOISE + VHD_FOOTER, "VHD"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_kind_of_file_is_refused_unless_forced(tmp_path, name, content, what):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{what}.*force-image=yes"):
        use(path)
    rig = Rig(removable=True)
    rig.unit.press_eject()
    with pytest.raises(InputError, match=what):
        rig.unit.insert(path)
    assert path.read_bytes() == content
    assert use(path, force_image=True, block_size=1) == len(content)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("disk.img", SCENARIO.encode()),
        ("disk", gzip.compress(NOISE, 0)),
        ("disk.raw", b"PK\3\4" + NOISE),
        ("disk.img", b"QED".ljust(512, b"\0")),
        ("disk.gz", bytes(2048)),
        ("disk.sbp2", NOISE),
        ("disk.txt", bytes(2048)),
        ("disk.qcow2", bytes(2048)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_name_or_content_alone_does_not_refuse_a_raw_image(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert use(tmp_path / name) == len(content) // 512


def test_a_link_does_not_hide_a_name(tmp_path):
    (tmp_path / "a.sbp2").write_text(SCENARIO)
    (tmp_path / "disk.img").symlink_to("a.sbp2")
    with pytest.raises(InputError, match="a scenario"):
        use(tmp_path / "disk.img")


@pytest.mark.skipif(not shutil.which("qemu-img"), reason="needs qemu-img")
@pytest.mark.parametrize(
    "kind", ["qcow", "qcow2", "qed", "vmdk", "vdi", "vpc", "vhdx", "parallels"]
)
def test_the_containers_that_qemu_makes_are_refused(tmp_path, kind):
    subprocess.run(["qemu-img", "create", "-qf", kind, tmp_path / "d.img", "8M"], check=True)
    with pytest.raises(InputError, match=f"(?i)a {kind.replace('vpc', 'vhd')} virtual disk"):
        use(tmp_path / "d.img")


def test_a_new_image_does_not_inherit_saved_state(tmp_path):
    image = tmp_path / "disk.img"
    for password, ending in ("01", "old"), ("02", "old2"):
        SavedState.beside(image).put("password", password)
        stale = (tmp_path / "disk.img.sbp2sim-state").read_bytes()
        with pytest.warns(UserWarning, match=f"moved to .*sbp2sim-state.{ending}$"):
            use(image, blocks=8)
        assert SavedState.beside(image).get("password") is None
        assert (tmp_path / f"disk.img.sbp2sim-state.{ending}").read_bytes() == stale
        image.unlink()


def test_a_blank_image_that_is_newer_than_its_state_gets_a_warning(tmp_path):
    use(image := tmp_path / "disk.img", blocks=8)
    SavedState.beside(image).put("password", "01")
    use(image)
    os.utime(tmp_path / "disk.img.sbp2sim-state", (0, 0))
    with pytest.warns(UserWarning, match="blank and newer than its saved state"):
        use(image)


def test_copy_on_write_changes_no_file_and_remembers_across_an_eject(tmp_path):
    (tmp_path / "a.img").write_bytes(block(7, 16))
    SavedState.beside(tmp_path / "a.img").put("password", "01")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def swap(name, blocks=None):
        rig.unit.press_eject()
        rig.unit.insert(tmp_path / name, blocks)
        rig.clear_conditions()

    for _ in range(2):
        with copy_on_write():
            rig = Rig(removable=True, enable="objects")
            swap("a.img")
            assert rig.ok(read10(0, 2)) == block(7, 2)
            rig.ok(write10(1), block(1))
            rig.unit.register_foreign_object(5, 1, b"abc")
            swap("new.img", 8)
            rig.ok(write10(0), block(2))
            swap("a.img")
            assert rig.ok(read10(0, 3)) == block(7) + block(1) + block(7)
            assert rig.ok("c0 00 0000000000000000 00000001 00000005 00")[:4] == b"abc\0"
            assert SavedState.beside(tmp_path / "a.img").get("password") == "01"
            swap("new.img")
            assert rig.ok(read10(0)) == block(2)
            rig.unit.close()
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 10000), st.integers(0, 10000), st.integers(0, 2))))
def test_an_overlay_holds_what_a_copy_would(changes):
    original = (NOISE * 10)[:20000]
    base, model = MemoryMedium(20000), bytearray(original)
    base.write(0, original)
    overlay = OverlayMedium(base, None)
    for offset, length, fill in changes:
        model[offset : offset + length] = data = bytes([fill]) * length
        overlay.write(offset, data) if fill else overlay.erase(offset, offset + length)
        assert overlay.read(length, offset or 1) == model[length:][: offset or 1]
    assert (overlay.read(0, 20000), base.read(0, 20000)) == (model, original)


@pytest.mark.parametrize("away", [False, True])
@pytest.mark.parametrize(("profile", "in_place"), [("rbc", 0), ("cdrom", 0), ("cdrom", 1)])
def test_an_image_that_was_made_anew_while_it_was_out(tmp_path, profile, in_place, away):
    (image := tmp_path / "a.img").write_bytes(block(1, 4))
    chosen = {"profile": profile, "removable": True, "block_size": 2048}
    rig = Rig(open_medium(image, UnitSettings(**chosen)), SavedState.beside(image), **chosen)
    rig.unit.press_eject()
    if away:
        rig.unit.insert(blocks=8)
        rig.unit.press_eject()
    if not in_place:
        image.unlink()
        with pytest.raises(InputError, match="no such image"):
            rig.unit.insert(image)
    image.write_bytes(block(2, 8))
    rig.unit.insert(image)
    rig.clear_conditions()
    assert rig.ok(read10(0, 2)) == block(2, 8)
    rig.run(write10(0), block(3, 4))
    rig.unit.close()
    assert image.read_bytes() == block(3 if profile == "rbc" else 2, 4) + block(2, 4)


def test_copy_on_write_passes_over_the_objects_of_a_deleted_image(tmp_path):
    (stale := tmp_path / "a.img.sbp2sim-objects").write_bytes(block(1))
    with copy_on_write(), Simulation() as simulation:
        target = simulation.add_target(image=tmp_path / "a.img", blocks=8, enable="objects")
        target.disk.register_foreign_object(5, 8)
    assert (list(tmp_path.iterdir()), stale.read_bytes()) == ([stale], block(1))
