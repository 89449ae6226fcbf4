"""The cases in which the disk is of another kind, and the bus works.

Each quirk and each profile that the simulator has makes cases here without being listed.
"""

import dataclasses
from collections.abc import Iterator

from busmodel import Speed
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.scsi.device_types import DISKS
from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import ORDINARY, WAIT_WHILE_NOT_READY, with_resets
from sbp2sim.units import UNITS, UnitSettings, open_unit


def _quirks() -> Iterator[Case]:
    for name, quirk in QUIRKS.items():
        folder = "device" if quirk.includes else "quirk"
        meanings = "; ".join(QUIRKS[part].meaning for part in quirk.includes)
        device = (
            f"The disk is this device: {quirk.meaning} ({meanings})."
            if quirk.includes
            else f"The disk has the quirk {name}: {quirk.meaning}."
        )
        yield from with_resets(Case(f"{folder}/{name}", device, ORDINARY, f"quirks={name}"))


def _profiles() -> Iterator[Case]:
    for name in UNITS:
        device = f"The unit has the profile {name}."
        case = Case(f"profile/{name}", device, ORDINARY, f"profile={name}")
        unit = open_unit(UnitSettings(profile=name), None)
        unit.close()
        if unit.device_type not in DISKS:
            advice = "The unit is no disk, and cannot be written to: give up, and exit with 1."
            yield dataclasses.replace(case, advice=advice, recovery=Recovery.IMPOSSIBLE)
        elif name == "rbc-1997":
            advice = "The draft has no READ CAPACITY: take the block size from mode page 3Eh."
            yield dataclasses.replace(case, advice=advice, recovery=Recovery.OPTIONAL)
        elif name != UnitSettings().profile:
            yield from with_resets(case)
    yield Case(
        "profile/sbc/over-2-tib",
        "The disk holds 3 TB, so READ CAPACITY(10) gives FFFFFFFFh as its last block.",
        "Take FFFFFFFFh to mean a disk too large for that command. READ(10) still serves the job.",
        "profile=sbc blocks=5860533168",
    )


def _sizes_and_speeds() -> Iterator[Case]:
    for size in 512, 1024, 2048, 4096:
        yield Case(
            f"block-size/{size}",
            f"The disk has blocks of {size} bytes.",
            "Take the block size from READ CAPACITY, and count LBAs and lengths in such blocks.",
            f"block-size={size}",
        )
    for speed in Speed:
        yield Case(
            f"speed/{speed.name.lower()}",
            f"The disk's top speed is {speed.name}.",
            "Take the speed from the self-ID packets, and keep max_payload within what it allows.",
            f"speed={speed.name.lower()}",
        )


def _targets() -> Iterator[Case]:
    for seed in range(4):
        yield Case(
            f"target/unordered/{seed}",
            "The ROM says that the target is unordered, and it finishes the commands that it has"
            " fetched in any order.",
            "Link a new ORB to the last ORB of the list, which need not be the last to have"
            " finished. Send a command only after the status of those that it depends on.",
            f"ordered=no seed={seed}",
        )
    yield Case(
        "target/queue-depth-1",
        "The target fetches an ORB only when the one before it has finished.",
        "Leave each ORB as it is until its status has come.",
        "queue-depth=1",
    )
    yield Case(
        "target/slow-commands",
        "The target takes 20 ms to begin each command.",
        "Wait for each command's own status, and not for a fixed time.",
        "command-time=20ms",
    )
    yield Case(
        "target/agent-survives-check",
        "The fetch agent stays alive after CHECK CONDITION, and goes on with the list.",
        "Go by the dead bit of the status block, and not by the SCSI status.",
        "dead-on-check=no",
    )
    yield Case(
        "target/one-login",
        "The unit allows only one login, which it holds for only 1 s after a bus reset.",
        "Log in once, and take reconnect_hold from the login response.",
        "max-logins=1 max-reconnect=1",
    )
    yield Case(
        "target/two-units",
        "The target has two logical units. The copy may be made on either.",
        "Take the LUN from a Logical_Unit_Number entry of the ROM.",
        "luns=2",
    )
    yield Case(
        "target/two-disks",
        "Two disks are on the bus. The copy may be made on either.",
        "Know a disk by its EUI-64, and keep to one.",
        setup=("target name=second",),
    )
    yield Case(
        "target/agent-offset",
        "The fetch agent's registers directly follow MANAGEMENT_AGENT, at no multiple of 20h.",
        "Add each register's offset to the command_block_agent address of the login response.",
        "agent-offset=8",
    )
    yield from with_resets(
        Case(
            "target/fast-start",
            "The ROM offers SBP-3's FAST_START register.",
            "Pass over ROM entries that you do not know. ORB_POINTER and DOORBELL work as ever.",
            "fast-start=yes",
        )
    )


def _media() -> Iterator[Case]:
    yield Case("medium/no-cache", "The disk has no write cache.", ORDINARY, "write-cache=no")
    yield Case(
        "medium/small-cache", "The write cache holds only 16 KiB.", ORDINARY, "cache-size=16384"
    )
    yield Case(
        "medium/slow",
        "The medium takes 15 ms to seek, and moves 1 MB a second.",
        "Wait for each command's own status, and not for a fixed time.",
        "seek-time=15ms transfer-rate=1000000",
    )
    yield Case(
        "medium/just-large-enough",
        "The medium holds exactly the 256 KiB that the job needs.",
        "READ CAPACITY gives the address of the last block, which is one less than their number.",
        "block-size=512 blocks=512",
    )
    yield Case(
        "medium/largest",
        "The medium has FFFFFFFFh blocks.",
        "Keep the capacity in an unsigned number, and its size in bytes in 64 bits.",
        f"blocks={2**32 - 1}",
    )
    yield Case(
        "medium/removable",
        "The medium is removable, so three unit attentions follow the login.",
        "Send a command again after each unit attention; several may wait.",
        "removable=yes",
    )
    yield Case(
        "medium/spinning-up",
        "The disk is spinning up, and is ready 4 s after the driver's first command.",
        WAIT_WHILE_NOT_READY,
        setup=("fault spin-up time=4s",),
        outage=4,
    )
    for name, device, settings, setup in (
        ("write-protected", "The medium is write-protected.", "write-protect=yes", ()),
        ("too-small", "The medium holds only 192 KiB.", "block-size=512 blocks=384", ()),
        ("absent", "There is no medium in the drive.", "removable=yes", ("press-eject",)),
        ("bad-source", "Block 100 cannot be read.", "block-size=512", ("mark-bad 100",)),
        (
            "bad-destination",
            "Block 300 cannot be written, which shows only when the cache is flushed.",
            "block-size=512",
            ("mark-bad 300",),
        ),
    ):
        advice = "The job cannot be done: give up, and exit with 1."
        yield Case(f"medium/{name}", device, advice, settings, setup, recovery=Recovery.IMPOSSIBLE)


def _slow_starters() -> Iterator[Case]:
    try_again = "Keep reading the ROM for some seconds before giving a node up."
    for name, device, fault, seconds in (
        ("tardy", "The disk is waking, and answers ack_tardy", "tardy kind=rom", 0.2),
        ("silent", "The disk answers nothing to a read of its ROM", "drop kind=rom", 6),
        (
            "zero",
            "The first quadlet of the disk's ROM is zero",
            "corrupt kind=rom address=fffff0000400 data=00000000",
            2,
        ),
    ):
        case = Case(
            f"rom/{name}-at-first",
            f"{device} for {seconds} s from the driver's first read of the ROM.",
            try_again,
            setup=(f"fault {fault} duration={seconds}s start=first-match",),
        )
        yield case.lasting(seconds, Recovery.OPTIONAL)
    yield Case(
        "speed/slow-link",
        "The disk's self-ID packet says S400, but its link works only at S200.",
        "Use no more than link_spd in the ROM's bus information block.",
        "speed=s400 link-speed=s200",
        recovery=Recovery.OPTIONAL,
    )
    yield Case(
        "speed/slow-cable",
        "Both nodes can do S800, but the cable between them carries only S400.",
        "When a node does not answer at the speed of the self-ID packets, try a lower one.",
        "speed=s800",
        ("fault drop faster-than=s400",),
        recovery=Recovery.OPTIONAL,
    )


def device_cases() -> Iterator[Case]:
    for group in _sizes_and_speeds, _profiles, _targets, _media, _slow_starters, _quirks:
        yield from group()
