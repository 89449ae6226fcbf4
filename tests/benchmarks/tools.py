"""What the commands that read a trace cost, at the usual size and at ten times that."""

import os

import sbp2sim
from tests.benchmarks.measure import child, command, paired, row

USUAL = 10_000
BARE_PARSE = """
import json, sys
for line in open(sys.argv[1], encoding="utf-8"):
    json.loads(line)
"""
#: Each command, and how often it is given the file. `--labels` makes `diff` decode both.
TOOLS = {"show": 1, "check": 1, "replay": 1, "explain": 1, "diff": 2, "diff --labels": 2}


async def record(path, blocks, packets):
    async with sbp2sim.open_simulation(path) as sim:
        sim.add_target()
        disk, data = await sim.add_initiator().login(), os.urandom(512 * blocks)
        while sim.bus.packets < packets:
            await disk.write(0, data)
            await disk.read(0, blocks)
        await disk.flush()
        await disk.logout()
        return sim.bus.packets


def measure(folder, kind, blocks):
    usual, large = folder / "usual", folder / "large"
    sbp2sim.run(record, usual, blocks, USUAL)
    packets = sbp2sim.run(record, large, blocks, 10 * USUAL)
    for tool, files in TOOLS.items():
        runs = []

        def each_file(tool=tool, files=files, runs=runs):
            runs.append(command(*tool.split(), *[large] * files))
            return runs[-1].seconds / files

        ratio, seconds = paired(each_file, lambda: child("-c", BARE_PARSE, large).seconds, 3)
        tenth = command(*tool.split(), *[usual] * files)
        detail = (
            f"{packets:,} packets: {seconds * files:.2f} s, {runs[0].megabytes:.0f} MB;"
            f" a tenth: {tenth.seconds:.2f} s, {tenth.megabytes:.0f} MB"
        )
        row(f"{tool}, {kind} commands, each file", ratio, "json.loads of each line", detail)


def tools(folder):
    measure(folder, "512-byte", 1)


def tools_bulk(folder):
    measure(folder, "64 KiB", 128)
