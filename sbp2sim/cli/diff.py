"""Show the first meaningful difference between two traces or captures.

The exit status is 1 if there is one.
"""

import argparse
import json

from sbp2sim.cli.reading import warn
from sbp2sim.diff import diff_traces
from sbp2sim.errors import InputError
from sbp2sim.view.progress import progress_bar


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help="the expected trace, or -")
    parser.add_argument("b", metavar="B", help="the actual trace, or -")
    parser.add_argument("--time", action="store_true", help="compare times too")
    parser.add_argument("--labels", action="store_true", help="compare transaction labels too")
    parser.add_argument(
        "--events",
        action="store_true",
        help="compare settings, the targets' own events, steps and notes too",
    )
    parser.add_argument("--json", action="store_true", help="print the result as a JSON object")


def run(args: argparse.Namespace) -> int:
    if args.a == args.b == "-":
        raise InputError("only one of the traces can come from standard input")
    with progress_bar("diff") as progress:
        difference = diff_traces(
            args.a,
            args.b,
            time=args.time,
            labels=args.labels,
            events=args.events,
            progress=progress,
            warn=warn,
        )
    if args.json:
        result = {"equal": not difference, "difference": difference and difference.to_json()}
        print(json.dumps(result))
    else:
        print(difference or "no difference")
    return 1 if difference else 0
