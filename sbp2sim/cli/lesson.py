"""List the lessons on SBP-2, run one, check an exercise, or write the course as a web page."""

import argparse
import dataclasses
import json
import os
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

from configrom.files.text import decode_text
from sbp2sim.cli import complain, demo
from sbp2sim.errors import InputError
from sbp2sim.files import write_file
from sbp2sim.lessons import Lesson, find_lesson, with_own_lessons
from sbp2sim.scenario import parse_scenario
from sbp2sim.text import printable
from sbp2sim.trace.streams import open_binary

if TYPE_CHECKING:
    from sbp2sim.course.grading import Marks

USAGE = """
sbp2sim lesson --course course.html    write the whole course as one page for a browser
sbp2sim lesson 1                       run a lesson; --step pauses, and --page FILE draws it
sbp2sim lesson 1 --exercise            copy its exercise to rom.sbp2, for you to edit
sbp2sim lesson 1 --check rom.sbp2      check your answer
sbp2sim lesson 1 --solution            print a solution"""
_ACTIONS = "exercise", "solution", "check", "handout", "course", "grade"
#: The flags that only some actions take.
_ONLY_WITH = {
    "python": ("exercise", "solution"),
    "pyodide": ("course",),
    "no_solutions": ("course",),
    "run_drivers": ("grade",),
    "json": ("grade",),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("lesson", metavar="LESSON", nargs="?", help="its number or name")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--exercise", action="store_true", help="copy the exercise to this folder")
    add("--solution", action="store_true", help="print the exercise, solved")
    add("--check", metavar="FILE", help="check an answer to the exercise")
    add("--handout", metavar="FILE.html", help="write the lesson as a page to print")
    add("--course", metavar="FILE.html", help="write all lessons and the simulator as one page")
    add("--grade", metavar="FOLDER", help="grade the answers that students saved from the course")
    add = parser.add_argument
    add("--python", action="store_true", help="give lesson 9's driver in Python, not in C")
    add("--lessons", metavar="FOLDER", action="append", default=[], help="add your own lessons")
    add("--pyodide", metavar="FOLDER", help="put this Pyodide into the course, for use offline")
    add("--no-solutions", action="store_true", help="leave the solutions out of the course")
    add("--run-drivers", action="store_true", help="let --grade run the students' Python code")
    add("--json", action="store_true", help="let --grade print a JSON object for each student")
    demo.configure(parser)


def run(args: argparse.Namespace) -> int:
    action = next((name for name in _ACTIONS if getattr(args, name) not in (None, False)), None)
    running = args.page is not None or args.trace or args.step or args.verbose
    if action and running:
        raise InputError(
            f"--{action} does not narrate a lesson, so it takes no other flag for that"
        )
    for flag, actions in _ONLY_WITH.items():
        if getattr(args, flag) and action not in actions:
            raise InputError(f"--{flag.replace('_', '-')} goes with --{' or --'.join(actions)}")
    lessons = with_own_lessons(args.lessons)
    lesson = None if args.lesson is None else find_lesson(args.lesson, lessons)
    if action in ("course", "grade"):
        if lesson:
            raise InputError(f"--{action} takes all lessons, so name none")
        return _write_course(args, lessons) if action == "course" else _grade(args, lessons)
    if lesson is None:
        if running or action:
            raise InputError("say which lesson, by number or name; 'sbp2sim lesson' lists them")
        for number, each in enumerate(lessons, 1):
            print(printable(f"{number:<2} {each.name:12} {each.title}"))
        print(USAGE)
        return 0
    number = lessons.index(lesson) + 1
    if action is None:
        title = f"Lesson {number}: {lesson.title}"
        return demo.narrate(parse_scenario(lesson.text("lesson"), title, lesson.folder), args)
    if action == "handout":
        from sbp2sim.cli.view import write_page
        from sbp2sim.course.handout import handout

        write_page(args.handout, handout(lesson, number))
        return 0
    if not lesson.exercise:
        raise InputError(f"the lesson {lesson.name} has no exercise")
    if action == "check":
        return _check(lesson, args.check)
    language = "c" if (lesson.folder / "driver.c").is_file() and not args.python else "py"
    if action == "exercise":
        _copy_exercise(lesson, language, args.lessons)
    else:
        print(lesson.text("solution", language), end="")
    return 0


def _copy_exercise(lesson: Lesson, language: str, folders: Sequence[str]) -> None:
    name = f"{lesson.name}.{language if lesson.is_driver else 'sbp2'}"
    if os.path.lexists(name):
        raise InputError(f"{name} exists and may hold your work; move it to start again")
    write_file(name, lesson.text("exercise", language))
    own = [word for folder in folders for word in ("--lessons", folder)]
    check = shlex.join(["sbp2sim", "lesson", lesson.name, *own, "--check", name])
    if name.endswith(".c"):
        from sbp2sim.cli.header import header_text

        if not os.path.lexists("sbp2sim.h"):
            write_file("sbp2sim.h", header_text())
        check = f"cc -o {lesson.name} {name} && sbp2sim test --only power-cut/ -- ./{lesson.name}"
    print(printable(f"wrote {name}; edit it until this passes: {check}"))


def _check(lesson: Lesson, path: str) -> int:
    from sbp2sim.course.grading import MAX_FILE, check

    if lesson.is_driver and path.endswith(".c"):
        raise InputError(f"{path}: build a driver in C, and give it to 'sbp2sim test'")
    with open_binary(path) as stream:
        attempt = check(lesson, decode_text(stream.read(MAX_FILE)), draw=False)
    for text, met in attempt.goals:
        print(printable(f"{'met' if met else 'not met':9}{text}"))
    if attempt.problem:
        place = f"{path}:{attempt.line}" if attempt.line else path
        complain(f"{place}: {attempt.problem}\n{attempt.output}".strip())
        return 1
    print("Solved.")
    return 0


def _write_course(args: argparse.Namespace, lessons: Sequence[Lesson]) -> int:
    from sbp2sim.cli.view import write_page
    from sbp2sim.course.build import course_html

    html = course_html(lessons, pyodide=args.pyodide, solutions=not args.no_solutions)
    write_page(args.course, html)
    return 0


def _grade(args: argparse.Namespace, lessons: Sequence[Lesson]) -> int:
    from sbp2sim.course.grading import Grader, answer_files

    files, status = list(answer_files(args.grade)), 0
    if not files:
        raise InputError(f"{args.grade}: there is no *.json file of answers in this folder")
    with Grader(lessons, run_drivers=args.run_drivers) as grader:
        for path in files:
            try:
                marks = grader.grade(path)
            except InputError as error:  # the rest of the class is still graded
                complain(error)
                status = 2
            else:
                print(_as_json(marks) if args.json else _as_text(marks), flush=True)
    return status


def _as_json(marks: "Marks") -> str:
    exercises = {name: {"mark": m, "reason": why} for name, (m, why) in marks.exercises.items()}
    return json.dumps(dataclasses.asdict(marks) | {"solved": marks.solved, "exercises": exercises})


def _as_text(marks: "Marks") -> str:
    who = f"{marks.student} ({marks.file})" if marks.student else marks.file
    lines = [f"{who}: {marks.solved} of {len(marks.exercises)} solved"]
    for name, (mark, reason) in marks.exercises.items():
        lines += [f"  {name:12} {mark:8} {reason}".rstrip()] if mark != "solved" else []
    return "\n".join(map(printable, lines))
