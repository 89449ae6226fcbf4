"""Run scenarios, each on a fresh bus, and show what happens."""

import argparse
import json
import sys
from typing import Any

from sbp2sim.cli import complain, flags
from sbp2sim.cli.check import LiveCheck, add_check_flag
from sbp2sim.cli.scenarios import load_or_convert
from sbp2sim.errors import InputError
from sbp2sim.scenario import ExpectationFailed, Runner, Scenario
from sbp2sim.signals import stopping_in_good_order
from sbp2sim.simulation import Simulation
from sbp2sim.text import printable
from sbp2sim.view.terminal import Terminal


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenarios", metavar="SCENARIO", nargs="+", help="a *.sbp2 file, a trace, or -"
    )
    flags.add_image_flag(parser)
    flags.add_trace_flag(parser)
    add_check_flag(parser)
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print a JSON object for each step")
    output.add_argument("-v", "--verbose", action="store_true", help="show packets too")
    output.add_argument("-q", "--quiet", action="store_true", help="print only failures")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = flags.target_settings(args)
    scenarios = [load_or_convert(path) for path in args.scenarios]
    if args.trace and len(scenarios) > 1:
        raise InputError("--trace records one scenario; run them one at a time")
    if args.trace == "-" and args.json:
        raise InputError("--json and --trace - would both write to standard output")
    inputs = [*args.scenarios, *(name for scenario in scenarios for name in scenario.files)]
    flags.protect_inputs(args.trace, [*inputs, *flags.image_files(args)])
    for image in flags.image_files(args):
        flags.protect_inputs(image, inputs)
    narrate = not (args.json or args.quiet or args.trace == "-")
    failed = 0
    for scenario in scenarios:
        if narrate and len(scenarios) > 1:
            print(f"== {printable(scenario.name)}")
        terminal = Terminal(verbose=args.verbose) if narrate else None
        failed += not play(scenario, args, settings, terminal)
    if narrate:
        print(f"{len(scenarios) - failed} passed, {failed} failed")
    return 1 if failed else 0


def play(
    scenario: Scenario,
    args: argparse.Namespace,
    settings: dict[str, object],
    terminal: Terminal | None,
) -> bool:
    """Run one scenario, and say whether it passed."""

    def print_json(record: dict[str, Any]) -> None:
        line = json.dumps(record | {"file": scenario.name}, default=bytes.hex)
        sys.stdout.write(line + "\n")

    failure = None
    simulation = Simulation(args.trace)
    with stopping_in_good_order(simulation.timeline), simulation:
        if terminal:
            simulation.subscribe(terminal.show, bursts=not args.verbose)
        check = LiveCheck(simulation) if getattr(args, "check", False) else None
        report = print_json if args.json else None
        runner = Runner(simulation, scenario, settings=settings, image=args.image, report=report)
        for target in simulation.targets.values():
            target.on_host_error = complain
        try:
            simulation.complete(runner.run())
        except ExpectationFailed as error:
            failure = error
        finally:
            if terminal:
                terminal.finish()
    if failure:
        complain(failure)
    sound = check is None or check.finish()
    if check and failure is None:
        check.require_packets()
    return sound and failure is None
