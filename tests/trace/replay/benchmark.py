"""Packets a second and peak memory of replay and diff: python -m tests.trace.replay.benchmark

Each figure is of the whole command, start-up included, by the processor time that it used.
"""

import os
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from sbp2sim import Simulation

PACKETS = 200_000


def record(path, blocks):
    """Writes and reads of `blocks` each. Returns the number of packets."""
    data = random.Random(0).randbytes(blocks * 512)

    async def work():
        session, lba = await simulation.add_initiator().login(), 0
        while simulation.bus.packets < PACKETS:
            await session.write(lba, data)
            await session.read(lba, blocks)
            lba += blocks

    with Simulation(path) as simulation:
        simulation.add_target(blocks=1 << 24)
        simulation.complete(work())
        return simulation.bus.packets


def measure(*arguments):
    command = [sys.executable, "-m", "sbp2sim", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for blocks in 1, 128:
            trace = Path(folder, "trace.jsonl")
            # Elsewhere, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                packets = pool.submit(record, trace, blocks).result()
            # --labels makes diff decode both sides, as it does on the way to a difference.
            for arguments in ("replay",), ("diff", trace), ("diff", trace, "--labels"):
                seconds, megabytes = measure(*arguments, trace)
                rate = f"{packets / seconds:8,.0f} packets/s, {megabytes:.0f} MiB"
                name = " ".join(word for word in arguments if word != trace)
                print(f"{name:13} {blocks * 512:6} bytes a command: {rate}")
