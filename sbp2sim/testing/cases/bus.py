"""The cases in which other disks and computers share the bus and use their rights."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import AT_READ, AT_WRITE, GIVE_UP, IN_COPY, THREE_DRIVERS, Family

_EUI64 = "025b20d100000001"
_SHARED = ("other: login exclusive=no recover=yes", "other: ready")


def _disks() -> Iterator[Case]:
    disks = Family(
        "bus",
        "After a bus reset, find the disk by all 64 bits of its EUI-64, and keep to it.",
        f"{THREE_DRIVERS} know a device by its EUI-64.",
    )
    for name, eui64, half in (
        ("same-vendor", "025b20d100000002", "last byte"),
        ("same-serial", "065b20d100000001", "first byte"),
    ):
        yield disks.case(
            f"second-disk-joins/{name}",
            "A second disk joins the bus during a WRITE, and gets a lower node ID than the first."
            f" Their EUI-64s differ only in the {half}.",
            f"eui64={_EUI64}",
            setup=(f"target name=second eui64={eui64}", "unplug second"),
            events=(AT_WRITE, "plug second"),
        )
    yield disks.case(
        "disk-replaced",
        "The disk is unplugged for good during a WRITE, and another disk is plugged in.",
        setup=("target name=second", "unplug second"),
        events=(AT_WRITE, "unplug disk", "plug second"),
        recovery=Recovery.IMPOSSIBLE,
    )
    yield disks.case(
        "cd-drive-first",
        "A CD drive is on the bus too, and has a lower node ID than the disk.",
        setup=("target name=drive profile=cdrom",),
        advice="Look at the logical units of every node, and choose a disk by its device type.",
        basis=f"{THREE_DRIVERS} attach every unit.",
        recovery=Recovery.OPTIONAL,
    )
    crowd = tuple(f"initiator other{number}" for number in range(44))
    yield disks.case(
        "many-nodes",
        "44 other computers are on the bus, so the disk's node ID is high. One of them leaves"
        " during a WRITE.",
        setup=crowd,
        events=(AT_WRITE, "unplug other0"),
        advice="A phy_ID has 6 bits. Take both node IDs anew after each bus reset.",
        basis="IEEE 1394 allows 63 nodes on a bus.",
    )
    yield disks.case(
        "slow-node-between",
        "Three computers that can do only S200 fill the disk's ports, so one of them lies between"
        " the"
        " driver and the disk.",
        setup=tuple(f"initiator other{number} speed=s200" for number in range(3)),
        advice="Use the speed of the slowest PHY on the path to the disk, or any lower one.",
        basis="Linux and FreeBSD work out the speed of each path.",
    )
    yield disks.case(
        "slow-node-aside",
        "A computer that can do only S100 is on the bus, but not between the driver and the disk.",
        setup=("initiator other speed=s100",),
        advice="Use the speed of the slowest PHY on the path to the disk, or any lower one.",
        basis="Linux and FreeBSD work out the speed of each path.",
    )
    yield disks.case(
        "medium-ejected",
        "Someone presses the eject button during a WRITE, which works unless the medium is locked.",
        "removable=yes",
        events=(AT_WRITE, "press-eject"),
        advice=GIVE_UP,
        basis="RBC defines removable media.",
        recovery=Recovery.IMPOSSIBLE,
    )


def _computers() -> Iterator[Case]:
    other = Family(
        "initiator",
        "Use the login_ID and the agent's address from your own login response.",
        "Linux's and FreeBSD's targets let several computers log in.",
    )
    yield other.case(
        "was-logged-in",
        "Another computer has logged in and out before the driver starts, so the driver's login_ID"
        " is not 0. The bus is reset during a WRITE.",
        "",
        f"bus-reset {IN_COPY}",
        setup=("other: login", "other: logout"),
    )
    yield other.case(
        "uses-other-unit",
        "LUN 1 is a CD drive. Another computer is logged in to it, has the first fetch agent, and"
        " reads from it while the driver writes.",
        "luns=2 lun1.profile=cdrom",
        setup=("other: login lun=1 recover=yes", "other: ready"),
        events=(AT_WRITE, "other: read 10 blocks=8", "expect any"),
    )
    yield other.case(
        "resets-the-bus",
        "Another computer resets the bus during a WRITE, and again 20 ms later.",
        "reconnect-grace=990ms",
        setup=("initiator other",),
        events=(AT_WRITE, "other: bus-reset", "wait 20ms", "other: bus-reset"),
        advice="Begin the recovery again after each bus reset.",
        basis="Any node may reset the bus.",
    )
    yield other.case(
        "queries-logins",
        "Another computer sends QUERY LOGINS 20 times from a READ on, and the bus is reset during"
        " a WRITE.",
        "",
        f"bus-reset {IN_COPY}",
        setup=("other: discover",),
        events=(AT_READ, "repeat 20", "other: query-logins", "expect any", "end"),
        advice="Repeat a write to MANAGEMENT_AGENT that meets a conflict error.",
        basis="Linux's old driver sends QUERY LOGINS, and TI's target chip answers a second write"
        " with a conflict error.",
    )
    waits = Family(
        "initiator",
        "Pause and try again for some seconds, or give up.",
        "RBC and Linux's target give an initiator this right.",
        Recovery.OPTIONAL,
    )
    yield waits.case(
        "reserves-the-disk",
        "Another computer reserves the disk during a READ, and releases it after 2 s.",
        setup=_SHARED,
        events=(AT_READ, "other: cdb 16 00 00 00 00 00", "wait 2s", "other: cdb 17 00 00 00 00 00"),
        outage=2,
    )
    yield waits.case(
        "stops-the-motor",
        "Another computer stops the motor during a READ.",
        setup=_SHARED,
        events=(AT_READ, "other: cdb 1b 00 00 00 00 00"),
        advice="Send START STOP UNIT with the START bit when the sense is 02/04/02.",
    )
    yield waits.case(
        "takes-over",
        "The disk loses power during a WRITE. Another computer then asks for an exclusive login at"
        " once. If it gets that, it logs out after 3 s.",
        setup=("other: discover",),
        events=(
            AT_WRITE,
            "power-cycle",
            "other: login",
            "expect any",
            "wait 3s",
            "other: logout",
            "expect any",
        ),
        outage=3,
    )


def bus_cases() -> Iterator[Case]:
    yield from _disks()
    yield from _computers()
