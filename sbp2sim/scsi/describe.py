"""A CDB in words, for decoders and the checker."""

from dataclasses import dataclass
from enum import IntEnum

from configrom.wire import Wire
from sbp2sim.scsi.commands import CommandDefinition, Direction
from sbp2sim.scsi.device_types import name_and_direction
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


def describe_command(
    cdb: bytes, command: CommandDefinition | None, block_size: int, device_type: int | None = None
) -> CdbInfo:
    """Decode a CDB as `command`. Without one, only its name, length and direction are known."""
    if not cdb:
        return CdbInfo("empty CDB", 0)
    if command is None or not command.matches(cdb):
        name, direction = name_and_direction(cdb, device_type)
        return CdbInfo(name, _LENGTH_OF_GROUP.get(cdb[0] >> 5, len(cdb)), direction=direction)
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


def flags(fields: object, *names: str) -> list[str]:
    """For a description: those of the named bits that are set."""
    return [name.upper() for name in names if getattr(fields, name, False)]


def code_words(codes: type[IntEnum], value: int) -> str:
    """For a description: the name of a code."""
    return display_name(codes, value).lower()
