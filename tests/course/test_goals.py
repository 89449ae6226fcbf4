"""An exercise is judged by what happened on the bus, whatever the answer says of itself."""

import re

import pytest

from sbp2sim.course import attempt
from sbp2sim.course.grading import check, problem_of
from sbp2sim.lessons import _GAP, LESSONS, find_lesson

every_scenario = pytest.mark.parametrize(
    "lesson", [lesson for lesson in LESSONS if not lesson.is_driver], ids=lambda it: it.name
)
LINK, RING = "poke 1000 00000000 00001100\n", "write-quadlet doorbell\n"


def unchecked(text):
    """The scenario with every step free to end as it will."""
    steps = [line for line in text.splitlines() if not re.match(r"expect|#|$", line)]
    return "".join(f"{s}\n" if s.startswith("target") else f"{s}\nexpect any\n" for s in steps)


@every_scenario
def test_the_expectations_make_no_difference(lesson):
    assert problem_of(lesson, unchecked(lesson.text("exercise"))).startswith("this goal is not met")
    assert problem_of(lesson, unchecked(lesson.text("solution"))) == ""


@pytest.mark.parametrize(
    ("name", "old", "new", "problem"),
    [
        ("doorbell", "# EDIT.*", LINK + "write-block orb_pointer 0000000000001100", "A doorbell"),
        ("doorbell", "# EDIT.*", LINK + RING, ""),
        ("doorbell", "# EDIT.*", RING + "wait 1ms\n" + LINK + RING, ""),
        ("doorbell", "# EDIT.*", LINK + RING + "read-quadlet doorbell\nexpect any", "broke the"),
        ("login", r"(?s)b: login(.*)90000001", r"b: discover #\g<1>90000000", "Host b logs in"),
        ("reconnect", "wait 5s", "wait 1ms", "at least 5 seconds"),
        ("reconnect", "bus-reset\nwait 5s", "wait 5s\nbus-reset", "at least 5 seconds"),
        ("reconnect", "reconnect=0", "reconnect=4", ""),
        ("cache", "# EDIT.*", "write-back", "flushes the cache"),
        ("cache", "\npower-cycle", "\nlogout", "flushes the cache"),
        ("cache", "blocks=2048", "blocks=4096", "line 1: keep the 'target' and 'fault' lines"),
        ("cache", "# EDIT.*", "fault drop kind=status", "line 8: keep the 'target' and 'fault'"),
        ("page-tables", "\nstatus\n", "\nstatus\npoke 5000 11... length=16\n", "the two pieces"),
    ],
)
def test_other_answers(name, old, new, problem):
    lesson = find_lesson(name)
    text, changes = re.subn(old, new, lesson.text("exercise"))
    assert changes == 1
    found = problem_of(lesson, unchecked(text))
    assert problem in found
    assert bool(found) == bool(problem)


def test_a_forbidden_event_is_shown_at_its_line_and_packet():
    lesson = find_lesson("doorbell")
    text = lesson.text("solution") + "write-block orb_pointer 00000000 00001100\nstatus\n"
    result = check(lesson, text)
    assert result.line == len(text.splitlines()) - 1
    assert [met for _, met in result.goals] == [True, True, False]
    data = result.page.data()
    texts = [data["strings"][number] for number in data["rows"]["text"]]
    assert texts[data["start"]] == "not met: The host does not write ORB_POINTER again."
    assert texts[data["start"] - 2] == "writes ORB_POINTER = 00001100"


@pytest.mark.parametrize(
    "text",
    [
        "repeat 4000000000\nrepeat 0\nend\nend",
        "login\nready\nagent-reset\npoke 1000 0000000000001000 0000000000000000 82900000\n"
        "write-block orb_pointer 0000000000001000\nwait 1000s",
    ],
)
def test_a_run_that_never_ends_is_ended(text, tmp_path, monkeypatch):
    monkeypatch.setattr(attempt, "PLAYGROUND_LIMIT", 600)
    assert "stopped after 600 events" in attempt.run_scenario(text, tmp_path).problem


@pytest.mark.parametrize(("parts", "passed"), [("1", 0), ("12", 1), ("123", 2)])
def test_each_part_of_the_driver_is_needed(parts, passed):
    lesson, order = find_lesson("driver"), iter("3124")
    source = _GAP.sub(
        lambda gap: gap["solution" if next(order) in parts else "exercise"] or "",
        (lesson.folder / "driver.py").read_text(),
    )
    result = check(lesson, source, draw=False)
    assert [met for _, met in result.goals] == [True] * passed + [False]


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("def copy(:", "line 1: SyntaxError"),
        ("", "AttributeError"),
        ("import sys\nasync def copy(s):\n  sys.exit(0)", "does not exit"),
        ("async def copy(s):\n  return True", "The driver"),
    ],
)
def test_a_driver_that_does_no_work_fails(source, problem):
    assert problem in problem_of(find_lesson("driver"), source)
