"""Protocol-level events. The decoder derives them from packets; no trace file stores them."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar

from busmodel import Event, Packet
from busmodel.transfer import Segment
from configrom.wire import Wire
from sbp2sim.protocol import CommandOrb, Function, LoginResponse, ManagementOrb, Status
from sbp2sim.protocol.orb import LoginEntry, NextOrb
from sbp2sim.rbc import CdbInfo
from sbp2sim.text import display_name
from sbp2sim.trace.captures.events import unknown

#: The address of an ORB whose read request is not in a capture. It is null in JSON.
UNKNOWN_ADDRESS = -1
#: The `register` of an `Access` that is a status write, but too short, too long or not captured.
STATUS_FIFO = "Status_FIFO"


class Role(StrEnum):
    """What a packet is for. A response has the role of its request."""

    ROM = "rom"
    REGISTER = "register"
    MANAGEMENT_ORB = "management-orb"
    PASSWORD = "password"
    RESPONSE = "management-response"
    ORB = "orb"
    NEXT_ORB = "next-orb"
    PAGE_TABLE = "page-table"
    DATA = "data"
    STATUS = "status"
    OTHER = "other"


def _fields(wire: Wire) -> dict[str, Any]:
    return {field.name: getattr(wire, field.name) for field in wire.FIELDS}


def _address(address: int | None) -> int | None:
    return None if address == UNKNOWN_ADDRESS else address


def rom_image(quadlets: dict[int, bytes]) -> bytes:
    """A ROM from the quadlets that were read. Others are zero, but for the bus name, which is
    the same in every ROM and which some hosts therefore skip."""
    offsets = range(0, max(quadlets, default=-4) + 4, 4)
    return b"".join([quadlets.get(at, b"1394" if at == 4 else bytes(4)) for at in offsets])


@dataclass(slots=True)
class Decoded(Event):
    """Something that the node `actor` did to the node `peer`.

    `inferred` says that its name rests on its shape, because a capture lacks what would prove it.
    """

    actor: str
    peer: str
    inferred: bool = field(default=False, kw_only=True)

    def details(self) -> dict[str, Any]:
        """What `show --json` prints beside kind, time, actor, peer and inferred."""
        raise NotImplementedError


@dataclass(slots=True)
class PacketSeen(Decoded):
    """A packet, with its role and the ORB that it serves. `number` counts packets from 1."""

    kind: ClassVar[str] = "packet"
    packet: Packet
    number: int
    role: Role
    orb: int | None

    def details(self) -> dict[str, Any]:
        p = self.packet
        record: dict[str, Any] = {
            "number": self.number,
            "role": self.role,
            "orb": _address(self.orb),
            "tcode": p.tcode,
            "source": p.source,
            "destination": p.destination,
            "tlabel": p.tlabel,
            "speed": p.speed,
            **({"address": p.offset} if p.is_request else {"rcode": p.rcode}),
            "length": p.length,
            "ack": p.ack,
            "data": p.data.hex(),
        }
        if hidden := unknown(p):
            record |= dict.fromkeys(record.keys() & hidden - {"data"})
            record["unknown"] = sorted(hidden)
        return record


@dataclass(slots=True)
class RomRead(Decoded):
    """A run of reads from a node's ROM: the quadlets by their offset in it."""

    kind: ClassVar[str] = "rom_read"
    quadlets: dict[int, bytes] = field(default_factory=dict)

    @property
    def image(self) -> bytes:
        end = max(self.quadlets, default=-4) + 4
        return b"".join([self.quadlets.get(offset, bytes(4)) for offset in range(0, end, 4)])

    def details(self) -> dict[str, Any]:
        return {"quadlets": len(self.quadlets), "image": self.image.hex()}


@dataclass(slots=True)
class Access(Decoded):
    """A read, write or lock of a register, or of memory for no reason that SBP-2 gives.

    A write is told as it is sent, and a `Failed` follows if it is refused. `length` is more than
    that of `data` where a capture does not have it all.
    """

    kind: ClassVar[str] = "access"
    operation: str
    address: int
    register: str | None
    data: bytes
    length: int = 0

    def details(self) -> dict[str, Any]:
        return {
            "operation": self.operation,
            "address": _address(self.address),
            "register": self.register,
            "length": max(self.length, len(self.data)),
            "data": self.data.hex(),
        }


@dataclass(slots=True)
class Failed(Decoded):
    """A request that was refused or not heard. `error` names the ack or rcode."""

    kind: ClassVar[str] = "failed"
    operation: str
    address: int
    role: Role
    register: str | None
    error: str

    def details(self) -> dict[str, Any]:
        return {
            "operation": self.operation,
            "address": self.address,
            "role": self.role,
            "register": self.register,
            "error": self.error,
        }


@dataclass(slots=True)
class ManagementFetched(Decoded):
    kind: ClassVar[str] = "management_orb"
    address: int
    orb: ManagementOrb

    @property
    def name(self) -> str:
        return display_name(Function, self.orb.function)

    def details(self) -> dict[str, Any]:
        argument = f"{self.orb.argument:016x}"
        return {
            "address": self.address,
            "name": self.name,
            **_fields(self.orb),
            "argument": argument,
        }


@dataclass(slots=True)
class LoginStored(Decoded):
    kind: ClassVar[str] = "login_response"
    response: LoginResponse

    def details(self) -> dict[str, Any]:
        return _fields(self.response)


@dataclass(slots=True)
class LoginsListed(Decoded):
    kind: ClassVar[str] = "query_logins_response"
    max_logins: int
    logins: list[LoginEntry]

    def details(self) -> dict[str, Any]:
        logins = [_fields(entry) | {"eui64": f"{entry.eui64:016x}"} for entry in self.logins]
        return {"max_logins": self.max_logins, "logins": logins}


@dataclass(slots=True)
class CommandFetched(Decoded):
    """`late` says that the agent dropped its tasks while this one was on its way."""

    kind: ClassVar[str] = "command_orb"
    address: int
    orb: CommandOrb
    command_block: bytes
    info: CdbInfo
    late: bool = False

    @property
    def cdb(self) -> bytes:
        return self.command_block[: self.info.length]

    def details(self) -> dict[str, Any]:
        return {
            "address": _address(self.address),
            "late": self.late,
            "name": self.info.name,
            "cdb": self.cdb.hex(),
            **_fields(self.orb),
        }


@dataclass(slots=True)
class LinkRead(Decoded):
    """The target reads next_ORB again, after a doorbell."""

    kind: ClassVar[str] = "next_orb"
    address: int
    link: NextOrb

    def details(self) -> dict[str, Any]:
        return {"address": _address(self.address), **_fields(self.link)}


@dataclass(slots=True)
class PageTableFetched(Decoded):
    """`missing` counts the elements after `segments` that a capture does not have."""

    kind: ClassVar[str] = "page_table"
    orb: int
    address: int
    segments: list[Segment]
    missing: int = 0

    def details(self) -> dict[str, Any]:
        return {
            "orb": _address(self.orb),
            "address": self.address,
            "segments": self.segments,
            "missing": self.missing,
        }


@dataclass(slots=True)
class DataMoved(Decoded):
    """All the data packets of a command. `head` is the start of the first."""

    kind: ClassVar[str] = "data"
    orb: int
    direction: str  # "in" or "out", as the initiator sees it
    length: int
    packets: int
    head: bytes
    crc32: int  # zlib's, over the packets' data in the order sent
    missing: int = 0  # bytes that a capture does not have; if any, crc32 means nothing

    def details(self) -> dict[str, Any]:
        return {
            "orb": _address(self.orb),
            "direction": self.direction,
            "length": self.length,
            "packets": self.packets,
            "head": self.head.hex(),
            "crc32": None if self.missing else self.crc32,
            "missing": self.missing,
        }


@dataclass(slots=True)
class StatusStored(Decoded):
    """A status block. `request` names the command or function, if its ORB was seen."""

    kind: ClassVar[str] = "status"
    fifo: int
    block: bytes
    status: Status
    request: str | None
    management: bool

    def details(self) -> dict[str, Any]:
        status = self.status
        return {
            "orb": status.orb,
            "request": self.request,
            "src": status.src,
            "resp": status.resp,
            "sbp_status": status.sbp_status,
            "dead": status.dead,
            "status": None if self.management else status.scsi_status,
            "sense": status.sense and status.sense.code,
            "fifo": self.fifo,
            "block": self.block.hex(),
        }
