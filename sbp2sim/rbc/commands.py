"""The command set of each profile, as one table for the unit and for decoders."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache
from typing import Literal

from configrom.wire import Wire
from sbp2sim.errors import InputError
from sbp2sim.rbc import cdb
from sbp2sim.rbc.settings import UnitSettings, is_draft

Direction = Literal["in", "out", "none"]


class Access(Enum):
    """A command's row in the table of reservation conflicts."""

    FREE = auto()
    READ = auto()
    WRITE = auto()
    POLL = auto()


@dataclass(frozen=True, slots=True)
class Command:
    name: str
    opcode: int
    format: type[Wire]
    direction: Direction
    access: Access
    #: The field that counts the data ("blocks", "allocation" or "length"), or a count of bytes.
    size: str | int = 0
    #: Bits from byte 1 on that the draft defines and requires to be zero.
    unsupported: bytes = b""


FREE, READ, WRITE, POLL = Access

TEST_UNIT_READY = Command("TEST UNIT READY", 0x00, cdb.Cdb6, "none", POLL)
REQUEST_SENSE = Command("REQUEST SENSE", 0x03, cdb.RequestSense, "in", FREE, "allocation")
FORMAT_UNIT = Command("FORMAT UNIT", 0x04, cdb.FormatUnit, "none", WRITE)
INQUIRY = Command("INQUIRY", 0x12, cdb.Inquiry, "in", FREE, "allocation")
MODE_SELECT_6 = Command("MODE SELECT(6)", 0x15, cdb.ModeSelect6, "out", WRITE, "length")
RESERVE = Command("RESERVE(6)", 0x16, cdb.Cdb6, "none", FREE)
RELEASE = Command("RELEASE(6)", 0x17, cdb.Cdb6, "none", FREE)
MODE_SENSE_6 = Command("MODE SENSE(6)", 0x1A, cdb.ModeSense6, "in", READ, "allocation")
START_STOP_UNIT = Command("START STOP UNIT", 0x1B, cdb.StartStopUnit, "none", FREE)
PREVENT_ALLOW = Command("PREVENT ALLOW MEDIUM REMOVAL", 0x1E, cdb.PreventAllow, "none", FREE)
READ_CAPACITY = Command("READ CAPACITY", 0x25, cdb.Cdb10, "in", FREE, 8)
READ_10 = Command("READ(10)", 0x28, cdb.Read10, "in", READ, "blocks")
WRITE_10 = Command("WRITE(10)", 0x2A, cdb.Write10, "out", WRITE, "blocks")
VERIFY = Command("VERIFY(10)", 0x2F, cdb.Verify10, "none", READ)
SYNCHRONIZE_CACHE = Command("SYNCHRONIZE CACHE", 0x35, cdb.Cdb10, "none", WRITE)
WRITE_BUFFER = Command("WRITE BUFFER", 0x3B, cdb.WriteBuffer, "out", WRITE, "length")
GET_EVENT_STATUS = Command(
    "GET EVENT STATUS NOTIFICATION", 0x4A, cdb.GetEventStatus, "in", READ, "allocation"
)
RESERVE_IN = Command(
    "PERSISTENT RESERVE IN", 0x5E, cdb.PersistentReserveIn, "in", FREE, "allocation"
)
RESERVE_OUT = Command(
    "PERSISTENT RESERVE OUT", 0x5F, cdb.PersistentReserveOut, "out", FREE, "length"
)

WRITE_AND_VERIFY = Command("WRITE AND VERIFY", 0x2E, cdb.Verify10, "out", WRITE, "blocks", b"\x13")
MODE_SELECT_10 = Command("MODE SELECT(10)", 0x55, cdb.ModeSelect10, "out", WRITE, "length")
MODE_SENSE_10 = Command("MODE SENSE(10)", 0x5A, cdb.ModeSense10, "in", READ, "allocation")

READ_OBJECT = Command("READ OBJECT RELATIVE", 0xC0, cdb.ObjectRelative, "in", READ, "blocks")
WRITE_OBJECT = Command("WRITE OBJECT RELATIVE", 0xC1, cdb.ObjectRelative, "out", WRITE, "blocks")
READ_OBJECT_LIST = Command("READ RBC OBJECT LIST", 0xC2, cdb.Cdb10, "in", READ, 12)
CREATE_OBJECT = Command("CREATE RBC OBJECT", 0xC3, cdb.ObjectSize, "in", WRITE, 12)
CHANGE_OBJECT_SIZE = Command("CHANGE RBC OBJECT SIZE", 0xC4, cdb.ObjectSize, "none", WRITE)

#: ISO/IEC 14776-326 Table 2, but for the command that only a removable unit has.
FINAL = (
    FORMAT_UNIT,
    INQUIRY,
    MODE_SELECT_6,
    MODE_SENSE_6,
    RESERVE_IN,
    RESERVE_OUT,
    READ_10,
    READ_CAPACITY,
    RELEASE,
    REQUEST_SENSE,
    RESERVE,
    START_STOP_UNIT,
    SYNCHRONIZE_CACHE,
    TEST_UNIT_READY,
    VERIFY,
    WRITE_10,
    WRITE_BUFFER,
)
#: T10/97-260r0 Table 1.
DRAFT = (
    INQUIRY,
    MODE_SELECT_10,
    MODE_SENSE_10,
    replace(READ_10, unsupported=b"\x19"),
    START_STOP_UNIT,
    replace(
        SYNCHRONIZE_CACHE,
        format=cdb.DraftSynchronizeCache,
        unsupported=bytes.fromhex("03 ffffffff 00 ffff"),
    ),
    TEST_UNIT_READY,
    replace(WRITE_10, unsupported=b"\x11"),
    WRITE_AND_VERIFY,
    WRITE_BUFFER,
)
OBJECTS = (READ_OBJECT, WRITE_OBJECT, READ_OBJECT_LIST, CREATE_OBJECT, CHANGE_OBJECT_SIZE)


def command_set(settings: UnitSettings) -> dict[int, Command]:
    """The commands that a unit with these settings takes, by opcode. Do not change it."""
    opcodes = settings.object_opcodes if "objects" in settings.enable else ()
    return _command_set(is_draft(settings), settings.removable, settings.event_polling, opcodes)


@lru_cache(maxsize=32)
def _command_set(
    draft: bool, removable: bool, polling: bool, object_opcodes: tuple[int, ...]
) -> dict[int, Command]:
    commands = list(DRAFT if draft else FINAL)
    if removable and not draft:
        commands.append(PREVENT_ALLOW)
    if polling and not draft:
        commands.append(GET_EVENT_STATUS)
    table = {command.opcode: command for command in commands}
    for opcode, command in zip(object_opcodes, OBJECTS, strict=False):
        if opcode in table:
            raise InputError(f"object-opcodes: {opcode:02X}h is {table[opcode].name}")
        table[opcode] = replace(command, opcode=opcode)
    return table
