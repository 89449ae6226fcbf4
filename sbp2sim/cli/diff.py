"""Show the first meaningful difference between two traces or captures, or all of them.

The exit status is 1 if there is one.
"""

import argparse
import json

from sbp2sim.cli.reading import warn
from sbp2sim.diff import all_differences, diff_traces
from sbp2sim.diff.difference import listing
from sbp2sim.errors import InputError
from sbp2sim.view.progress import progress_bar


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help="the expected trace, or -")
    parser.add_argument("b", metavar="B", help="the actual trace, or -")
    parser.add_argument(
        "--all", action="store_true", help="align the runs and list every difference"
    )
    parser.add_argument(
        "--ignore-addresses",
        action="store_true",
        help="compare what was done, wherever the initiator's memory lay",
    )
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
    options = {
        name: getattr(args, name) for name in ("time", "labels", "events", "ignore_addresses")
    }
    with progress_bar("diff") as progress:
        if args.all:
            differences = all_differences(args.a, args.b, **options, progress=progress, warn=warn)
        else:
            first = diff_traces(args.a, args.b, **options, progress=progress, warn=warn)
            differences = [first] if first else []
    if args.json:
        records = [difference.to_json() for difference in differences]
        result = {"equal": not records, "difference": next(iter(records), None)}
        print(json.dumps(result | {"differences": records} if args.all else result))
    elif differences:
        print(listing(differences) if args.all else differences[0])
    else:
        print("no difference")
    return 1 if differences else 0
