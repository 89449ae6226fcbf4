"""`sbp2sim test`: its outputs, its files and its errors."""

import re
import shlex
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from sbp2sim.testing.folder import claimed
from tests.commandline import COMMAND, EXAMPLES, cli, process

CASES = ("--only", "power-cut/flush/orb*", "--only", "medium/bad-*", "--only", "unit/stopped")
DRIVER = ("--python", "my 'driver'.py:copy")
LOST = ["power-cut/flush/orb/first", "power-cut/flush/orb-response/first"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.setattr("sbp2sim.view.progress.LINE_INTERVAL", 3600)
    shutil.copy(EXAMPLES / "drivers/trio_driver.py", "my 'driver'.py")
    return tmp_path


def test_failures_are_grouped_and_each_group_can_be_repeated():
    ran = cli("test", *CASES, "--junit", "out.xml", "--dead-on-check", "no", *DRIVER)
    assert (ran.status, ran.out.splitlines()[-1]) == (1, "1 passed, 3 failed, 1 skipped")
    assert re.findall(r"(?m)^(?:FAIL|  seen) .*", ran.out) == [
        "FAIL medium/bad-destination, and 2 more cases with this cause",
        "  seen     after a write error: medium/bad-destination",
        f"  seen     after a power cut: {LOST[0]}, and 1 more",
    ]
    command, trace, page = (
        re.findall(rf"(?m)^  {label} +(.*)", ran.out)[-1] for label in ("repeat", "trace", "page")
    )
    first = Path(trace).read_bytes()
    assert "../index.html#case-medium.bad-destination" in Path(page).read_text()
    assert cli("replay", trace).status == 0
    Path(trace).write_bytes(b"evidence")
    again = cli(*shlex.split(command)[1:])
    assert (again.status, again.out.splitlines()[0]) == (1, "FAIL medium/bad-destination")
    assert Path(trace).read_bytes() == b"evidence"
    assert Path(trace.replace("cases", "repeated")).read_bytes() == first

    suite = ElementTree.parse("out.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "skipped")] == ["5", "3", "1"]
    assert "did not write that block again" in suite.find(f"*[@name='{LOST[1]}']/failure").get(
        "message"
    )
    report = Path("sbp2sim-report/index.html").read_text()
    assert set(re.findall('href="#(.*?)"', report)) == set(re.findall('id="(.*?)"', report))
    links = re.findall(r'href="(cases/.*?)"', report)
    assert len(links) == 6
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
    assert re.search(r"(?m)^0 passed, 1 failed, \d+ not run$", ran.out)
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


def test_a_new_report_deletes_only_what_we_wrote_for_its_own_cases():
    cli("test", *CASES, *DRIVER)
    cases = Path("sbp2sim-report/cases")
    ours = cases / "power-cut.flush.orb.first.jsonl.gz"
    mine = [cases / "mine.jsonl.gz", cases / "mine.html", cases / "medium.bad-destination.html"]
    shutil.copy(ours, mine[0])
    for path in mine[1:]:
        path.write_text(ours.with_name("power-cut.flush.orb.first.html").read_text() + "my note")
    before, files = [path.read_bytes() for path in mine], set(cases.iterdir())
    cli("test", "--only", "plain", *DRIVER)
    assert set(cases.iterdir()) == files
    assert "bad-destination~2.html" in cli("test", *CASES, *DRIVER).out
    assert cli("test", *CASES, "--reference").status == 0
    assert (set(cases.iterdir()), [path.read_bytes() for path in mine]) == (set(mine), before)


def test_a_second_test_at_the_same_time_gets_a_folder_of_its_own():
    with claimed("sbp2sim-report"):
        ran = cli("test", "--only", "medium/bad-destination", *DRIVER)
    assert "another test is using sbp2sim-report" in ran.err
    assert [path.name for path in Path("sbp2sim-report").glob("[!.]*")] == ["test-2"]


def test_compare_fails_only_for_a_case_that_got_worse():
    only = *CASES, "--only", "hang/agent-reset"
    worse, better = (cli("test", "--json", *only, *d).out for d in (DRIVER, ["--reference"]))
    Path("worse.json").write_text(worse, "utf-16")  # as PowerShell redirects it
    Path("better.json").write_text(better.replace('"stall": null', '"stall": 40', 1))
    ran = cli("test", *only, "--compare", "worse.json", *DRIVER)
    assert (ran.status, ran.out.splitlines()[-1]) == (0, "Since worse.json: 0 better, 0 worse")
    ran = cli("test", *only, "--compare", "better.json", *DRIVER)
    assert ran.status == 1
    assert "WORSE  medium/bad-destination: pass -> fail (lost-cache-ignored)" in ran.out
    assert "WORSE  unit/stopped: pass -> skip" in ran.out
    assert "BETTER medium/bad-source: slow by 40 s -> pass" in ran.out


def test_a_waiver_is_in_the_report_and_in_the_repeat_command():
    ran = cli("test", "--only", "medium/bad-destination", "--waive", "logout", *DRIVER)
    assert ran.out.endswith("0 passed, 1 failed; waived: logout\n")
    assert "--waive=logout" in ran.out


@pytest.mark.parametrize("shell", ["sh", "bash"])
def test_the_repeat_command_holds_any_argument(shell):
    odd = "a\nb\\n 'c' \x1b%s\n"
    ran = cli("test", "--", "sh", "-c", 'printf %s "$0" >argument; exit 1', odd)
    (command,) = re.findall(r"(?m)^  repeat +(.*)", ran.out)
    Path("argument").unlink()
    process(shell, "-c", f'sbp2sim() {{ {shlex.join(COMMAND)} "$@"; }}; {command}')
    assert Path("argument").read_text() == odd


def test_a_swept_fault_keeps_its_quotes():
    fault = '--fault=corrupt data="de ad"'
    ran = cli("sweep", fault, "--first=150", "--last=150", "--reference")
    assert (ran.status, ran.out.splitlines()[-1]) == (0, "0 passed, 0 failed, 1 skipped")


def test_a_pipe_gets_lines_of_progress(monkeypatch):
    monkeypatch.setattr("sbp2sim.view.progress.LINE_INTERVAL", 0)
    assert "sbp2sim: test: 1 of 5" in cli("test", *CASES, *DRIVER).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name the driver"),
        (["--", "./missing"], "missing"),
        (["--reference", "--", "true"], "only one of"),
        (["--only", "plian", "--reference"], "did you mean 'plain'"),
        (["--repeat", "drop/nothing", "--reference"], "there is no case"),
        (["--repeat", "drop/login/orb/first", "--", "true"], "once without it"),
        (["--waive", "flsuh", "--reference"], "did you mean 'flush'"),
        (["--compare", "index.html", "--reference"], "is not what"),
        (["--compare", "missing.json", "--reference"], "missing.json"),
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
