"""The words and faults that several families of cases share."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.points import FAULTS

#: The first data packet of the first WRITE. Unlike a READ, that always belongs to the copy.
IN_COPY = "kind=data command=write"
THREE_DRIVERS = "The drivers of Linux, Apple and Solaris"
WAIT_WHILE_NOT_READY = "While the sense is 02/04/01, pause and ask again. Linux does so for 100 s."
ORDINARY = "Rely on nothing that the job does not need, and go on if such a command fails."
AT_READ, AT_WRITE = "wait-for command command=read", "wait-for command command=write"
AFTER_RESET = FAULTS["bus-reset"].advice
GIVE_UP = "Give up after a limited number of tries, each with a timeout, and exit with 1."


def with_resets(case: Case) -> Iterator[Case]:
    """A case, and the same with each kind of reset, since devices differ most in recovery."""
    yield case
    for action in "bus-reset", "power-cut":
        fault = FAULTS[action]
        yield dataclasses.replace(
            case,
            name=f"{case.name}/{action}",
            device=f"{case.device} {fault.device.format('the first data packet of a WRITE')}",
            advice=fault.advice,
            setup=(f"fault {action} {IN_COPY}",),
        )


@dataclasses.dataclass(frozen=True)
class Family:
    """Cases that share a folder and, unless one says otherwise, advice, a basis and a recovery."""

    folder: str
    advice: str
    basis: str
    recovery: Recovery = Recovery.REQUIRED

    def case(self, name: str, device: str, settings: str = "", *faults: str, **own: Any) -> Case:
        """A case with these settings and faults. `own` are further fields of `Case`."""
        setup = (*own.pop("setup", ()), *(f"fault {fault}" for fault in faults))
        shared: dict[str, Any] = {
            "advice": self.advice,
            "basis": self.basis,
            "recovery": self.recovery,
        }
        return Case(f"{self.folder}/{name}", device, settings=settings, setup=setup, **shared | own)
