"""What the commands that read a trace cost, at the usual size and at ten times that."""

import random

import sbp2sim
from tests.benchmarks.measure import child, command, row

USUAL = 10_000
BARE_PARSE = """
import json, sys
for line in open(sys.argv[1], encoding="utf-8"):
    json.loads(line)
"""
#: Each command with its files. `diff` has to decode both only if they differ.
TOOLS = {
    "show": "show A",
    "check": "check A",
    "replay": "replay A",
    "explain": "explain A",
    "diff of equal files": "diff A A",
    "diff, decoding": "diff A B",
}


async def record(path, blocks, packets, last_lba):
    async with sbp2sim.open_simulation(path) as sim:
        sim.add_target()
        disk, lba = await sim.add_initiator().login(), 0
        data = random.Random(0).randbytes(512 * blocks)
        while sim.bus.packets < packets:
            await disk.write(lba := (lba + blocks) % 65536, data)
            await disk.read(lba, blocks)
        await disk.read(last_lba)
        await disk.flush()
        await disk.logout()


def measure(folder, kind, blocks):
    for size in USUAL, 10 * USUAL:
        for last_lba, name in enumerate("AB"):
            sbp2sim.run(record, folder / f"{name}{size}", blocks, size, last_lba)
    baseline = "-c", BARE_PARSE, folder / f"A{10 * USUAL}"
    for title, words in TOOLS.items():
        tool, *names = words.split()

        def run(size, tool=tool, names=names):
            files = [folder / f"{name}{size}" for name in names]
            return command(tool, *files, status=int("B" in names))

        runs = [(run(10 * USUAL), child(*baseline)) for _ in range(3)]
        (large, bare), tenth = map(min, zip(*runs, strict=True)), run(USUAL)
        ratio = large.seconds / bare.seconds / len(names)
        detail = (
            f"{10 * USUAL:,} packets: {large.seconds:.2f} s, {large.megabytes:.0f} MB;"
            f" a tenth: {tenth.seconds:.2f} s, {tenth.megabytes:.0f} MB"
        )
        row(f"{title}, {kind} commands", ratio, "json.loads of each line", detail)


def kernel_log(folder):
    """A log of 8 MB, in which one line in 5,000 is about FireWire."""
    others = "usb 1-1: new high-speed USB device number 5", "audit: type=1400 apparmor=DENIED"
    with open(log := folder / "kern.log", "w") as file:
        for number in range(100_000):
            text = others[number % 2] if number % 5000 else "firewire_sbp2 fw1.0: sbp2_scsi_abort"
            file.write(f"Mar  9 01:41:21 box kernel: [{number / 10:12.6f}] {text}\n")
    runs = [(command("explain", log), command("check", log, status=2)) for _ in range(3)]
    explain, check = (min(run.seconds for run in column) for column in zip(*runs, strict=True))
    row("explain, a kernel log of 8 MB", explain / check, "check of that log", f"{explain:.2f} s")


def tools(folder):
    kernel_log(folder)
    measure(folder, "512-byte", 1)


def tools_bulk(folder):
    measure(folder, "64 KiB", 128)
