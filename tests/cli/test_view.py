import io
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from sbp2sim.cli import main
from tests.view.pages import MARKUP, PRODUCT, REMARK

SCENARIO = "# a comment\nlogin\nready\nread 5\n"
COMMAND = "READ(10) lba 5, 1 block"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.sbp2").write_text(SCENARIO)


def page(name="in.html"):
    return Path(name).read_text("utf-8")


def test_a_scenario_and_its_trace_give_the_same_page_under_their_own_names(capsys):
    assert main(["run", "-q", "in.sbp2", "--trace", "run.jsonl.gz"]) == 0
    assert main(["view", "in.sbp2"]) == main(["view", "run.jsonl.gz"]) == 0
    assert "wrote run.html" in capsys.readouterr().out
    assert COMMAND in page()
    assert page("run.html") == page().replace("in.sbp2", "run.jsonl.gz")


def test_the_page_is_the_same_in_any_process():
    command = [sys.executable, "-m", "sbp2sim", "view", "in.sbp2", "-o", "-"]
    one, two = (
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, capture_output=True)
        for seed in "12"
    )
    assert one.stdout == two.stdout
    assert one.stdout.endswith(b"</html>\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["notes.txt", "-"])
def test_a_scenario_is_known_by_its_content(name, encoding, monkeypatch):
    content = SCENARIO.replace("\n", "\r\n").encode(encoding)
    Path("notes.txt").write_bytes(content)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    assert main(["view", name, "-o", "in.html"]) == 0
    assert COMMAND in page()


def test_target_flags_and_a_failed_expectation(tmp_path, capsys):
    assert main(["view", str(tmp_path / "in.sbp2"), "--blocks", "4"]) == 1
    assert "in.sbp2:4: read 5" in capsys.readouterr().err
    assert "failed: outcome: expected success, actual check" in page()
    assert tmp_path.name not in page()


def test_a_trace_that_is_cut_short_says_so_in_the_page(capsys):
    assert main(["run", "-q", "in.sbp2", "--trace", "in.jsonl"]) == 0
    Path("in.jsonl").write_bytes(Path("in.jsonl").read_bytes()[:-20])
    assert main(["view", "in.jsonl"]) == 0
    assert "cut short" in capsys.readouterr().err
    assert "cut short" in page()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["in.sbp2", "-o", "in.sbp2"], "would destroy the input"),
        (["in.sbp2", "-o", "link.html"], "would destroy the input"),
        (["in.sbp2", "--image", "disk.img", "-o", "disk.img"], "would destroy the input"),
        (["in.sbp2", "--image", "in.sbp2"], "would destroy the input"),
        (["in.sbp2", "-o", "index.html"], "not an sbp2sim page"),
        (["in.sbp2", "-o", "."], "it is a folder"),
        (["in.sbp2", "-o", "none/a.html"], "folder does not exist"),
        (["none.jsonl"], "none.jsonl: No such file"),
        (["index.html", "-o", "a.html"], "index.html"),
        (["index.html", "-o", "a.html", "--blocks", "8"], "for a scenario only"),
    ],
)
def test_unusable_arguments_change_no_file(arguments, message, capsys):
    Path("index.html").write_text("<p>mine</p>")
    Path("link.html").symlink_to("in.sbp2")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["view", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_old_page_is_replaced_only_by_a_whole_new_one():
    assert main(["view", "in.sbp2"]) == 0
    Path("in.sbp2").write_text("login\nsubmit\n")
    assert main(["view", "in.sbp2"]) == 2
    assert COMMAND in page()
    Path("in.sbp2").write_text("login\n")
    assert main(["view", "in.sbp2"]) == 0
    assert COMMAND not in page()


@pytest.mark.parametrize("colour", [False, True])
def test_markup_stays_text_in_the_terminal(colour, capsys, monkeypatch):
    Path("in.sbp2").write_text(MARKUP, "utf-8")
    assert main(["run", "-q", "in.sbp2", "--trace", "in.jsonl"]) == 0
    monkeypatch.setattr("sbp2sim.view.terminal.wants_colour", lambda _: colour)
    assert main(["show", "in.jsonl"]) == 0
    out = capsys.readouterr().out
    assert (REMARK in out, PRODUCT in out, "\x1b[" in out) == (True, True, colour)


def test_a_full_disk_leaves_the_earlier_page_and_no_other_file(tmp_path):
    assert main(["view", "in.sbp2"]) == 0
    before = page()

    def fill_the_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    command = [sys.executable, "-m", "sbp2sim", "view", "in.sbp2"]
    done = subprocess.run(command, preexec_fn=fill_the_disk, capture_output=True, text=True)
    assert (done.returncode, "in.html: cannot write it" in done.stderr) == (2, True)
    assert page() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.html", "in.sbp2"]
