"""The cases in which something happens to an ordinary disk."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import (
    AFTER_RESET,
    AT_READ,
    AT_WRITE,
    GIVE_UP,
    IN_COPY,
)
from sbp2sim.testing.points import TRY_AGAIN


def _disconnections() -> Iterator[Case]:
    for when, wait in (
        ("after-login", "wait-for login"),
        ("in-read", AT_READ),
        ("in-write", AT_WRITE),
    ):
        for step, what in ("unplug", "is unplugged"), ("power-off", "is switched off"):
            yield Case(
                f"gone/{step}/{when}",
                f"The disk {what} for good {when.replace('in-', 'during a ').replace('-', ' ')}.",
                GIVE_UP,
                events=(wait, step),
                recovery=Recovery.IMPOSSIBLE,
            )
    for away, back, what, seconds in (
        ("unplug", "plug", "unplugged", 0.5),
        ("power-off", "power-on", "switched off", 3),
    ):
        yield Case(
            f"away/{away}",
            f"The disk is {what} during a WRITE, and is back after {seconds} s.",
            "Wait a few seconds for a disk that has left the bus, and then reconnect or log in.",
            events=(AT_WRITE, away, f"wait {seconds}s", back),
            recovery=Recovery.OPTIONAL,
            outage=seconds,
        )
    for kind, selection, packet in (
        ("management-agent", "after=bus-reset", "the driver's next write to MANAGEMENT_AGENT"),
        ("management-orb", "function=reconnect response=yes", "the disk has fetched RECONNECT"),
        ("management-status", "function=reconnect", "the status block of RECONNECT"),
    ):
        yield Case(
            f"second-reset/{kind}",
            f"The bus is reset during a WRITE, and again right after {packet}.",
            AFTER_RESET,
            setup=(f"fault bus-reset {IN_COPY}", f"fault bus-reset kind={kind} {selection}"),
        )
    yield Case(
        "login/held-a-second-longer",
        "The bus is reset during a WRITE. The disk keeps the login for almost a second longer than"
        " it has said, and denies a new LOGIN until then.",
        "After a bus reset send RECONNECT, and LOGIN only if that is refused.",
        "reconnect-grace=990ms",
        (f"fault bus-reset {IN_COPY}",),
        basis="Linux's sbp_target looks for expired logins once a second, and Apple's driver allows"
        " for one second more.",
    )


def _stalls() -> Iterator[Case]:
    for cure, until, remedy in (
        ("agent-reset", "until AGENT_RESET or any other reset", "write AGENT_RESET"),
        (
            "logical-unit-reset",
            "until LOGICAL UNIT RESET, TARGET RESET or a bus reset",
            "send LOGICAL UNIT RESET, write AGENT_RESET",
        ),
        (
            "target-reset",
            "until TARGET RESET, RESET_START or a bus reset",
            "send TARGET RESET, write AGENT_RESET",
        ),
        ("bus-reset", "until a bus reset", "reset the bus, reconnect"),
        ("power-cycle", "for good, whatever is reset", None),
    ):
        recovery = {"agent-reset": Recovery.REQUIRED, "power-cycle": Recovery.IMPOSSIBLE}
        yield Case(
            f"hang/{cure}",
            f"The disk hangs in a WRITE, and runs no command {until}.",
            f"To end this hang, {remedy} and repeat the command." if remedy else GIVE_UP,
            setup=(f"fault hang command=write cure={cure}",),
            recovery=recovery.get(cure, Recovery.OPTIONAL),
        )
    yield Case(
        "unit/busy",
        "The unit answers BUSY for half a second, beginning with a WRITE.",
        "After the status BUSY, pause and send the command again.",
        events=(AT_WRITE, "go-busy 500ms"),
        recovery=Recovery.OPTIONAL,
        outage=0.5,
    )
    yield Case(
        "unit/attention-in-write",
        "A WRITE is not run, and ends with the unit attention 06/2A/01.",
        "Send a command again after a unit attention.",
        setup=("fault check command=write sense=06/2a/01",),
    )
    yield Case(
        "unit/stopped",
        "The motor has been stopped, so commands end with 02/04/02.",
        "Send START STOP UNIT with the START bit when the sense is 02/04/02.",
        setup=(
            "other: login",
            "other: ready",
            "other: cdb 1b 00 00 00 00 00",
            "other: logout",
        ),
        recovery=Recovery.OPTIONAL,
    )
    for name in "read", "write":
        yield Case(
            f"unit/{name}-always-fails",
            f"Every {name.upper()} ends with a hardware error.",
            GIVE_UP,
            setup=(f"fault check command={name} sense=04/44/00 times=0",),
            recovery=Recovery.IMPOSSIBLE,
        )
    for kind, packet in (
        ("orb-pointer", "write to ORB_POINTER"),
        ("data", "data packet"),
        ("status", "status block of a command"),
    ):
        yield Case(
            f"bad-crc/{kind}",
            f"The first {packet} arrives with a wrong CRC.",
            TRY_AGAIN,
            setup=(f"fault bad-crc kind={kind}",),
        )
    yield Case(
        "rejected/login",
        "The disk answers the first LOGIN with 'resources unavailable'.",
        "Try a refused LOGIN again a few times, with pauses.",
        setup=("fault reject function=login sbp-status=08",),
        recovery=Recovery.OPTIONAL,
    )
    yield Case(
        "rejected/reconnect",
        "After a bus reset the disk rejects a RECONNECT that came in time, and keeps the login.",
        "When RECONNECT is refused, send LOGOUT for the old login before the new LOGIN.",
        setup=(f"fault bus-reset {IN_COPY}", "fault reject function=reconnect sbp-status=09"),
        recovery=Recovery.OPTIONAL,
    )
    for kind in "management-agent", "orb-pointer":
        yield Case(
            f"conflict/{kind}",
            f"The disk refuses a write to {kind.upper().replace('-', '_')} with a conflict error.",
            "A conflict error passes: pause, and write again.",
            setup=(f"fault rcode rcode=conflict-error kind={kind}",),
        )


def incident_cases() -> Iterator[Case]:
    yield from _disconnections()
    yield from _stalls()
