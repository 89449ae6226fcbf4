"""List the lessons on SBP-2, run one, or copy its exercise."""

import argparse
from contextlib import suppress

from sbp2sim.cli import demo
from sbp2sim.cli.header import header_text
from sbp2sim.errors import InputError
from sbp2sim.lessons import LESSONS, Lesson, find_lesson
from sbp2sim.scenario import parse_scenario

USAGE = """
sbp2sim lesson 1                 run a lesson; --step pauses, and --page FILE draws it
sbp2sim lesson 1 --exercise      copy its exercise to rom.sbp2, for you to edit
sbp2sim run rom.sbp2             check your answer
sbp2sim lesson 1 --solution      print a solution"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("lesson", metavar="LESSON", nargs="?", help="its number or name")
    part = parser.add_mutually_exclusive_group()
    part.add_argument("--exercise", action="store_true", help="copy the exercise to this folder")
    part.add_argument("--solution", action="store_true", help="print the exercise, solved")
    demo.configure(parser)


def run(args: argparse.Namespace) -> int:
    running = args.page is not None or args.trace or args.step or args.verbose
    if args.lesson is None:
        if running or args.exercise or args.solution:
            raise InputError("say which lesson, by number or name; 'sbp2sim lesson' lists them")
        for number, lesson in enumerate(LESSONS, 1):
            print(f"{number}  {lesson.name:12} {lesson.title}")
        print(USAGE)
        return 0
    lesson = find_lesson(args.lesson)
    if running and (args.exercise or args.solution):
        raise InputError("--exercise and --solution run nothing, so they take no other flag")
    if args.exercise:
        _copy_exercise(lesson)
    elif args.solution:
        print(lesson.text("solution"), end="")
    else:
        title = f"Lesson {LESSONS.index(lesson) + 1}: {lesson.title}"
        return demo.narrate(parse_scenario(lesson.text("lesson"), title), args)
    return 0


def _copy_exercise(lesson: Lesson) -> None:
    name = lesson.exercise_file
    try:
        _create(name, lesson.text("exercise"))
    except FileExistsError:
        raise InputError(f"{name} exists and may hold your work; move it to start again") from None
    check = f"sbp2sim run {name}"
    if lesson.in_c:
        with suppress(FileExistsError):
            _create("sbp2sim.h", header_text())
        check = f"cc -o {lesson.name} {name} && sbp2sim test -- ./{lesson.name}"
    print(f"wrote {name}; edit it until this passes: {check}")


def _create(name: str, text: str) -> None:
    with open(name, "x", encoding="utf-8") as file:
        file.write(text)
