"""The device type of the unit that a line of a kernel log is about, since its CDBs depend on it."""

import re

from sbp2sim.scsi import DeviceType

_MAX_UNITS = 256
#: A unit's address in Linux, such as 5:0:0:0, or in FreeBSD, such as sbp0:0:0:0.
_ADDRESS = re.compile(r"\b(?:sbp)?([0-9]{1,6}:[0-9]+:[0-9]+:[0-9]+)\b")
#: Each of these drivers serves one type. Linux prints its name before the address, FreeBSD in it.
_DRIVER = re.compile(r"\b(s[drt]|ch) [0-9]+:[0-9]+:|\((da|cd|sa|ch|pt)[0-9]+:")
_OF_DRIVER = {"sd": 0x0E, "da": 0x0E, "sr": 0x05, "cd": 0x05, "st": 1, "sa": 1, "pt": 3, "ch": 8}
#: What the two systems print of the INQUIRY data when they attach a unit.
_ATTACHED = re.compile(
    r"scsi generic sg[0-9]+,? .{0,40}?type (?P<number>[0-9]{1,2})\b"
    r"|(?:[0-9]: |Type: |> (?:Fixed|Removable) )(?P<name>Direct[- ]Access|Simplified Direct"
    r"|Sequential[- ]Access|Printer|Processor|CD-ROM|Scanner|Medium Changer|Changer)\b"
)
_OF_NAME = {
    "Seq": DeviceType.TAPE,
    "Pri": DeviceType.PRINTER,
    "Pro": DeviceType.PROCESSOR,
    "CD-": DeviceType.CDROM,
    "Sca": DeviceType.SCANNER,
    "Med": DeviceType.CHANGER,
    "Cha": DeviceType.CHANGER,
}


class DeviceTypes:
    """The types of the units that a log has attached so far."""

    def __init__(self) -> None:
        self._by_address: dict[str | None, int] = {}

    def read(self, line: str) -> int | None:
        """Note what a line says of a type, and return the type of its unit if that is known."""
        known, address = self._by_address, (found := _ADDRESS.search(line)) and found[1]
        if (found := _ATTACHED.search(line)) and len(known) < _MAX_UNITS:
            named = _OF_NAME.get((found["name"] or "")[:3], DeviceType.RBC)
            known[address] = int(found["number"] or named)
        if found := _DRIVER.search(line):
            return _OF_DRIVER[found[1] or found[2]]
        if address in known and address:
            return known[address]
        # Where this line or the attachment has no address, the only unit must be the one.
        only = len(set(known.values())) == 1 and (not address or None in known)
        return next(iter(known.values())) if only else None
