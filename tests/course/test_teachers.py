"""A teacher's own lessons, the course file, handouts and grading."""

import base64
import gzip
import io
import json
import re
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from sbp2sim.course import grading, runtime
from sbp2sim.course.build import course_html
from sbp2sim.lessons import Lesson, find_lesson, with_own_lessons
from tests.commandline import cli, process
from tests.course.own import DESCRIPTION, SOLUTION, own_lesson
from tests.course.pyodide import need_pyodide

# What Pyodide lacks, or has only as a shell.
WITHOUT_A_SYSTEM = """
import os, sys
sys.path.insert(0, os.getcwd())
sys.modules.update(dict.fromkeys(["trio", "fcntl", "termios", "_multiprocessing", "bitstruct.c"]))
del os.fork
import signal, socket
del signal.setitimer, socket.socketpair
socket.socket = None
from sbp2sim.cli import browser
ran = browser.run("", "login")
print(ran["problem"] or "ran", browser.run("driver", "copy = None")["goals"])
print(browser.open_file("a.jsonl", ran["trace"])["page"][:15])
"""


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def without_solutions(tmp_path_factory):
    own = Lesson(own_lesson(tmp_path_factory.mktemp("own")))
    html = course_html([find_lesson("driver"), own], pyodide=None, solutions=False)
    packed = re.search(r'id="simulator.zip">([^<]*)', html)[1]
    return html, gzip.decompress(base64.b64decode(packed))


def test_solutions_can_be_left_out(without_solutions):
    for content in without_solutions[0].encode(), without_solutions[1]:
        assert b"# SECRET" not in content
        assert b"answer = await self.manage(RECONNECT)" not in content
        assert b"then write DOORBELL\n" not in content


def test_the_course_carries_the_notices_of_its_libraries(without_solutions):
    for holder in "Will McGugan", "Erik Moqvist":
        assert re.search(rf"Copyright.*{holder}", without_solutions[0])
    assert "Mozilla Public License" in runtime.notices(with_pyodide=True)
    assert "PYTHON SOFTWARE FOUNDATION LICENSE" in runtime.notices(with_pyodide=True)


def test_the_bundle_runs_on_the_standard_library_alone(without_solutions):
    zipfile.ZipFile(io.BytesIO(without_solutions[1])).extractall()
    ran = process(sys.executable, "-I", "-S", "-c", WITHOUT_A_SYSTEM)
    assert (ran.err, ran.out) == ("", "ran [False]\n<!DOCTYPE html>\n")


def test_the_pinned_pyodide_is_the_one_that_is_tested():
    loading, files = runtime.pyodide(str(need_pyodide()))
    assert {name: runtime.integrity(data) for name, data in files.items()} == runtime.HASHES
    assert loading["abi"] == runtime.ABI_VERSION


def test_own_lessons_follow_the_course_in_the_order_of_their_names(tmp_path):
    for name, encoding in ("week10", "utf-8-sig"), ("week2", "utf-16"):
        own_lesson(tmp_path / "mine", name, encoding=encoding)
    assert [lesson.name for lesson in with_own_lessons(["mine"])[9:]] == ["week2", "week10"]
    assert "--lessons mine --check" in cli("lesson", "--lessons", "mine", "10", "--exercise").out
    assert cli("lesson", "--lessons", "mine", "10", "--check", "week2.sbp2").status == 1
    Path("week2.sbp2").write_text(SOLUTION)
    assert cli("lesson", "--lessons", "mine", "10", "--check", "week2.sbp2").status == 0
    own_lesson(tmp_path / "mine", "ROM")
    assert "another lesson has this name" in cli("lesson", "--lessons", "mine").err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hints", "hint", "lesson.toml: unknown key 'hint'"),
        ('["Blocks count from 0."]', '"One"', "hints must be a list"),
        ('"command_orb"', '"command-orb"', "no event of kind 'command-orb'"),
        ("cdb =", "cbd =", "has no key 'cbd'"),
        ("[[goals]]", "[[goals]", "line 6"),
        ("63*", "64*", "the solution does not pass: this goal is not met"),
    ],
)
def test_a_teachers_mistake_is_named(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr("sbp2sim.lessons.LESSONS", ())
    own_lesson(tmp_path, description=DESCRIPTION.replace(old, new))
    ran = cli("lesson", "--lessons", ".", "--course", "course.html")
    assert ran.status == 2
    assert message in ran.err
    assert not Path("course.html").exists()


def test_a_handout_has_the_narration_and_the_exercise_but_no_solution():
    assert cli("lesson", "3", "--handout", "three.html").status == 0
    text = Path("three.html").read_text("utf-8")
    for part in "link, then ring", "writes DOORBELL", "# EDIT: two lines go here.":
        assert part in text
    for part in "<script", "first link the ORB", "--exercise":
        assert part not in text
    Path("mine.html").write_text("mine")
    assert "not replaced" in cli("lesson", "3", "--handout", "mine.html").err


def save(name, **answers):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(
        json.dumps({"format": "sbp2sim-answers", "version": 1, "answers": answers})
    )


def test_a_folder_of_answers_is_graded_and_no_answer_changes_a_file(tmp_path):
    shutil.copy(Path(__file__).with_name("answers-1.json"), "a.json")
    Path("b.json").write_text('{"format": "sbp2sim-answers", "vers')
    Path("thesis").write_bytes(bytes(1024))
    swap = f"target blocks=2048\npress-eject\nexpect any\ninsert image={tmp_path}/thesis\n"
    save(
        "late/c.json",
        cache=f"target image={tmp_path}/thesis\nlogin\nready\nwrite 0 out=ff... fua=yes",
        login=f"{swap}expect any\nlogin\nready\nwrite 0 out=ff... fua=yes",
        driver="open('ran', 'w')",
    )
    ran = cli("lesson", "--grade", ".")
    assert ran.status == 2
    assert "b.json: this is not a whole file of answers" in ran.err
    assert "First student (a.json): 1 of 9 solved\n  login        missing\n" in ran.out
    assert "  reconnect    wrong    line 5: outcome: expected success" in ran.out
    assert "late/c.json: 0 of 9 solved" in ran.out
    assert "  driver       not run  " in ran.out
    assert Path("thesis").read_bytes() == bytes(1024)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "a.json",
        "b.json",
        "late",
        "thesis",
    ]


def test_a_driver_is_run_on_request_and_ended_if_it_spins(monkeypatch):
    save("a.json", driver="while True: pass")
    save("b.json", driver=find_lesson("driver").text("solution"))
    with grading.Grader([find_lesson("driver")], run_drivers=True) as grader:
        with monkeypatch.context() as patch:
            patch.setattr(grading, "TIME_LIMIT", 0.2)
            spun = grader.grade(Path("a.json"))
        assert spun.exercises == {"driver": ("wrong", "it had not ended after 0.2 s")}
        assert grader.grade(Path("b.json")).solved == 1
