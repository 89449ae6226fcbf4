"""Traces that earlier releases recorded, of behaviour that has been corrected since."""

from pathlib import Path

import pytest

from sbp2sim.replay import replay_trace
from tests.diff.recordings import Lines, record

TRACES = Path(__file__).with_name("release-0.1.0")


@pytest.mark.parametrize("name", ["rom-not-obeyed", "status-lost", "login-status-lost"])
def test_it_replays_equal(name):
    result = replay_trace(TRACES / f"{name}.jsonl.gz")
    assert (result.difference, result.notes) == (None, ())


def test_the_old_rom_trace_does_differ_on_a_target_that_obeys_its_rom():
    result = replay_trace(TRACES / "rom-not-obeyed.jsonl.gz", obey_rom=True)
    assert "ROM: ack: expected pending, actual missing" in result.difference.summary


@pytest.mark.parametrize(
    ("name", "text"), [("stop-immed", "with IMMED"), ("dreq", "dreq"), ("idle-read", "ends Idle")]
)
def test_a_corrected_answer_is_named(name, text):
    (note,) = replay_trace(TRACES / f"{name}.jsonl.gz").notes
    assert "has been corrected since" in note
    assert text in note


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("empty-tray", "empty tray"),
        ("self-test", "self-test"),
        ("full-toc", "full TOC"),
        ("start", "06/38/04"),
    ],
)
def test_an_answer_that_was_corrected_after_0_2_0_is_named(name, text):
    (note,) = replay_trace(TRACES.with_name("release-0.2.0") / f"{name}.jsonl.gz").notes
    assert note.startswith("if release 0.2.0 or earlier recorded this")
    assert text in note


@pytest.mark.parametrize("command_time", [0, 1e-4])
def test_a_new_trace_with_a_lost_status_before_a_failure_replays(tmp_path, command_time):
    text = (
        "login\nready\nfault lose-ack kind=status\nqueue 00\nqueue ff\nsubmit\n"
        "collect\ncollect\nexpect check\nready"
    )
    trace = record(tmp_path, text, command_time=command_time)
    assert len(Lines(trace).find(kind="fault")) == 1
    assert replay_trace(trace).equal
