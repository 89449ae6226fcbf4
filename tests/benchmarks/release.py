"""The commands against those of the latest release, which is taken from the git history."""

import subprocess
import sys
import time
from functools import partial

import sbp2sim
from tests.benchmarks.drivers import SWEPT
from tests.benchmarks.measure import paired, row
from tests.benchmarks.tools import USUAL, record
from tests.commandline import ROOT

RELEASE = "87f2f26"


def wall_time(tree, *arguments):
    """Seconds for a command of the package in the folder `tree`."""
    start = time.perf_counter()
    command = sys.executable, "-m", "sbp2sim", *arguments
    subprocess.run(command, cwd=tree, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def release(folder):
    """Whole processes in wall time, so a sweep gains from every core."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    sbp2sim.run(record, trace := folder / "trace", 1, 10 * USUAL, 0)
    work = {f"{tool}, 512-byte commands": (tool, trace) for tool in ("show", "check", "replay")}
    for name, text in SWEPT.items():
        (scenario := folder / f"{name}.sbp2").write_text(text)
        work[f"sweep, {name} commands"] = "sweep", scenario
    for title, words in work.items():
        ratio, seconds = paired(*(partial(wall_time, tree, *words) for tree in (ROOT, folder)))
        row(title, ratio, f"release {RELEASE}", f"{seconds:.2f} s; {1 / ratio:.1f} times as fast")
