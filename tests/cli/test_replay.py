"""The replay command."""

import gzip

import pytest

from tests.commandline import COMMAND, cli, process
from tests.diff.recordings import Lines


def test_equal(tmp_path, trace):
    packets = len(Lines(trace).find(kind="packet"))
    assert cli("replay", trace) == (0, f"no difference in {packets} packets\n", "")
    (tmp_path / "packed").write_bytes(gzip.compress(trace.read_bytes()))
    assert cli("replay", tmp_path / "packed", "--json").records == [
        {"equal": True, "difference": None, "packets": packets, "later": [], "notes": []}
    ]


def test_a_difference_from_standard_input(trace):
    lines = Lines(trace)
    line = lines.starting("c0ffee", source="ffc0")[0]
    ran = process(*COMMAND, "replay", "-", input=lines.flipped(line, 1, 0x0F).read_text())
    assert ran.status == 1
    report = ran.out.splitlines()
    assert report[0].endswith(": data byte 1")
    assert report[1:3] == ["  expected  f0", "  actual    ff"]
    assert report[3].startswith(f"- standard input:{line}, at ")


def test_another_device(tmp_path, trace):
    status, out, _ = cli("replay", trace, "--quirks", "ipod", "--trace", tmp_path / "new")
    assert status == 1
    assert out.startswith("first difference, in the data of READ CAPACITY")
    assert "\nthen:\n  line " in out
    assert out.endswith("note: the ROM differs too\n")
    assert "one block too large" in cli("show", tmp_path / "new").out


def test_the_new_trace_on_standard_output(trace):
    ran = process(*COMMAND, "replay", trace, "--trace", "-")
    assert (ran.status, ran.out) == (0, trace.read_text())
    assert ran.err.startswith("no difference")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run.jsonl", "--trace", "./run.jsonl"], "would destroy the input"),
        (["run.jsonl", "--trace", "run.sbp2"], "not a trace, so it is not replaced"),
        (["run.jsonl", "--trace", "-", "--json"], "both write to standard output"),
        (["run.jsonl", "--quirks", "ipad"], "ipod"),
        (["run.jsonl", "--blocks", "many"], "--blocks"),
        (["run.sbp2"], "run.sbp2"),
        (["missing"], "missing: No such file"),
        (["."], "Is a directory"),
    ],
)
def test_unusable_input(trace, monkeypatch, arguments, message):
    monkeypatch.chdir(trace.parent)
    before = trace.read_bytes()
    status, out, err = cli("replay", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert trace.read_bytes() == before
