"""What the course's page asks of the simulator. This module runs in Pyodide, in the folder into
which the course's archive was unpacked. Each function returns a dictionary for the page."""

import io
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from configrom.files.text import decode_text
from sbp2sim.cli import main
from sbp2sim.course import LESSON_FOLDER, PLAYGROUND_FOLDER
from sbp2sim.course.attempt import run_scenario
from sbp2sim.course.grading import check
from sbp2sim.errors import InputError
from sbp2sim.lessons import Lesson
from sbp2sim.trace.streams import open_binary, open_raw

MAX_SCENARIO = 1 << 20
#: A width at which text is not wrapped, since the page does that.
UNWRAPPED = 10_000


def run(lesson: str, text: str) -> dict[str, Any]:
    """Check an answer to the lesson of this name, or without one, run a scenario."""
    if lesson:
        attempt = check(Lesson(Path(LESSON_FOLDER, lesson)), text)
    else:
        attempt = run_scenario(text, Path(PLAYGROUND_FOLDER))
    return {
        "problem": attempt.problem,
        "line": attempt.line,
        "goals": [met for _, met in attempt.goals],
        "output": attempt.output.strip(),
        "page": attempt.page and attempt.page.html(),
        "trace": attempt.trace,
    }


def open_file(name: str, content: bytes) -> dict[str, Any]:
    """A scenario's text, or what `sbp2sim explain` and `sbp2sim view` make of another file."""
    # Pyodide compiles each module as it is imported, and most students open no file.
    from sbp2sim.cli.explain import as_text
    from sbp2sim.cli.view import is_scenario
    from sbp2sim.explain.files import explain

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        path = Path(Path(name).name.lstrip("-") or "file")
        path.write_bytes(content)
        if is_scenario(str(path)):
            with open_binary(path) as stream:
                text = stream.read(MAX_SCENARIO + 1)
            if len(text) > MAX_SCENARIO:
                return {"problem": f"{path}: the editor takes at most {MAX_SCENARIO >> 20} MiB"}
            return {"scenario": decode_text(text)}
        page, warnings = Path(f"{path}.html"), list[str]()
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            main(["view", str(path), "-o", str(page)])  # which refuses a log without packets
        html = page.read_text("utf-8") if page.exists() else None
        try:
            with open_raw(path) as raw:
                results = explain(raw, str(path), warnings.append)
        except InputError as error:
            return {"problem": str(error), "page": html}
        told = [as_text(result, UNWRAPPED) for result in results]
        return {"output": "\n\n".join(warnings + told), "page": html}
