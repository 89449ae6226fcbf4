"""The Python examples. The scenarios in examples/ are collected by our own pytest plugin."""

import os
import sys

import pytest

from tests.commandline import EXAMPLES, process
from tests.tools import need

PRINTS = {
    "read_block.py": "b'FireWire'",
    "two_hosts.py": "packets in",
    "scanner.py": "button: 06/80/00\ngreys: [0, 1, 2, 3]",
    "sweep_resets.py": "runs, no data lost",
}


@pytest.mark.parametrize(("name", "output"), PRINTS.items())
def test_example(tmp_path, name, output):
    ran = process(sys.executable, EXAMPLES / "python" / name, cwd=tmp_path)
    assert (ran.status, ran.err) == (0, "")
    assert output in ran.out


def test_no_example_is_left_out():
    names = {path.name for path in (EXAMPLES / "python").glob("*.py")}
    assert names == {*PRINTS, "copy_filesystem.py", "test_with_plugin.py"}
    reports = sorted(path.name[:2] for path in (EXAMPLES / "field-reports").glob("*.sbp2"))
    assert reports == [f"{number:02}" for number in range(1, 19)]


def test_an_ext4_image_is_copied_through_page_tables_and_passes_fsck(tmp_path):
    mkfs, fsck, debugfs = (
        need(name, "e2fsprogs") for name in ("mkfs.ext4", "fsck.ext4", "debugfs")
    )
    (files := tmp_path / "files").mkdir()
    (files / "hello.txt").write_text("from the other side of the bus\n")
    (files / "noise").write_bytes(os.urandom(3_000_000))
    source, copy = tmp_path / "source.img", tmp_path / "target.img"
    assert process(mkfs, "-q", "-d", files, source, "8704k").status == 0
    ran = process(sys.executable, EXAMPLES / "python/copy_filesystem.py", source, copy)
    assert (ran.status, "read back identical" in ran.out) == (0, True), ran.err
    assert copy.read_bytes() == source.read_bytes()
    assert process(fsck, "-fn", copy).status == 0
    assert process(debugfs, "-R", "cat hello.txt", copy).out == "from the other side of the bus\n"
