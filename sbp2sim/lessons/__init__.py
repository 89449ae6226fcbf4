"""A short course on SBP-2, and the reading of a teacher's own lessons. See docs/lessons.md.

Each lesson is a folder with a narrated scenario, an exercise, its solution and lesson.toml. The
exercise and its solution are scenarios too, or else they are both cut from the source of a driver.
"""

import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from configrom.files.text import decode_text
from sbp2sim.errors import InputError
from sbp2sim.lessons.exercise import Exercise, read_exercise
from sbp2sim.values import quoted, suggestion

#: In a driver: the lines of the solution, and perhaps those that the exercise has in their place.
_GAP = re.compile(
    r" *(//|#) solution\n(?P<solution>.*?)(?: *\1 instead\n(?P<exercise>.*?))? *\1 end\n", re.S
)
DESCRIPTION = "lesson.toml"


@dataclass(frozen=True)
class Lesson:
    """A lesson, which is read from its folder when it is needed."""

    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def title(self) -> str:
        return self._description[0]

    @property
    def exercise(self) -> Exercise | None:
        return self._description[1]

    @property
    def is_driver(self) -> bool:
        """Its exercise is a driver, which cases of `sbp2sim test` grade."""
        return bool(self.exercise and self.exercise.cases)

    @property
    def has_solution(self) -> bool:
        return self.is_driver or (self.folder / "solution.sbp2").is_file()

    def text(self, part: Literal["lesson", "exercise", "solution"], language: str = "py") -> str:
        """One of the lesson's texts. A driver is in the `language` "py" or "c"."""
        if part == "lesson" or not self.is_driver:
            return self._read(f"{part}.sbp2")
        return _GAP.sub(lambda gap: gap[part] or "\n", self._read(f"driver.{language}"))

    def _read(self, name: str) -> str:
        return re.sub(r"\r\n?", "\n", decode_text((self.folder / name).read_bytes()))

    @cached_property
    def _description(self) -> tuple[str, Exercise | None]:
        path = self.folder / DESCRIPTION
        try:
            table = tomllib.loads(self._read(DESCRIPTION)) if path.exists() else {}
            title = str(table.pop("title", self.name))
            if not table and not (self.folder / "exercise.sbp2").exists():
                return title, None
            return title, read_exercise(table)
        except (InputError, tomllib.TOMLDecodeError) as error:
            raise InputError(f"{path}: {error}") from None


_NAMES = "rom login doorbell page-tables dead-agent unsolicited reconnect cache driver"
#: In the order of the course, which numbers them from 1.
LESSONS = tuple(Lesson(Path(__file__).with_name(name)) for name in _NAMES.split())


def with_own_lessons(folders: Sequence[str]) -> list[Lesson]:
    """The course, and after it the lessons of each folder: itself, or its subfolders by name."""
    lessons = list(LESSONS)
    for given in folders:
        folder = Path(given)
        places = [folder if folder.name not in ("", "..") else Path(os.path.abspath(folder))]
        if not (folder / "lesson.sbp2").is_file():
            places = [place for place in folder.iterdir() if (place / "lesson.sbp2").is_file()]
        if not places:
            raise InputError(f"{given}: there is no lesson.sbp2 in this folder or its subfolders")
        for place in sorted(places, key=_numbers_in_order):
            if any(_key(place.name) == _key(lesson.name) for lesson in lessons):
                raise InputError(f"{place}: another lesson has this name; rename the folder")
            lessons.append(Lesson(place))
    return lessons


def _numbers_in_order(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(9), path.name.lower())


def _key(name: str) -> str:
    return name.lower().replace("_", "-").lstrip("0")


def find_lesson(wanted: str, lessons: Sequence[Lesson] = LESSONS) -> Lesson:
    """By number or by name."""
    for number, lesson in enumerate(lessons, 1):
        if _key(wanted) in (str(number), _key(lesson.name)):
            return lesson
    hint = suggestion(wanted, [lesson.name for lesson in lessons])
    raise InputError(f"there is no lesson {quoted(wanted)}{hint or '; see: sbp2sim lesson'}")
