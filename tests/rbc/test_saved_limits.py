"""State files with a right checksum and wrong content, and files past a limit."""

import json

import pytest

from sbp2sim.errors import InputError
from sbp2sim.storage import SavedState
from sbp2sim.storage.objects import MAX_OBJECTS, MAX_RUNS
from tests.commandline import COMMAND, process
from tests.fuzz.saved_state import exercise, sealed, seeds
from tests.rbc.rig import Rig


def objects(*runs_of_each, **changes):
    listed = [
        {"id": number, "foreign": False, "runs": runs} | changes
        for number, runs in enumerate(runs_of_each)
    ]
    return {"objects": {"block_size": 512, "blocks": 1 << 32, "next_id": 9999, "list": listed}}


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


@pytest.fixture
def run_capped(tmp_path):
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (256 << 20, 256 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    def run(text):
        (tmp_path / "disk").write_bytes(bytes(8 * 512))
        (state := tmp_path / "disk.sbp2sim-state").write_bytes(text)
        (scenario := tmp_path / "login.sbp2").write_text("target blocks=8\nlogin\n")
        ran = process(*COMMAND, "run", "-q", scenario, "--image", tmp_path / "disk", preexec_fn=cap)
        assert state.read_bytes() == text
        return ran

    return run


@pytest.mark.parametrize(
    "values",
    [
        objects([[0, 2]], [[1, 2]]),
        objects([[0, 2], [0, 2]]),
        objects([[0, 1]], [[1, 1]], id=1),
        objects([]),
        objects([[0, 1]], foreign="no"),
        objects(*([[n, 1]] for n in range(MAX_OBJECTS + 1))),
        {"reservations": {"keys": [[n, 1] for n in range(65)], "holder": None}},
    ],
    ids=["shared", "twice", "same-id", "empty", "foreign", "objects", "registrations"],
)
def test_a_table_that_no_unit_could_have_saved_is_damage(values):
    saved = SavedState.from_snapshot({"version": 1, "values": values})
    with pytest.raises(InputError, match=r"damaged: its '\w+' is malformed"):
        Rig(saved=saved, enable="objects")


def test_a_snapshot_has_the_same_limit_on_nesting():
    assert SavedState.from_snapshot({"version": 1, "values": {"a": nested(31)}}).get("a")
    with pytest.raises(InputError, match="nested more than 32 deep"):
        SavedState.from_snapshot({"version": 1, "values": {"a": nested(32)}})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b" " * ((16 << 20) + 1), "at most 16 MiB"),
        (lambda: b"[" + b"{}," * 5_000_000 + b"0]", "more than 500000 items"),
        (lambda: sealed({"password": nested(600)}), "nested more than 32 deep"),
        (lambda: b"[" * 400_000, "not the JSON"),
        (lambda: b"1" * 16_000_000, "not the JSON"),
    ],
    ids=["size", "items", "depth", "brackets", "digits"],
)
def test_a_file_past_a_limit_is_refused_under_a_cap(run_capped, make, message):
    ran = run_capped(make())
    assert (ran.status, "disk.sbp2sim-state" in ran.err, message in ran.err) == (2, True, True)


def test_the_fullest_table_of_objects_is_within_the_limits(run_capped):
    runs = [[(1 << 31) + 2 * n, 1] for n in range(MAX_RUNS)]
    values = objects(*(runs[n::MAX_OBJECTS] for n in range(MAX_OBJECTS)))
    assert run_capped(sealed(values)).status == 0
    rig = Rig(saved=SavedState.from_snapshot({"version": 1, "values": values}), enable="objects")
    assert rig.reported("objects") == [MAX_OBJECTS]


@pytest.mark.parametrize("seed", seeds(), ids=["file", "values", "draft", "traced"])
def test_the_fuzzers_seeds_reach_the_commands(seed):
    assert exercise(seed)
