"""A CDB in words, for decoders and the checker."""

from dataclasses import dataclass
from enum import IntEnum

from configrom.wire import Wire
from sbp2sim.scsi.commands import CommandDefinition, Direction
from sbp2sim.text import count, display_name


@dataclass(slots=True, unsafe_hash=True)  # not frozen, which would make it slow to build
class CdbInfo:
    """What a CDB asks for."""

    name: str
    length: int  #: bytes of the command block that belong to the CDB
    fields: Wire | None = None
    summary: str = ""
    direction: Direction | None = None
    transfer: int | None = None  #: bytes of data that the CDB implies
    exact: bool = False  #: `transfer` is the exact size, and not an upper limit


_LENGTH_OF_GROUP = {0: 6, 1: 10, 2: 10, 4: 16, 5: 12}

#: Commands that no profile has, but that drivers try, and that captures of other devices hold.
_OTHERS: dict[int, tuple[str, Direction | None]] = {
    0x01: ("REZERO UNIT", "none"),
    0x07: ("REASSIGN BLOCKS", "out"),
    0x0B: ("SEEK(6)", "none"),
    0x1C: ("RECEIVE DIAGNOSTIC RESULTS", "in"),
    0x1D: ("SEND DIAGNOSTIC", "out"),
    0x23: ("READ FORMAT CAPACITIES", "in"),
    0x2B: ("SEEK(10)", "none"),
    0x34: ("PRE-FETCH(10)", "none"),
    0x37: ("READ DEFECT DATA(10)", "in"),
    0x3C: ("READ BUFFER", "in"),
    0x3E: ("READ LONG(10)", "in"),
    0x3F: ("WRITE LONG(10)", "out"),
    0x41: ("WRITE SAME(10)", "out"),
    0x42: ("UNMAP or READ SUB-CHANNEL", None),
    0x4C: ("LOG SELECT", "out"),
    0x4D: ("LOG SENSE", "in"),
    0x51: ("READ DISC INFORMATION", "in"),
    0x52: ("READ TRACK INFORMATION", "in"),
    0x56: ("RESERVE(10)", None),
    0x57: ("RELEASE(10)", None),
    0x85: ("ATA PASS-THROUGH(16)", None),
    0x93: ("WRITE SAME(16)", "out"),
    0x9E: ("SERVICE ACTION IN(16)", "in"),
    0xA1: ("ATA PASS-THROUGH(12) or BLANK", None),
    0xA3: ("MAINTENANCE IN", None),
    0xBB: ("SET CD SPEED", "none"),
    0xBE: ("READ CD", "in"),
}
_SERVICE_ACTIONS = {
    b"\x9e\x12": "GET LBA STATUS",
    b"\xa3\x0c": "REPORT SUPPORTED OPERATION CODES",
}


def describe_command(cdb: bytes, command: CommandDefinition | None, block_size: int) -> CdbInfo:
    """Decode a CDB as `command`. Without one, only its name, length and direction are known."""
    if not cdb:
        return CdbInfo("empty CDB", 0)
    opcode = cdb[0]
    if command is None or not command.matches(cdb):
        unknown = f"{'vendor' if opcode >= 0xC0 else 'unknown'} command {opcode:02X}h"
        name, direction = _OTHERS.get(opcode, (unknown, None))
        length = _LENGTH_OF_GROUP.get(opcode >> 5, len(cdb))
        return CdbInfo(_SERVICE_ACTIONS.get(bytes(cdb[:2]), name), length, direction=direction)
    length = command.format.SIZE
    if len(cdb) < length:
        summary = f"cut short at {len(cdb)} of {length} bytes"
        return CdbInfo(command.name, length, None, summary, command.direction)
    fields = command.format.unpack(cdb)
    direction, size = command.direction, command.size
    if not command.has_data(fields):
        direction, size = "none", 0
    transfer = size if isinstance(size, int) else getattr(fields, size)
    if size == "blocks":
        transfer *= block_size
    words = command.describe(fields)
    if size in ("allocation", "length"):
        words.append(("up to " if size == "allocation" else "") + count(transfer, "byte"))
    summary = ", ".join(filter(None, words))
    exact = size != "allocation"
    return CdbInfo(command.name, length, fields, summary, direction, transfer, exact)


def flags(fields: Wire, *names: str) -> list[str]:
    """For a description: those of the named bits that are set."""
    return [name.upper() for name in names if getattr(fields, name, False)]


def code_words(codes: type[IntEnum], value: int) -> str:
    """For a description: the name of a code."""
    return display_name(codes, value).lower()
