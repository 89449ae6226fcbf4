"""Show how a computer uses a FireWire disk, from login to logout, with a commentary."""

import argparse
import sys
from importlib import resources

from busmodel import Event
from sbp2sim.cli import complain, flags
from sbp2sim.errors import InputError
from sbp2sim.events import Note, Step
from sbp2sim.scenario import ExpectationFailed, Runner, Scenario, parse_scenario
from sbp2sim.simulation import Simulation
from sbp2sim.view.terminal import Terminal

PROMPT = "[Enter to see it happen, c to run to the end] "


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_trace_flag(parser)
    parser.add_argument("--page", metavar="FILE", help="write an interactive HTML page instead")
    parser.add_argument("--step", action="store_true", help="wait for Enter after each remark")
    parser.add_argument("-v", "--verbose", action="store_true", help="show packets too")


def run(args: argparse.Namespace) -> int:
    text = resources.files("sbp2sim.cli").joinpath("demo.sbp2").read_text("utf-8")
    return narrate(parse_scenario(text, "The SBP-2 storage model"), args)


def narrate(scenario: Scenario, args: argparse.Namespace) -> int:
    """Run a scenario that explains itself, with the flags of `configure`."""
    if args.page is not None:
        if args.trace or args.step or args.verbose:
            raise InputError("--page goes with none of --trace, --step and -v")
        from sbp2sim.cli.view import view_scenario  # here, to keep the demo's start-up short

        return view_scenario(scenario, args.page)
    if args.step and args.trace == "-":
        raise InputError("--step has nothing to show when the trace goes to standard output")
    terminal = Terminal(verbose=args.verbose, steps=False)
    try:
        with Simulation(args.trace) as simulation:
            if args.trace != "-":
                simulation.subscribe(terminal.show)
            if args.step:
                simulation.subscribe(_Pauses().wait)
            simulation.complete(Runner(simulation, scenario).run())
            terminal.finish()
    except ExpectationFailed as failure:
        complain(failure)
        return 1
    return 0


class _Pauses:
    """Waits between a piece of narration and the first step that it announces."""

    def __init__(self) -> None:
        self._due = False
        self._wanted = sys.stdin is not None

    def wait(self, event: Event) -> None:
        if isinstance(event, Step) and self._due and self._wanted:
            sys.stdout.flush()
            print(PROMPT, end="", file=sys.stderr, flush=True)
            answer = sys.stdin.buffer.readline()
            self._wanted = bool(answer) and answer.strip().lower() != b"c"
            if not (answer and sys.stdin.isatty()):  # then no Enter was echoed
                print(file=sys.stderr)
        if isinstance(event, Note | Step):
            self._due = isinstance(event, Note)
