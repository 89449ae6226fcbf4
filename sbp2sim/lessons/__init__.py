"""A short course on SBP-2.

Each lesson is a folder with a narrated scenario, an exercise and its solution. The last two are
scenarios too, or else they are both cut from one C file.
"""

import re
from dataclasses import dataclass
from importlib import resources
from typing import Literal

from sbp2sim.errors import InputError
from sbp2sim.values import quoted, suggestion

#: In a C file: the lines of the solution, and perhaps those that the exercise has in their place.
_GAP = re.compile(
    r" *// solution\n(?P<solution>.*?)(?: *// instead\n(?P<exercise>.*?))? *// end\n", re.S
)


@dataclass(frozen=True)
class Lesson:
    """A lesson. With `in_c`, its exercise is a driver, which `sbp2sim test` grades."""

    name: str
    title: str
    in_c: bool = False

    @property
    def exercise_file(self) -> str:
        return f"{self.name}.c" if self.in_c else f"{self.name}.sbp2"

    def text(self, part: Literal["lesson", "exercise", "solution"]) -> str:
        folder = resources.files(__name__) / self.name
        if part == "lesson" or not self.in_c:
            return (folder / f"{part}.sbp2").read_text("utf-8")
        source = (folder / self.exercise_file).read_text("utf-8")
        return _GAP.sub(lambda gap: gap[part] or "\n", source)


#: In the order of the course, which numbers them from 1.
LESSONS = (
    Lesson("rom", "The configuration ROM and discovery"),
    Lesson("login", "Logging in"),
    Lesson("doorbell", "The ORB list and the doorbell"),
    Lesson("page-tables", "Page tables"),
    Lesson("dead-agent", "Errors and the dead agent"),
    Lesson("unsolicited", "Unsolicited status"),
    Lesson("reconnect", "Bus reset and reconnect"),
    Lesson("cache", "The cache and power loss"),
    Lesson("driver", "A whole driver", in_c=True),
)


def find_lesson(wanted: str) -> Lesson:
    """By number or by name."""
    for number, lesson in enumerate(LESSONS, 1):
        if wanted.lower().replace("_", "-").lstrip("0") in (str(number), lesson.name):
            return lesson
    hint = suggestion(wanted, [lesson.name for lesson in LESSONS])
    raise InputError(f"there is no lesson {quoted(wanted)}{hint or '; see: sbp2sim lesson'}")
