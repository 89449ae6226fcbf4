"""Decode a trace or capture into a line for each event, or draw it as a sequence diagram."""

import argparse
import io
import json
import math
import os
import sys
from collections.abc import Iterable

from busmodel import Event
from busmodel.timeline import nanoseconds
from sbp2sim.cli import complain
from sbp2sim.cli.flags import flag_value
from sbp2sim.errors import InputError
from sbp2sim.trace import decode, to_json
from sbp2sim.trace.reader import read_events
from sbp2sim.values import DURATION
from sbp2sim.view.terminal import Terminal

#: Mermaid's default maxTextSize.
MERMAID_LIMIT = 50_000
#: How many lines of a file are printed together.
LAG = 128


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a trace or capture, or -")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print a JSON object for each event")
    form.add_argument("--mermaid", action="store_true", help="print a Mermaid sequence diagram")
    form.add_argument("--svg", action="store_true", help="print a sequence diagram as SVG")
    parser.add_argument(
        "--from", dest="start", metavar="TIME", help="the time at which a diagram starts"
    )
    parser.add_argument(
        "--to", dest="end", metavar="TIME", help="the time at which it ends, as in 1.2ms"
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="show each packet too")


def run(args: argparse.Namespace) -> int:
    is_file = args.trace != "-" and os.path.isfile(args.trace)  # so nobody waits for the next line
    if is_file and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(write_through=False)
    terminal = Terminal(verbose=args.verbose, lag=LAG if is_file else 0)

    def warn(message: str) -> None:
        terminal.flush()
        complain(f"warning: {message}")

    events = read_events(args.trace, warn)
    if args.mermaid or args.svg:
        _draw(events, args)
    elif args.start is not None or args.end is not None:
        raise InputError("--from and --to choose part of a diagram: add --mermaid or --svg")
    elif args.json:
        for event in decode(events, packets=args.verbose):
            sys.stdout.write(json.dumps(to_json(event)) + "\n")
    else:
        try:
            for event in events:
                terminal.show(event)
        finally:
            terminal.flush()  # what came before a damaged line
        terminal.finish()
    return 0


def _microseconds(flag: str, text: str | None, default: float) -> float:
    seconds = flag_value(flag, DURATION, text, None)
    return default if seconds is None else nanoseconds(seconds) / 1000


def _draw(events: Iterable[Event], args: argparse.Namespace) -> None:
    from sbp2sim.view.diagrams import sequence_mermaid, sequence_svg

    start = _microseconds("--from", args.start, -math.inf)
    end = _microseconds("--to", args.end, math.inf)
    # Rounded as `show` prints times, so that one copied from there takes its event in.
    decoded = decode(events, packets=args.verbose)
    chosen = [event for event in decoded if start <= round(event.time / 1000) <= end]
    if not chosen:
        raise InputError(f"{args.trace}: there is no event to draw in that time")
    diagram = (sequence_svg if args.svg else sequence_mermaid)(chosen, minor=args.verbose)
    sys.stdout.write(diagram)
    if args.mermaid and len(diagram) > MERMAID_LIMIT:
        complain("warning: this is more than Mermaid draws by default; use --from and --to")
