"""Which of a log's SCSI messages are about disks that it shows to be on SATA, USB or the like."""

import re

_MAX_NAMES = 1000
_HOST_DRIVER = re.compile(r"\bscsi(?: host)?([0-9]{1,6}) ?: (?!\S+ error)(.{1,60})", re.IGNORECASE)
_HOST = re.compile(
    r"\b(?:s[drt]|scsi|ses) ([0-9]{1,6}):[0-9]+:[0-9]+:[0-9]+:"
    r"(?: \[(\w{1,9})\]| attached scsi (?:removable )?(?:disk|cd-rom) (\w{1,9}))?",
    re.IGNORECASE,
)
_DISK = re.compile(
    r"\bdev(?:ice)? ([a-z][\w-]{1,12})[,):]|\b(sd[a-z]{1,2}[0-9]*|sr[0-9]+|c?da[0-9]+)[:)-]"
)
_CAM_BUS = re.compile(r"\(([a-z]+[0-9]+):([a-z-]+)[0-9]+:|\b([a-z]+[0-9]+) at ([a-z-]+)[0-9]+ bus")
_OTHER_DRIVERS = re.compile(
    r"ahci|[ps]?ata_|usb|uas|mpt|megaraid|virtio|iscsi|fusion|adaptec|sym|scsi_debug", re.IGNORECASE
)
#: Linux's block devices that are never on SCSI.
_NOT_SCSI = re.compile(r"(?:fd|nvme|mmcblk|loop|vd|hd|xvd|nbd|zram)\w")


class OtherDisks:
    """The SCSI hosts and disks that are known not to be on FireWire."""

    def __init__(self) -> None:
        self._others: set[str] = set()

    def read(self, text: str) -> bool:
        """Learn from a message, and say whether it is about such a disk."""
        others, name = self._others, None
        if found := _CAM_BUS.search(text):
            name, other = found[1] or found[3], (found[2] or found[4]) != "sbp"
        elif found := _HOST_DRIVER.search(text):
            if (
                "1394" not in found[2]
                and not _OTHER_DRIVERS.match(found[2])
                and "USB" not in found[2]
            ):
                return found[1] in others
            name, other = found[1], "1394" not in found[2]
        elif found := _HOST.search(text):
            name, other = found[2] or found[3], found[1] in others
        elif found := _DISK.search(text):
            disk = found[1] or found[2]
            return bool({disk, disk.rstrip("0123456789")} & others or _NOT_SCSI.match(disk))
        else:
            return False
        if name and not other:
            others.discard(name)
        elif name and len(others) < _MAX_NAMES:
            others.add(name)
        return other
