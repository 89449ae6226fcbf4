from importlib import resources

import pytest

from sbp2sim.check import Checker
from sbp2sim.lessons import LESSONS
from sbp2sim.scenario import ExpectationFailed
from tests.view.pages import Shown, events_of

every_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.name)
every_scenario_exercise = pytest.mark.parametrize(
    "lesson", [lesson for lesson in LESSONS if not lesson.is_driver], ids=lambda lesson: lesson.name
)


def steps(text, verb):
    return [line for line in text.splitlines() if line.startswith(verb)]


def test_every_folder_is_in_the_course():
    folders = {
        folder.name
        for folder in resources.files("sbp2sim.lessons").iterdir()
        if (folder / "lesson.sbp2").is_file()
    }
    assert folders == {lesson.name for lesson in LESSONS}


@every_lesson
def test_a_lesson_passes_and_its_page_explains_every_event(lesson):
    shown = Shown(lesson.text("lesson"))
    rows = list(zip(shown.texts, shown.whys, shown.shapes, strict=True))
    notes = [text for text, _, shape in rows if shape == "note"]
    assert notes[0].startswith(f"Lesson {LESSONS.index(lesson) + 1}. ")
    assert notes[-1].endswith(f"sbp2sim lesson {lesson.name} --exercise")
    assert [text for text, why, shape in rows if not why and shape != "note"] == []


@every_scenario_exercise
def test_an_exercise_fails_as_given_just_after_a_hint(lesson):
    text = lesson.text("exercise")
    with pytest.raises(ExpectationFailed) as failure:
        events_of(text)
    assert "EDIT" in text
    before = text.splitlines()[: failure.value.line]
    assert any(line.startswith("say") for line in before[-7:])


@every_scenario_exercise
def test_a_solution_meets_the_same_expectations_with_no_finding(lesson):
    solution, checker = lesson.text("solution"), Checker()
    assert steps(solution, "expect") == steps(lesson.text("exercise"), "expect")
    events = events_of(solution)
    assert events[-1].text.startswith("Solved")
    assert [found for event in events for found in checker.feed(event)] + checker.finish() == []
