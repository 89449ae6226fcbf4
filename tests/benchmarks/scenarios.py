"""What it costs to convert a trace to a scenario, and to shrink a failure."""

import os
import time
from pathlib import Path

import sbp2sim
from sbp2sim.scenario import parse_scenario
from sbp2sim.scripting.conversion import convert
from sbp2sim.scripting.trial import try_out
from sbp2sim.shrink.shrinker import Shrinker
from sbp2sim.trace import read_events
from tests.benchmarks.measure import command, paired, row
from tests.benchmarks.tools import USUAL, record

SAMPLE = "drivers/opensolaris-power-cut.jsonl.gz"


def converting(folder):
    def per_packet(size):
        return command("convert", folder / str(size), folder / "out.sbp2").seconds / size

    for size in USUAL, 10 * USUAL:
        sbp2sim.run(record, folder / str(size), 1, size, 0)
    ratio, cost = paired(lambda: per_packet(10 * USUAL), lambda: per_packet(USUAL), 2)
    detail = f"{10 * USUAL:,} packets: {cost * 10 * USUAL:.1f} s"
    row("convert to a scenario, for each packet", ratio, "a tenth of the trace", detail)


def shrinking(folder):
    if not (path := Path(os.environ.get("SBP2SIM_SAMPLES", ""), SAMPLE)).exists():
        print(f"shrink: skipped, since SBP2SIM_SAMPLES does not have {SAMPLE}")
        return
    text = convert(read_events(path, print), path.name, None).text
    done = []

    def timed(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    def shrink():
        done.append(Shrinker(text, path.name, folder))
        done[-1].shrink()

    def run():
        try_out(parse_scenario(text), 10**6)

    ratio, seconds = paired(lambda: timed(shrink), lambda: timed(run))
    whole = command("shrink", path, "-o", folder / "out.sbp2").seconds
    steps = f"{done[0].first_steps} steps to {done[0].steps} in {done[0].runs} runs"
    detail = f"{steps}, {seconds:.2f} s; the whole command {whole:.2f} s"
    row("shrink a driver's failure", ratio, "one run of its scenario", detail)
