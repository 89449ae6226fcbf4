"""Repeat a scenario, or a driver's run, with a fault at every packet in turn.

The trace of each failure is kept. Image files are only read.
"""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from sbp2sim.cli import complain, drivers, flags
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.scenario import ExpectationFailed, Runner, load_scenario, words
from sbp2sim.signals import raising_on_signals
from sbp2sim.simulation import Simulation
from sbp2sim.sweeps import FastSweep, SweepFailure
from sbp2sim.text import printable
from sbp2sim.values import integer
from sbp2sim.view.progress import with_progress

if TYPE_CHECKING:
    from sbp2sim.testing import Driver

DEFAULT_TRACES = "sweep-failures"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "sbp2sim sweep [options] (SCENARIO | -- PROGRAM [ARGUMENT ...])"
    parser.add_argument("scenario", metavar="SCENARIO", nargs="?", help="a *.sbp2 file, or -")
    parser.add_argument(
        "--fault",
        default="bus-reset",
        help="as in a scenario's fault line, such as 'delay time=150ms' (default: bus-reset)",
    )
    parser.add_argument(
        "--traces",
        metavar="FOLDER",
        default=DEFAULT_TRACES,
        help=f"where the failures' traces go (default: {DEFAULT_TRACES})",
    )
    parser.add_argument("--first", metavar="N", default="1", help="the first packet to try")
    parser.add_argument("--last", metavar="N", help="the last packet to try")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each failure")
    parser.add_argument(
        "--image",
        metavar="FILE",
        action="append",
        default=[],
        help="a raw disk image that each run starts from; repeat for more LUNs",
    )
    drivers.add_driver_flags(parser)
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    if not args.scenario and len(args.program) == 1 and args.program[0].lower().endswith(".sbp2"):
        args.scenario, args.program = args.program[0], []  # "--" only protected the file's name
    driver = drivers.chosen_driver(args)
    if (driver is None) == (args.scenario is None):
        raise InputError("give either a scenario or a driver, as in: sbp2sim sweep -- ./driver")
    found = words.split(args.fault)
    actions = [word.value for word in found if not word.name]
    if len(actions) != 1:
        raise InputError("--fault: give one action, and its options as NAME=VALUE")
    args.jobs = drivers.jobs(args)
    args.first = drivers.converted("first", integer(1, 2**48), args.first)
    args.last = drivers.converted("last", integer(1, 2**48), args.last)
    with raising_on_signals():
        if driver is None:
            return _sweep_scenario(args, actions[0], words.named(found))
        return _sweep_driver(args, driver, actions[0], words.named(found))


def _packets(args: argparse.Namespace, total: int) -> range:
    return range(args.first, min(args.last or total, total) + 1)


def _never_triggered(total: int) -> InputError:
    return InputError(f"the fault was triggered at none of the chosen packets; the run has {total}")


def _sweep_scenario(args: argparse.Namespace, action: str, options: dict[str, str]) -> int:
    scenario, settings = load_scenario(args.scenario), flags.target_settings(args)

    def attempt(prepare: Callable[[Simulation], object], trace: Path | None) -> int:
        with Simulation(trace) as simulation:
            runner = Runner(simulation, scenario, settings=settings, image=args.image)
            prepare(simulation)
            simulation.complete(runner.run())
            return simulation.bus.packets

    stem = "scenario" if args.scenario == "-" else Path(args.scenario).stem
    try:
        sweep = FastSweep(attempt, action, options, args.traces, stem)
    except ExpectationFailed as failure:
        raise Sbp2SimError(f"the scenario fails even without a fault:\n{failure}") from None
    packets, triggered, failed = _packets(args, sweep.packets), 0, 0
    with sweep.in_parallel(packets, args.jobs) as runs:
        for outcome in with_progress(runs, len(packets), action):
            triggered += outcome.triggered
            if outcome.failure:
                failed += 1
                print(_line(outcome.failure, args.json))
    if not triggered:
        raise _never_triggered(sweep.packets)
    if not args.json:
        print(f"{triggered - failed} passed, {failed} failed")
    return int(failed > 0)


def _line(failure: SweepFailure, as_json: bool) -> str:
    message = " ".join(str(failure.error).split())
    if not as_json:
        return printable(f"packet {failure.packet}: {message} -> {failure.trace}")
    line = getattr(failure.error, "line", None)
    trace = str(failure.trace)
    return json.dumps({"packet": failure.packet, "line": line, "message": message, "trace": trace})


def _sweep_driver(
    args: argparse.Namespace, driver: "Driver", action: str, options: dict[str, str]
) -> int:
    from sbp2sim.testing import Verdict
    from sbp2sim.testing.execution import Conditions
    from sbp2sim.testing.judge import NOT_TRIGGERED
    from sbp2sim.testing.summary import SummaryPrinter, result_json, totals
    from sbp2sim.testing.sweep import DriverSweep

    conditions = Conditions(drivers.disk_settings(args), drivers.time_limit(args), image=args.image)
    folder = [] if args.traces == DEFAULT_TRACES else [f"--traces={args.traces}"]
    sweep = DriverSweep(driver, action, options, conditions, args.traces, folder)
    if sweep.job_not_done:
        complain(
            "warning: no run's data is checked, because the driver does not do the job of"
            f" 'sbp2sim test'. {sweep.job_not_done}"
        )
    for rule in sweep.broken_rules:
        complain(f"warning: the driver breaks {rule} even without a fault, so that is not counted")
    packets, results = _packets(args, sweep.packets), []
    with sweep.running(packets, args.jobs) as running:
        for index, result in enumerate(with_progress(running, len(packets), action)):
            if result.cause != NOT_TRIGGERED.name:
                results.append(result)
            if args.json and result.verdict is Verdict.FAIL:
                record = {"packet": packets[index], "line": None} | result_json(result)
                print(json.dumps(record), flush=True)
            elif args.json and result.stall:
                complain(f"{result.case}: {result.message} -> {result.trace}")
    if not results:
        raise _never_triggered(sweep.packets)
    if not args.json:
        SummaryPrinter(sys.stdout).show_all(results)
        print(totals(results))
    return int(any(result.verdict is Verdict.FAIL for result in results))
