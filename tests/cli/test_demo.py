import io
import json
import subprocess
import sys

import pytest

from sbp2sim.cli import main
from sbp2sim.cli.demo import PROMPT

#: RBC Annex E.2, in its order, and then what the annex leaves out.
STORY = [
    "reads the ROM",
    "writes MANAGEMENT_AGENT",
    "LOGIN: done",
    "RESET -> ACTIVE (ORB_POINTER write)",
    "READ CAPACITY; next",
    "ACTIVE -> SUSPENDED",
    "fetches a page table",
    "WRITE(10): GOOD",
    "writes DOORBELL",
    "reads next_ORB",
    "SUSPENDED -> ACTIVE",
    "READ(10): GOOD",
    "unsolicited status: 01/5d/00",
    "resets, generation 2",
    "RECONNECT: done",
    "LOGOUT: done",
]


def test_the_demo_tells_the_storage_model_in_order(capsys):
    assert main(["demo"]) == 0
    rest, errors = capsys.readouterr()
    for part in STORY:
        assert part in rest
        rest = rest.partition(part)[2]
    assert errors == ""


def test_verbose_and_trace(capsys):
    assert main(["demo", "-v"]) == 0
    assert "#1 read_quadlet_request" in capsys.readouterr().out
    assert main(["demo", "--trace", "-"]) == 0
    records = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert records[0]["format"] == "sbp2sim-trace"


@pytest.mark.parametrize(("typed", "pauses"), [(b"\n" * 20, 9), (b"\nc\n", 2), (b"", 1)])
def test_step_pauses_at_each_stage_until_told_to_run_on(typed, pauses, capsys, monkeypatch):
    assert main(["demo"]) == 0
    whole = capsys.readouterr().out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed)))
    assert main(["demo", "--step"]) == 0
    out, errors = capsys.readouterr()
    assert (out, errors.count(PROMPT)) == (whole, pauses)


def test_step_shows_the_narration_before_it_waits():
    command = [sys.executable, "-m", "sbp2sim", "demo", "--step"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    result = subprocess.run(command, **pipes, text=True)
    before, _, after = result.stdout.partition(PROMPT)
    assert "1. Discovery" in before
    assert "reads the ROM:" in after


@pytest.mark.parametrize("flags", [["--step", "--trace", "-"], ["--page", "-", "--step"]])
def test_flags_that_do_not_go_together(flags, capsys):
    assert main(["demo", *flags]) == 2
    assert capsys.readouterr().out == ""


def test_the_demo_imports_only_what_it_needs():
    program = "import sys, sbp2sim.cli as c; c.main(['demo']); print(*sys.modules, file=sys.stderr)"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    loaded = set(result.stderr.split())
    assert "sbp2sim.cli.demo" in loaded
    assert not loaded & {"trio", "rich", "sbp2sim.view.page", "sbp2sim.check"}
