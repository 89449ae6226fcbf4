"""What it costs to test a driver: a case, the catalogue, `serve` and sweeps."""

import os
import resource
import time
from contextlib import contextmanager

from sbp2sim import Simulation, workers
from sbp2sim.check import Checker
from sbp2sim.scenario import Runner, parse_scenario
from sbp2sim.testing import Catalogue
from sbp2sim.testing.reference import copy_job
from sbp2sim.testing.runner import CaseRunner
from sbp2sim.testing.sweeps import ScriptSubject, SweptFault
from tests.attach.c_programs import build
from tests.benchmarks.measure import command, median, paired, row

JOB = "the reference driver's job"


def processor_time(work):
    """The seconds that `work` takes in this process and in the children that it waits for."""

    def now():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start = now()
    work()
    return now() - start


@contextmanager
def on_one_core():
    """Use one core, as a case does when all are busy. Waking an idle one for each frame is slow."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def reference_job():
    """Seconds for the job by the reference driver, with the checker given every packet."""

    def job():
        with Simulation() as simulation:
            checker = Checker()
            simulation.subscribe(checker.feed)
            simulation.add_target()
            simulation.complete(copy_job(simulation))
            assert not checker.finish()

    return processor_time(job)


def driver(folder):
    """One case with the C driver, and the same job under `serve`."""
    program = build(folder, "driver.c", "-O2")
    catalogue = Catalogue([program])
    (case,) = catalogue.cases("block-size/512")
    assert catalogue.run_case(case).verdict == "pass"
    with on_one_core():
        ratio, seconds = paired(
            lambda: processor_time(lambda: catalogue.run_case(case)), reference_job, 41
        )
    row("test, a case with the C driver", ratio, JOB, f"{seconds * 1e3:.0f} ms")

    scenario = folder / "job.sbp2"
    copy = "read 0 blocks=256\nwrite 256 blocks=256 out=5a... fua=yes"
    scenario.write_text(f"login\nready\n{copy}\nlogout\n")
    ratio, seconds = paired(
        lambda: command("serve", "--virtual-time", "--", program).seconds,
        lambda: command("run", "-q", scenario).seconds,
        3,
    )
    row("serve --virtual-time, the C driver's job", ratio, "run of that job", f"{seconds:.2f} s")


def catalogue(folder):
    """Every case with the C driver, on all cores."""
    tested, start = Catalogue([build(folder, "driver.c", "-O2")]), time.perf_counter()
    results = []
    seconds = processor_time(lambda: results.extend(tested.run()))
    assert {result.verdict for result in results} == {"pass"}
    detail = f"{time.perf_counter() - start:.0f} s of wall time on {workers.cores()} cores"
    each = seconds / len(results) / median(reference_job, 21)
    row(f"test, the mean of all {len(results)} cases", each, JOB, detail)


def sweep_scenario(pairs, blocks):
    lines = [
        f"write {blocks * n} blocks={blocks} out={n + 1:02x}...\n"
        f"read {blocks * n} blocks={blocks}\nexpect data={n + 1:02x}..."
        for n in range(pairs)
    ]
    return "\n".join(["login recover=yes", "ready", *lines, "logout"])


#: Scenarios of about 500 packets, by the size of their commands.
SWEPT = {"4 KiB": sweep_scenario(19, 8), "64 KiB": sweep_scenario(3, 128)}


def sweep(folder):
    """A scenario's sweep against making each run from the start on one core, in wall time."""
    for name, text in SWEPT.items():
        scenario = parse_scenario(text)

        def script(simulation, set_fault, scenario=scenario):
            runner = Runner(simulation, scenario)
            set_fault()
            simulation.complete(runner.run())

        start, fault = time.perf_counter(), SweptFault("bus-reset", {})
        slow = ScriptSubject(script, fault, exact=False)
        cases = [fault.case(packet + 1) for packet in range(slow.packets)]
        expected = [slow.run(case, None) for case in cases]
        middle = time.perf_counter()
        with CaseRunner(ScriptSubject(script, fault, exact=True), None).running(
            cases, None
        ) as runs:
            assert list(runs) == expected
        seconds = time.perf_counter() - middle
        work = f"sweep of {slow.packets} packets, {name} commands"
        detail = f"{seconds:.1f} s of wall time on {workers.cores()} cores"
        row(work, seconds / (middle - start), "each run from the start", detail)
