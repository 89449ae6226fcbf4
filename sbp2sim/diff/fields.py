"""Which field of two events differs, by the name that the standards give it."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from busmodel import CONFIG_ROM, Ack, BusReset, Event, Lock, Packet, RCode, Speed, TCode
from busmodel.topology import SelfId
from configrom.wire import Wire, code_name
from sbp2sim import protocol
from sbp2sim.diff.entries import Entry
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS

SHOWN = 80
_CODES = {"tcode": TCode, "speed": Speed, "rcode": RCode, "ack": Ack, "extended_tcode": Lock}
_DIGITS = {"source": 4, "destination": 4, "offset": 12}
HEADER = ("tcode", "source", "destination", "offset", "rcode", "extended_tcode")
_DECISIVE = ("orb_offset", "resp", "sbp_status", "status", "sense_key", "asc", "ascq")
_FORMATS: dict[Role, tuple[type[Wire], ...]] = {
    Role.MANAGEMENT_ORB: (protocol.ManagementOrb,),
    Role.ORB: (protocol.CommandOrb,),
    Role.NEXT_ORB: (protocol.NextOrb,),
    Role.STATUS: (StatusHeader, CommandStatus),
}


class Mismatch(NamedTuple):
    """A field that differs. `offset` counts bytes in the command's data, or in the packet."""

    field: str
    expected: str
    actual: str
    offset: int | None = None


#: A mismatch with the entry of each side that shows it. A side that has none has None.
Found = tuple[Mismatch, Entry | None, Entry | None]


def first_unequal(a: bytes, b: bytes) -> int | None:
    """Where two strings first differ, as far as both go."""
    if a.startswith(b) or b.startswith(a):
        return None
    return next(i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)


def packet_mismatch(a: Entry, b: Entry, *, exact: bool = False) -> Mismatch | None:
    """Compares all but label and time. Unless `exact`, any ack that accepts is as good."""
    p, q = a.packet, b.packet
    hidden = unknown(p) | unknown(q)
    if found := header_mismatch(p, q, HEADER):
        return found
    known = a if a.role is not Role.OTHER else b
    if (at := first_unequal(p.data, q.data)) is not None:
        found = _status_mismatch(p.data, q.data) if known.role is Role.STATUS else None
        return found or _data_mismatch(known, p.data, q.data, at)
    both_accepted = not exact and p.ack in ACCEPTED_ACKS and q.ack in ACCEPTED_ACKS
    rest = ("length", "speed") if both_accepted or "ack" in hidden else ("length", "speed", "ack")
    return header_mismatch(p, q, rest)


def header_mismatch(p: Packet, q: Packet, names: tuple[str, ...]) -> Mismatch | None:
    for name in names:
        x, y = getattr(p, name), getattr(q, name)
        if x != y and name not in unknown(p) and name not in unknown(q):
            return Mismatch("address" if name == "offset" else name, _show(name, x), _show(name, y))
    return None


def _show(name: str, value: int) -> str:
    if name in _CODES:
        return code_name(_CODES[name], value).lower()
    return f"{value:0{_DIGITS[name]}x}" if name in _DIGITS else str(value)


def _layout(entry: Entry, size: int) -> Iterator[tuple[str, type[Wire]]]:
    """The formats that lie end to end in a packet's data, each with a prefix for its fields."""
    role, name = entry.role, entry.title
    if role is Role.PAGE_TABLE:
        for index in range(size // protocol.PageTableElement.SIZE):
            yield f"element {index} ", protocol.PageTableElement
    elif role is Role.RESPONSE and name == "LOGIN":
        yield "", protocol.LoginResponse
    elif role is Role.RESPONSE and name == "QUERY LOGINS":
        yield "", protocol.QueryLoginsHeader
        for index in range(size // protocol.LoginEntry.SIZE):
            yield f"login {index} ", protocol.LoginEntry
    else:
        yield from (("", form) for form in _FORMATS.get(role, ()))


def _data_mismatch(entry: Entry, a: bytes, b: bytes, at: int) -> Mismatch:
    start = 0
    for prefix, form in _layout(entry, len(a)):
        if at < start + form.SIZE:
            bit = 8 * (at - start) + 8 - (a[at] ^ b[at]).bit_length()
            if found := _wire_mismatch(form, a[start:], b[start:], bit):
                return Mismatch(prefix + found.field, found.expected, found.actual, at)
            break
        start += form.SIZE
    role, field, offset = entry.role, f"byte {at}", at
    if role is Role.ORB and at >= protocol.CommandOrb.SIZE:
        field = f"CDB byte {at - protocol.CommandOrb.SIZE}"
    elif role is Role.ROM and entry.seen and (request := entry.seen.transaction.request):
        field = f"ROM byte at {0x400 + request.offset - CONFIG_ROM + at:x}h"
    elif entry.position is not None:
        offset += entry.position
        field = f"data byte {offset}"
    return Mismatch(field, f"{a[at]:02x}", f"{b[at]:02x}", offset)


def _status_mismatch(a: bytes, b: bytes) -> Mismatch | None:
    """Of two outcomes many bits differ. Name the one that the others follow from."""
    start = 0
    for form in StatusHeader, CommandStatus:
        by_name = {field.name: field for field in form.FIELDS}
        for field in (by_name[name] for name in _DECISIVE if name in by_name):
            found = _wire_mismatch(form, a[start:], b[start:], field.position)
            if found and found.expected != found.actual:
                return found._replace(offset=start + field.position // 8)
        start += form.SIZE
    return None


def _wire_mismatch(form: type[Wire], a: bytes, b: bytes, bit: int) -> Mismatch | None:
    for field in form.FIELDS:
        if 0 <= bit - field.position < field.width:
            x, y = (form.unpack(data[: form.SIZE].ljust(form.SIZE, b"\0")) for data in (a, b))
            shown = (field.show(getattr(value, field.name)) for value in (x, y))
            return Mismatch(field.name, next(shown), next(shown))
    return None  # a reserved bit


def other_mismatch(a: Event, b: Event, *, events: bool, time: bool) -> Mismatch | None:
    """Compares two events of one kind that are no packets. `events` compares all their fields."""
    found = _reset_mismatch(a, b) if isinstance(a, BusReset) and isinstance(b, BusReset) else None
    if events:
        found = found or _event_mismatch(a, b)
    if time and a.time != b.time:
        found = found or Mismatch("time", str(a.time), str(b.time))
    return found


def _reset_mismatch(a: BusReset, b: BusReset) -> Mismatch | None:
    """Compares the self-IDs, where both are known."""
    if not (a.self_ids and b.self_ids):
        return None
    if len(a.self_ids) != len(b.self_ids):
        return Mismatch("number of nodes", str(len(a.self_ids)), str(len(b.self_ids)))
    for phy_id, (x, y) in enumerate(zip(a.self_ids, b.self_ids, strict=True)):
        if x != y:
            found = _wire_mismatch(SelfId, x.to_bytes(4), y.to_bytes(4), 32 - (x ^ y).bit_length())
            found = found or Mismatch("value", f"{x:08x}", f"{y:08x}")
            return found._replace(field=f"self-ID {phy_id} {found.field}")
    return None


def _event_mismatch(a: Event, b: Event) -> Mismatch | None:
    """Compares two events of one kind, field by field, apart from their times."""
    for field in dataclasses.fields(a):
        if field.name != "time" and (
            found := _value_mismatch(field.name, getattr(a, field.name), getattr(b, field.name))
        ):
            return found
    return None


def _value_mismatch(name: str, x: object, y: object) -> Mismatch | None:
    if x == y:
        return None
    if isinstance(x, dict) and isinstance(y, dict):
        for key in x | y:
            if found := _value_mismatch(f"{name} {key}", x.get(key), y.get(key)):
                return found
    if isinstance(x, bytes) and isinstance(y, bytes):
        if (at := first_unequal(x, y)) is None:
            return Mismatch(f"length of {name}", str(len(x)), str(len(y)))
        return Mismatch(f"{name} byte {at}", f"{x[at]:02x}", f"{y[at]:02x}", at)
    return Mismatch(name, f"{x!s:.{SHOWN}}", f"{y!s:.{SHOWN}}")
