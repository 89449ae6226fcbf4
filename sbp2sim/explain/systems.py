"""The operating systems whose logs we recognise, and how to record a better log on each."""

import re
from typing import NamedTuple

from sbp2sim.explain.messages import freebsd, linux, macos, old_linux
from sbp2sim.explain.messages.common import Message

ON_A_SNOOPER = [
    "# A second computer with a PCILynx card sees every packet, ORBs and data included",
    "sudo nosy-dump --output better.nosy",
]


class System(NamedTuple):
    """A FireWire stack. `drivers` matches the part of a line that names one of its drivers.

    `limit` says what we cannot read of it, and `record` has commands that record a better log.
    """

    name: str
    drivers: str
    messages: tuple[Message, ...] = ()
    record: tuple[str, ...] = ()
    limit: str = ""


_DEVICE = r"(?: \S{1,20})?:"
LINUX = System(
    "Linux",
    rf"(?:firewire[_-](?:core|ohci|sbp2|net)|fw_(?:core|ohci|sbp2)){_DEVICE}"
    r"|net firewire[0-9]+:|snd[_-][\w-]+ fw[0-9.]+:",
    linux.LINUX,
    (
        "# Linux 6.10 or later: start this, repeat the failure, and press Ctrl-C",
        "sudo trace-cmd record -e firewire; trace-cmd report > better.txt",
        "# Linux before 6.18: the same, with the driver's debug log",
        "echo 3 | sudo tee /sys/module/firewire_ohci/parameters/debug; sudo dmesg -w > better.txt",
    ),
)
OLD_LINUX = System(
    "Linux's old ieee1394 stack",
    rf"(?:(?:ieee|ohci|eth|raw|video|dv)1394(?:_[0-9])?|sbp2|pcilynx[0-9]){_DEVICE}",
    old_linux.OLD_LINUX,
    ("# The old stack logs packets only if it was built with CONFIG_IEEE1394_VERBOSEDEBUG",),
)
FREEBSD = System(
    "FreeBSD",
    r"(?:sbp|fwohci)[0-9]{1,3}:|[a-z]+[0-9]+ at sbp[0-9]+ bus",
    freebsd.FREEBSD,
    (
        "# FreeBSD: run this, repeat the failure, and save the log",
        "sysctl debug.sbp_debug=1 debug.firewire_debug=1",
        "dmesg > better.txt",
    ),
)
#: This is FreeBSD's bus, but also Linux's network interface, which many programs mention.
FIREWIRE0 = FREEBSD._replace(drivers=r"firewire[0-9]{1,3}:")
NETBSD = System(
    "NetBSD",
    r"fwohci[0-9]+ at (?:pci|cardbus)|(?:fw|ieee1394if)[0-9]+ at fwohci|ieee1394if[0-9]+:"
    r"|sbp[0-9]+ at (?:ieee1394if|firewire)",
    freebsd.FREEBSD,
    limit="sbp2sim does not read NetBSD's messages, except those that it shares with FreeBSD.",
)
SYSTEMS = (
    LINUX,
    OLD_LINUX,
    NETBSD,
    FREEBSD,
    FIREWIRE0,
    System(
        "macOS",
        r"firewire \(ohci\)|iofirewire\w*|applefwohci\w*|disk[0-9]+(?:s[0-9]+)?:(?= i/o error)",
        macos.MACOS,
        limit="sbp2sim reads only receive errors and I/O errors in a log of macOS, and cannot"
        " guess at their cause.",
    ),
    System(
        "Windows",
        r"(?:sbp2port|1394ohci|(?:ohci1394|1394bus)\.sys|source:? +ohci1394)\b|device\\sbp2",
        limit="This names a FireWire driver of Windows, such as sbp2port, its SBP-2 driver."
        " sbp2sim does not read Windows' events.",
    ),
    System(
        "Solaris",
        r"(?:hci|scsa)1394",
        limit="sbp2sim does not read the messages of Solaris.",
    ),
)
_DRIVERS = re.compile(
    r"(?<!\w)(?:{})".format("|".join(f"({system.drivers})" for system in SYSTEMS)), re.IGNORECASE
)


def driver_in(text: str) -> tuple[System, int] | None:
    """The system of the first driver that a text names, and where that name ends."""
    found = _DRIVERS.search(text)
    return (SYSTEMS[(found.lastindex or 1) - 1], found.end()) if found else None
