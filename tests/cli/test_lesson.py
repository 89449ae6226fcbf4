from pathlib import Path

import pytest

from sbp2sim.cli import main
from sbp2sim.lessons import LESSONS
from tests.attach.c_programs import build
from tests.commandline import cli


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_list(capsys):
    assert main(["lesson"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].split(None, 2) == ["3", "doorbell", "The ORB list and the doorbell"]
    assert lines[7].startswith("8  cache")


@pytest.mark.parametrize("name", ["4", "04", "page-tables", "Page_Tables"])
def test_a_lesson_runs_by_number_or_name(name, capsys):
    assert main(["lesson", name]) == 0
    assert "page table of 2 segments: 8 at 00005000, 504 at 00003000" in capsys.readouterr().out


@pytest.mark.parametrize("name", [lesson.name for lesson in LESSONS if not lesson.is_driver])
def test_a_students_round(name, capsys):
    assert main(["lesson", name, "--exercise"]) == 0
    assert main(["run", f"{name}.sbp2"]) == 1
    assert f"{name}.sbp2:" in capsys.readouterr().err
    assert main(["lesson", name, "--check", f"{name}.sbp2"]) == 1
    checked = capsys.readouterr()
    assert "not met" in checked.out
    assert f"{name}.sbp2:" in checked.err
    assert main(["lesson", name, "--solution"]) == 0
    Path(f"{name}.sbp2").write_text(capsys.readouterr().out)
    assert main(["run", f"{name}.sbp2"]) == 0
    assert "Solved" in capsys.readouterr().out
    assert main(["lesson", name, "--check", f"{name}.sbp2"]) == 0


def test_the_driver_exercise_fails_and_its_solution_passes():
    def grade(*patterns):
        build(".", Path("driver.c").resolve(), "-Wno-unused")
        only = [word for pattern in patterns for word in ("--only", pattern)]
        ran = cli("test", "--json", "--jobs", "1", *only, "--", "./driver")
        return ran.status, [record["verdict"] for record in ran.records]

    assert "sbp2sim test --only power-cut/ -- ./driver" in cli("lesson", "9", "--exercise").out
    assert Path("sbp2sim.h").read_text() == cli("header").out
    assert Path("driver.c").read_text().count("/* EDIT") == 4
    assert grade("plain") == (1, ["fail"])
    Path("driver.c").write_text(cli("lesson", "9", "--solution").out)
    cases = "plain", "bus-reset/write/data/middle", "power-cut/write/data/last"
    assert grade(*cases) == (0, ["pass"] * 3)


def test_the_driver_in_python_is_graded_by_the_test_command_too():
    assert "lesson driver --check driver.py" in cli("lesson", "9", "--exercise", "--python").out
    assert Path("driver.py").read_text().count("# EDIT") == 4
    Path("driver.py").write_text(cli("lesson", "9", "--solution", "--python").out)
    only = "--only", "power-cut/write/data/last"
    ran = cli("test", "--json", "--jobs", "1", *only, "--python", "driver.py:copy")
    assert (ran.status, [record["verdict"] for record in ran.records]) == (0, ["pass"])


def test_the_students_work_is_never_replaced(capsys):
    Path("rom.sbp2").write_text("mine")
    assert main(["lesson", "1", "--exercise"]) == 2
    assert "rom.sbp2 exists" in capsys.readouterr().err
    assert Path("rom.sbp2").read_text() == "mine"


def test_a_lesson_as_a_page():
    assert main(["lesson", "2", "--page", "two.html"]) == 0
    assert "<title>Lesson 2: Logging in" in Path("two.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["10"], "no lesson '10'"),
        (["0"], "no lesson '0'"),
        (["dorbell"], "doorbell"),
        (["--exercise"], "which lesson"),
        (["1", "--solution", "--step"], "no other flag"),
        (["1", "--course", "c.html"], "takes all lessons"),
        (["--pyodide", "."], "goes with --course"),
        (["--course", "c.html", "--pyodide", "."], "there is no pyodide.mjs"),
        (["--grade", "."], "no *.json file"),
        (["--lessons", "."], "there is no lesson.sbp2"),
        (["9", "--check", "driver.c"], "sbp2sim test"),
    ],
)
def test_mistakes(arguments, message, capsys):
    assert main(["lesson", *arguments]) == 2
    assert message in capsys.readouterr().err
