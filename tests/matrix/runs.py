"""Runs of `sbp2sim vm` on given QEMUs and kernels. None stands for the default one."""

import hashlib
import os
import random
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from sbp2sim.attach.qemu.distribution import find_kernel, given_kernel
from sbp2sim.attach.qemu.machine import Qemu

COPY = """
set -e
head -c 1048576 /dev/urandom >data
dd if=data of=/dev/disk0 bs=64k oflag=direct
sim bus-reset
dd if=/dev/disk0 bs=64k count=16 iflag=direct | cmp - data
"""
FILE_SYSTEM = """
set -e
./mke2fs -q -t ext4 /dev/disk0
mount /dev/disk0 /mnt
cp first /mnt; sync
sim bus-reset
cp second /mnt; umount /mnt
e2fsck -fn /dev/disk0
mount /dev/disk0 /mnt; cmp first /mnt/first; cmp second /mnt/second
"""


def vm(qemu, kernel, *arguments):
    command = [sys.executable, "-m", "sbp2sim", "vm", *arguments]
    command += [*(["--qemu", qemu] if qemu else []), *(["--kernel", kernel] if kernel else [])]
    return subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, text=True)


def release(kernel):
    return (given_kernel(kernel) if kernel else find_kernel(print)).modules.name


def describe(qemu):
    found = Qemu.find(qemu)
    return f"{'.'.join(map(str, found.version))} ({found.adapter.DEVICE})"


def recorded(qemu, kernel, *arguments):
    """A hash of the trace, output and kernel log of a run in virtual time; None if it fails."""
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace.jsonl")
        done = vm(qemu, kernel, "--virtual-time", "--console", "--trace", trace, *arguments)
        if done.returncode:
            print(done.stderr[-3000:], file=sys.stderr)
            return None
        log = "".join(line for line in done.stderr.splitlines() if line.startswith("["))
        return hashlib.sha256(trace.read_bytes() + (done.stdout + log).encode()).hexdigest()[:16]


def versions(qemus, kernels):
    """Print a row for each pair, and return whether all went well."""
    print("| QEMU | Linux | Wall clock | Without MSI | Virtual time |\n|---|---|---|---|---|")
    cells = []
    for qemu in qemus:
        for kernel in kernels:
            for append in "", "firewire_ohci.quirks=0x10":
                done = vm(qemu, kernel, "--append", append, "--run", COPY)
                print(done.stderr[-3000:] if done.returncode else "", end="", file=sys.stderr)
                cells.append("FAILS" if done.returncode else "works")
            if Qemu.find(qemu).microvm:
                cells.append("not available")
            else:
                first, second = (recorded(qemu, kernel, "--run", COPY) for _ in range(2))
                cells.append("repeats" if first and first == second else "FAILS")
            print(
                f"| {describe(qemu)} | {release(kernel)} | {' | '.join(cells[-3:])} |", flush=True
            )
    return "FAILS" not in cells


def repeats(qemus):
    """Print the hash of each run, and return whether each QEMU gave just one."""
    alike = True
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["--run", FILE_SYSTEM, "--add", "mke2fs", "--add", "e2fsck"]
        for name in "first", "second":
            Path(folder, name).write_bytes(random.Random(name).randbytes(1_000_000))
            arguments += ["--add", Path(folder, name)]
        for qemu in qemus:
            hashes = []
            for busy_cores in 0, os.cpu_count():
                with ExitStack() as load:
                    for _ in range(busy_cores):
                        spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
                        load.enter_context(spinner)
                        load.callback(spinner.kill)
                    for _ in range(5):
                        hashes.append(recorded(qemu, None, *arguments))
                        print(describe(qemu), f"{busy_cores} busy cores:", hashes[-1], flush=True)
            alike &= hashes[0] is not None and len(set(hashes)) == 1
    return alike
