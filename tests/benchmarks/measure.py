"""Rows, medians, child processes and the baselines. All times are processor time."""

import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

import trio

REPEATS = 7
MIB = 1 << 20
# A child's peak memory starts from its parent's, so a small process stands between.
LAUNCHER = """
import os, sys
pid = os.posix_spawn(sys.executable, [sys.executable, *sys.argv[1:]], os.environ)
_, status, usage = os.wait4(pid, 0)
print("", usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Child(NamedTuple):
    seconds: float
    megabytes: float
    printed: str


def row(work, ratio, baseline, detail=""):
    """Print one figure: `work` costs `ratio` times `baseline`."""
    print(f"{work:46} {ratio:7.2f} x {baseline:30} {detail}".rstrip(), flush=True)


def paired(work, baseline, repeats=REPEATS):
    """Measure the two by turns. Return the ratio of their best times, and the best of `work`.

    Other load on the machine only ever adds time, so the best is steadier than the median.
    """
    ours, bare = map(min, zip(*[(work(), baseline()) for _ in range(repeats)], strict=True))
    return ours / bare, ours


def median(sample, repeats=REPEATS):
    return statistics.median(sample() for _ in range(repeats))


def child(*arguments, status=0):
    """Run Python; its processor time, its peak memory in MB, and what it printed last."""
    command = [sys.executable, "-S", "-c", LAUNCHER, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        tail = b""
        while block := process.stdout.read(MIB):
            tail = (tail + block)[-200:]
    if process.returncode != status:
        sys.exit(f"{' '.join(command[4:])} failed: {tail.decode(errors='replace')}")
    *printed, seconds, peak = tail.decode(errors="replace").split()
    megabytes = int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Child(float(seconds), megabytes, " ".join(printed))


def command(*arguments, status=0):
    return child("-m", "sbp2sim", *arguments, status=status)


def bare_copy():
    """Seconds for a bare loop to copy 1 MiB in 2048-byte pieces."""
    source, destination = os.urandom(MIB), bytearray(MIB)
    start = time.process_time()
    for _ in range(50):
        for offset in range(0, MIB, 2048):
            destination[offset : offset + 2048] = source[offset : offset + 2048]
    return (time.process_time() - start) / 50


async def round_trip(count=1000):
    """Seconds for a value to go to another trio task by a memory channel, and come back."""
    to_echo, at_echo = trio.open_memory_channel(0)
    to_main, at_main = trio.open_memory_channel(0)

    async def echo():
        for _ in range(count):
            await to_main.send(await at_echo.receive())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(echo)
        start = time.process_time()
        for value in range(count):
            await to_echo.send(value)
            await at_main.receive()
        return (time.process_time() - start) / count
