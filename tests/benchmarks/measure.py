"""Medians, child processes, and the two baselines."""

import os
import statistics
import subprocess
import sys
import time

import trio

REPEATS = 7
MIB = 1 << 20
# A child's peak memory starts from its parent's, so a small process stands between.
LAUNCHER = """
import os, sys, time
start = time.perf_counter()
pid = os.posix_spawn(sys.executable, [sys.executable, *sys.argv[1:]], os.environ)
_, status, usage = os.wait4(pid, 0)
print("", time.perf_counter() - start, usage.ru_maxrss)
sys.exit(bool(status))
"""


def median(sample, repeats=REPEATS):
    return statistics.median(sample() for _ in range(repeats))


def child(*arguments):
    """Run Python; its wall time, its peak memory in MB, and what it printed last."""
    command = [sys.executable, "-S", "-c", LAUNCHER, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        tail = b""
        while block := process.stdout.read(MIB):
            tail = (tail + block)[-200:]
    if process.returncode:
        sys.exit(f"{' '.join(command[4:])} failed")
    *printed, seconds, peak = tail.decode(errors="replace").split()
    megabytes = int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return float(seconds), megabytes, " ".join(printed)


def bare_copy():
    """Seconds for a bare loop to copy 1 MiB in 2048-byte pieces."""
    source, destination = os.urandom(MIB), bytearray(MIB)
    start = time.perf_counter()
    for _ in range(50):
        for offset in range(0, MIB, 2048):
            destination[offset : offset + 2048] = source[offset : offset + 2048]
    return (time.perf_counter() - start) / 50


async def round_trip(count=1000):
    """Seconds for a value to go to another trio task by a memory channel, and come back."""
    to_echo, at_echo = trio.open_memory_channel(0)
    to_main, at_main = trio.open_memory_channel(0)

    async def echo():
        for _ in range(count):
            await to_main.send(await at_echo.receive())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(echo)
        start = time.perf_counter()
        for value in range(count):
            await to_echo.send(value)
            await at_main.receive()
        return (time.perf_counter() - start) / count
