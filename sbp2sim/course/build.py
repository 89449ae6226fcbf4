"""The whole course as one HTML file."""

import base64
import difflib
import gzip
import io
import json
import os
import textwrap
import zipfile
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from configrom.files.text import decode_text
from sbp2sim.course import LESSON_FOLDER, PLAYGROUND_FOLDER, runtime
from sbp2sim.course.attempt import all_steps
from sbp2sim.course.grading import FORMAT, VERSION, problem_of
from sbp2sim.course.handout import article, fill, goal_texts, narration, reference, source
from sbp2sim.errors import InputError
from sbp2sim.lessons import DESCRIPTION, LESSONS, Lesson
from sbp2sim.scenario import Scenario, load_scenario
from sbp2sim.text import printable
from sbp2sim.view.page import Page, script_hash

#: In the order that they are joined; each may use those before it.
SCRIPTS = ("editor.js", "simulator.js", "bench.js", "course.js")


def course_html(lessons: Sequence[Lesson], *, pyodide: str | None, solutions: bool) -> str:
    """The course's page. With a `pyodide` folder it needs no network. Raises InputError."""
    loading, packed = runtime.pyodide(pyodide)
    files, examples = dict(runtime.python_files()), {}
    for name, path, scenario in _examples():
        examples[name] = decode_text(path.read_bytes())
        files |= _named_files(scenario, path.parent, PLAYGROUND_FOLDER)
    described = []
    for number, lesson in enumerate(lessons, 1):
        described.append(_describe(lesson, number, solutions))
        files |= _lesson_files(lesson)
    packed["simulator.zip"] = _archive(files)
    data = {
        "lessons": described,
        "examples": examples,
        "pyodide": loading,
        "worker": source("worker.js"),
        "answers": {"format": FORMAT, "version": VERSION},
    }
    script = '"use strict";\n' + "\n".join(map(source, SCRIPTS))
    return fill(
        "course.html",
        # The trace pages are shown in a frame, which takes over this page's policy.
        hashes=f"'{runtime.integrity(script.encode())}' '{script_hash()}'",
        connect=" ".join(loading["addresses"]) or "'none'",
        style=source("article.css") + source("course.css"),
        reference=reference(),
        notices=escape(runtime.notices(pyodide is not None)),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script=script,
        files="\n".join(
            f'<script type="text/plain" id="{name}">{_packed(content)}</script>'
            for name, content in packed.items()
        ),
    )


def _packed(content: bytes) -> str:
    return base64.b64encode(gzip.compress(content, 6, mtime=0)).decode()


def _archive(files: dict[str, bytes]) -> bytes:
    """A zip file without times or compression; the whole of it compresses better."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return content.getvalue()


def _describe(lesson: Lesson, number: int, solutions: bool) -> dict[str, Any]:
    events, page = narration(lesson), Page(f"Lesson {number}: {lesson.title}")
    for event in events:
        page.feed(event)
    described: dict[str, Any] = {
        "name": lesson.name,
        "title": printable(lesson.title),
        "article": article(lesson, number, events),
        "page": _packed(page.html().encode()),
    }
    if exercise := lesson.exercise:
        if lesson not in LESSONS:
            _try_exercise(lesson)
        described["exercise"] = {
            "task": exercise.task,
            "goals": goal_texts(lesson),
            "hints": exercise.hints,
            "text": lesson.text("exercise"),
            "python": lesson.is_driver,
            "solution": _solution(lesson) if solutions and lesson.has_solution else None,
        }
    return described


def _solution(lesson: Lesson) -> dict[str, str]:
    given, solved = lesson.text("exercise").splitlines(), lesson.text("solution").splitlines()
    changes = difflib.SequenceMatcher(None, given, solved, autojunk=False).get_opcodes()
    pieces = ["\n".join(solved[start:end]) for kind, _, _, start, end in changes if kind != "equal"]
    changed = "\n⋮\n".join(map(textwrap.dedent, filter(str.strip, pieces)))
    return {"text": lesson.text("solution"), "changed": changed}


def _try_exercise(lesson: Lesson) -> None:
    """Refuse a teacher's exercise whose goals cannot tell it from its solution."""
    if not problem_of(lesson, lesson.text("exercise")):
        raise InputError(f"{lesson.folder}: the exercise meets its goals as it is given")
    if lesson.has_solution and (problem := problem_of(lesson, lesson.text("solution"))):
        raise InputError(f"{lesson.folder}: the solution does not pass: {problem}")


def _lesson_files(lesson: Lesson) -> dict[str, bytes]:
    """What the browser needs to check an answer. It never includes the solution."""
    if not lesson.exercise:
        return {}
    place = f"{LESSON_FOLDER}/{lesson.name}"
    names = [DESCRIPTION] if lesson.is_driver else [DESCRIPTION, "exercise.sbp2"]
    files = {f"{place}/{name}": (lesson.folder / name).read_bytes() for name in names}
    for name in "exercise.sbp2", "solution.sbp2":
        if (lesson.folder / name).is_file():
            files |= _named_files(load_scenario(lesson.folder / name), lesson.folder, place)
    return files


def _named_files(scenario: Scenario, folder: Path, place: str) -> dict[str, bytes]:
    files = {}
    for path in filter(os.path.isfile, scenario.files):
        name = Path(os.path.relpath(path, folder))
        if name.parts[0] == os.pardir:
            raise InputError(f"{scenario.name}: put {path} into the folder of the lesson")
        files[f"{place}/{name.as_posix()}"] = Path(path).read_bytes()
    return files


def _examples() -> Iterator[tuple[str, Path, Scenario]]:
    """The example scenarios that run without a driver from outside."""
    # An installed package has them inside it, and a checkout beside it.
    installed = Path(__file__).with_name("examples")
    top = installed if installed.is_dir() else Path(__file__).parents[2] / "examples"
    for path in sorted(top.rglob("*.sbp2")):
        scenario = load_scenario(path)
        if all(step.verb != "wait-for" for step in all_steps(scenario.steps)):
            yield path.relative_to(top).with_suffix("").as_posix(), path, scenario
