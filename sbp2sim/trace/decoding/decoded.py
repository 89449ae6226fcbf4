"""Protocol-level events. The decoder derives them from packets; no trace file stores them."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from busmodel import Event, Packet
from busmodel.transfer import Segment
from configrom.wire import Wire
from sbp2sim.protocol import CommandOrb, Function, LoginResponse, ManagementOrb, Status
from sbp2sim.protocol.orb import LoginEntry, NextOrb
from sbp2sim.protocol.roles import Role
from sbp2sim.text import display_name
from sbp2sim.trace.captures.events import unknown
from sbp2sim.trace.decoding.tracked import (
    UNKNOWN_ADDRESS,
    TrackedCommand,
    TrackedLogin,
    TrackedTransaction,
)
from sbp2sim.units import CdbInfo


def _values(source: object, names: str) -> dict[str, Any]:
    """The named attributes as JSON has them: bytes in hex, and an unknown address as null."""
    values = {name: getattr(source, name) for name in names.split()}
    return {
        name: value.hex() if type(value) is bytes else None if value == UNKNOWN_ADDRESS else value
        for name, value in values.items()
    }


def _fields(wire: Wire) -> dict[str, Any]:
    return {field.name: getattr(wire, field.name) for field in wire.FIELDS}


def rom_image(quadlets: dict[int, bytes], bus_name: bytes = b"1394") -> bytes:
    """A ROM from the quadlets that were read. The others are zero, except for the bus name,
    which is the same in every ROM and which some hosts therefore skip."""
    offsets = range(0, max(quadlets, default=-4) + 4, 4)
    return b"".join([quadlets.get(at, bus_name if at == 4 else bytes(4)) for at in offsets])


@dataclass(slots=True)
class Decoded(Event):
    """A decoded event: something that the node `actor` did to the node `peer`.

    `transaction` is the one that shows it, or the last of them. It names the login, and the
    command or management request, that the event belongs to.
    """

    actor: str
    peer: str
    transaction: TrackedTransaction = field(compare=False, repr=False)

    @property
    def inferred(self) -> bool:
        """Its name rests on its shape, because a capture lacks what would prove it."""
        return self.transaction.inferred

    @property
    def login(self) -> TrackedLogin | None:
        return self.transaction.login

    @property
    def command(self) -> TrackedCommand | None:
        return self.transaction.command

    def details(self) -> dict[str, Any]:
        """What `show --json` prints beside kind, time, actor, peer and inferred."""
        return _values(self, " ".join(self.__match_args__[len(Decoded.__match_args__) :]))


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
        record = _values(self, "number role orb") | _values(p, "tcode source destination tlabel")
        record |= {"address": p.offset} if p.is_request else {"rcode": p.rcode}
        record |= _values(p, "speed length ack data")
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
        return rom_image(self.quadlets, bytes(4))

    def details(self) -> dict[str, Any]:
        return {"quadlets": len(self.quadlets), "image": self.image.hex()}


@dataclass(slots=True)
class Access(Decoded):
    """A read, write or lock of a register, or of memory for no reason that SBP-2 gives.

    A write is reported as it is sent, and a `Failed` follows if it is refused. `length` is more
    than that of `data` where a capture does not have it all. A status write that is too short,
    too long or not captured has the register STATUS_FIFO.
    """

    kind: ClassVar[str] = "access"
    operation: str
    address: int
    register: str | None
    data: bytes
    length: int


@dataclass(slots=True)
class RequestProblem(Decoded):
    """An event that says what went wrong with a request to read, write or lock at `address`."""

    operation: str
    address: int
    role: Role
    register: str | None


@dataclass(slots=True)
class Failed(RequestProblem):
    """A request that was refused or got no ack. `error` names the ack or rcode."""

    kind: ClassVar[str] = "failed"
    error: str


@dataclass(slots=True)
class Unanswered(RequestProblem):
    """A request that was acked as pending, and had no response after `waited` nanoseconds.

    `until` is what ended the wait: "timeout", "bus reset", "label reuse" or "end" of the stream.
    """

    kind: ClassVar[str] = "unanswered"
    waited: int
    until: str


@dataclass(slots=True)
class LateResponse(RequestProblem):
    """A response from `actor` that came `waited` nanoseconds after its request, which is more than
    the requester's split `timeout` as far as the stream shows it."""

    kind: ClassVar[str] = "late_response"
    waited: int
    timeout: int


@dataclass(slots=True)
class ManagementFetched(Decoded):
    """The target has read a management ORB."""

    kind: ClassVar[str] = "management_orb"
    address: int
    orb: ManagementOrb

    @property
    def name(self) -> str:
        return display_name(Function, self.orb.function)

    def details(self) -> dict[str, Any]:
        argument = {"argument": f"{self.orb.argument:016x}"}
        return {"address": self.address, "name": self.name} | _fields(self.orb) | argument


@dataclass(slots=True)
class LoginStored(Decoded):
    """The target has written a login response. `login` is the new login."""

    kind: ClassVar[str] = "login_response"
    response: LoginResponse

    def details(self) -> dict[str, Any]:
        return _fields(self.response)


@dataclass(slots=True)
class LoginsListed(Decoded):
    """The target has written the response to QUERY LOGINS."""

    kind: ClassVar[str] = "query_logins_response"
    max_logins: int
    logins: list[LoginEntry]

    def details(self) -> dict[str, Any]:
        logins = [_fields(entry) | {"eui64": f"{entry.eui64:016x}"} for entry in self.logins]
        return {"max_logins": self.max_logins, "logins": logins}


@dataclass(slots=True)
class CommandFetched(Decoded):
    """The target has read a command ORB, whose bytes are `raw`.

    `late` says that the agent dropped its tasks while it was on its way, so it never runs.
    """

    kind: ClassVar[str] = "command_orb"
    address: int
    orb: CommandOrb
    raw: bytes
    info: CdbInfo
    late: bool

    @property
    def fast_start(self) -> bool:
        """The ORB came in a write to FAST_START, so the target did not have to read it."""
        return self.transaction.register is not None

    @property
    def command_block(self) -> bytes:
        return self.raw[CommandOrb.SIZE :]

    @property
    def cdb(self) -> bytes:
        return self.command_block[: self.info.length]

    def details(self) -> dict[str, Any]:
        return (
            _values(self, "address late fast_start cdb")
            | {"name": self.info.name}
            | _fields(self.orb)
        )


@dataclass(slots=True)
class LinkRead(Decoded):
    """The target has read next_ORB again, after a doorbell."""

    kind: ClassVar[str] = "next_orb"
    address: int
    link: NextOrb

    def details(self) -> dict[str, Any]:
        return _values(self, "address") | _fields(self.link)


@dataclass(slots=True)
class PageTableFetched(Decoded):
    """A page table. `missing` counts the elements after `segments` that a capture lacks."""

    kind: ClassVar[str] = "page_table"
    orb: int
    address: int
    segments: list[Segment]
    missing: int


@dataclass(slots=True)
class DataMoved(Decoded):
    """The data packets of a command, as one event. `head` is the start of the first."""

    kind: ClassVar[str] = "data"
    orb: int
    direction: str  # "in" or "out", as the initiator sees it
    head: bytes
    length: int = 0
    packets: int = 0
    crc32: int = 0  # zlib's, over the packets' data in the order sent
    missing: int = 0  # bytes that a capture does not have; if any, crc32 means nothing

    def details(self) -> dict[str, Any]:
        return Decoded.details(self) | ({"crc32": None} if self.missing else {})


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
        scsi = None if self.management else status.scsi_status
        record = _values(status, "orb src resp sbp_status dead")
        record |= {"status": scsi, "sense": status.sense and status.sense.code}
        return record | _values(self, "request fifo block")
