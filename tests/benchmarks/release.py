"""The commands against those of the latest release, which is taken from the git history."""

import subprocess
import sys
from functools import partial

import sbp2sim
from tests.benchmarks.drivers import SWEPT, processor_time
from tests.benchmarks.measure import paired, row
from tests.benchmarks.tools import USUAL, record
from tests.commandline import ROOT

RELEASE = "2f2f635"
#: Cases that both have, for the release's own example driver.
CASES = "--only=bus-reset/read/*", "--only=drop/*/orb*", "--only=power-cut/write/*"


def seconds_of(tree, *arguments):
    """The processor time of a command of the package in the folder `tree`."""
    command = sys.executable, "-m", "sbp2sim", *arguments
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return processor_time(partial(subprocess.run, command, cwd=tree, check=True, **quiet))


def release(folder):
    """Whole processes. A ratio above 1 means that the command has become slower."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    build = "cc", "-O2", "-Isbp2sim/attach", "-o", "driver", "examples/c/driver.c"
    subprocess.run(build, cwd=folder, check=True)
    test = "test", "--jobs=1", f"--report={folder}/report", *CASES, "--", folder / "driver"
    work = {"test, cases with faults": test}
    sbp2sim.run(record, trace := folder / "trace", 1, 10 * USUAL, 0)
    work |= {f"{tool}, 512-byte commands": (tool, trace) for tool in ("show", "check", "replay")}
    for name, text in SWEPT.items():
        (scenario := folder / f"{name}.sbp2").write_text(text)
        work[f"sweep, {name} commands"] = "sweep", scenario
    for title, words in work.items():
        ratio, seconds = paired(*(partial(seconds_of, tree, *words) for tree in (ROOT, folder)))
        row(title, ratio, f"release {RELEASE}", f"{seconds:.2f} s")
