"""The cases in which the disk is slow every time, or returns before its work is done."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import IN_COPY, WAIT_WHILE_NOT_READY, Family

_STOP = ("other: login", "other: ready", "other: cdb 1b 00 00 00 00 00", "other: logout")


def timing_cases() -> Iterator[Case]:
    slow = Family(
        "slow",
        "Allow a command 30 s, from when the one before it has ended.",
        "Linux's and Apple's drivers allow a command 30 s.",
    )
    # The outage is enough for a driver that moves 4 KiB with each command.
    yield slow.case(
        "every-command", "Every command takes 2 s.", "", "slow time=2s times=0", outage=160
    )
    for command, lba in ("read", 100), ("write", 300):
        yield slow.case(
            f"{command}-of-one-block",
            f"Every {command.upper()} of block {lba} takes 8 s.",
            "block-size=512",
            f"slow command={command} lba={lba} time=8s times=0",
            outage=16,
        )
    yield slow.case(
        "every-flush",
        "Every SYNCHRONIZE CACHE takes 20 s.",
        "",
        "slow command=flush time=20s times=0",
        outage=40,
    )
    yield slow.case(
        "immed-flush",
        "The SBC disk takes 2 s over every SYNCHRONIZE CACHE. With IMMED set, it gives good status"
        " before it begins.",
        "profile=sbc",
        "slow command=flush time=2s times=0",
        advice="Leave IMMED clear in SYNCHRONIZE CACHE, so that good status means a flush that is"
        " done.",
        basis="SBC defines IMMED so.",
        outage=4,
    )
    yield slow.case(
        "start",
        "The motor has been stopped, and takes 8 s to start. With IMMED set, START STOP UNIT gives"
        " good status at once.",
        "spin-up=8s",
        setup=_STOP,
        advice="Send START STOP UNIT with the START bit when the sense is 02/04/02. "
        + WAIT_WHILE_NOT_READY,
        basis="RBC defines IMMED so, and Linux's and Apple's drivers start a stopped disk.",
        recovery=Recovery.OPTIONAL,
        outage=16,
    )
    management = Family(
        "slow",
        "Allow every management ORB as long as mgt_ORB_timeout in the ROM says.",
        "Apple's and Solaris's drivers allow every management ORB the time that the ROM states.",
    )
    yield management.case(
        "every-login",
        "The disk answers every LOGIN after 4.5 s, within the 5 s that its ROM states. It loses"
        " power for a moment during a WRITE.",
        "management-timeout=5s",
        "slow-login time=4500ms times=0",
        f"power-cut {IN_COPY}",
        outage=9,
    )
    for name, seconds, recovery in (
        ("briefly", 0.8, Recovery.REQUIRED),
        ("long", 4, Recovery.OPTIONAL),
    ):
        yield management.case(
            f"every-management-orb/{name}",
            f"The disk answers every management ORB but LOGIN after {seconds} s, within the 5 s"
            " that"
            " its ROM states. The bus is reset during a WRITE.",
            "management-timeout=5s",
            f"delay kind=management-status time={seconds}s times=0",
            f"bus-reset {IN_COPY}",
            recovery=recovery,
            outage=2 * seconds,
        )
    yield slow.case(
        "every-response",
        "The disk answers each write 80 ms late, which is within the split timeout.",
        "",
        "delay sender=disk kind=write-response time=80ms times=0",
        advice="Allow a response the split timeout of 100 ms, and be ready for the status before"
        " it.",
        basis="The split timeout is at least 100 ms, and Linux and Apple allow slow disks more.",
        outage=10,
    )
