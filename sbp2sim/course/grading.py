"""Checking an answer, and grading the files of answers that students have saved."""

import json
import multiprocessing
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from configrom.files.text import decode_text
from sbp2sim.course.attempt import Attempt, check_scenario
from sbp2sim.errors import InputError
from sbp2sim.lessons import Lesson

FORMAT, VERSION = "sbp2sim-answers", 1
MAX_FILE = 16 << 20
#: The seconds that one answer may take.
TIME_LIMIT = 60.0
SOLVED, WRONG, MISSING, NOT_RUN = "solved", "wrong", "missing", "not run"


def check(lesson: Lesson, text: str, *, draw: bool = True) -> Attempt:
    """Run an answer to a lesson's exercise, and judge it."""
    if not lesson.is_driver:
        return check_scenario(lesson, text, draw=draw)
    from sbp2sim.course.driver import check_driver  # slow to import, and only a driver needs it

    return check_driver(lesson, text, draw=draw)


def problem_of(lesson: Lesson, text: str) -> str:
    """What is wrong with an answer, with its line, or "" if it solves the exercise."""
    attempt = check(lesson, text, draw=False)
    return f"line {attempt.line}: {attempt.problem}" if attempt.line else attempt.problem


@dataclass
class Marks:
    """A student's results: for each lesson's name, a mark and the reason for it."""

    file: str
    student: str
    exercises: dict[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def solved(self) -> int:
        return sum(mark == SOLVED for mark, _ in self.exercises.values())


def read_answers(path: Path) -> tuple[str, dict[str, str]]:
    """The student's name, and the answers by their lessons' names. Raises InputError."""
    with path.open("rb") as file:
        try:
            saved = json.loads(decode_text(file.read(MAX_FILE)))
        except (ValueError, RecursionError):
            saved = None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InputError(f"{path}: this is not a whole file of answers that the course saved")
    if saved.get("version") != VERSION:
        raise InputError(f"{path}: a later version of sbp2sim is needed to read these answers")
    answers = saved.get("answers")
    if not isinstance(answers, dict) or not all(isinstance(a, str) for a in answers.values()):
        raise InputError(f"{path}: the answers in this file are damaged")
    return str(saved.get("student") or ""), answers


def answer_files(given: str) -> Iterator[Path]:
    """The file itself, or the *.json files in a folder and its subfolders."""
    top = Path(given)
    if not top.is_dir():
        yield top
    for path in sorted(top.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(top).parts)
        if path.suffix.lower() == ".json" and path.is_file() and not hidden:
            yield path


class Grader:
    """Grades files of answers in a child process, which it ends if an answer takes too long.

    A driver is a student's program, so it is run only with `run_drivers`.
    """

    def __init__(self, lessons: Sequence[Lesson], *, run_drivers: bool) -> None:
        self.lessons = [lesson for lesson in lessons if lesson.exercise]
        self._run_drivers = run_drivers
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._pool = self._cleanup.enter_context(multiprocessing.get_context("spawn").Pool(1))
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def grade(self, path: Path) -> Marks:
        student, answers = read_answers(path)
        marks = Marks(str(path), student)
        for lesson in self.lessons:
            marks.exercises[lesson.name] = self._mark(lesson, answers.pop(lesson.name, None))
        for name in answers:
            marks.exercises[name] = NOT_RUN, "give the folder of this lesson with --lessons"
        return marks

    def _mark(self, lesson: Lesson, answer: str | None) -> tuple[str, str]:
        if answer is None:
            return MISSING, ""
        if lesson.is_driver and not self._run_drivers:
            return NOT_RUN, "a driver is a program; --run-drivers runs it with all your rights"
        try:
            problem = self._pool.apply_async(problem_of, (lesson, answer)).get(TIME_LIMIT)
        except multiprocessing.TimeoutError:
            self._cleanup.close()
            self.__enter__()
            problem = f"it had not ended after {TIME_LIMIT:g} s"
        except InputError:  # which is about the lesson
            raise
        except Exception as error:  # one answer must not stop the grading of a class
            return NOT_RUN, f"the simulator failed on it: {error!r}"
        return (WRONG if problem else SOLVED), problem
