"""The bytes of one ORB, status block, CDB, packet or self-ID, as declared formats and fields."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from busmodel import Packet, TCode, crc32
from busmodel.codes import READS, RESPONSE_TO
from busmodel.packet import RequestHeader, ResponseHeader
from busmodel.topology import Port, SelfId
from configrom.wire import Field, Wire, bits, quadlet, wire
from sbp2sim.errors import InputError
from sbp2sim.protocol import AgentState, CommandOrb, Function, ManagementOrb, RequestFormat, Status
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.text import count, display_name
from sbp2sim.trace.captures.reader import FIXED_LENGTH, QUADLET_DATA, TCODES
from sbp2sim.units import describe_cdb


@wire(size=8)
class PointerValue(Wire):
    """What ORB_POINTER and MANAGEMENT_AGENT hold."""

    orb_offset: int = bits(48, "An ORB in the initiator's memory", at=quadlet(0, 15), hex=True)


@wire(size=4)
class AgentStateValue(Wire):
    """What AGENT_STATE holds."""

    st: int = bits(2, "The fetch agent's state", at=quadlet(0, 1), codes=AgentState)


@wire(size=4)
class ExtendedSelfId(Wire):
    """A self-ID packet after the first, from a node with more than three ports."""

    identifier: int = bits(2, "10b marks a self-ID packet", default=2)
    phy_id: int = bits(6, "The node's number in this generation")
    extended: bool = bits(1, "Always set", default=True)
    n: int = bits(3, "Sequence number; its first port is 3 + 8n")
    pa: int = bits(2, "First port", at=quadlet(0, 17), codes=Port)
    pb: int = bits(2, "Second port", codes=Port)
    pc: int = bits(2, "Third port", codes=Port)
    pd: int = bits(2, "Fourth port", codes=Port)
    pe: int = bits(2, "Fifth port", codes=Port)
    pf: int = bits(2, "Sixth port", codes=Port)
    pg: int = bits(2, "Seventh port", codes=Port)
    ph: int = bits(2, "Eighth port", codes=Port)
    more_packets: bool = bits(1, "More self-ID packets follow", at=quadlet(0, 0))


#: The formats of the registers that have fields, by name.
REGISTER_FORMATS: dict[str | None, type[Wire]] = {
    "ORB_POINTER": PointerValue,
    "MANAGEMENT_AGENT": PointerValue,
    "AGENT_STATE": AgentStateValue,
}
#: Numbers that stand for something else, beside the fields that declare their codes.
_READINGS = {
    "max_payload": {n: f"{CommandOrb(max_payload=n).payload_bytes} bytes" for n in range(16)},
    "page_size": {0: "not stated"}
    | {n: f"{CommandOrb(page_size=n).page_bytes} bytes" for n in range(1, 8)},
    "reconnect": {n: f"{1 << n} s" for n in range(16)},
    "len": {n: f"{4 * n + 4} bytes" for n in range(8)},
    "extended_tcode": {0: "no lock"},
}
_CAPITALS = re.compile(r"(?<![a-z])(orb|id|fifo|eui|rom|lba|ascq?)(?![a-z])")


def field_name(declared: Field) -> str:
    """A field's name with the capitals that the standards give it, as in next_ORB."""
    return _CAPITALS.sub(lambda word: word[0].upper(), declared.name)


def value_names(declared: Field) -> dict[int, str]:
    """What the values of a field stand for, where they are codes or exponents."""
    return {int(code): code.name for code in declared.codes or ()} | _READINGS.get(
        declared.name, {}
    )


@dataclass
class Dissection:
    """Some bytes, decoded: a one-line summary, the parts with their titles, and any oddities."""

    summary: str = ""
    parts: list[tuple[str, Wire | bytes]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, title: str, declared: type[Wire], data: bytes) -> None:
        """Add a part in a declared format, and note the reserved bits that are set in it."""
        data = data[: declared.SIZE].ljust(declared.SIZE, b"\0")
        self.parts.append((title, fields := declared.unpack(data)))
        reserved = bytes(one ^ other for one, other in zip(data, fields.pack(), strict=True))
        if any(reserved):
            self.notes.append(f"{title}: reserved bits are set: {reserved.hex(' ', -4)}")

    def add_bytes(self, title: str, data: bytes) -> None:
        if data:
            self.parts.append((title, data))


def _require(data: bytes, size: int, what: str) -> None:
    if len(data) < size:
        raise InputError(f"{what} has at least {size} bytes, and this hex has {len(data)}")


def _cdb(
    data: bytes, device_type: int | None = None, result: Dissection | None = None
) -> Dissection:
    _require(data, 1, "a CDB")
    info, result = describe_cdb(data, device_type=device_type), result or Dissection()
    result.summary = f"{info.name} {info.summary}".strip()
    if info.fields:
        result.add("CDB", type(info.fields), data)
    else:
        result.add_bytes("CDB", data[: info.length])
        if len(data) < info.length:
            result.notes.append(f"this command has {info.length} bytes, not {len(data)}")
    if any(data[info.length :]):
        result.add_bytes("After the CDB", data[info.length :])
    return result


def _orb(data: bytes, device_type: int | None = None) -> Dissection:
    _require(data, CommandOrb.SIZE, "a command ORB")
    orb, block, result = CommandOrb.unpack(data), data[CommandOrb.SIZE :], Dissection("no CDB")
    result.add("Command ORB", CommandOrb, data)
    if orb.rq_fmt != RequestFormat.NORMAL:
        result.summary = f"{display_name(RequestFormat, orb.rq_fmt)} ORB"
        result.add_bytes("Command block", block)
    elif block:
        _cdb(block, device_type, result)
    result.summary += "; end of list" if orb.null else f"; the next ORB is at {orb.next_orb:08x}"
    return result


def _management_orb(data: bytes) -> Dissection:
    _require(data, ManagementOrb.SIZE, "a management ORB")
    orb = ManagementOrb.unpack(data)
    what = "LUN" if orb.function in (Function.LOGIN, Function.QUERY_LOGINS) else "login_ID"
    result = Dissection(f"{display_name(Function, orb.function)}, {what} {orb.id}")
    result.add("Management ORB", ManagementOrb, data)
    result.add_bytes("After the ORB", data[ManagementOrb.SIZE :])
    return result


def _status(data: bytes) -> Dissection:
    _require(data, StatusHeader.SIZE, "a status block")
    status, size = Status.unpack(data), 4 * StatusHeader.unpack(data).len + 4
    result = Dissection(f"{status}{'; the fetch agent is DEAD' * status.dead}")
    result.add("Status block", StatusHeader, data)
    if rest := data[StatusHeader.SIZE : size]:
        result.add("SCSI status and sense", CommandStatus, rest)
        result.add_bytes("Vendor-dependent", rest[CommandStatus.SIZE :])
    if len(data) != size:
        result.notes.append(f"len says {size} bytes, and this hex has {len(data)}")
        result.add_bytes("After the block", data[max(size, StatusHeader.SIZE) :])
    return result


def _packet(data: bytes) -> Dissection:
    """CRCs may be there or not, and a block packet may lack its data."""
    _require(data, RequestHeader.SIZE, "a packet")
    if (tcode := TCODES.get(data[3] >> 4)) is None:
        raise InputError(f"tcode {data[3] >> 4:X}h is not an asynchronous request or response")
    size = 12 if tcode in (TCode.READ_QUADLET_REQUEST, TCode.WRITE_RESPONSE) else 16
    _require(data, size, f"a {tcode.name.lower()}")
    header, rest = data[:size], data[size:]
    length = 0 if tcode in FIXED_LENGTH or tcode in READS else int.from_bytes(header[12:14])
    packet, padded = Packet.unpack(header + bytes(length)), length + 3 & ~3
    where = f" at {packet.offset:012x}" if packet.is_request else ""
    route = f"from {packet.source:04x} to {packet.destination:04x}{where}"
    result = Dissection(f"{tcode.name.lower()} {route}, tlabel {packet.tlabel}")
    result.add("Header", RequestHeader if tcode in RESPONSE_TO else ResponseHeader, header)
    for block in packet.header()[1:]:
        result.add("Length", type(block), header[12:])
    result.add_bytes("Data", header[12:] if tcode in QUADLET_DATA else b"")
    if rest[:4] == crc32(header).to_bytes(4) or (length and len(rest) == padded + 8):
        crcs = [("header", header, rest[:4]), ("data", rest[4:][:padded], rest[4 + padded :][:4])]
        for name, covered, crc in crcs[: 1 + (length and len(rest) >= padded + 8)]:
            right = crc32(covered).to_bytes(4)
            verdict = "is right" if crc == right else f"is wrong, and should be {right.hex()}"
            result.notes.append(f"the {name} CRC {crc.hex()} {verdict}")
        rest = rest[4:][:padded] + rest[4 + padded + 4 * bool(length) :]
    result.add_bytes("Data", rest[:length])
    result.add_bytes("After the packet", rest[padded:])
    if len(rest) < length:
        result.notes.append(f"data_length is {length}, and this hex has {len(rest)} bytes of data")
    return result


def _self_ids(data: bytes) -> Dissection:
    """Any number of self-ID quadlets, each with or without its complement."""
    if not data or len(data) % 4:
        raise InputError(
            f"self-IDs are whole quadlets, and this hex has {count(len(data), 'byte')}"
        )
    result, nodes, previous = Dissection(), [], None
    for word in (data[at : at + 4] for at in range(0, len(data), 4)):
        if previous is not None and int.from_bytes(word) ^ previous == 0xFFFF_FFFF:
            continue
        if word[0] >> 6 != 2:
            raise InputError(f"{word.hex()} is not a self-ID, whose top two bits are 10b")
        previous, self_id = int.from_bytes(word), SelfId.unpack(word)
        result.add(f"Self-ID {word.hex()}", ExtendedSelfId if word[1] >> 7 else SelfId, word)
        nodes += [] if word[1] >> 7 else [self_id]
    speeds = ("S100", "S200", "S400", "1394b speeds")
    described = (f"node {n.phy_id}: {speeds[n.sp]}, gap count {n.gap_count}" for n in nodes)
    result.summary = "; ".join(described) or "an extended self-ID"
    if len({node.gap_count for node in nodes}) > 1:
        result.notes.append("the gap counts differ; all nodes on a bus must have the same")
    return result


#: For each kind of thing, the function that decodes its bytes. They raise InputError.
DISSECTORS: dict[str, Callable[[bytes], Dissection]] = {
    "orb": _orb,
    "management-orb": _management_orb,
    "status": _status,
    "cdb": _cdb,
    "packet": _packet,
    "self-id": _self_ids,
}


def dissect(kind: str, data: bytes, device_type: int | None = None) -> Dissection:
    """Decode one of the kinds in DISSECTORS. A CDB is read as `device_type` has it."""
    if kind in ("cdb", "orb"):
        return (_cdb if kind == "cdb" else _orb)(data, device_type)
    return DISSECTORS[kind](data)
