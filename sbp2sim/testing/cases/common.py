"""The words and faults that several families of cases share."""

import dataclasses
from collections.abc import Iterator

from sbp2sim.testing.case import Case
from sbp2sim.testing.points import FAULTS

#: The first data packet of the first WRITE. Unlike a READ, that always belongs to the copy.
IN_COPY = "kind=data command=write"
WAIT_WHILE_NOT_READY = "While the sense is 02/04/01, pause and ask again. Linux does so for 100 s."
ORDINARY = "Rely on nothing that the job does not need, and go on if such a command fails."
AT_READ, AT_WRITE = "wait-for command opcode=28", "wait-for command opcode=2a"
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
