"""Test a driver against a catalogue of devices and faults, and report what it does wrong.

The driver's job is to find the disk, log in, copy its first 128 KiB to the 128 KiB that follow,
flush, and log out. A program exits with 0 if it did that, and with 1 if it gave up.
"""

import argparse
import json
import os
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path

from configrom.files.text import decode_text
from sbp2sim.cli import complain, drivers, flags
from sbp2sim.errors import InputError
from sbp2sim.files import write_file
from sbp2sim.signals import raising_on_signals
from sbp2sim.simulation import PathLike
from sbp2sim.testing import CaseResult, Catalogue, Driver, Verdict
from sbp2sim.testing.case import PLAIN
from sbp2sim.testing.compare import EarlierResults
from sbp2sim.testing.folder import DEFAULT_FOLDER, claimed
from sbp2sim.testing.html_report import html_report
from sbp2sim.testing.job import COPY, FAR_END
from sbp2sim.testing.summary import SummaryPrinter, junit_xml, result_json, totals
from sbp2sim.text import printable
from sbp2sim.view.progress import with_progress


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "sbp2sim test [options] -- PROGRAM [ARGUMENT ...]"
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--only",
        metavar="PATTERN",
        action="append",
        default=[],
        help="only these cases: a name, a part of one, or with *",
    )
    choice.add_argument(
        "--repeat",
        metavar="CASE",
        help="run one case in the foreground, as for a debugger",
    )
    parser.add_argument("--list", action="store_true", help="list the cases, and run none")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each case")
    parser.add_argument("--junit", metavar="FILE", help="write the results as JUnit XML too")
    parser.add_argument(
        "--report",
        metavar="FOLDER",
        default=DEFAULT_FOLDER,
        help=f"where the report goes (default: {DEFAULT_FOLDER})",
    )
    parser.add_argument(
        "--known-failures",
        metavar="FILE",
        help="a list of the cases that may fail",
    )
    parser.add_argument(
        "--compare", metavar="OLD.json", help="fail only if a case got worse since that --json"
    )
    parser.add_argument(
        "--job", choices=[FAR_END], default=COPY, help="add the cases of this further job"
    )
    drivers.add_driver_flags(parser)
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    driver, jobs = drivers.chosen_driver(args), drivers.jobs(args)
    if driver is None:
        raise InputError("name the driver to test, as in: sbp2sim test -- ./driver")
    _check_junit_file(args.junit)
    earlier = None if args.compare is None else EarlierResults(args.compare)
    with ExitStack() as stack:
        catalogue = _catalogue(args, driver, None if args.list else args.report)
        stack.enter_context(raising_on_signals())
        stack.callback(driver.close)
        if args.list:
            return _list(catalogue, args)
        if args.repeat is not None:
            results = [_repeat(catalogue, args)]
        else:
            folder = stack.enter_context(claimed(args.report))
            if folder != Path(args.report):
                complain(f"another test is using {args.report}, so this one reports in {folder}")
                catalogue = _catalogue(args, driver, folder)
            results = _run_cases(catalogue, args, jobs)
    if args.junit:
        write_file(args.junit, junit_xml(results))
    if earlier is None:
        return int(any(result.verdict is Verdict.FAIL and not result.known for result in results))
    lines, worse = earlier.compare(results)
    for line in lines:
        complain(line) if args.json else print(printable(line))
    return int(worse)


def _catalogue(args: argparse.Namespace, driver: Driver, report: PathLike | None) -> Catalogue:
    return Catalogue(
        driver,
        known_failures=args.known_failures,
        report=report,
        time_limit=drivers.time_limit(args),
        waive=args.waive,
        job=args.job,
        **drivers.disk_settings(args),
    )


def _list(catalogue: Catalogue, args: argparse.Namespace) -> int:
    for case in catalogue.cases(*args.only):
        record = {"case": case.name, "device": case.device, "recovery": case.recovery.value}
        record |= {"job": case.job, "basis": case.basis}
        print(json.dumps(record) if args.json else case.name)
    if not catalogue.works:
        complain("the driver cannot do the job, so the faults at the points of its run are missing")
    return 0


def _repeat(catalogue: Catalogue, args: argparse.Namespace) -> CaseResult:
    result = catalogue.repeat(args.repeat)
    assert catalogue.folder
    catalogue.folder.add_page(result)
    if args.json:
        print(json.dumps(result_json(result)))
    else:
        SummaryPrinter(sys.stdout).show([result])
    return result


def _run_cases(
    catalogue: Catalogue, args: argparse.Namespace, jobs: int | None
) -> list[CaseResult]:
    cases = catalogue.cases(*args.only)  # first, so that a mistyped command deletes nothing
    if not catalogue.works and PLAIN not in cases:
        cases.insert(0, PLAIN)
    folder = catalogue.folder
    assert folder
    folder.clear(cases, but=catalogue.run_case(PLAIN).trace)
    results: list[CaseResult] = []
    with_page: set[tuple[object, ...]] = set()
    with catalogue.running(cases, jobs) as running:
        for result in with_progress(running, len(cases), "test", in_pipe=True):
            kind = result.known, result.cause, result.situation
            if result.verdict is Verdict.FAIL and result.run and kind not in with_page:
                with_page.add(kind)
                folder.add_page(result, in_report=True)
            results.append(result)
            if args.json:
                print(json.dumps(result_json(result)), flush=True)
    title = shlex.join(catalogue.driver.arguments)
    folder.write_index(html_report(title, results, folder.path))
    if not args.json:
        SummaryPrinter(sys.stdout).show_all(results)
        print(printable(f"The report is {folder.index}"), totals(results), sep="\n")
    for pattern in catalogue.known.unneeded(results):
        complain(f"{args.known_failures}: {pattern} no longer fails, so it can be taken out")
    return results


def _check_junit_file(path: str | None) -> None:
    """Fail before the cases are run, and never replace a file that is not XML."""
    if path is None:
        return
    if os.path.isdir(path or ".") or not os.path.isdir(os.path.dirname(path) or "."):
        raise InputError(f"{path}: cannot write there: it is a folder, or its folder is missing")
    if os.path.isfile(path):
        with open(path, "rb") as file:
            start = decode_text(file.read(4096))
        if start.strip() and "<testsuite" not in start:
            raise InputError(f"{path}: this file is not JUnit XML, so it is not replaced")
