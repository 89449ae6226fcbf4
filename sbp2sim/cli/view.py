"""Turn a trace, a capture or a scenario into one interactive HTML file that needs no network."""

import argparse
import gc
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from configrom.files.text import decode_text
from sbp2sim.cli import complain, flags
from sbp2sim.cli.reading import read_with_progress
from sbp2sim.errors import InputError
from sbp2sim.files import write_file
from sbp2sim.scenario import ExpectationFailed, Runner, Scenario, load_scenario
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scenario.parser import STRUCTURE
from sbp2sim.simulation import Simulation
from sbp2sim.text import printable
from sbp2sim.view.page import Page

HEAD = 4096
_FIRST_WORD = re.compile(r"^[ \t]*(?:[\w.-]+[ \t]*:[ \t]*)?([^#\s]+)", re.MULTILINE)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a trace, capture or scenario, or -")
    parser.add_argument(
        "-o",
        "--output",
        metavar="PAGE.html",
        help="where to write it, or -; by default the input's name with .html, in this folder",
    )
    flags.add_image_flag(parser)
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = flags.target_settings(args)
    name = "standard input" if args.input == "-" else os.path.basename(args.input)
    output = args.output
    if output is None:
        stem = Path(name.removesuffix(".gz") or "page").stem
        output = "page.html" if args.input == "-" else f"{stem}.html"
    flags.protect_inputs(output, [args.input, *args.image])
    if is_scenario(args.input):
        scenario = load_scenario(args.input)
        flags.protect_inputs(output, scenario.files)
        for image in args.image:
            flags.protect_inputs(image, [args.input, *scenario.files])
        return view_scenario(scenario, output, settings, args.image)
    if settings or args.image:
        raise InputError(f"{args.input}: target settings and --image are for a scenario only")
    with _page(name, output) as page:

        def warn(message: str) -> None:
            complain(f"warning: {message}")
            page.warn(message.replace(args.input, name, 1) if args.input != "-" else message)

        for event in read_with_progress(args.input, "view", warn):
            page.feed(event)
    return 0


def view_scenario(
    scenario: Scenario,
    output: str,
    settings: Mapping[str, object] | None = None,
    images: Sequence[str] = (),
) -> int:
    """Run a scenario into a page. A failed expectation still gives the page."""
    name = os.path.basename(scenario.name)
    with _page(name, output) as page, Simulation() as simulation:
        stop = simulation.subscribe(page.feed)
        runner = Runner(simulation, scenario, settings=settings, image=images)
        for target in simulation.targets.values():
            target.on_host_error = complain
        try:
            simulation.complete(runner.run())
        except ExpectationFailed as failure:
            complain(failure)
            # The page may be mailed, so it names no folder.
            page.fail(str(failure).replace(scenario.name, name, 1))
            return 1
        finally:
            stop()
    return 0


@contextmanager
def _page(title: str, output: str) -> Iterator[Page]:
    """A page that is written once it has been fed without an error."""
    _check_output(output)
    page = Page(title)
    gc.disable()  # nearly every object lives to the end, so scanning them is wasted time
    try:
        yield page
        html = page.html()
    finally:
        gc.enable()
    write_page(output, html)


def write_page(output: str, html: str) -> None:
    """Write a page to a file, or to standard output for "-". Only a page of ours is replaced."""
    _check_output(output)
    content = html.encode()
    if output == "-":
        sys.stdout.buffer.write(content)
        return
    write_file(output, content)
    print(f"wrote {printable(output)} ({len(content) // 1000} kB); open it in a browser")


def _check_output(output: str) -> None:
    if output == "-":
        return
    if os.path.isdir(output or "."):
        raise InputError(f"{output or '.'}: cannot write the page there: it is a folder")
    if not os.path.isdir(os.path.dirname(output) or "."):
        raise InputError(f"{output}: cannot write the page there: its folder does not exist")
    if os.path.isfile(output):
        with open(output, "rb") as file:
            start = file.read(HEAD)
        if start and b'<meta name="generator" content="sbp2sim">' not in start:
            raise InputError(f"{output}: this file is not an sbp2sim page, so it is not replaced")


def is_scenario(path: str) -> bool:
    """By its name, or else by its first word. A named pipe can be read only once."""
    if path.lower().endswith(".sbp2"):
        return True
    if path == "-":
        head = cast(Any, sys.stdin.buffer).peek(HEAD)
    elif os.path.isfile(path):
        with open(path, "rb") as file:
            head = file.read(HEAD)
    else:
        return False
    first = _FIRST_WORD.search(decode_text(head))
    word = first[1].lower().replace("_", "-") if first else ""
    return word in STEPS or word in STRUCTURE or word == "target"
