"""Writing events as pcapng, each with the annotations that tell the dissector what it is."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

from busmodel import BusReset, Event, Packet
from configrom.wire import Wire
from sbp2sim import protocol
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.text import printable
from sbp2sim.trace import Decoder
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.captures.pcapng import (
    FrameKind,
    PacketInfo,
    PcapngWriter,
    event_body,
    packet_body,
)
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import UNKNOWN_ADDRESS, TrackedTransaction
from sbp2sim.view.describe import LineStyle, describe
from sbp2sim.view.fields import REGISTER_FORMATS
from sbp2sim.wireshark.dissector import format_name

Annotation = tuple[object, ...]

#: A frame is written this many frames late. By then the decoder knows which command the write of
#: an ORB's address and the read of the ORB were for.
DELAY = 64
MAX_TEXT = 500

_FORMAT_OF_ROLE: dict[Role, type[Wire]] = {
    Role.MANAGEMENT_ORB: protocol.ManagementOrb,
    Role.ORB: protocol.CommandOrb,
    Role.NEXT_ORB: protocol.NextOrb,
    Role.STATUS: StatusHeader,
}
_LINK_OF_ROLE = {
    Role.REGISTER: "sbp2.start_in",
    Role.MANAGEMENT_ORB: "sbp2.orb_in",
    Role.ORB: "sbp2.orb_in",
    Role.PAGE_TABLE: "sbp2.page_table_in",
    Role.DATA: "sbp2.data_in",
    Role.RESPONSE: "sbp2.data_in",
    Role.STATUS: "sbp2.status_in",
}
_REQUEST_LINKS = tuple(dict.fromkeys(_LINK_OF_ROLE.values()))
_TRANSACTION_LINKS = ("ieee1394.request_in", "ieee1394.response_in")
#: These sum up many packets, each of which has a frame of its own.
_SUMMARIES = (decoded.RomRead, decoded.DataMoved)


def write_pcapng(events: Iterable[Event], write: Callable[[bytes], object]) -> None:
    """Write a frame for each event, and one for each request that is never answered."""
    writer, decoder = PcapngWriter(write), Decoder(packets=True)
    waiting: deque[tuple[Event, list[decoded.Decoded]]] = deque()

    def take(output: list[Event]) -> None:
        meanings: list[decoded.Decoded] | None = None  # of the packet among these events
        for item in output:
            if isinstance(item, decoded.PacketSeen):
                waiting.append((item, meanings := []))
            elif not isinstance(item, decoded.Decoded) or isinstance(item, decoded.Unanswered):
                waiting.append((item, []))
            elif meanings is not None and not isinstance(item, _SUMMARIES):
                meanings.append(item)

    for event in events:
        take(decoder.feed(event))
        while len(waiting) > DELAY:
            _write_frame(writer, *waiting.popleft())
    take(decoder.finish())
    for frame in waiting:
        _write_frame(writer, *frame)


def _write_frame(writer: PcapngWriter, event: Event, meanings: list[decoded.Decoded]) -> None:
    if isinstance(event, decoded.PacketSeen):
        kind, body = FrameKind.PACKET, packet_body(event.packet, event.number)
        time, annotations = event.packet.time, _of_packet(event, meanings, len(body))
    else:
        remark = isinstance(event, decoded.Decoded)
        kind, body = (FrameKind.REMARK, b"") if remark else (FrameKind.EVENT, event_body(event))
        time, annotations = event.time, _of_event(event)
    # `printable` spells out tabs and line ends, so no text can become an annotation of its own.
    lines = (
        "\t".join([printable(str(value)[:MAX_TEXT]) for value in line]) for line in annotations
    )
    writer.frame(time, kind, body, "\n".join(lines).encode(errors="replace"))


def _of_event(event: Event) -> Iterator[Annotation]:
    line = describe(event)
    yield "columns", line.actor, line.peer or "", event.kind, line.text
    yield "field", "sbp2.event", event.kind
    yield "field", "sbp2.text", line.text
    if isinstance(event, BusReset):
        yield from (("self_id", f"{value:08x}") for value in event.self_ids)
    elif isinstance(event, decoded.Unanswered):
        yield "failure", line.text
        yield "link", f"t{event.transaction.number}", "", _TRANSACTION_LINKS[0]
        yield from _identity(event.transaction)


def _of_packet(
    seen: decoded.PacketSeen, meanings: list[decoded.Decoded], size: int
) -> Iterator[Annotation]:
    t, packet = seen.transaction, seen.packet
    lines = [describe(meaning) for meaning in meanings]
    of_sbp2 = bool(t.login or t.management or isinstance(t.register, RegisterName))
    of_sbp2 |= t.role not in (Role.ROM, Role.REGISTER, Role.OTHER)
    # In a response, the one who acts is not the sender.
    phrases = [f"{line.actor} " * (line.actor != seen.actor) + line.text for line in lines]
    info = "; ".join(phrases) or _plain_info(seen)
    yield "columns", seen.actor, seen.peer, "SBP-2" if of_sbp2 else "IEEE 1394", info
    for name in sorted(unknown(packet) - {"time", "data"}):
        yield "unknown", f"ieee1394.{name}" + "_id" * (name in ("source", "destination"))
    at = 0
    for part in [PacketInfo(), *packet.header()]:
        yield "format", format_name(type(part)), at, part.SIZE
        at += part.SIZE
    if packet.data:
        yield "bytes", "ieee1394.data", at, size - at
    yield "link", f"t{t.number}", _TRANSACTION_LINKS[not packet.is_request], *_TRANSACTION_LINKS
    if of_sbp2:
        yield from _identity(t)
        if packet.data and (packet.is_request or not packet.rcode):
            yield from _payload(t, packet, meanings, at)
        if request := t.command or t.management:
            own = _LINK_OF_ROLE.get(t.role, "") if packet.data else ""
            yield "link", f"r{request.number}", own, *_REQUEST_LINKS
    yield from (("failure", line.text) for line in lines if line.style is LineStyle.BAD)


def _plain_info(seen: decoded.PacketSeen) -> str:
    """The Info column of a packet that completes nothing by itself."""
    t, packet = seen.transaction, seen.packet
    what = packet.tcode.name.lower().replace("_", " ")
    about = t.register or t.role.replace("-", " ").replace("orb", "ORB")
    if t.role in (Role.ROM, Role.OTHER) and t.request:
        about = (
            f"ROM at {t.request.offset & 0xFFF:x}"
            if t.role is Role.ROM
            else f"{t.request.offset:012x}"
        )
    if request := t.command or t.management:
        about += f" of {request.name or 'a management request'}"
    if t.position is not None and t.request:
        about += f", bytes {t.position} to {t.position + t.request.length - 1}"
    return f"{what}: {about}" + f" = {packet.data.hex()}" * (len(packet.data) == 4)


def _identity(t: TrackedTransaction) -> Iterator[Annotation]:
    """The fields that tell what a transaction is for."""
    request = t.command or t.management
    values = {
        "role": t.role,
        "register": t.register,
        "request": request and request.number,
        "name": request and request.name,
        "orb_address": None if t.orb == UNKNOWN_ADDRESS else t.orb,
        "login_id": t.login and t.login.login_id,
        "lun": t.login and t.login.lun,
        "position": t.position,
        "inferred": 1 if t.inferred else None,
    }
    return (("field", f"sbp2.{name}", value) for name, value in values.items() if value is not None)


def _payload(
    t: TrackedTransaction, packet: Packet, meanings: list[decoded.Decoded], at: int
) -> Iterator[Annotation]:
    """Where the declared formats lie in a packet's data, which starts at `at` in the body."""
    end = at + len(packet.data)

    def place(declared: type[Wire], start: int, times: int = 1) -> Iterator[Annotation]:
        if (length := min(declared.SIZE * times, end - start)) > 0:
            yield "format", format_name(declared), start, length

    if declared := _FORMAT_OF_ROLE.get(t.role) or REGISTER_FORMATS.get(t.register):
        yield from place(declared, at)
    if t.role is Role.PAGE_TABLE:
        yield from place(protocol.PageTableElement, at, len(packet.data))
    if t.role is Role.STATUS and not t.management:
        yield from place(CommandStatus, at + StatusHeader.SIZE)
    for meaning in meanings:
        match meaning:
            case decoded.CommandFetched() if meaning.cdb:
                start = at + protocol.CommandOrb.SIZE
                yield "bytes", "sbp2.command_block", start, len(meaning.cdb)
                yield from place(type(meaning.info.fields), start) if meaning.info.fields else ()
            case decoded.LoginStored():
                yield from place(protocol.LoginResponse, at)
            case decoded.LoginsListed():
                yield from place(protocol.QueryLoginsHeader, at)
                start = at + protocol.QueryLoginsHeader.SIZE
                yield from place(protocol.LoginEntry, start, len(meaning.logins))
            case decoded.StatusStored() if meaning.status.sense:
                yield "field", "sbp2.sense", meaning.status.sense.code
