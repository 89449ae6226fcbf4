"""Send a recording's packets to fresh targets, and compare their answers with the recorded ones.

The exit status is 1 if they differ. Target settings replace the recorded ones, to ask how
another device would have answered.
"""

import argparse
import json
import sys

from sbp2sim.cli import complain, flags
from sbp2sim.errors import InputError
from sbp2sim.replay import replay_trace
from sbp2sim.text import count, printable
from sbp2sim.view.progress import progress_bar


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", metavar="TRACE", help="a trace or a complete capture, or -")
    flags.add_trace_flag(parser)
    parser.add_argument("--json", action="store_true", help="print the result as a JSON object")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = flags.target_settings(args)
    if args.trace == "-" and args.json:
        raise InputError("--json and --trace - would both write to standard output")
    flags.protect_inputs(args.trace, [args.recording])
    with progress_bar("replay") as progress:
        result = replay_trace(
            args.recording,
            units=None,
            trace=args.trace,
            warn=lambda message: complain(f"warning: {message}"),
            progress=progress,
            **settings,
        )
    if args.json:
        differences = [difference.to_json() for difference in result.differences]
        record = {"equal": result.equal, "difference": next(iter(differences), None)}
        more = {"packets": result.packets, "later": differences[1:], "notes": result.notes}
        print(json.dumps(record | more))
        return int(not result.equal)
    out = sys.stderr if args.trace == "-" else sys.stdout
    print(result.difference or f"no difference in {count(result.packets, 'packet')}", file=out)
    for number, difference in enumerate(result.differences[1:]):
        print(f"{'' if number else 'then:' + chr(10)}  {difference.summary}", file=out)
    for note in result.notes:
        print(f"note: {printable(note)}", file=out)
    return int(not result.equal)
