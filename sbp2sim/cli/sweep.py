"""Repeat a scenario, or a driver's run, with a fault at every packet in turn.

The trace of each failure is kept. Image files are only read.
"""

import argparse
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sbp2sim.cli import complain, drivers, flags
from sbp2sim.cli.scenarios import load_or_convert
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.scenario import ExpectationFailed, Runner, Scenario, words
from sbp2sim.signals import raising_on_signals
from sbp2sim.simulation import Simulation
from sbp2sim.testing import CaseResult, Driver, Verdict
from sbp2sim.testing.case import PLAIN
from sbp2sim.testing.execution import Conditions
from sbp2sim.testing.grading.verdict import job_undone
from sbp2sim.testing.points import points
from sbp2sim.testing.results import NOT_TRIGGERED
from sbp2sim.testing.runner import CaseRunner, Subject
from sbp2sim.testing.subjects import DriverSubject, waivers
from sbp2sim.testing.summary import SummaryPrinter, result_json, totals
from sbp2sim.testing.sweeps import PacketCase, ScriptSubject, SweepFolder, SweptFault
from sbp2sim.text import printable
from sbp2sim.values import integer
from sbp2sim.view.progress import with_progress

DEFAULT_TRACES = "sweep-failures"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "sbp2sim sweep [options] (SCENARIO | -- PROGRAM [ARGUMENT ...])"
    parser.add_argument(
        "scenario", metavar="SCENARIO", nargs="?", help="a *.sbp2 file, a trace, or -"
    )
    parser.add_argument(
        "--fault", default="bus-reset", help="such as 'delay time=150ms' (default: bus-reset)"
    )
    parser.add_argument(
        "--traces",
        metavar="FOLDER",
        default=DEFAULT_TRACES,
        help=f"where traces go (default: {DEFAULT_TRACES})",
    )
    parser.add_argument("--first", metavar="N", default="1", help="the first packet to try")
    parser.add_argument("--last", metavar="N", help="the last packet to try")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each failure")
    parser.add_argument(
        "--image",
        metavar="FILE",
        action="append",
        default=[],
        help="a disk image that each run starts from",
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
    fault, jobs = SweptFault(actions[0], words.named(found)), drivers.jobs(args)
    first = flags.flag_value("--first", integer(1, 2**48), args.first, 1)
    last = flags.flag_value("--last", integer(1, 2**48), args.last, None)
    with raising_on_signals():
        subject, every = _driver(args, driver, fault) if driver else _scenario(args, fault)
        cases = every[first - 1 : last]
        stem = (
            "driver"
            if driver
            else "scenario"
            if args.scenario == "-"
            else Path(args.scenario.removesuffix(".gz")).stem
        )
        folder = [] if args.traces == DEFAULT_TRACES else [f"--traces={args.traces}"]
        keeper = SweepFolder(args.traces, f"{stem}-{fault.action}")
        runner, results = CaseRunner(subject, keeper, partial(fault.repeat_words, folder)), []
        with runner.running(cases, jobs) as running:
            progress = with_progress(running, len(cases), fault.action, in_pipe=True)
            for result, case in zip(progress, cases, strict=True):
                if result.cause != NOT_TRIGGERED:
                    results.append(result)
                _print(args, case, result)
    if not results:
        raise InputError(
            f"the fault was triggered at none of the chosen packets; the run has {len(every)}"
        )
    if not args.json:
        SummaryPrinter(sys.stdout).show_all(results if driver else [])
        print(totals(results))
    return int(any(result.verdict is Verdict.FAIL for result in results))


def _print(args: argparse.Namespace, case: PacketCase, result: CaseResult) -> None:
    """Print what is said of a run at once. A driver's failures are grouped at the end instead."""
    line = printable(f"{case.name}: {result.message} -> {result.trace}")
    if result.verdict is Verdict.FAIL and args.json:
        number = getattr(getattr(result, "error", None), "line", None)
        print(json.dumps({"packet": case.packet, "line": number} | result_json(result)), flush=True)
    elif result.verdict is Verdict.FAIL and args.scenario:
        print(line)
    elif result.stall and args.json:
        complain(line)


@dataclass(frozen=True)
class _ScenarioScript:
    scenario: Scenario
    settings: Mapping[str, object]
    image: Sequence[str]

    def __call__(self, simulation: Simulation, set_fault: Callable[[], object]) -> None:
        runner = Runner(simulation, self.scenario, settings=self.settings, image=self.image)
        set_fault()
        simulation.complete(runner.run())


def _scenario(args: argparse.Namespace, fault: SweptFault) -> tuple[Subject, list[PacketCase]]:
    script = _ScenarioScript(
        load_or_convert(args.scenario), flags.target_settings(args), args.image
    )
    try:
        subject = ScriptSubject(script, fault, exact=True)
    except ExpectationFailed as failure:
        raise Sbp2SimError(f"the scenario fails even without a fault:\n{failure}") from None
    return subject, [fault.case(number + 1) for number in range(subject.packets)]


def _driver(
    args: argparse.Namespace, driver: Driver, fault: SweptFault
) -> tuple[Subject, list[PacketCase]]:
    """A driver that does the catalogue's job is judged as there, and any other without its data."""
    settings, limit = drivers.disk_settings(args), drivers.time_limit(args)
    conditions = Conditions(settings, limit, waivers(args.waive), image=args.image)
    subject = DriverSubject(driver, conditions)
    with driver.runs(foreground=False):
        if not driver.does_job or conditions.has_image:
            subject = subject.without_job()
        elif why := job_undone(subject.undisturbed):
            subject = subject.without_job()
            if subject.works:
                complain(
                    "warning: no run's data is checked, because the driver does not do the job of"
                    f" 'sbp2sim test'. {why}"
                )
        if not subject.works:
            plain = subject.run(PLAIN, None)
            problem = "\n".join([plain.message, *plain.output.splitlines()])
            raise Sbp2SimError(f"the driver fails even without a fault:\n{problem}")
    for rule in sorted({finding.rule for finding in subject.undisturbed.errors}):
        complain(f"warning: the driver breaks {rule} even without a fault; see --waive")
    return subject, [fault.case(point.number, point.text) for point in points(subject.undisturbed)]
