"""Tell the story of a trace."""

import argparse
import json
import sys

from sbp2sim.cli import complain
from sbp2sim.trace import decode, to_json
from sbp2sim.trace.source import read_events
from sbp2sim.view.terminal import Terminal


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a trace file, or -")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each event")
    parser.add_argument("-v", "--verbose", action="store_true", help="show packets too")


def run(args: argparse.Namespace) -> int:
    events = read_events(args.trace, lambda message: complain(f"warning: {message}"))
    if args.json:
        for event in decode(events, packets=args.verbose):
            sys.stdout.write(json.dumps(to_json(event)) + "\n")
        return 0
    terminal = Terminal(verbose=args.verbose)
    for event in events:
        terminal.show(event)
    terminal.finish()
    return 0
