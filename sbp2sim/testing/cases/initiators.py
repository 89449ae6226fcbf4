"""The cases in which another computer is on the bus."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import (
    AT_READ,
    AT_WRITE,
    GIVE_UP,
)


def initiator_cases() -> Iterator[Case]:
    shared = ("other: login exclusive=no recover=yes", "other: ready")
    yield Case(
        "initiator/idle",
        "Another computer is on the bus, and does nothing.",
        "Look at every node's ROM, and pass over those that have no SBP-2 unit.",
        setup=("initiator other",),
    )
    for name, setup, step in ("joins", ("unplug other",), "plug"), ("leaves", (), "unplug"):
        yield Case(
            f"initiator/{name}",
            f"Another computer {name} the bus during a WRITE, which can change the node IDs.",
            "After a bus reset, find the disk by its EUI-64, and put your own new node ID in each"
            " data_descriptor.",
            setup=("initiator other", *setup),
            events=(AT_WRITE, f"{step} other"),
        )
    yield Case(
        "initiator/asks-to-log-in",
        "Another computer asks for an exclusive login during a READ, and is refused.",
        "Go on with the job.",
        setup=("other: discover",),
        events=(AT_READ, "other: login", "expect access-denied"),
    )
    yield Case(
        "initiator/holds-the-disk",
        "Another computer has an exclusive login, and keeps it.",
        GIVE_UP,
        setup=("other: login recover=yes",),
        recovery=Recovery.IMPOSSIBLE,
    )
    yield Case(
        "initiator/shares-the-disk",
        "Another computer is logged in too, and reads while the driver does.",
        "Use the login_ID and the agent's address from your own login response. Repeat a write to"
        " MANAGEMENT_AGENT that meets a conflict error.",
        setup=shared,
        events=(AT_READ, "other: read 1000 blocks=8", "expect any"),
    )
    for step in "logical-unit-reset", "target-reset":
        yield Case(
            f"initiator/{step}",
            f"Another computer sends {step.upper().replace('-', ' ')} during a WRITE, which kills"
            " the driver's fetch agent without a status block.",
            "When a status is overdue, write AGENT_RESET and send the command again.",
            setup=shared,
            events=(AT_WRITE, f"other: {step}"),
        )
