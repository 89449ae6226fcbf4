import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from sbp2sim.cli import main
from tests.trace.captures.texts import NOSY, OHCI

V1 = Path(__file__).parents[1] / "trace" / "fixtures" / "v1.jsonl"
MANUAL = [Path(__file__).parents[2] / "docs" / name for name in ("traces.md", "view.md")]


@pytest.fixture
def show(capsys, monkeypatch):
    def run(data, *flags, status=0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        assert main(["show", "-", *flags]) == status
        return capsys.readouterr()

    return run


def records(output):
    return [json.loads(line) for line in output.out.splitlines()]


def test_a_trace_shows_the_same_lines_as_its_run(tmp_path, capsys):
    (scenario := tmp_path / "s.sbp2").write_text("login\nready\nbus-reset\nreconnect\n")
    assert main(["run", str(scenario), "--trace", str(tmp_path / "t.gz")]) == 0
    live = capsys.readouterr().out
    assert main(["show", str(tmp_path / "t.gz")]) == 0
    assert "RECONNECT: done" in live
    assert capsys.readouterr().out + "1 passed, 0 failed\n" == live


def test_the_keys_that_scripts_rely_on(show):
    last = {record["kind"]: record for record in records(show(V1.read_bytes(), "--json"))}
    orb = {
        "address": 0x1000,
        "cdb": "28000000000700000100",
        "data_size": 1,
        "page_table_present": True,
    }
    assert last["command_orb"].items() >= orb.items()
    assert last["page_table"]["segments"] == [[0x7000, 8]]
    assert (
        last["status"].items()
        >= {"orb": 0x1000, "resp": 0, "dead": False, "inferred": False}.items()
    )
    assert "packet" not in last


def test_every_key_is_in_the_manual(show):
    lines = [line for page in MANUAL for line in page.read_text("utf-8").split("\n")]
    for record in records(show(V1.read_bytes(), "--json", "-v")):
        rows = "".join(line for line in lines if line.startswith(f"| `{record['kind']}` |"))
        keys = record.keys() - {"kind", "time", "actor", "peer", "inferred"}
        assert {key for key in keys if f"`{key}`" not in rows} == set(), record["kind"]


def test_what_a_capture_hides_is_null(show):
    output = records(show(gzip.compress(OHCI.encode()), "--json", "-v"))
    request, response = [record for record in output if record["kind"] == "packet"][:2]
    assert (request["ack"], request["length"], request["data"]) == (None, 8, "")
    assert (response["rcode"], response["ack"]) == (None, 1)
    assert "rcode" in response["unknown"]


def test_a_capture_opens_with_its_limits(show):
    output = show(NOSY.encode(), "-v").out
    assert (
        "nosy-dump text, which does not show: speeds; data past 128 bytes" in output.split("\n")[0]
    )
    assert "S400" not in output


def test_a_cut_trace_is_a_warning_and_a_bad_line_an_error(show):
    cut = show(V1.read_bytes()[:-35])
    assert cut.err.startswith("sbp2sim: warning: standard input:42: the trace is cut short")
    bad = show(V1.read_bytes() + b"?\n", status=2)
    assert bad.err.startswith("sbp2sim: standard input:44: this is not JSON")
    assert bad.out == cut.out != ""


def test_text_from_a_trace_cannot_drive_the_terminal(show):
    output = show(V1.read_bytes().replace(b'"host"', b'"\\u001b[2J\\ud800"'), "-v").out
    assert "\x1b" not in output
    assert "\\x1b[2J" in output


def test_a_closed_pipe_is_quiet(tmp_path):
    (path := tmp_path / "log").write_text(NOSY * 2000)
    command = [sys.executable, "-m", "sbp2sim", "show", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.parametrize(("end", "status"), [("", 0), ('{"kind":"pack', 0), ("{\n{\n", 2)])
def test_a_file_prints_as_a_pipe_does_with_the_complaint_last(
    tmp_path, monkeypatch, capsys, show, end, status
):
    lines = V1.read_text().splitlines(keepends=True)[:-1]
    (path := tmp_path / "t").write_text("".join(lines + lines[-20:] * 40) + end)
    piped = show(path.read_bytes(), "-v", status=status).out.splitlines()
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    assert main(["show", "-v", str(path)]) == status
    sys.stdout.flush()
    printed = capsys.readouterr().out.splitlines()
    [place] = [number for number, line in enumerate(printed) if line.startswith("sbp2sim: ")]
    assert printed[:place] + printed[place + 1 :] == piped
    assert all("unanswered" in line for line in printed[place + 1 :])
