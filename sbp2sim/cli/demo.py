"""Walk through the SBP-2 storage model (RBC, Annex E), explained as it runs."""

import argparse
from importlib import resources

from sbp2sim.cli import flags
from sbp2sim.cli.run import play
from sbp2sim.scenario import parse_scenario
from sbp2sim.view.terminal import Terminal


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_trace_flag(parser)
    parser.add_argument("-v", "--verbose", action="store_true", help="show packets too")
    parser.set_defaults(json=False, image=[])


def run(args: argparse.Namespace) -> int:
    text = resources.files("sbp2sim.cli").joinpath("demo.sbp2").read_text("utf-8")
    terminal = None if args.trace == "-" else Terminal(verbose=args.verbose, steps=False)
    return 0 if play(parse_scenario(text, "demo"), args, {}, terminal) else 1
