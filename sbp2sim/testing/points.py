"""The cases that put a fault at one point of a driver's undisturbed run.

A point is named by what its packet is for, never by its number, so that a case keeps its name
when the driver changes: `drop/write/data-response/last` drops the last response to a read of
WRITE data. Of packets that are alike, a few stand for all; a sweep tries every one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

from sbp2sim.protocol.roles import Role
from sbp2sim.record.entries import FLUSHES, READS, WRITES, RequestEntry
from sbp2sim.testing.case import Case
from sbp2sim.testing.grading.evidence import RunEvidence
from sbp2sim.trace.decoding.tracked import TrackedTransaction


class PointFault(NamedTuple):
    """A fault for each point: its line, a sentence with a place for the packet, and advice."""

    line: str
    device: str
    advice: str
    settings: str = ""


TRY_AGAIN = (
    "Repeat a request that failed. When a status is overdue or says that the transport failed,"
    " write AGENT_RESET and send the command again."
)
FAULTS = {
    "bus-reset": PointFault(
        "bus-reset",
        "The bus is reset right after {}.",
        "After every bus reset, find the disk's node ID again. Then RECONNECT, or LOGIN if there"
        " is no login, and send again each request that has no status.",
        # A real disk keeps a login up to a second longer than it says.
        "reconnect-grace=990ms",
    ),
    "power-cut": PointFault(
        "power-cut",
        "The disk loses power for a moment, and with it its logins and its cache, right after {}.",
        "When RECONNECT is refused, log in again. Write once more all that was not yet flushed.",
    ),
    "drop": PointFault("drop", "The bus loses {}.", TRY_AGAIN),
    "lose-ack": PointFault(
        "lose-ack",
        "The bus delivers {}, but loses its ack.",
        "A request without an ack may still have been carried out. Wait for its status, or reset"
        " the agent, before sending it again.",
    ),
    "delay": PointFault(
        "delay time=150ms",
        "The bus delivers {} 150 ms late, which is longer than the split timeout.",
        "A request that timed out may still be carried out. " + TRY_AGAIN,
    ),
    "busy": PointFault(
        "busy",
        "The receiver answers {} with one busy ack.",
        "Send a packet again after a busy ack, and set the disk's BUSY_TIMEOUT so that it does"
        " the same.",
    ),
}

#: The name and description of a request, by its role.
_PACKETS = {
    Role.ROM: ("eui64", "the read of the driver's EUI-64"),
    Role.MANAGEMENT_ORB: ("orb", "the fetch of the ORB"),
    Role.PASSWORD: ("password", "the read of the password"),
    Role.RESPONSE: ("result", "the write to the response buffer"),
    Role.ORB: ("orb", "the fetch of the ORB"),
    Role.NEXT_ORB: ("next-orb", "the read of next_ORB"),
    Role.PAGE_TABLE: ("page-table", "a read of the page table"),
    Role.DATA: ("data", "a data packet"),
    Role.STATUS: ("status", "the status block"),
}
#: These serve the next ORB that is fetched.
_STARTING = (Role.ORB_POINTER, Role.DOORBELL, Role.FAST_START, Role.NEXT_ORB, Role.ORB)
_PHASES: dict[int | None, str] = {
    **dict.fromkeys(READS, "read"),
    **dict.fromkeys(WRITES, "write"),
    **dict.fromkeys(FLUSHES, "flush"),
}
#: From this many packets that are alike, the second and the middle one are tried too.
MANY = 8


@dataclass(frozen=True)
class Point:
    """A packet of the undisturbed run. `kind` is shared by the packets that are alike."""

    number: int
    kind: str
    text: str

    def case(self, name: str, fault: PointFault) -> Case:
        device = fault.device.format(f"{self.text} (packet {self.number})")
        setup = (f"fault {fault.line} packet={self.number}",)
        return Case(name, device, fault.advice, fault.settings, setup)


def point_cases(run: RunEvidence) -> Iterator[Case]:
    """A case for each fault at each chosen point, in the order of the run."""
    alike: dict[str, list[Point]] = {}
    for point in points(run):
        alike.setdefault(point.kind, []).append(point)
    chosen: dict[Point, str] = {}
    for kind, found in alike.items():
        chosen[found[-1]] = f"{kind}/last"
        if len(found) >= MANY:
            chosen[found[1]] = f"{kind}/second"
            chosen[found[len(found) // 2]] = f"{kind}/middle"
        chosen[found[0]] = f"{kind}/first"
    for action, fault in FAULTS.items():
        for point in sorted(chosen, key=lambda point: point.number):
            yield point.case(f"{action}/{chosen[point]}", fault)


def points(run: RunEvidence) -> Iterator[Point]:
    """Every packet of a run, with what it is for."""
    fetched = sorted(((r.fetched.packet, r) for r in run.requests if r.fetched), key=itemgetter(0))
    for number, (packet, transaction) in enumerate(run.packets or (), 1):
        kind, text = _purpose(run, fetched, transaction)
        if not packet.is_request:
            kind, text = f"{kind}-response", f"the response to {text}"
        yield Point(number, kind, text)


def _purpose(
    run: RunEvidence, fetched: list[tuple[int, RequestEntry]], transaction: TrackedTransaction
) -> tuple[str, str]:
    role, number = transaction.role, transaction.number
    if role is Role.ROM and run.is_driver(transaction.requester):
        return "discovery/rom", "a read of the configuration ROM"
    name, text = _PACKETS.get(role.general, (str(role), "a request"))
    if role.general is Role.REGISTER:
        register = transaction.register or "a register"
        name, text = _slug(register), f"the access to {register}"
    tracked = transaction.command or transaction.management
    at, request = next(
        ((n, r) for n, r in fetched if tracked and tracked in (r.command, r.management)), (0, None)
    )
    if role is Role.ROM:
        request = next((r for n, r in reversed(fetched) if n < number and r.is_management), None)
    elif name in _STARTING and at <= number:
        request = next((r for n, r in fetched if n > number), None)
    if request is None:
        return f"other/{name}", text
    title = str(request.name) if request.cdb or request.is_management else "a dummy ORB"
    return f"{_PHASES.get(request.opcode) or _slug(title)}/{name}", f"{text} for {title}"


def _slug(name: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", re.sub(r"\(\d+\)", "", name.lower())))
