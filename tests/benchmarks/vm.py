"""A Linux guest: a timeout and a sweep in virtual time, and reads against QEMU's usb-storage."""

import random
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import trio

from sbp2sim import open_simulation
from sbp2sim.attach.qemu import open_guest
from sbp2sim.attach.qemu.boot import GuestOptions
from sbp2sim.attach.qemu.snapshot import Snapshot
from sbp2sim.testing.driver import JOB_SIZE
from tests.benchmarks.measure import command, row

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
    """For each kind of read, the rates of the two disks in each round.

    The disks take turns, so that both meet the same load and each holds the same
    random bytes in a file of its own.
    """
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


async def command_timeout():
    """The bus time and wall time of a read whose status is lost, until Linux has repeated it."""
    async with open_simulation() as simulation:
        simulation.add_target()
        async with open_guest(simulation) as guest:
            simulation.add_fault("drop", kind="status")
            start, wall = simulation.now, time.perf_counter()
            done = await guest.run("dd if=/dev/disk0 of=/dev/null count=1 iflag=direct")
            done.check_returncode()
            return simulation.now - start, time.perf_counter() - wall


def guest(folder):
    """Virtual time. The processor times include QEMU's."""
    shutil.rmtree(Snapshot(GuestOptions(), 300, lambda step: None).folder())
    cold = command("vm", "--virtual-time", "--no-wait", "--run", f"copy-job {JOB_SIZE}").seconds
    sweep = "sweep", "--vm", "--jobs", 1, "--traces", folder, "--first", 300
    one, eleven = (command(*sweep, "--last", last).seconds for last in (300, 310))
    each = (eleven - one) / 10
    row("sweep --vm, for each packet", each / cold, "a run that boots", f"{each:.2f} s")
    bus, wall = trio.run(command_timeout)
    if bus < 30:
        raise RuntimeError("Linux did not wait for its timeout")
    row("Linux's command timeout, wall time", wall / bus, "its bus time", f"{wall:.2f} s")


def guest_reads(folder):
    """On the wall clock. The figures are rates by the guest's clock, and need an idle machine."""
    for name, pairs in trio.run(measure, 7).items():
        ratios = [ours / theirs for ours, theirs in pairs]
        ours = statistics.median(ours for ours, _ in pairs) / 1e6
        detail = f"{ours:.1f} MB/s; rounds from {min(ratios):.2f} to {max(ratios):.2f}"
        row(f"Linux's rate of {name} reads", statistics.median(ratios), "usb-storage's", detail)
