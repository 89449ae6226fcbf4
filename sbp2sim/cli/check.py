"""Report the initiator's protocol mistakes in a trace or capture.

The exit status is 1 if there is an error.
"""

import argparse
import json
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from busmodel import Event
from sbp2sim.check import RULES, Checker, Finding
from sbp2sim.cli import complain
from sbp2sim.cli.reading import warn
from sbp2sim.errors import InputError
from sbp2sim.text import count
from sbp2sim.trace.reader import read_events
from sbp2sim.trace.streams import source_name
from sbp2sim.view.findings import FindingPrinter
from sbp2sim.view.progress import progress_bar

if TYPE_CHECKING:
    from sbp2sim.simulation import Simulation


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", nargs="?", help="a trace or capture, or -")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each finding")
    parser.add_argument(
        "--ignore",
        metavar="RULE",
        action="append",
        default=[],
        help="leave a rule out; repeat the flag, or separate names by commas",
    )
    parser.add_argument("--rules", action="store_true", help="list the rules instead")


def run(args: argparse.Namespace) -> int:
    if args.rules == (args.trace is not None):
        raise InputError("give either a TRACE or --rules (see 'sbp2sim check --help')")
    if args.rules:
        _list_rules(args.json)
        return 0
    checker = Checker(name.strip() for names in args.ignore for name in names.split(","))
    printer = FindingPrinter(sys.stdout, as_json=args.json)
    with progress_bar("check") as progress:
        for event in read_events(args.trace, warn, progress):
            if found := checker.feed(event):
                printer.show(found)
    printer.show(checker.finish())
    if not checker.packets:
        raise InputError(f"{source_name(args.trace)}: it holds no packets, so nothing was checked")
    if not args.json:
        print(f"{printer.summary()} in {count(checker.packets, 'packet')}")
    return int(printer.counts["error"] > 0)


def _list_rules(as_json: bool) -> None:
    width = max(len(rule.name) for rule in RULES)
    for rule in RULES:
        text = f"{rule.name:{width}}  {rule.severity:7}  {rule.what}"
        print(json.dumps(rule._asdict()) if as_json else text)


def add_check_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="report the initiator's mistakes; exit with 1 on an error",
    )


class LiveCheck:
    """A checker that prints a simulation's findings on standard error. Make it before any node."""

    def __init__(self, simulation: "Simulation") -> None:
        #: The findings so far.
        self.findings: list[Finding] = []
        self._checker = Checker()
        self._printer = FindingPrinter(sys.stderr)
        self._unsubscribe: Callable[[], None] | None = simulation.subscribe(self._feed, bursts=True)

    def _feed(self, event: Event) -> None:
        if found := self._checker.feed(event):
            self.findings += found
            sys.stdout.flush()  # so that a finding follows its event in a shared pipe
            self._printer.show(found)

    def finish(self) -> bool:
        """Stop listening and print the rest. True if there was no error."""
        if self._unsubscribe is not None:
            self._unsubscribe()
            self._unsubscribe = None
            sys.stdout.flush()
            self._printer.show(rest := self._checker.finish())
            self.findings += rest
            nothing = "no packet was sent, so nothing was checked"
            complain(f"check: {self._printer.summary() if self._checker.packets else nothing}")
        return not self._printer.counts["error"]

    def require_packets(self) -> None:
        """Raise InputError if there was nothing to check, which must not pass for a success."""
        if not self._checker.packets:
            raise InputError("--check needs a run that sends packets, such as one with a login")
