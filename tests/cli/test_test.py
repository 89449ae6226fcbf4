"""`sbp2sim test`: its outputs, its files and its errors."""

import re
import shlex
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.commandline import EXAMPLES, cli

CASES = ("--only", "power-cut/flush/orb*", "--only", "medium/bad-*", "--only", "unit/stopped")
DRIVER = ("--python", "my 'driver'.py:copy")
LOST = ["power-cut/flush/orb/first", "power-cut/flush/orb-response/first"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    shutil.copy(EXAMPLES / "drivers/trio_driver.py", "my 'driver'.py")
    return tmp_path


def test_failures_are_grouped_and_each_group_can_be_repeated():
    ran = cli("test", *CASES, "--junit", "out.xml", "--dead-on-check", "no", *DRIVER)
    assert (ran.status, ran.out.splitlines()[-1]) == (1, "1 passed, 3 failed, 1 skipped")
    assert re.findall(r"(?m)^FAIL .*", ran.out) == [
        "FAIL medium/bad-destination",
        f"FAIL {LOST[0]}, and 1 more case with this cause",
    ]
    command, trace, page = (
        re.findall(rf"(?m)^  {label} +(.*)", ran.out)[-1] for label in ("repeat", "trace", "page")
    )
    first = Path(trace).read_bytes()
    assert "sbp2sim" in Path(page).read_text()
    assert cli("replay", trace).status == 0
    Path(trace).unlink()
    again = cli(*shlex.split(command)[1:])
    assert (again.status, again.out.splitlines()[0]) == (1, f"FAIL {LOST[0]}")
    assert Path(trace).read_bytes() == first

    suite = ElementTree.parse("out.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "skipped")] == ["5", "3", "1"]
    assert "did not write it again" in suite.find(f"*[@name='{LOST[1]}']/failure").get("message")
    links = re.findall(r'href="(cases/.*?)"', Path("sbp2sim-report/index.html").read_text())
    assert len(links) == 5
    assert all(Path("sbp2sim-report", link).is_file() for link in links)


def test_the_json_is_the_same_for_any_number_of_jobs_and_without_fork(monkeypatch):
    one, three = (cli("test", "--json", "--jobs", jobs, *CASES, *DRIVER) for jobs in (1, 3))
    monkeypatch.setattr("sbp2sim.workers.CAN_FORK", False)
    assert one == three == cli("test", "--json", *CASES, *DRIVER)
    assert [(record["case"], record["verdict"]) for record in one.records] == [
        ("medium/bad-source", "pass"),
        ("medium/bad-destination", "fail"),
        ("unit/stopped", "skip"),
        *((name, "fail") for name in LOST),
    ]


def test_only_new_failures_fail_the_test():
    known = Path("known.txt")
    known.write_text("power-cut/flush/*  # the cache\r\n\r\nmedium/bad-source\r\n", "utf-16")
    ran = cli("test", *CASES, "--known-failures", known, *DRIVER)
    assert (ran.status, "1 failed, 2 known failures" in ran.out) == (1, True)
    assert "medium/bad-source no longer fails" in ran.err
    known.write_text("power-cut/flush/*\nmedium/bad-destination")
    ran = cli("test", *CASES, "--known-failures", known, "--junit", "out.xml", *DRIVER)
    assert (ran.status, ran.err) == (0, "")
    assert ElementTree.parse("out.xml").getroot().get("failures") == "0"


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (
            "exit 0",
            "never connected to the socket in SBP2SIM_SOCKET, and exited with status 0, but",
        ),
        ("exit 1", "exited with status 1"),
        ("exit 3", "exited with status 3"),
        ("kill -SEGV $$", "killed by SIGSEGV"),
    ],
)
def test_a_program_that_does_nothing_fails_in_one_group_and_is_run_once(script, message):
    noise = r"printf '<b>\033[2J\377'"
    ran = cli("test", "--junit", "o.xml", "--", "sh", "-c", f"echo >>runs; {noise}; {script}")
    assert (ran.status, ran.out.count("FAIL"), Path("runs").read_text()) == (1, 1, "\n")
    assert message in " ".join(ran.out.split())
    assert re.search(r"(?m)^0 passed, \d+ failed$", ran.out)
    assert "\033" not in ran.out
    assert "<b>" not in Path("sbp2sim-report/index.html").read_text()
    assert "<b>" in ElementTree.parse("o.xml").find(".//failure").text


def test_a_sweep_says_when_it_checks_no_data_and_its_command_keeps_the_folder():
    Path("lazy.py").write_text(
        "async def copy(simulation):\n    await (await simulation.add_initiator().login()).logout()"
    )
    flags = "--fault=power-cut kind=management-orb", "--traces=my traces", "--json"
    ran = cli("sweep", *flags, "--python", "lazy.py:copy")
    assert "no run's data is checked" in ran.err
    assert "none of the copy is on the medium" in ran.err
    trace = Path(ran.records[0]["trace"])
    trace.unlink()
    assert cli(*shlex.split(ran.records[0]["repeat"])[1:]).status == 1
    assert trace.exists()
    assert cli("sweep", "--last=1", "--reference").err == ""


def test_a_new_report_replaces_only_the_old_one():
    cli("test", *CASES, *DRIVER)
    notes = Path("sbp2sim-report/cases/notes.html")
    notes.write_text("mine")
    assert cli("test", "--only", "plain", *DRIVER).status == 0
    assert list(notes.parent.iterdir()) == [notes]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name the driver"),
        (["--", "./missing"], "missing"),
        (["--reference", "--", "true"], "only one of"),
        (["--only", "plian", "--reference"], "did you mean 'plain'"),
        (["--repeat", "drop/nothing", "--reference"], "there is no case"),
        (["--repeat", "drop/login/orb/first", "--", "true"], "once without it"),
        (["--jobs", "0", "--reference"], "--jobs"),
        (["--known-failures", "missing.txt", "--reference"], "missing.txt"),
        (["--known-failures", "index.html", "--reference"], "index.html:1"),
        (["--junit", "index.html", "--reference"], "not JUnit XML"),
        (["--report", ".", "--reference"], "not replaced"),
        (["--report", "index.html", "--reference"], "needs a folder"),
        (["--python", "index.html"], "FILE.py:FUNCTION"),
        (["--python", "my 'driver'.py:paste"], "no async function 'paste'"),
    ],
)
def test_bad_input_is_named_and_destroys_nothing(arguments, message):
    Path("index.html").write_text("my own page")
    ran = cli("test", *arguments)
    assert (ran.status, message in ran.err) == (2, True), ran.err
    assert Path("index.html").read_text() == "my own page"
