"""The cases that driver developers have reported."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import (
    GIVE_UP,
    IN_COPY,
    WAIT_WHILE_NOT_READY,
)
from sbp2sim.testing.points import FAULTS


def report_cases() -> Iterator[Case]:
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
        "The disk answers LOGIN after 21 s, and its ROM states no timeout: mgt_ORB_timeout is 0.",
        "Allow a LOGIN much longer than 2 s if the ROM says nothing.",
        "management-timeout=0 orb-size=32",
        "slow-login time=21s",
    ).lasting(21, Recovery.OPTIONAL)
    for name, seconds, recovery in ("", 71, Recovery.OPTIONAL), ("/briefly", 4, Recovery.REQUIRED):
        yield report(
            f"05-logged-in-but-not-ready{name}",
            f"The login works at once, but for {seconds} s from the first command every command"
            " ends with 02/04/01.",
            WAIT_WHILE_NOT_READY,
            "",
            f"check sense=02/04/01 duration={seconds}s start=first-match",
        ).lasting(seconds, recovery)
    late = f"bus-reset {IN_COPY}", "delay function=reconnect time=1500ms"
    yield report(
        "06-reconnect-window-missed",
        "After a bus reset the disk takes 1.5 s over RECONNECT. By then the login's 1 s"
        " hold has run"
        " out, so it refuses.",
        "When RECONNECT is refused, log in again.",
        "max-reconnect=1",
        *late,
    ).lasting(1.5)
    yield report(
        "07-old-login-lingers",
        "After a bus reset the disk takes 1.5 s over RECONNECT, and refuses it as too late. It also"
        " denies each LOGIN until the old login is logged out.",
        "When RECONNECT is refused, send LOGOUT for the old login before the new LOGIN.",
        "max-reconnect=1 quirks=lingering-login",
        *late,
    ).lasting(1.5, Recovery.OPTIONAL)
    yield report(
        "08-reset-during-io",
        "After a bus reset during a WRITE, the disk never again fetches a management ORB.",
        GIVE_UP,
        "",
        f"bus-reset {IN_COPY}",
        f"hang {IN_COPY} scope=management cure=power-cycle",
    ).lasting(0, Recovery.IMPOSSIBLE)
    yield Case(
        "report/09-power-cycle-hidden-by-login",
        "The disk loses power, and its cache, just as it begins SYNCHRONIZE CACHE.",
        FAULTS["power-cut"].advice,
        setup=("fault hang command=flush cure=power-cycle",),  # or the flush would take no time
        events=("wait-for command command=flush", "power-cycle"),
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
            "The disk spins up until 2 s after the driver's first command, and hangs if it is"
            " stopped without a power condition.",
        ),
    ):
        advice = "Rely on nothing that the job does not need."
        faults = ["spin-up time=2s"] if "spin-up" in settings else []
        yield report(name, device, advice, settings, *faults).lasting(2)
    yield report(
        "17-rom-reads-stop",
        "The first two reads of the ROM beyond its bus information block are acknowledged as"
        " pending, and never answered.",
        "Give each read of the ROM a timeout, and try it several times.",
        "",
        "drop kind=rom response=yes address=fffff0000414 length=1004 times=2",
    ).lasting(0, Recovery.OPTIONAL)
    yield report(
        "18-unusual-rom",
        "Each of three logical units has a directory of its own in the ROM.",
        "Look for Logical_Unit_Number in the unit directory and in its logical unit directories.",
        "luns=3 lun-directories=yes",
    )
