"""SCSI status and sense data, and the exceptions that carry them out of a command."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.errors import Sbp2SimError
from sbp2sim.scsi.additional_sense import additional_sense_name
from sbp2sim.text import display_name

__all__ = ["BadStatus", "CheckCondition", "FixedSense", "ScsiStatus", "Sense", "SenseKey"]


class ScsiStatus(IntEnum):
    """The status with which a SCSI command ends."""

    GOOD = 0x00
    CHECK_CONDITION = 0x02
    CONDITION_MET = 0x04
    BUSY = 0x08
    RESERVATION_CONFLICT = 0x18
    COMMAND_TERMINATED = 0x22


class SenseKey(IntEnum):
    """The general class of an error or condition."""

    NO_SENSE = 0x0
    RECOVERED_ERROR = 0x1
    NOT_READY = 0x2
    MEDIUM_ERROR = 0x3
    HARDWARE_ERROR = 0x4
    ILLEGAL_REQUEST = 0x5
    UNIT_ATTENTION = 0x6
    DATA_PROTECT = 0x7
    BLANK_CHECK = 0x8
    VENDOR_SPECIFIC = 0x9
    COPY_ABORTED = 0xA
    ABORTED_COMMAND = 0xB
    VOLUME_OVERFLOW = 0xD
    MISCOMPARE = 0xE


@wire(size=18)
class FixedSense(Wire):
    """Fixed-format sense data, as REQUEST SENSE returns it."""

    valid: bool = bits(1, "INFORMATION holds a value")
    response_code: int = bits(7, "70h current error, 71h deferred error", hex=True)
    filemark: bool = bits(1, "A filemark was read", at=byte(2))
    eom: bool = bits(1, "End of medium")
    ili: bool = bits(1, "Incorrect length")
    sense_key: int = bits(4, "The class of condition", at=byte(2, 3), codes=SenseKey)
    information: int = bits(32, "A block address or an event", hex=True)
    additional_length: int = bits(8, "Bytes that follow", default=10)
    command_specific: int = bits(32, "Depends on the command", hex=True)
    asc: int = bits(8, "Additional sense code", hex=True)
    ascq: int = bits(8, "Additional sense code qualifier", hex=True)
    fru: int = bits(8, "Field replaceable unit")
    key_specific: int = bits(24, "Progress, or the field at fault", hex=True)


#: The fields that `Sense` holds just as the wire formats do.
_SAME_FIELDS = ("asc", "ascq", "key_specific", "command_specific", "fru", "filemark", "eom", "ili")


@dataclass(frozen=True, slots=True)
class Sense:
    """Why a command failed, or what happened to the unit."""

    key: int
    asc: int = 0
    ascq: int = 0
    information: int | None = None
    deferred: bool = False
    key_specific: int = 0  #: three bytes, SKSV on top
    command_specific: int = 0
    fru: int = 0
    filemark: bool = False
    eom: bool = False
    ili: bool = False

    @property
    def code(self) -> str:
        """Key, ASC and ASCQ, such as "05/21/00"."""
        return f"{self.key:02x}/{self.asc:02x}/{self.ascq:02x}"

    def __str__(self) -> str:
        text = f"{self.code} {display_name(SenseKey, self.key)}"
        if name := additional_sense_name(self.asc, self.ascq, self.information):
            text += f", {name}"
        return f"{text} (deferred)" if self.deferred else text

    def pack(self) -> bytes:
        """The 18 bytes of fixed-format sense data."""
        return FixedSense(
            valid=self.information is not None,
            response_code=0x71 if self.deferred else 0x70,
            sense_key=self.key,
            information=self.information or 0,
            **{name: getattr(self, name) for name in _SAME_FIELDS},
        ).pack()

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """Parse fixed-format sense data; bytes left out count as zero."""
        fixed = FixedSense.unpack(data.ljust(FixedSense.SIZE, b"\0"))
        return cls.from_fields(fixed, deferred=fixed.response_code == 0x71)

    @classmethod
    def from_fields(cls, fields: Wire, *, deferred: bool) -> Self:
        """Build from any format that names its fields as `FixedSense` does."""
        given: Any = fields
        same = {name: getattr(given, name) for name in _SAME_FIELDS}
        information = given.information if given.valid else None
        return cls(given.sense_key, information=information, deferred=deferred, **same)


class BadStatus(Sbp2SimError):
    """Raised by a logical unit to end a command with a status other than GOOD."""

    def __init__(self, status: int, sense: Sense | None = None) -> None:
        name = display_name(ScsiStatus, status)
        super().__init__(f"{name}: {sense}" if sense else name)
        self.status = status
        self.sense = sense


class CheckCondition(BadStatus):
    """Raised by a logical unit to end a command with CHECK CONDITION."""

    def __init__(self, sense: Sense) -> None:
        super().__init__(ScsiStatus.CHECK_CONDITION, sense)
