"""Repeat a scenario with a fault at every packet in turn, and keep the trace of each failure."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

from sbp2sim.cli import flags
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.scenario import ExpectationFailed, Runner, load_scenario, words
from sbp2sim.simulation import Simulation
from sbp2sim.sweeps import Sweep, SweepFailure
from sbp2sim.text import printable
from sbp2sim.values import integer
from sbp2sim.view.progress import with_progress


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a *.sbp2 file, or -")
    parser.add_argument(
        "--fault",
        default="bus-reset",
        help="as in a scenario's fault line, such as 'delay time=150ms' (default: bus-reset)",
    )
    parser.add_argument(
        "--traces",
        metavar="FOLDER",
        default="sweep-failures",
        help="where the failures' traces go (default: sweep-failures)",
    )
    parser.add_argument("--first", metavar="N", default="1", help="the first packet to try")
    parser.add_argument("--last", metavar="N", help="the last packet to try")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each failure")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    scenario, settings = load_scenario(args.scenario), flags.target_settings(args)
    found = words.split(args.fault)
    actions = [word.value for word in found if not word.name]
    if len(actions) != 1:
        raise InputError("--fault: give one action, and its options as NAME=VALUE")
    number = integer(1, 2**48).convert
    first, last = number(args.first), args.last and number(args.last)

    def attempt(prepare: Callable[[Simulation], object], trace: Path | None) -> int:
        with Simulation(trace) as simulation:
            runner = Runner(simulation, scenario, settings=settings)
            prepare(simulation)
            simulation.complete(runner.run())
            return simulation.bus.packets

    stem = "scenario" if args.scenario == "-" else Path(args.scenario).stem
    try:
        sweep = Sweep(attempt, actions[0], words.named(found), args.traces, stem)
    except ExpectationFailed as failure:
        raise Sbp2SimError(f"the scenario fails even without a fault:\n{failure}") from None
    total = len(sweep.numbers(first, last))
    for failed in with_progress(sweep.run(first, last), total, actions[0]):
        if failed:
            print(_line(failed, args.json))
    result = sweep.result
    if not result.runs:
        raise InputError(f"the fault struck none of the scenario's {result.packets} packets")
    if not args.json:
        print(f"{result.runs - len(result.failures)} passed, {len(result.failures)} failed")
    return 1 if result.failures else 0


def _line(failure: SweepFailure, as_json: bool) -> str:
    message = " ".join(str(failure.error).split())
    if not as_json:
        return printable(f"packet {failure.packet}: {message} -> {failure.trace}")
    line = getattr(failure.error, "line", None)
    trace = str(failure.trace)
    return json.dumps({"packet": failure.packet, "line": line, "message": message, "trace": trace})
