"""Faults to set against Linux in the guest, and the way to record what it logs of each.

    python -m tests.explain.linux_faults [FOLDER]

runs a guest in virtual time for each fault, and writes its log to FOLDER. The default is
tests/explain/linux, where the quick tests find them. The trace is kept only in another folder.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import trio

from sbp2sim import open_simulation
from sbp2sim.attach.qemu import open_guest

LOGS = Path(__file__).parent / "linux"
READ = "dd if=/dev/disk0 of=/dev/null bs=256k count=1 iflag=direct; sleep 4"


class Case(NamedTuple):
    """`cause` is how explain should name the fault, and `turn` whose turn it should find.

    With `until`, the fault is set before the disk is plugged in, and lasts until Linux logs that.
    """

    cause: str
    turn: str
    options: dict = {}  # noqa: RUF012
    until: str = ""


CASES = {
    "command-hangs": Case("fault hang", "device", {"cure": "agent-reset", "opcode": 0x28}),
    "status-lost": Case("fault drop kind=status", "bus"),
    "host-busy": Case("fault busy kind=status", "host", {"times": 16}),
    "data-lost": Case("fault drop kind=data", "bus", {"times": 0}),
    "medium-error": Case("fault check sense=03/11/00", "device", {"opcode": 0x28, "times": 0}),
    "reset-in-read": Case("fault bus-reset kind=data", "bus"),
    "power-cut": Case("fault power-cut kind=data", "device"),
    "late-response": Case("fault delay kind=orb-pointer response=yes time=3s", "device"),
    "large-transfer": Case("quirks=max-128k", "device"),
    "slow-login": Case("fault slow-login time=6s", "device", until="unknown ORB"),
    "login-orb-lost": Case("fault drop kind=management-orb", "bus", until="logged in"),
    "device-busy": Case("fault busy kind=management-agent", "device", {"times": 32}, "logged in"),
    "login-lost": Case("fault drop kind=management-agent", "bus", until="logged in"),
    "login-refused": Case(
        "fault rcode kind=management-agent rcode=conflict-error", "device", {}, "logged in"
    ),
    "rom-unreadable": Case("fault drop kind=rom", "bus", {"times": 0}, "giving up"),
}


def names_the_fault(explanation, case):
    """Whether a case's fault, with its options that select and shape it, is among the causes."""
    causes = (cause for problem in explanation.problems for cause in problem.causes)
    return any(f"{cause.simulate} ".startswith(f"{case.cause} ") for cause in causes)


async def record(case, trace):
    """Run one case, write its trace, and return the kernel's log from FireWire's first line on."""
    words = case.cause.split()
    options = dict(word.split("=") for word in words if "=" in word) | case.options
    is_fault = words[0] == "fault"
    async with open_simulation(trace=trace) as simulation:
        simulation.add_target(blocks=2048, **({} if is_fault else options))
        if case.until:
            simulation.add_fault(words[1], **options)
        async with open_guest(simulation, wait=not case.until, timeout=120) as guest:
            if is_fault and not case.until:
                simulation.add_fault(words[1], **options)
            wait = f"until dmesg | grep -q '{case.until}'; do sleep 1; done"
            await guest.run(wait if case.until else READ)
            log = (await guest.run("dmesg")).stdout.decode()
    return log[log.rindex("\n", 0, log.index("firewire_")) + 1 :]


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else LOGS
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name, case in CASES.items():
            trace = Path(scratch if folder == LOGS else folder, f"{name}.jsonl.gz")
            (folder / f"{name}.txt").write_text(trio.run(record, case, trace))
