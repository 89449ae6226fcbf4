"""Test a driver against a catalogue of devices and faults, and report what it does wrong.

The driver's job is to find the disk, log in, copy its first 128 KiB to the 128 KiB that follow,
flush, and log out. A program exits with 0 if it did that, and with 1 if it gave up.
"""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path

from configrom.files.text import decode_text
from sbp2sim.cli import complain, drivers, flags
from sbp2sim.errors import InputError
from sbp2sim.signals import raising_on_signals
from sbp2sim.testing import CaseResult, Catalogue, Verdict
from sbp2sim.testing.case import PLAIN
from sbp2sim.testing.folder import DEFAULT_FOLDER, ReportFolder
from sbp2sim.testing.html_report import html_report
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
        help="run only the cases that match: a name, a part of one, or a pattern with *",
    )
    choice.add_argument(
        "--repeat",
        metavar="CASE",
        help="run one case with the program in the foreground, so that it can be a debugger",
    )
    parser.add_argument("--list", action="store_true", help="list the cases, and run none")
    parser.add_argument("--json", action="store_true", help="print a JSON object for each case")
    parser.add_argument("--junit", metavar="FILE", help="write the results as JUnit XML too")
    parser.add_argument(
        "--report",
        metavar="FOLDER",
        default=DEFAULT_FOLDER,
        help=f"where the HTML report, traces and pages go (default: {DEFAULT_FOLDER})",
    )
    parser.add_argument(
        "--known-failures",
        metavar="FILE",
        help="cases that may fail without failing the test: a name or pattern on each line",
    )
    drivers.add_driver_flags(parser)
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    driver, jobs = drivers.chosen_driver(args), drivers.jobs(args)
    if driver is None:
        raise InputError("name the driver to test, as in: sbp2sim test -- ./driver")
    _check_junit_file(args.junit)
    catalogue = Catalogue(
        driver,
        known_failures=args.known_failures,
        report=None if args.list else args.report,
        time_limit=drivers.time_limit(args),
        **drivers.disk_settings(args),
    )
    with raising_on_signals():
        try:
            if catalogue.folder is None:
                return _list(catalogue, args)
            if args.repeat is not None:
                results = [_repeat(catalogue, catalogue.folder, args)]
            else:
                results = _run_cases(catalogue, catalogue.folder, args, jobs)
        finally:
            driver.close()
    if args.junit:
        Path(args.junit).write_bytes(junit_xml(results))
    return int(any(result.verdict is Verdict.FAIL and not result.known for result in results))


def _list(catalogue: Catalogue, args: argparse.Namespace) -> int:
    for case in catalogue.cases(*args.only):
        record = {"case": case.name, "device": case.device, "recovery": case.recovery.value}
        print(json.dumps(record) if args.json else case.name)
    if not catalogue.works:
        complain("the driver cannot do the job, so the faults at the points of its run are missing")
    return 0


def _repeat(catalogue: Catalogue, folder: ReportFolder, args: argparse.Namespace) -> CaseResult:
    result = catalogue.repeat(args.repeat)
    folder.add_page(result)
    if args.json:
        print(json.dumps(result_json(result)))
    else:
        SummaryPrinter(sys.stdout).show([result])
    return result


def _run_cases(
    catalogue: Catalogue, folder: ReportFolder, args: argparse.Namespace, jobs: int | None
) -> list[CaseResult]:
    cases = catalogue.cases(*args.only)  # first, so that a mistyped command deletes nothing
    folder.clear(but=catalogue.run_case(PLAIN).trace)
    results: list[CaseResult] = []
    with_page: set[tuple[bool, str]] = set()
    with catalogue.running(cases, jobs) as running:
        for result in with_progress(running, len(cases), "test"):
            if result.trace and (result.known, result.cause) not in with_page:
                with_page.add((result.known, result.cause))
                folder.add_page(result)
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
