import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from sbp2sim.errors import InputError
from sbp2sim.storage import SavedState
from tests.rbc.rig import CONFLICT, B, Rig, read10

VERSION_1 = Path(__file__).parent / "rbc" / "saved-v1"


@pytest.fixture
def image(tmp_path):
    return tmp_path / "disk.img"


@pytest.fixture
def file(image):
    return image.with_name("disk.img.sbp2sim-state")


def test_values_are_copies():
    state, value = SavedState(), {"list": [1]}
    state.put("key", value)
    value["list"].append(2)
    state.get("key")["list"].append(3)
    assert (state.get("key"), state.get("other")) == ({"list": [1]}, None)


def test_the_file_appears_with_the_first_value_and_is_private(image, file):
    state = SavedState.beside(image)
    state.put("password", None)
    assert list(image.parent.iterdir()) == []
    state.put("password", "00ff")
    assert (list(image.parent.iterdir()), file.stat().st_mode & 0o777) == ([file], 0o600)
    (link := image.with_name("link")).symlink_to(image)
    assert SavedState.beside(link).get("password") == "00ff"


def test_a_snapshot_is_json_and_touches_no_file(image):
    state = SavedState.beside(image)
    state.put("a", 1)
    copy = SavedState.from_snapshot(json.loads(json.dumps(state.snapshot())))
    copy.put("b", 2)
    assert copy.snapshot() == {"version": 1, "values": {"a": 1, "b": 2}}
    assert SavedState.beside(image).get("b") is None


@pytest.mark.parametrize(
    "snapshot",
    [
        None,
        {},
        {"version": "1"},
        {"version": 1, "values": []},
        {"version": 1, "values": {}, "object_space": {"size": 9, "data": [[0, "?"]]}},
    ],
)
def test_a_malformed_snapshot_is_an_input_error(snapshot):
    with pytest.raises(InputError, match="not a snapshot"):
        SavedState.from_snapshot(snapshot)


def test_version_1_is_still_read(image):
    shutil.copytree(VERSION_1, image.parent, dirs_exist_ok=True)
    rig = Rig(saved=SavedState.beside(image), enable="objects", blocks=2)
    assert rig.ok("12 00 00 00 24 00")[32:] == b"CBF4"
    assert rig.ok("1a 08 06 00 11 00")[6] == 1
    assert rig.code(read10(0), who=B) == CONFLICT
    assert rig.ok("c0 00 0000000000000000 00000001 00000007 00") == b"object 7".ljust(512, b".")
    rig.unit.close()


def test_any_changed_or_missing_byte_is_noticed_and_nothing_is_overwritten(image, file):
    SavedState.beside(image).put("password", "736563726574")
    good = file.read_bytes().rstrip()
    flipped = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(len(good))]
    for damaged in [*flipped, *(good[:at] for at in range(len(good))), b"[" * 100_000, b"\xff"]:
        file.write_bytes(damaged)
        with pytest.raises(InputError, match=r"disk\.img\.sbp2sim-state: saved state is damaged"):
            SavedState.beside(image)
        assert file.read_bytes() == damaged


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_is_read(image, file, encoding):
    SavedState.beside(image).put("a", 1)
    text = json.dumps(json.loads(file.read_text()), indent="\t")
    file.write_text(text, encoding, newline="\r\n")
    assert SavedState.beside(image).get("a") == 1


def test_a_newer_version_is_refused(image, file):
    file.write_text('{"format": "sbp2sim saved state", "version": 2}')
    with pytest.raises(InputError, match=r"sbp2sim-state: .*version 2 needs a newer sbp2sim"):
        SavedState.beside(image)


def test_a_full_disk_leaves_the_old_state(image, file, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    state = SavedState.beside(image)
    state.put("a", 1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*sbp2sim-state'"):
        state.put("a", 2)
    assert state.get("a") == SavedState.beside(image).get("a") == 1
    assert list(image.parent.iterdir()) == [file]


_KILLED_AT_EVERY_CALL = """
import itertools, os, signal, sys
from sbp2sim.storage import SavedState

WRITERS = "_replace", "replacing"
for fatal in itertools.count():
    SavedState.beside(sys.argv[1]).put("key", "old")
    if not os.fork():
        state, calls = SavedState.beside(sys.argv[1]), itertools.count()
        def watch(frame, event, argument):
            if event == "c_return" and frame.f_code.co_name in WRITERS and next(calls) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.setprofile(watch)
        state.put("key", "new")
        os._exit(0)
    status = os.wait()[1]
    print(status, SavedState.beside(sys.argv[1]).get("key"), flush=True)
    if not status:
        break
"""


def test_a_killed_process_leaves_the_old_state_or_the_new(image):
    command = [sys.executable, "-c", _KILLED_AT_EVERY_CALL, image]
    root = Path(__file__).parent.parent
    lines = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root).stdout
    killed = int(signal.SIGKILL)
    assert set(lines.splitlines()) == {f"{killed} old", f"{killed} new", "0 new"}
