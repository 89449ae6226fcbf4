"""Cut a scenario or trace down to the fewest and simplest steps that fail in the same way.

That is with the same unmet expectation, or else with the same error from the checker. If you
interrupt it, it writes the best so far.
"""

import argparse
import os
import sys
import time
from pathlib import Path

from sbp2sim.check.findings import known_rules
from sbp2sim.cli import complain
from sbp2sim.cli.flags import protect_inputs
from sbp2sim.cli.scenarios import scenario_text
from sbp2sim.errors import InputError
from sbp2sim.scripting.output import ScenarioOutput
from sbp2sim.scripting.text import DataFile
from sbp2sim.shrink.shrinker import Shrinker
from sbp2sim.signals import raising_on_signals, signals_deferred
from sbp2sim.text import count, printable
from sbp2sim.trace.streams import source_name

#: Seconds between two reports of progress.
INTERVAL = 2.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="FILE", help="a scenario, trace or capture")
    parser.add_argument(
        "-o", "--output", metavar="OUT", default="-", help="the *.sbp2 to write (default: print it)"
    )
    parser.add_argument("--rule", help="keep this rule's finding, which may be a warning")


def run(args: argparse.Namespace) -> int:
    known_rules([args.rule] if args.rule else [])
    path: str = args.output
    named = path.lower().removesuffix(".gz").endswith(".sbp2")
    if not (named or path == "-" or (os.path.exists(path) and not os.path.isfile(path))):
        raise InputError(f"{path}: the result is a scenario, so end its name in .sbp2")
    protect_inputs(path, [args.input])
    output = ScenarioOutput(path)
    text, name = scenario_text(args.input)
    shrinker = Shrinker(text, name, Path(args.input).parent, args.rule)
    for written in path, output.data_path:
        protect_inputs(written, shrinker.files)
    complain(f"keeping this failure: {shrinker.failure}")
    if shrinker.other_rules and not args.rule:
        complain(f"--rule can keep another instead: {', '.join(shrinker.other_rules)}")
    due = 0.0

    def report() -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + INTERVAL
            complain(f"{count(shrinker.steps, 'step')} after {count(shrinker.runs, 'run')}")

    shrinker.on_run = report
    try:
        with raising_on_signals():
            shrinker.shrink()
    finally:
        with signals_deferred():
            _save(shrinker, output, os.path.basename(source_name(args.input)))
    return 0


def _save(shrinker: Shrinker, output: ScenarioOutput, source: str) -> None:
    data = DataFile(output.data_name)
    steps = shrinker.text(output.folder, data)
    heading = f"# Shrunk from {printable(source)}.\n# {printable(shrinker.failure)}\n\n"
    files = output.write(heading + steps, bytes(data.content))
    sys.stdout.flush()
    result = f"{count(shrinker.steps, 'step')} of {shrinker.first_steps}"
    where = f"; wrote {' and '.join(files)}" if files else ""
    complain(f"{result} left after {count(shrinker.runs, 'run')}{where}")
