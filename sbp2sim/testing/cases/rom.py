"""The cases that vary the configuration ROM: its bus information block and its directories."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import THREE_DRIVERS, Family

_REAL_ROMS = "The ROMs of Oxford's OXFW911 bridge and of Nikon's LS-4000 scanner"


def _bus_information() -> Iterator[Case]:
    limits = Family(
        "rom",
        "Read the ROM in quadlets, unless max_ROM allows more, and send no request above max_rec.",
        f"{_REAL_ROMS} have max_rec 5 and max_ROM 0.",
    )
    yield limits.case(
        "quadlet-reads",
        "The ROM can be read only in quadlets, and the node takes at most 64 bytes in a request.",
        "max-rom=0 max-rec=64",
    )
    yield limits.case(
        "64-byte-reads",
        "The ROM can be read only in quadlets and in aligned blocks of 64 bytes.",
        "max-rom=1",
        basis="Linux and FreeBSD read every ROM in quadlets.",
    )
    yield limits.case(
        "smallest-max-rec",
        "The node takes at most 8 bytes in a request, which is enough for every register.",
        "max-rec=8 max-rom=0",
        basis="Linux and FreeBSD send a disk no larger request.",
    )
    yield limits.case(
        "1394-1995",
        "The ROM is from before IEEE 1394a, so its max_ROM, generation and link_spd are zero.",
        "rom-style=1394-1995",
        basis="The ROM of Oxford's OXFW911 bridge is so.",
    )
    yield limits.case(
        "whole-crc",
        "The CRC in the ROM's first quadlet covers the whole ROM.",
        "rom-style=whole-crc",
        advice="The root directory follows info_length quadlets, and not crc_length.",
        basis="The ROM of Oxford's OXFW911 bridge is so.",
    )
    yield limits.case(
        "wrong-crc",
        "The CRCs of the ROM's first quadlet and of its root directory are wrong.",
        "rom-style=wrong-crc",
        advice="Use a ROM although its CRCs are wrong.",
        basis="Several real audio devices and cameras have wrong CRCs, and Linux checks none.",
        recovery=Recovery.OPTIONAL,
    )
    for name, eui64 in ("low", "0000010000000000"), ("high", "fffffffeffffffff"):
        yield limits.case(
            f"eui64/{name}",
            f"The disk's EUI-64 is {eui64}, and the bus is reset during a WRITE.",
            f"eui64={eui64}",
            "bus-reset kind=data command=write",
            advice="Keep an EUI-64 in an unsigned number of 64 bits.",
            basis=f"{THREE_DRIVERS} take any EUI-64.",
        )


def _layouts() -> Iterator[Case]:
    layout = Family(
        "rom",
        "Find each entry by its whole key, wherever it is, and pass over those that you do not"
        " know.",
        "Linux and ASFireWire search the directories by key, and real ROMs differ in their order.",
    )
    for name, device in (
        ("reversed", "Each directory of the ROM lists its entries in the opposite order."),
        ("extra-entries", "The ROM has further entries, and one has the key 94h."),
        ("padded", "A leaf of 640 bytes lies before the unit directory in the ROM."),
        (
            "other-unit-first",
            "The ROM's first unit directory is for AV/C, and its second for SBP-2.",
        ),
    ):
        yield layout.case(name, device, f"rom-style={name}")
    yield layout.case(
        "fewest-entries",
        "The ROM has no text, Model_ID, Firmware_Revision, Command_Set_Revision or"
        " Reconnect_Timeout.",
        "rom-omit=text,model,firmware-revision,command-set-revision,reconnect-timeout"
        " max-reconnect=1",
        advice="Do without the entries that a ROM need not have.",
        basis="Nikon's LS-4000 lacks the last three, and MOTU's devices have no text.",
    )
    yield layout.case(
        "no-unit-characteristics",
        "The ROM has no Unit_Characteristics entry.",
        "management-timeout=0",
        advice="Without that entry, use ORBs of 32 bytes and a timeout of your own.",
        basis="Linux has a default for the ROMs that lack it.",
        recovery=Recovery.OPTIONAL,
    )


def _unit_directory() -> Iterator[Case]:
    agent = Family(
        "management-agent",
        "MANAGEMENT_AGENT is at FFFF F000 0000h plus four times the 24-bit value of ROM entry 54h.",
        f"{THREE_DRIVERS} use all 24 bits of the entry.",
    )
    for name, address, basis in (
        ("f0030000", "fffff0030000", f"{_REAL_ROMS} have this address."),
        ("unaligned", "fffff0010a04", agent.basis),
        ("highest", "fffff3fffff8", agent.basis),
    ):
        device = f"MANAGEMENT_AGENT is at {address}."
        yield agent.case(name, device, f"management-agent={address}", basis=basis)
    lun = Family(
        "lun",
        "Log in to the 16-bit LUN of a Logical_Unit_Number entry whose device type is that of a"
        " disk.",
        "Linux and Solaris log in to each LUN that the ROM lists, with all 16 bits of its number.",
    )
    for number in 1, 37, 0x0120, 0xFFFF:
        yield lun.case(
            str(number),
            f"The disk is LUN {number}, and there is no other.",
            f"lun-numbers={number}",
        )
    yield lun.case(
        "in-directory",
        "The disk is LUN 5, which a logical unit directory lists, and there is no other.",
        "lun-numbers=5 lun-directories=yes",
    )
    yield lun.case(
        "power-cut",
        "The disk is LUN 2, and there is no other. It loses power for a moment during a WRITE.",
        "lun-numbers=2",
        "power-cut kind=data command=write",
    )
    for name, where, settings in (
        ("after-cd", "", ""),
        ("after-cd/directories", " Each has a logical unit directory.", "lun-directories=yes"),
        (
            "after-cd/units",
            " Each has a unit directory, with a management agent of its own.",
            "rom-style=unit-per-lun",
        ),
    ):
        device = f"LUN 0 is a CD drive, and LUN 1 is the disk.{where}"
        yield lun.case(
            name,
            device,
            f"luns=2 lun0.profile=cdrom {settings}".strip(),
            advice="Choose a disk by its device type, and send its LOGIN to the management agent of"
            " the unit directory that lists it.",
        )
    yield lun.case(
        "before-cd/directories",
        "LUN 0 is the disk, and LUN 1 is a CD drive. Each has a logical unit directory.",
        "luns=2 lun1.profile=cdrom lun-directories=yes",
    )
    yield lun.case(
        "entry-is-zero",
        "The disk is LUN 0, has the device type 00h and is unordered, so its ROM entry holds 0.",
        "profile=sbc ordered=no",
    )
    yield lun.case(
        "unordered-bit",
        "The ROM's ordered bit is clear, though the disk keeps the order of commands.",
        "rom-style=unordered-bit",
        basis="Nikon's LS-9000 is so, by its interface specification.",
    )
    orb = Family(
        "orb-size",
        "Make as many bytes of each command ORB readable as ORB_size in the ROM says.",
        "Apple's and Solaris's drivers take the size of their ORBs from ORB_size.",
    )
    for size in 48, 128, 512:
        yield orb.case(
            str(size), f"The disk fetches {size} bytes of each command ORB.", f"orb-size={size}"
        )
    yield orb.case(
        "512/many-commands",
        "The disk fetches 512 bytes of each command ORB. For 1 s from the first WRITE, every WRITE"
        " ends with 02/04/01, so the driver uses many ORBs.",
        "orb-size=512 dead-on-check=no",
        "check command=write sense=02/04/01 duration=1s start=first-match",
        outage=1,
    )
    for timeout, seconds in (32.5, 21), (64.5, 35), (127.5, 35):
        yield Case(
            f"login/slow-every-time/{timeout}s-in-rom",
            f"The disk answers every LOGIN after {seconds} s, within the {timeout} s that its ROM"
            " states.",
            "Wait as long as mgt_ORB_timeout says. It has 8 bits, and counts half seconds.",
            f"management-timeout={timeout}s",
            (f"fault slow-login time={seconds}s times=0",),
            outage=seconds,
            basis=f"Real disks have taken over 20 s. {THREE_DRIVERS} take the limit from the ROM.",
        )


def rom_cases() -> Iterator[Case]:
    for group in _bus_information, _layouts, _unit_directory:
        yield from group()
