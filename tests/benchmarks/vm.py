"""Direct reads in one Linux guest: the FireWire disk against QEMU's usb-storage on EHCI.

Run it as `python -m tests.benchmarks.vm`. The two disks take turns, so that both meet the same
load on the host, and each holds the same random bytes in a file of its own.
"""

import argparse
import random
import statistics
import sys
import tempfile
from pathlib import Path

import trio

from sbp2sim import open_simulation
from sbp2sim.attach.qemu import open_guest

GOAL = 1.5
SIZE = 64 << 20
#: Bytes a read, and reads a turn.
WORK = {"4 KiB": (4 << 10, 1500), "1 MiB": (1 << 20, 64)}
FIND_USB = """
until disk=$(ls /sys/bus/usb/drivers/usb-storage/*/host*/target*/*/block 2>/dev/null) &&
    [ -b "/dev/$disk" ]; do sleep 0.1; done
ln -s "$disk" /dev/usb-disk
"""
TURN = """
read -r start _ </proc/uptime
dd if={disk} of=/dev/null bs={size} count={count} iflag=direct || exit
read -r end _ </proc/uptime
echo $start $end
"""


async def rate(guest, disk, size, count):
    """Bytes a second, by the guest's clock."""
    done = await guest.run(TURN.format(disk=disk, size=size, count=count))
    if f"{count}+0 records in".encode() not in done.stderr:
        raise RuntimeError(f"reading {disk} failed: {done.stderr!r}")
    start, end = map(float, done.stdout.split())
    return size * count / (end - start)


async def measure(rounds, work=WORK):
    """For each kind of read, the rates of the two disks in each round."""
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Path(folder, "firewire.img"), Path(folder, "usb.img")
        content = random.Random(1).randbytes(SIZE)
        for image in ours, theirs:
            image.write_bytes(content)
        usb = ["-drive", f"if=none,id=usb,format=raw,file={theirs}"]
        usb += ["-device", "usb-ehci", "-device", "usb-storage,drive=usb"]
        async with open_simulation(paced=True) as simulation:
            simulation.add_target(image=ours)
            load = ["ehci-pci", "usb-storage"]
            async with open_guest(simulation, load=load, qemu_args=usb) as guest:
                (await guest.run(FIND_USB)).check_returncode()
                rates = {name: [] for name in work}
                for _ in range(1 + rounds):
                    for name, shape in work.items():
                        disks = "/dev/disk0", "/dev/usb-disk"
                        rates[name].append([await rate(guest, disk, *shape) for disk in disks])
    return {name: pairs[1:] for name, pairs in rates.items()}  # the first round warms up


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    met = True
    results = trio.run(measure, max(parser.parse_args().rounds, 1))
    print("Direct reads  sbp2sim MB/s  usb-storage MB/s  ratio  (lowest to highest)")
    for name, pairs in results.items():
        ours, theirs = (statistics.median(column) / 1e6 for column in zip(*pairs, strict=True))
        ratios = [mine / other for mine, other in pairs]
        ratio = statistics.median(ratios)
        spread = f"({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"{name:12}  {ours:12.2f}  {theirs:16.2f}  {ratio:5.2f}  {spread}")
        met &= ratio >= GOAL
    print(f"Medians of {len(pairs)} rounds. The goal of {GOAL} is {'met' if met else 'missed'}.")
    return not met


if __name__ == "__main__":
    sys.exit(main())
