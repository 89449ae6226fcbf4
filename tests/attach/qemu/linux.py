"""What the tests that boot Linux share."""

import os
import re
from contextlib import asynccontextmanager

import pytest

from sbp2sim import InputError, open_simulation
from sbp2sim.attach.qemu import open_guest
from sbp2sim.attach.qemu.distribution import find_busybox, find_kernel
from tests.tools import need

# What Linux says of the unit attention that SCSI demands after power-on, and of a busy host.
HARMLESS = re.compile(r"Power-on or device reset occurred|\] (hrtimer|clocksource|sched): ")


def need_vm():
    """Skip, or in CI fail, unless a guest can be booted. Returns its kernel."""
    need("qemu-system-x86_64", "qemu-system-x86")
    try:
        find_busybox(print)
        return find_kernel(print)
    except InputError as error:
        (pytest.fail if os.environ.get("SBP2SIM_NO_SKIP") else pytest.skip)(str(error))


@asynccontextmanager
async def booted(*targets, paced=False, trace=None, **options):
    """A simulation with a target for each dictionary of settings, and a guest that has them.

    In virtual time, guests with the same `options` share one boot.
    """
    async with open_simulation(trace, paced=paced) as simulation:
        for settings in targets or [{}]:
            simulation.add_target(**settings)
        async with open_guest(simulation, **{"timeout": 120, **options}) as guest:
            yield simulation, guest


async def shell(guest, script):
    """The output of a script, every command of which must succeed."""
    done = await guest.run(f"set -e -o pipefail\n{script}")
    if done.returncode:
        log = (await guest.run("dmesg | tail -n 30")).stdout
        pytest.fail(f"status {done.returncode}:\n{(done.stdout + done.stderr + log).decode()}")
    return done.stdout.decode()


async def complaints(guest):
    """What the kernel has logged since it booted, at the level of a warning or worse."""
    log = (await shell(guest, "dmesg -r")).partition("Run /init")[2].splitlines()[1:]
    assert log
    return [line for line in log if int(line[1]) <= 4 and not HARMLESS.search(line)]


def login_steps(simulation):
    """A list that grows by the cause of each change to a login."""
    steps = []
    simulation.subscribe(lambda event: event.kind == "login" and steps.append(event.cause))
    return steps


def program(path, script):
    """Write a shell script that can be run."""
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path
