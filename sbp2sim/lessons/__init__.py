"""A short course on the storage model. Each lesson is a folder of three scenarios."""

from dataclasses import dataclass
from importlib import resources
from typing import Literal

from sbp2sim.errors import InputError
from sbp2sim.values import quoted, suggestion


@dataclass(frozen=True)
class Lesson:
    name: str
    title: str

    def text(self, part: Literal["lesson", "exercise", "solution"]) -> str:
        return (resources.files(__name__) / self.name / f"{part}.sbp2").read_text("utf-8")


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
)


def find_lesson(wanted: str) -> Lesson:
    """By number or by name."""
    for number, lesson in enumerate(LESSONS, 1):
        if wanted.lower().replace("_", "-").lstrip("0") in (str(number), lesson.name):
            return lesson
    hint = suggestion(wanted, [lesson.name for lesson in LESSONS])
    raise InputError(f"there is no lesson {quoted(wanted)}{hint or '; see: sbp2sim lesson'}")
