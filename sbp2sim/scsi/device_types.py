"""The peripheral device types, and the names of the commands that no profile carries out.

Only SPC's commands mean the same on every device. Any other opcode belongs to the device type:
1Bh is START STOP UNIT on a disk, LOAD UNLOAD on a tape, STOP PRINT on a printer, and SCAN.
"""

from enum import IntEnum

from sbp2sim.scsi.commands import Direction


class DeviceType(IntEnum):
    """A peripheral device type, as the ROM and the INQUIRY data give it."""

    DISK = 0x00
    TAPE = 0x01
    PRINTER = 0x02
    PROCESSOR = 0x03
    WRITE_ONCE = 0x04
    CDROM = 0x05
    SCANNER = 0x06
    OPTICAL = 0x07
    CHANGER = 0x08
    RBC = 0x0E
    UNKNOWN = 0x1F


DISKS = frozenset({DeviceType.DISK, DeviceType.WRITE_ONCE, DeviceType.OPTICAL, DeviceType.RBC})
#: The types whose READ and WRITE name a logical block and count blocks.
BLOCK_DEVICES = DISKS | {DeviceType.CDROM}
#: The opcodes of the commands that some profile has and that SPC defines for every device type.
PRIMARY_OPCODES = frozenset(bytes.fromhex("00 03 12 15 16 17 1a 1d 1e 3b 55 5a 5e 5f a0"))

Names = dict[int, tuple[str, Direction | None]]

_PRIMARY: Names = {
    0x1C: ("RECEIVE DIAGNOSTIC RESULTS", "in"),
    0x3C: ("READ BUFFER", "in"),
    0x4C: ("LOG SELECT", "out"),
    0x4D: ("LOG SENSE", "in"),
    0x56: ("RESERVE(10)", None),
    0x57: ("RELEASE(10)", None),
    0xA3: ("MAINTENANCE IN", None),
}
_BLOCK: Names = {
    0x01: ("REZERO UNIT", "none"),
    0x07: ("REASSIGN BLOCKS", "out"),
    0x0B: ("SEEK(6)", "none"),
    0x23: ("READ FORMAT CAPACITIES", "in"),
    0x2B: ("SEEK(10)", "none"),
    0x34: ("PRE-FETCH(10)", "none"),
    0x37: ("READ DEFECT DATA(10)", "in"),
    0x3E: ("READ LONG(10)", "in"),
    0x3F: ("WRITE LONG(10)", "out"),
    0x41: ("WRITE SAME(10)", "out"),
    0x42: ("UNMAP or READ SUB-CHANNEL", None),
    0x51: ("READ DISC INFORMATION", "in"),
    0x52: ("READ TRACK INFORMATION", "in"),
    0x85: ("ATA PASS-THROUGH(16)", None),
    0x93: ("WRITE SAME(16)", "out"),
    0x9E: ("SERVICE ACTION IN(16)", "in"),
    0xA1: ("ATA PASS-THROUGH(12) or BLANK", None),
    0xBB: ("SET CD SPEED", "none"),
    0xBE: ("READ CD", "in"),
}
_DISK: Names = {0x42: ("UNMAP", "out"), 0xA1: ("ATA PASS-THROUGH(12)", None)}
_CDROM: Names = {
    0x42: ("READ SUB-CHANNEL", "in"),
    0x45: ("PLAY AUDIO(10)", "none"),
    0x47: ("PLAY AUDIO MSF", "none"),
    0x4B: ("PAUSE/RESUME", "none"),
    0x5B: ("CLOSE TRACK/SESSION", "none"),
    0xA1: ("BLANK", "none"),
    0xA3: ("SEND KEY", "out"),
    0xA4: ("REPORT KEY", "in"),
    0xAC: ("GET PERFORMANCE", "in"),
    0xAD: ("READ DISC STRUCTURE", "in"),
}
_TAPE: Names = {
    0x01: ("REWIND", "none"),
    0x04: ("FORMAT MEDIUM", "out"),
    0x05: ("READ BLOCK LIMITS", "in"),
    0x08: ("READ(6)", "in"),
    0x0A: ("WRITE(6)", "out"),
    0x10: ("WRITE FILEMARKS(6)", "none"),
    0x11: ("SPACE(6)", "none"),
    0x13: ("VERIFY(6)", "out"),
    0x19: ("ERASE(6)", "none"),
    0x1B: ("LOAD UNLOAD", "none"),
    0x2B: ("LOCATE(10)", "none"),
    0x34: ("READ POSITION", "in"),
    0x44: ("REPORT DENSITY SUPPORT", "in"),
}
_PRINTER: Names = {
    0x04: ("FORMAT", "out"),
    0x0A: ("PRINT", "out"),
    0x0B: ("SLEW AND PRINT", "out"),
    0x10: ("SYNCHRONIZE BUFFER", "none"),
    0x14: ("RECOVER BUFFERED DATA", "in"),
    0x1B: ("STOP PRINT", "none"),
}
_CHANGER: Names = {
    0x07: ("INITIALIZE ELEMENT STATUS", "none"),
    0x2B: ("POSITION TO ELEMENT", "none"),
    0xA5: ("MOVE MEDIUM", "none"),
    0xA6: ("EXCHANGE MEDIUM", "none"),
    0xB8: ("READ ELEMENT STATUS", "in"),
}
#: By device type. None stands for a disk or a CD drive, when nothing says which.
_NAMES: dict[int | None, Names] = {
    None: _BLOCK,
    **dict.fromkeys(DISKS, _BLOCK | _DISK),
    DeviceType.CDROM: _BLOCK | _CDROM,
    DeviceType.TAPE: _TAPE,
    DeviceType.PRINTER: _PRINTER,
    DeviceType.PROCESSOR: {0x08: ("RECEIVE", "in"), 0x0A: ("SEND", "out")},
    DeviceType.SCANNER: {0x31: ("OBJECT POSITION", "none"), 0x34: ("GET DATA BUFFER STATUS", "in")},
    DeviceType.CHANGER: _CHANGER,
}
_SERVICE_ACTIONS = {
    ("SERVICE ACTION IN(16)", b"\x12"): "GET LBA STATUS",
    ("MAINTENANCE IN", b"\x0c"): "REPORT SUPPORTED OPERATION CODES",
}


def has_known_commands(device_type: int | None) -> bool:
    """Whether we know any of this type's own commands."""
    return device_type in _NAMES


def name_and_direction(cdb: bytes, device_type: int | None) -> tuple[str, Direction | None]:
    """What is known of a command that no profile has for this device type."""
    opcode = cdb[0]
    unknown = f"{'vendor' if opcode >= 0xC0 else 'unknown'} command {opcode:02X}h", None
    name, direction = _NAMES.get(device_type, {}).get(opcode) or _PRIMARY.get(opcode, unknown)
    return _SERVICE_ACTIONS.get((name, bytes(cdb[1:2])), name), direction
