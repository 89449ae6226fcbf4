"""Command descriptor blocks of RBC, of its 1997 draft and of the two proposals."""

from enum import IntEnum

from configrom.wire import Wire, bits, byte, wire

__all__ = ["Read10", "Write10"]


class PowerCondition(IntEnum):
    START_VALID = 0x0
    ACTIVE = 0x1
    IDLE = 0x2
    STANDBY = 0x3
    SLEEP = 0x5
    DEVICE_CONTROL = 0x7
    FORCE_IDLE_0 = 0xA
    FORCE_STANDBY_0 = 0xB


class PageControl(IntEnum):
    CURRENT = 0
    CHANGEABLE = 1
    DEFAULT = 2
    SAVED = 3


class BufferMode(IntEnum):
    DOWNLOAD_AND_SAVE = 0x05
    DOWNLOAD_WITH_OFFSETS_AND_SAVE = 0x07
    DOWNLOAD_AND_DEFER = 0x0E
    ACTIVATE_DEFERRED = 0x0F


class InAction(IntEnum):
    READ_KEYS = 0
    READ_RESERVATION = 1


class OutAction(IntEnum):
    REGISTER = 0
    RESERVE = 1
    RELEASE = 2
    CLEAR = 3
    PREEMPT = 4
    PREEMPT_AND_ABORT = 5
    REGISTER_AND_IGNORE_EXISTING_KEY = 6


class ReservationType(IntEnum):
    WRITE_EXCLUSIVE = 1
    EXCLUSIVE_ACCESS = 3
    WRITE_EXCLUSIVE_REGISTRANTS_ONLY = 5
    EXCLUSIVE_ACCESS_REGISTRANTS_ONLY = 6


def _opcode(value: int) -> int:
    field: int = bits(8, "Operation code", default=value, hex=True)
    return field


def _control(index: int) -> int:
    field: int = bits(8, "Shall be zero", at=byte(index), hex=True)
    return field


@wire(size=6)
class Cdb6(Wire):
    """TEST UNIT READY, RESERVE(6) and RELEASE(6)."""

    opcode: int = _opcode(0x00)
    control: int = _control(5)


@wire(size=10)
class Cdb10(Wire):
    """READ CAPACITY, SYNCHRONIZE CACHE and READ RBC OBJECT LIST."""

    opcode: int = _opcode(0x25)
    control: int = _control(9)


@wire(size=6)
class RequestSense(Wire):
    opcode: int = _opcode(0x03)
    allocation: int = bits(8, "Most bytes to return", at=byte(4))
    control: int = _control(5)


@wire(size=6)
class FormatUnit(Wire):
    opcode: int = _opcode(0x04)
    immed: bool = bits(1, "Return status at once", at=byte(2, 3))
    progress: bool = bits(1, "Report progress")
    percent: bool = bits(1, "Progress is in percent, not seconds")
    increment: bool = bits(1, "Steps of 1, not 5")
    control: int = _control(5)


@wire(size=6)
class Inquiry(Wire):
    opcode: int = _opcode(0x12)
    cmddt: bool = bits(1, "Command support data", at=byte(1, 1))
    evpd: bool = bits(1, "Vital product data")
    page: int = bits(8, "Page of vital product data", hex=True)
    allocation: int = bits(16, "Most bytes to return")
    control: int = _control(5)


@wire(size=6)
class ModeSelect6(Wire):
    opcode: int = _opcode(0x15)
    pf: bool = bits(1, "The list holds pages", at=byte(1, 4))
    sp: bool = bits(1, "Save the pages", at=byte(1, 0))
    length: int = bits(8, "Bytes in the parameter list", at=byte(4))
    control: int = _control(5)


@wire(size=10)
class ModeSelect10(Wire):
    opcode: int = _opcode(0x55)
    pf: bool = bits(1, "The list holds pages", at=byte(1, 4))
    sp: bool = bits(1, "Save the pages", at=byte(1, 0))
    length: int = bits(16, "Bytes in the parameter list", at=byte(7))
    control: int = _control(9)


@wire(size=6)
class ModeSense6(Wire):
    opcode: int = _opcode(0x1A)
    dbd: bool = bits(1, "No block descriptors", at=byte(1, 3))
    pc: int = bits(2, "Which values", at=byte(2), codes=PageControl)
    page: int = bits(6, "Page code; 3Fh is all", hex=True)
    allocation: int = bits(8, "Most bytes to return", at=byte(4))
    control: int = _control(5)


@wire(size=10)
class ModeSense10(Wire):
    opcode: int = _opcode(0x5A)
    dbd: bool = bits(1, "No block descriptors", at=byte(1, 3))
    pc: int = bits(2, "Which values", at=byte(2), codes=PageControl)
    page: int = bits(6, "Page code; 3Fh is all", hex=True)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = _control(9)


@wire(size=6)
class StartStopUnit(Wire):
    opcode: int = _opcode(0x1B)
    immed: bool = bits(1, "Return status at once", at=byte(1, 0))
    modifier: int = bits(4, "Power condition modifier (SBC-3)", at=byte(3, 3))
    power_condition: int = bits(4, "The condition to enter", codes=PowerCondition)
    noflush: bool = bits(1, "Keep the cache unwritten (SBC-3)", at=byte(4, 2))
    loej: bool = bits(1, "Load or eject the medium")
    start: bool = bits(1, "Make ready, not stop")
    control: int = _control(5)


@wire(size=6)
class PreventAllow(Wire):
    opcode: int = _opcode(0x1E)
    prevent: int = bits(2, "Bit 0 locks the drive, bit 1 a changer", at=byte(4, 1))
    control: int = _control(5)


@wire(size=10)
class Read10(Wire):
    opcode: int = _opcode(0x28)
    fua: bool = bits(1, "Force unit access (reserved in RBC)", at=byte(1, 3))
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to read", at=byte(7))
    control: int = _control(9)


@wire(size=10)
class Write10(Wire):
    opcode: int = _opcode(0x2A)
    fua: bool = bits(1, "Force unit access: write through the cache", at=byte(1, 3))
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to write", at=byte(7))
    control: int = _control(9)


@wire(size=10)
class Verify10(Wire):
    """VERIFY, and the draft's WRITE AND VERIFY."""

    opcode: int = _opcode(0x2F)
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to verify", at=byte(7))
    control: int = _control(9)


@wire(size=10)
class DraftSynchronizeCache(Wire):
    opcode: int = _opcode(0x35)
    wcd: bool = bits(1, "Write cache disable", at=byte(1, 2))
    control: int = _control(9)


@wire(size=10)
class WriteBuffer(Wire):
    opcode: int = _opcode(0x3B)
    mode: int = bits(5, "What to do; RBC has the low three bits", at=byte(1, 4), codes=BufferMode)
    buffer_id: int = bits(8, "Ignored")
    offset: int = bits(24, "Where this piece belongs")
    length: int = bits(24, "Bytes in the parameter list")
    control: int = _control(9)


@wire(size=10)
class GetEventStatus(Wire):
    opcode: int = _opcode(0x4A)
    polled: bool = bits(1, "Answer at once", at=byte(1, 0))
    classes: int = bits(8, "Bit n asks for event class n", at=byte(4), hex=True)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = _control(9)


@wire(size=10)
class PersistentReserveIn(Wire):
    opcode: int = _opcode(0x5E)
    action: int = bits(5, "Service action", at=byte(1, 4), codes=InAction)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = _control(9)


@wire(size=10)
class PersistentReserveOut(Wire):
    opcode: int = _opcode(0x5F)
    action: int = bits(5, "Service action", at=byte(1, 4), codes=OutAction)
    scope: int = bits(4, "0 is the logical unit")
    type: int = bits(4, "Kind of reservation", codes=ReservationType)
    length: int = bits(16, "Bytes in the parameter list", at=byte(7))
    control: int = _control(9)


@wire(size=19)
class ObjectRelative(Wire):
    """READ OBJECT RELATIVE and WRITE OBJECT RELATIVE."""

    opcode: int = _opcode(0xC0)
    fua: bool = bits(1, "Force unit access: go to the medium", at=byte(1, 3))
    lba: int = bits(64, "First block within the object", at=byte(2))
    blocks: int = bits(32, "Blocks to move")
    object_id: int = bits(32, "The object", hex=True)
    control: int = _control(18)


@wire(size=14)
class ObjectSize(Wire):
    """CREATE RBC OBJECT and CHANGE RBC OBJECT SIZE."""

    opcode: int = _opcode(0xC3)
    object_id: int = bits(32, "The object", hex=True)
    size: int = bits(64, "Its size in blocks")
    control: int = _control(13)
