"""The status block that a target writes to a Status_FIFO."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from configrom.wire import Wire, bits, code_name, wire
from sbp2sim.scsi.sense import FixedSense, ScsiStatus, Sense, SenseKey
from sbp2sim.text import display_name

MIN_STATUS_SIZE = 8
MAX_STATUS_SIZE = 32


class Src(IntEnum):
    """The src field of a status block: the state of the ORB's link, or that there is no ORB."""

    NEXT_ORB_SET = 0
    NEXT_ORB_NULL = 1
    UNSOLICITED = 2


class Resp(IntEnum):
    """The resp field of a status block: the outcome in SBP-2, apart from that of the command."""

    REQUEST_COMPLETE = 0
    TRANSPORT_FAILURE = 1
    ILLEGAL_REQUEST = 2
    VENDOR_DEPENDENT = 3


class SbpStatus(IntEnum):
    """sbp_status when resp is REQUEST_COMPLETE."""

    NO_ADDITIONAL_INFORMATION = 0x00
    REQUEST_TYPE_NOT_SUPPORTED = 0x01
    SPEED_NOT_SUPPORTED = 0x02
    PAGE_SIZE_NOT_SUPPORTED = 0x03
    ACCESS_DENIED = 0x04
    LOGICAL_UNIT_NOT_SUPPORTED = 0x05
    MAXIMUM_PAYLOAD_TOO_SMALL = 0x06
    RESOURCES_UNAVAILABLE = 0x08
    FUNCTION_REJECTED = 0x09
    LOGIN_ID_NOT_RECOGNIZED = 0x0A
    DUMMY_ORB_COMPLETED = 0x0B
    REQUEST_ABORTED = 0x0C
    UNSPECIFIED_ERROR = 0xFF


class FailedObject(IntEnum):
    """Bits 7:6 of sbp_status in a transport failure."""

    ORB = 0
    DATA_BUFFER = 1
    PAGE_TABLE = 2
    UNSPECIFIED = 3


class SerialBusError(IntEnum):
    """Bits 3:0 of sbp_status in a transport failure."""

    MISSING_ACK = 0x0
    TIMEOUT = 0x2
    BUSY_X = 0x4
    BUSY_A = 0x5
    BUSY_B = 0x6
    TARDY = 0xB
    CONFLICT_ERROR = 0xC
    DATA_ERROR = 0xD
    TYPE_ERROR = 0xE
    ADDRESS_ERROR = 0xF


@wire(size=8)
class StatusHeader(Wire):
    """The two quadlets that every status block has."""

    src: int = bits(2, "Whether the ORB ended the list, or there is no ORB", codes=Src)
    resp: int = bits(2, "The outcome in SBP-2, apart from that of the command", codes=Resp)
    dead: bool = bits(1, "The fetch agent is DEAD and needs AGENT_RESET")
    len: int = bits(3, "Quadlets in the block, less one")
    sbp_status: int = bits(8, "Detail for resp", hex=True)
    orb_offset: int = bits(48, "The ORB that this answers", hex=True)


@wire(size=16)
class CommandStatus(Wire):
    """Quadlets 2 to 5 of a status block: SCSI status and sense. Omitted ones count as zero."""

    sfmt: int = bits(2, "0 current error, 1 deferred error")
    status: int = bits(6, "SCSI status", codes=ScsiStatus)
    valid: bool = bits(1, "information holds a value")
    filemark: bool = bits(1, "A filemark was read")
    eom: bool = bits(1, "End of medium")
    ili: bool = bits(1, "Incorrect length")
    sense_key: int = bits(4, "The class of condition", codes=SenseKey)
    asc: int = bits(8, "Additional sense code", hex=True)
    ascq: int = bits(8, "Additional sense code qualifier", hex=True)
    information: int = bits(32, "A block address or an event", hex=True)
    command_specific: int = bits(32, "Depends on the command", hex=True)
    fru: int = bits(8, "Field replaceable unit")
    key_specific: int = bits(24, "Progress, or the field at fault", hex=True)


def resized(block: bytes, size: int | None = None) -> bytes:
    """A status block that is cut to `size` bytes, with a len field that agrees."""
    quadlets = max(len(block[:size]), MIN_STATUS_SIZE) // 4
    return (bytes([block[0] & ~7 | quadlets - 1]) + block[1:])[:size]


#: These fields are named as in fixed-format sense data.
_SENSE_FIELDS = [field.name for field in CommandStatus.FIELDS[2:]]


@dataclass(frozen=True, slots=True)
class Status:
    """A status block, with its fields named as in SBP-2.

    `orb` is the address of the ORB that it answers. `status` is the SCSI status, which is None if
    the block has only 8 bytes. `unknown_format` is sfmt if that is 2 or 3, with which nothing that
    follows has a known meaning.
    """

    orb: int = 0
    src: int = Src.NEXT_ORB_NULL
    resp: int = Resp.REQUEST_COMPLETE
    sbp_status: int = SbpStatus.NO_ADDITIONAL_INFORMATION
    dead: bool = False
    status: int | None = None
    sense: Sense | None = None
    unknown_format: int = 0

    @property
    def good(self) -> bool:
        """Whether nothing went wrong, either in SBP-2 or in the command."""
        fine = not self.sbp_status or self.sbp_status == SbpStatus.DUMMY_ORB_COMPLETED
        return fine and not (self.resp or self.status or self.unknown_format)

    @property
    def scsi_status(self) -> int | None:
        """A command's SCSI status. A short block means GOOD, or None if SBP-2 failed it first."""
        if self.status is None and not (self.resp or self.sbp_status):
            return ScsiStatus.GOOD
        return self.status

    def __str__(self) -> str:
        if self.resp == Resp.TRANSPORT_FAILURE and self.sbp_status != 0xFF:
            where = code_name(FailedObject, self.sbp_status >> 6).replace("_", " ")
            why = code_name(SerialBusError, self.sbp_status & 15).replace("_", " ")
            return f"TRANSPORT FAILURE, {where}: {why}"
        if self.resp:
            return display_name(Resp, self.resp)
        parts = [display_name(SbpStatus, self.sbp_status)] if self.sbp_status else []
        if self.unknown_format:
            return ", ".join([*parts, f"a status of unknown format (sfmt {self.unknown_format})"])
        if self.status or not parts:
            parts.append(display_name(ScsiStatus, self.status or 0))
        return ", ".join(parts) + (f" {self.sense}" if self.sense else "")

    def pack(self) -> bytes:
        """The block's bytes: 8 without a SCSI status, 12 with one, and 24 with sense data."""
        rest = b""
        if sense := self.sense:
            fixed = FixedSense.unpack(sense.pack())
            shared = {name: getattr(fixed, name) for name in _SENSE_FIELDS}
            rest = CommandStatus(
                self.unknown_format or sense.deferred, self.status or 0, **shared
            ).pack()
        elif self.status is not None or self.unknown_format:
            rest = CommandStatus(self.unknown_format, self.status or 0).pack()[:4]
        length = 1 + len(rest) // 4
        head = StatusHeader(self.src, self.resp, self.dead, length, self.sbp_status, self.orb)
        return head.pack() + rest

    @classmethod
    def unpack(cls, block: bytes) -> Self:
        """Parse a block of 8 bytes or more. Raises WireError for a shorter one."""
        block = bytes(block)
        head = StatusHeader.unpack(block)
        status, sense, unknown = None, None, 0
        if rest := block[StatusHeader.SIZE : 4 * head.len + 4]:
            fields = CommandStatus.unpack(rest.ljust(CommandStatus.SIZE, b"\0"))
            status, unknown = fields.status, fields.sfmt if fields.sfmt > 1 else 0
            if status == ScsiStatus.CHECK_CONDITION or any(rest[1:]):
                sense = Sense.from_fields(fields, deferred=fields.sfmt == 1)
        outcome = head.resp, head.sbp_status, head.dead, status, sense, unknown
        return cls(head.orb_offset, head.src, *outcome)
