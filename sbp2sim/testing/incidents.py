"""The cases in which something happens to an ordinary disk, or another initiator is at work."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.devices import IN_COPY, WAIT_WHILE_NOT_READY
from sbp2sim.testing.points import FAULTS, TRY_AGAIN

AT_READ, AT_WRITE = "wait-for command opcode=28", "wait-for command opcode=2a"
AFTER_RESET = FAULTS["bus-reset"].advice
GIVE_UP = "Give up after a limited number of tries, each with a timeout, and exit with 1."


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
    for away, back, seconds in ("unplug", "plug", 0.5), ("power-off", "power-on", 3):
        yield Case(
            f"away/{away}",
            f"The disk leaves the bus during a WRITE ({away}), and is back after {seconds} s.",
            "Wait a few seconds for a disk that has left the bus, and then reconnect or log in.",
            events=(AT_WRITE, away, f"wait {seconds}s", back),
            recovery=Recovery.OPTIONAL,
            outage=seconds,
        )
    for kind in "management-agent", "management-orb", "management-status":
        skip = int(kind != "management-status")  # that of the LOGIN
        yield Case(
            f"second-reset/{kind}",
            f"The bus is reset during the copy, and again during the recovery ({kind}).",
            AFTER_RESET,
            setup=(f"fault bus-reset {IN_COPY}", f"fault bus-reset kind={kind} skip={skip}"),
        )


def _stalls() -> Iterator[Case]:
    for cure in "agent-reset", "logical-unit-reset", "target-reset", "bus-reset", "power-cycle":
        recovery = {"agent-reset": Recovery.REQUIRED, "power-cycle": Recovery.IMPOSSIBLE}
        yield Case(
            f"hang/{cure}",
            f"The disk hangs in a WRITE. The least that ends it is this: {cure.replace('-', ' ')}.",
            GIVE_UP
            if cure == "power-cycle"
            else "When a command times out, write AGENT_RESET and repeat it. If that does not help,"
            " try LOGICAL UNIT RESET, TARGET RESET and a bus reset in turn.",
            setup=(f"fault hang opcode=2a cure={cure}",),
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
        setup=("fault check opcode=2a sense=06/2a/01",),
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
    for name, opcode in ("read", "28"), ("write", "2a"):
        yield Case(
            f"unit/{name}-always-fails",
            f"Every {name.upper()} ends with a hardware error.",
            GIVE_UP,
            setup=(f"fault check opcode={opcode} sense=04/44/00 times=0",),
            recovery=Recovery.IMPOSSIBLE,
        )
    for kind in "orb-pointer", "data", "status":
        yield Case(
            f"bad-crc/{kind}",
            f"A packet of the kind {kind} arrives with a wrong CRC.",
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


def _initiators() -> Iterator[Case]:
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


def _field_reports() -> Iterator[Case]:
    """These have the numbers of examples/field-reports. Report 10 is about any run."""

    def report(name: str, device: str, advice: str, settings: str, *faults: str) -> Case:
        setup = tuple(f"fault {fault}" for fault in faults)
        return Case(f"report/{name}", device, advice, settings, setup)

    yield report(
        "01-answer-after-split-timeout",
        "The disk answers a write to ORB_POINTER after the split timeout, yet runs the command.",
        "After a timeout of that write, keep the ORB and wait for its status.",
        "",
        "delay kind=orb-pointer response=yes time=150ms",
    )
    yield report(
        "02-status-before-write-response",
        "Each status block arrives before the response to the write that started its ORB.",
        "Be ready for a status from the moment at which the write is sent.",
        "",
        "status-first times=0",
    )
    yield report(
        "03-no-retry-after-busy-ack",
        "The disk starts with a retry limit of 0, and the driver's node is busy for a data packet.",
        "Write a retry_limit of 15 to BUSY_TIMEOUT, or repeat the command that failed.",
        "quirks=prolific",
        f"busy {IN_COPY}",
    )
    yield report(
        "04-slow-login",
        "The disk answers LOGIN after 21 s, within the 30 s that its ROM states.",
        "Wait as long as mgt_ORB_timeout in the ROM's Unit_Characteristics entry says.",
        "management-timeout=30s",
        "slow-login time=21s",
    ).lasting(21)
    yield report(
        "04-slow-login/no-timeout-in-rom",
        "The disk answers LOGIN after 21 s, and its ROM states no timeout.",
        "Allow a LOGIN much longer than 2 s if the ROM says nothing.",
        "management-timeout=0",
        "slow-login time=21s",
    ).lasting(21, Recovery.OPTIONAL)
    for name, seconds, recovery in ("", 71, Recovery.OPTIONAL), ("/briefly", 4, Recovery.REQUIRED):
        yield report(
            f"05-logged-in-but-not-ready{name}",
            f"The login works at once, but for {seconds} s every command ends with 02/04/01.",
            WAIT_WHILE_NOT_READY,
            "",
            f"check sense=02/04/01 time={seconds}s",
        ).lasting(seconds, recovery)
    late = f"bus-reset {IN_COPY}", "delay kind=management-orb skip=1 time=1500ms"
    yield report(
        "06-reconnect-window-missed",
        "After a bus reset the disk takes up RECONNECT only when the login's 1 s hold has run out.",
        "When RECONNECT is refused, log in again.",
        "max-reconnect=1",
        *late,
    ).lasting(1.5)
    yield report(
        "07-old-login-lingers",
        "The disk refuses a late RECONNECT, and also each LOGIN until the old login is logged out.",
        "When RECONNECT is refused, send LOGOUT for the old login before the new LOGIN.",
        "max-reconnect=1 quirks=lingering-login",
        *late,
    ).lasting(1.5, Recovery.OPTIONAL)
    yield report(
        "08-reset-during-io",
        "After a bus reset during the copy, the disk never again fetches a management ORB.",
        GIVE_UP,
        "",
        f"bus-reset {IN_COPY}",
        f"hang {IN_COPY} scope=management cure=power-cycle",
    ).lasting(0, Recovery.IMPOSSIBLE)
    yield Case(
        "report/09-power-cycle-hidden-by-login",
        "The disk loses power, and its cache, just as it begins SYNCHRONIZE CACHE.",
        FAULTS["power-cut"].advice,
        setup=("fault hang opcode=35 cure=power-cycle",),  # or the flush would take no time
        events=("wait-for command opcode=35", "power-cycle"),
    )
    yield report(
        "11-target-hangs",
        "The response to an ORB fetch is lost, and the disk hangs until a bus reset.",
        "Reset the bus when nothing less ends a hang.",
        "",
        "drop kind=orb response=yes",
        "hang kind=orb response=yes cure=bus-reset",
    ).lasting(0, Recovery.OPTIONAL)
    yield report(
        "12-short-status",
        "Each status block is cut after its last quadlet that is not zero.",
        "Take the omitted end of a status block for zeros, not for what an earlier block left.",
        "",
        "short-status times=0",
    )
    for name, settings, device in (
        ("13-capacity-one-too-large", "quirks=ipod", "READ CAPACITY counts one block too many."),
        ("14-large-transfers-fail", "quirks=symbios", "A transfer over 128 KiB fails."),
        (
            "15-mode-page-without-header",
            "quirks=initio device-type=0",
            "The unit claims device type 00h, and its MODE SENSE data has no header.",
        ),
        (
            "16-stopping-the-motor",
            "quirks=stop-hangs spin-up=2s",
            "The disk spins up for 2 s, and hangs if it is stopped without a power condition.",
        ),
    ):
        advice = "Rely on nothing that the job does not need."
        yield report(name, device, advice, settings).lasting(2)
    yield report(
        "17-rom-reads-stop",
        "Two reads of the ROM in a row are acknowledged as pending, and never answered.",
        "Give each read of the ROM a timeout, and try it several times.",
        "",
        "drop kind=rom response=yes skip=3 times=2",
    ).lasting(0, Recovery.OPTIONAL)
    yield report(
        "18-unusual-rom",
        "Each of three logical units has a directory of its own in the ROM.",
        "Look for Logical_Unit_Number in the unit directory and in its logical unit directories.",
        "luns=3 lun-directories=yes",
    )


def incident_cases() -> Iterator[Case]:
    for group in _field_reports, _initiators, _disconnections, _stalls:
        yield from group()
