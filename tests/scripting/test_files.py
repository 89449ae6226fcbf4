"""The names that `convert` is given, and the commands that take a trace for a scenario."""

import gzip
from pathlib import Path

import pytest

from tests.commandline import cli


@pytest.mark.parametrize("name", ["x.sbp2", "X.SBP2", "x.sbp2.gz", "it's é.sbp2", "x.jsonl.sbp2"])
def test_a_scenarios_name_gets_a_scenario(trace, tmp_path, name):
    for _ in range(2):  # the second time replaces the first
        out = tmp_path / name
        assert cli("convert", trace, out).status == 0
    text = gzip.decompress(out.read_bytes()) if name.endswith("gz") else out.read_bytes()
    assert b"\nlogin\n" in text
    assert cli("run", out).status == 0


@pytest.mark.parametrize(
    "name", ["x.html", "x.txt", "x.sbp", "x.sbp2.xz", "x.zip", "x.img", "x.py"]
)
def test_a_name_that_promises_another_format_is_refused(trace, tmp_path, name):
    ran = cli("convert", trace, tmp_path / name)
    assert ran.status == 2
    assert "does not write" in ran.err
    assert not (tmp_path / name).exists()


def test_to_decides_but_a_scenarios_name_holds_nothing_else(trace, tmp_path):
    assert cli("convert", trace, tmp_path / "x.txt", "--to", "trace").status == 0
    assert "\nlogin\n" in cli("convert", trace, "-", "--to", "scenario").out
    assert cli("convert", trace, tmp_path / "x.sbp2", "--to", "trace").status == 2
    assert "will be a trace" in cli("convert", trace, tmp_path / "x.run1").err


def test_what_a_user_wrote_is_not_replaced(tmp_path):
    (mine := tmp_path / "a.sbp2").write_text(
        f"login\nready\nwrite 0 out={bytes(range(32)).hex()}..."
    )
    trace = tmp_path / "t"
    assert cli("run", mine, "--trace", trace).status == 0
    edited = tmp_path / "b.sbp2"
    assert cli("convert", trace, edited).status == 0
    edited.write_text(edited.read_text().replace("write 0", "write 1"))
    (tmp_path / "c.data").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in "abc":
        ran = cli("convert", trace, tmp_path / f"{name}.sbp2")
        assert ran.status == 2
        assert "did not write this file" in ran.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_run_and_sweep_take_a_trace(trace, tmp_path):
    ran = cli("run", trace)
    assert ran.status == 0
    assert "1 passed" in ran.out
    assert "'sbp2sim convert'" in ran.err
    ran = cli("sweep", trace, "--last", 2, "--jobs", 1, "--traces", tmp_path / "failures")
    assert ran.out.endswith("2 passed, 0 failed\n")
    assert cli("run", trace, "--trace", trace).status == 2


def test_a_stored_scenario_and_its_data_file_still_run():
    stored = Path(__file__).parent / "stored/race.sbp2"
    assert cli("run", stored).status == 0
    assert "check: 1 error" in cli("run", "--check", stored).err
