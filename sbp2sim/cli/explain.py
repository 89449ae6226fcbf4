"""Say what went wrong, from a kernel log, a whole mail, a capture or a trace."""

import argparse
import dataclasses
import json
import shutil
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sbp2sim.cli.reading import warn
from sbp2sim.explain.files import explain
from sbp2sim.explain.oops import SourceLines
from sbp2sim.explain.result import Cause, Explanation, Party, Problem
from sbp2sim.text import printable
from sbp2sim.trace.streams import open_raw, source_name

WIDTH = 100
_STOPPED = {
    Party.HOST: "This happened at the host.",
    Party.DEVICE: "This happened at the device.",
    Party.BUS: "This happened on the bus, between the nodes.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="the file, which may be compressed or in an archive; - is standard input",
    )
    parser.add_argument(
        "--modules",
        metavar="PATH",
        action="append",
        default=[],
        help="a .ko file or a folder of them, for the source line of an oops; repeatable",
    )
    parser.add_argument("--json", action="store_true", help="print a JSON object for each file")


def run(args: argparse.Namespace) -> int:
    with open_raw(args.file) as raw:
        results = explain(raw, source_name(args.file), warn, _source_lines(args.modules))
    if args.json:
        print(*(json.dumps(as_json(result)) for result in results), sep="\n")
    else:
        columns = shutil.get_terminal_size().columns - 1 if sys.stdout.isatty() else WIDTH
        print(*(as_text(result, min(WIDTH, max(columns, 40))) for result in results), sep="\n\n")
    return 0


def _source_lines(places: list[str]) -> SourceLines | None:
    if not places:
        return None
    from sbp2sim.attach.qemu import modules, source_lines  # slow to import, and only for Linux

    files = modules.given([*map(Path, places)])
    return lambda frames: source_lines.source_lines(frames, files)


def as_json(result: Explanation) -> dict[str, Any]:
    record = dataclasses.asdict(result)
    for problem in record["problems"]:
        problem["causes"] = [cause._asdict() for cause in problem["causes"]]
    return record


def as_text(result: Explanation, width: int = WIDTH) -> str:
    def wrap(first: str, text: str) -> str:
        indents = {"initial_indent": first, "subsequent_indent": " " * len(first)}
        return textwrap.fill(printable(text), width, break_on_hyphens=False, **indents)  # type: ignore[arg-type]

    return "\n".join(
        first if text is None else wrap(first, text) for first, text in _paragraphs(result)
    )


def _paragraphs(result: Explanation) -> Iterator[tuple[str, str | None]]:
    """Each paragraph as its first indent and its text, or as a line that is not to be wrapped."""
    yield "", f"{result.name} is {result.form}."
    if result.lines:
        yield "\nWhat the messages mean", None
    for line in result.lines:
        yield "  ", f"line {line.line}{_more(line.count)}: {line.text}"
        yield "      ", line.meaning
    yield "\nWhat the file shows", None
    for number, problem in enumerate(result.problems, 1):
        yield f"{number:3}. ", f"{_place(problem)}{_times(problem.count)}: {problem.shows}"
        if problem.turn:
            yield "     ", _STOPPED[problem.turn]
        if problem.recorded_cause:
            yield "     ", f"The trace records the cause, which is {problem.recorded_cause}."
    if not result.problems and result.understood:
        yield "  ", "It shows no failure."
    elif not result.problems and result.unknown:
        yield "  ", "sbp2sim cannot tell whether it shows a failure."
    for note in result.notes:
        yield "  ", note
    if result.unknown:
        yield "\nLines that sbp2sim does not understand, which may report a failure", None
    for unknown in result.unknown:
        yield "  ", f"line {unknown.line}{_more(unknown.count)}: {unknown.text}"
    if any(problem.causes for problem in result.problems):
        yield "\nWhat may have caused it (guesses, the likeliest first)", None
    first_with: dict[tuple[Cause, ...], int] = {}
    for number, problem in enumerate(result.problems, 1):
        if len(problem.causes) > 1 and first_with.setdefault(problem.causes, number) != number:
            yield f"{number:3}. - ", f"The same as for {first_with[problem.causes]}."
            continue
        for index, cause in enumerate(problem.causes):
            yield ("     - " if index else f"{number:3}. - "), cause.text
            if cause.simulate:
                yield f"       Same symptom here: {cause.simulate}", None
    if result.record:
        yield "\nThis file cannot decide. To record a better one:", None
        yield from ((f"  {line}", None) for line in result.record)


def _times(count: int) -> str:
    return f" ({count} times in all)" if count > 1 else ""


def _more(count: int) -> str:
    return f" (and {count - 1} more like it)" if count > 1 else ""


def _place(problem: Problem) -> str:
    if problem.line is not None:
        return f"Line {problem.line}"
    places = [] if problem.time is None else [f"{problem.time / 1e6:.3f} ms"]
    return "At " + ", ".join(
        places + [f"packet {problem.packet}"] * bool(problem.packet) or ["the start"]
    )
