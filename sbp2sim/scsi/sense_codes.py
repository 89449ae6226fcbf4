"""The sense data of each condition that a unit reports."""

from dataclasses import replace

from configrom.wire import Wire
from sbp2sim.scsi.sense import BadStatus, CheckCondition, ScsiStatus, Sense, SenseKey

KEY_SPECIFIC_VALID = 0x80_0000
_IN_CDB = 0x40_0000
_BIT_VALID = 0x08_0000

NO_SENSE = Sense(SenseKey.NO_SENSE)

BECOMING_READY = Sense(SenseKey.NOT_READY, 0x04, 0x01)
START_NEEDED = Sense(SenseKey.NOT_READY, 0x04, 0x02)
FORMAT_IN_PROGRESS = Sense(SenseKey.NOT_READY, 0x04, 0x04)
NO_MEDIUM = Sense(SenseKey.NOT_READY, 0x3A, 0x00)

WRITE_ERROR = Sense(SenseKey.MEDIUM_ERROR, 0x0C, 0x00)
READ_ERROR = Sense(SenseKey.MEDIUM_ERROR, 0x11, 0x00)
FORMAT_CORRUPTED = Sense(SenseKey.MEDIUM_ERROR, 0x31, 0x00)
FORMAT_FAILED = Sense(SenseKey.MEDIUM_ERROR, 0x31, 0x01)

INTERNAL_FAILURE = Sense(SenseKey.HARDWARE_ERROR, 0x44, 0x00)

LIST_LENGTH_ERROR = Sense(SenseKey.ILLEGAL_REQUEST, 0x1A, 0x00)
INVALID_OPCODE = Sense(SenseKey.ILLEGAL_REQUEST, 0x20, 0x00)
OUT_OF_RANGE = Sense(SenseKey.ILLEGAL_REQUEST, 0x21, 0x00)
INVALID_FIELD = Sense(SenseKey.ILLEGAL_REQUEST, 0x24, 0x00)
INVALID_PARAMETER = Sense(SenseKey.ILLEGAL_REQUEST, 0x26, 0x00)
INVALID_RELEASE = Sense(SenseKey.ILLEGAL_REQUEST, 0x26, 0x04)
SEQUENCE_ERROR = Sense(SenseKey.ILLEGAL_REQUEST, 0x2C, 0x00)
INVALID_WINDOWS = Sense(SenseKey.ILLEGAL_REQUEST, 0x2C, 0x02)
ILLEGAL_POWER_REQUEST = Sense(SenseKey.ILLEGAL_REQUEST, 0x2C, 0x05)
SAVING_NOT_SUPPORTED = Sense(SenseKey.ILLEGAL_REQUEST, 0x39, 0x00)
REMOVAL_PREVENTED = Sense(SenseKey.ILLEGAL_REQUEST, 0x53, 0x02)
INSUFFICIENT_RESOURCES = Sense(SenseKey.ILLEGAL_REQUEST, 0x55, 0x03)
NO_ROOM_TO_REGISTER = Sense(SenseKey.ILLEGAL_REQUEST, 0x55, 0x04)
LOW_POWER = Sense(SenseKey.ILLEGAL_REQUEST, 0x5E, 0x00)

MEDIUM_MAY_HAVE_CHANGED = Sense(SenseKey.UNIT_ATTENTION, 0x28, 0x00)
RESET_OCCURRED = Sense(SenseKey.UNIT_ATTENTION, 0x29, 0x00)
MODE_CHANGED = Sense(SenseKey.UNIT_ATTENTION, 0x2A, 0x01)
RESERVATIONS_PREEMPTED = Sense(SenseKey.UNIT_ATTENTION, 0x2A, 0x03)
RESERVATIONS_RELEASED = Sense(SenseKey.UNIT_ATTENTION, 0x2A, 0x04)
REGISTRATIONS_PREEMPTED = Sense(SenseKey.UNIT_ATTENTION, 0x2A, 0x05)
MICROCODE_CHANGED = Sense(SenseKey.UNIT_ATTENTION, 0x3F, 0x01)

WRITE_PROTECTED = Sense(SenseKey.DATA_PROTECT, 0x27, 0x00)

MISCOMPARE = Sense(SenseKey.MISCOMPARE, 0x1D, 0x00)


def located(sense: Sense, address: int) -> Sense:
    """`sense` with an address in INFORMATION, unless that needs more than the field's 32 bits."""
    return sense if address >> 32 else replace(sense, information=address)


def invalid_at(byte: int, bit: int | None = None) -> CheckCondition:
    """INVALID FIELD IN CDB, pointing at the byte and bit at fault."""
    pointer = KEY_SPECIFIC_VALID | _IN_CDB | byte
    if bit is not None:
        pointer |= _BIT_VALID | bit << 16
    return CheckCondition(replace(INVALID_FIELD, key_specific=pointer))


def invalid(cdb: Wire, name: str) -> CheckCondition:
    """INVALID FIELD IN CDB, pointing at the named field."""
    field = next(field for field in cdb.FIELDS if field.name == name)
    byte, skipped = divmod(field.position, 8)
    return invalid_at(byte, 7 - skipped if field.width < 8 else None)


def conflict() -> BadStatus:
    """The status RESERVATION CONFLICT."""
    return BadStatus(ScsiStatus.RESERVATION_CONFLICT)
