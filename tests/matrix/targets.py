"""The table of differences between our target and Linux's, from examples/any-target."""

import re

from tests.commandline import COMMAND, EXAMPLES, process
from tests.matrix.runs import release, vm

SUITE = sorted((EXAMPLES / "any-target").glob("*.sbp2"))


def verdict(status, errors):
    """A cell of the table, from the exit status and standard error of a run."""
    if status == 0:
        return "passes"
    if report := re.search(r"the kernel reported (BUG: [^,\n]*|WARNING|\S+)", errors):
        function = re.search(r"RIP: \w+:(\w+)", errors)
        return f"**{report[1]}** in `{function[1]}`" if function else f"**{report[1]}**"
    if miss := re.search(r"\.sbp2:\d+: .*\n +(.*)", errors):
        return re.sub(r"^outcome: | \(.*\)$| [A-Z][A-Z, ]+$", "", miss[1])
    raise RuntimeError(f"the run failed for another reason:\n{errors}")


def against_linux(scenario, kernel=None):
    done = vm(None, kernel, "--virtual-time", "--linux-target", "--events", scenario)
    return verdict(done.returncode, done.stderr)


def print_table(kernels):
    names = ["Scenario", "What it expects", "sbp2sim", *(f"Linux {release(k)}" for k in kernels)]
    print(*names, sep=" | ")
    for scenario in SUITE:
        ours = process(*COMMAND, "run", "-q", scenario)
        cells = [verdict(ours.status, ours.err), *(against_linux(scenario, k) for k in kernels)]
        expects = scenario.read_text().partition("\n")[0][2:]
        print(scenario.stem, expects, *cells, sep=" | ", flush=True)
    return True
