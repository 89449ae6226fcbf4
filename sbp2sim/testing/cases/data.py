"""The cases that vary the data of INQUIRY, READ CAPACITY and MODE SENSE, and those of far-end."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import IN_COPY, ORDINARY, Family


def _inquiry() -> Iterator[Case]:
    inquiry = Family("inquiry", ORDINARY, "Linux and FreeBSD attach a disk whatever this holds.")
    for name, at, data, what in (
        ("version-0", 2, "0001", "claims no version of SCSI, and has response format 1"),
        ("flags", 3, "b2", "has the bits above the response format set"),
        ("length-0", 4, "00", "has an additional length of 0"),
        ("length-255", 4, "ff", "has an additional length of 255, though fewer bytes follow"),
        ("no-text", 8, "00" * 28, "has zeros for its vendor, product and revision"),
        ("garbled-text", 8, "ff25" * 14, "has bytes in its texts that are not ASCII"),
    ):
        fault = f"corrupt kind=data opcode=12 at={at} data={data} times=0"
        yield inquiry.case(name, f"The INQUIRY data {what}.", "", fault)
    yield inquiry.case(
        "longest-text",
        "The vendor, product and revision fill their fields, so no space or zero ends them.",
        "vendor=ABCDEFGH product=ABCDEFGHIJKLMNOP revision=ABCD",
    )
    yield inquiry.case(
        "type-0",
        "The RBC disk reports the device type 00h.",
        "device-type=0 write-cache=no",
        basis="RBC's draft gives disks this type, and Initio's bridges report it.",
    )


def _capacities() -> Iterator[Case]:
    capacity = Family(
        "capacity",
        "Add 1 to the last block's address in 64 bits, and keep the size in bytes in 64 bits too.",
        "Linux and FreeBSD take any capacity.",
    )
    for power in 16, 23, 24, 31:
        yield capacity.case(
            f"2-to-the-{power}",
            f"The disk has 2^{power} + 1 blocks of 512 bytes.",
            f"block-size=512 blocks={2**power + 1}",
        )
    yield capacity.case(
        "just-large-enough/4096",
        "The disk has 64 blocks of 4096 bytes, which is exactly what the job needs.",
        "block-size=4096 blocks=64",
    )
    yield capacity.case(
        "one-block-too-small",
        "The disk has 511 blocks of 512 bytes, which is one too few for the job.",
        "block-size=512 blocks=511",
        advice="The job cannot be done: give up, and exit with 1.",
        recovery=Recovery.IMPOSSIBLE,
    )
    yield capacity.case(
        "block-size-0",
        "READ CAPACITY gives a block size of 0, so a driver can only guess that it is 512.",
        "block-size=512",
        "corrupt kind=data opcode=25 at=4 data=00000000 times=0",
        advice="Give up, or guess, but do not divide by the block size before you have checked it.",
        basis="Linux has code for disks that report this size.",
        recovery=Recovery.IMPOSSIBLE,
    )
    for size in 256, 16384:
        yield Case(
            f"block-size/{size}",
            f"The disk has blocks of {size} bytes.",
            "Take the block size from READ CAPACITY, and give up if you cannot work with it.",
            f"block-size={size} blocks=4096",
            recovery=Recovery.OPTIONAL,
            basis="RBC allows any block size, though Linux takes only 512 to 4096 bytes.",
        )
    yield Case(
        "block-size/4096/sbc",
        "The SBC disk has blocks of 4096 bytes, and loses power for a moment during a WRITE.",
        "Take the block size from READ CAPACITY, and count LBAs and lengths in such blocks.",
        "profile=sbc block-size=4096",
        (f"fault power-cut {IN_COPY}",),
        basis="Linux and FreeBSD take this size.",
    )


def _modes() -> Iterator[Case]:
    mode = Family("mode", ORDINARY, "SBC defines the field, and Linux and FreeBSD read it.")
    yield mode.case(
        "sbc/no-cache", "The SBC disk has no write cache.", "profile=sbc write-cache=no"
    )
    yield mode.case(
        "sbc/removable", "The SBC disk's medium is removable.", "profile=sbc removable=yes"
    )
    yield mode.case(
        "sbc/write-protected",
        "The SBC disk is write-protected.",
        "profile=sbc write-protect=yes",
        advice="The job cannot be done: give up, and exit with 1.",
        recovery=Recovery.IMPOSSIBLE,
    )
    yield mode.case(
        "draft/4096",
        "The disk follows RBC's draft, and has 2^24 + 1 blocks of 4096 bytes.",
        f"profile=rbc-1997 block-size=4096 blocks={2**24 + 1}",
        advice="The draft has no READ CAPACITY: take the block size from mode page 3Eh.",
        basis="RBC's draft defines the page.",
        recovery=Recovery.OPTIONAL,
    )
    yield mode.case(
        "no-flush",
        "The disk has no write cache, and refuses SYNCHRONIZE CACHE with 05/20/00.",
        "write-cache=no",
        "check command=flush sense=05/20/00 times=0",
        advice="Take a disk that does not know SYNCHRONIZE CACHE for one without a cache.",
        basis="Linux and FreeBSD go on when the command is an illegal request.",
        recovery=Recovery.OPTIONAL,
    )


def data_cases() -> Iterator[Case]:
    for group in _inquiry, _capacities, _modes:
        yield from group()


def far_end_cases() -> Iterator[Case]:
    far = Family(
        "far-end",
        "Keep block addresses in 64 bits. When READ CAPACITY(10) gives FFFFFFFFh, send READ"
        " CAPACITY(16), and reach the blocks from 2^32 on with READ(16) and WRITE(16).",
        "SBC defines these commands, and Linux uses them over SBP-2.",
    )
    for name, profile, blocks, size in (
        ("ordinary", "rbc", 131072, 512),
        ("just-large-enough", "rbc", 512, 512),
        ("4096", "rbc", 2**20 + 40, 4096),
        ("over-4-gib", "rbc", 2**23 + 300, 512),
        ("over-2-to-the-31", "rbc", 2**31 + 100, 512),
        ("largest-rbc", "rbc", 2**32 - 1, 512),
        ("2-to-the-32", "sbc", 2**32, 512),
        ("across-2-to-the-32", "sbc", 2**32 + 100, 512),
        ("3-tb", "sbc", 5860533168, 512),
        ("4096/over-2-to-the-32", "sbc", 2**33 + 2**31 + 7, 4096),
        ("over-2-to-the-40", "sbc", 2**47 + 2**40 + 12345, 512),
    ):
        device = f"The {profile.upper()} disk has {blocks} blocks of {size} bytes."
        settings = f"profile={profile} blocks={blocks} block-size={size}"
        yield far.case(name, device, settings, job="far-end")
    yield far.case(
        "3-tb/power-cut",
        "The SBC disk holds 3 TB, and loses power for a moment during a WRITE.",
        "profile=sbc blocks=5860533168 block-size=512",
        f"power-cut {IN_COPY}",
        job="far-end",
    )
    yield far.case(
        "draft",
        "The disk follows RBC's draft, and has 2^31 + 100 blocks of 1024 bytes.",
        f"profile=rbc-1997 blocks={2**31 + 100} block-size=1024",
        advice="The draft has no READ CAPACITY: take the number of blocks from mode page 3Eh.",
        basis="RBC's draft defines the page.",
        recovery=Recovery.OPTIONAL,
        job="far-end",
    )
