"""Events as JSON objects: a key for each field, with bytes in hex."""

import dataclasses
import json
import math
import re
import types
import typing
from binascii import unhexlify
from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from typing import Any, TypeVar

import busmodel.events
from busmodel import Ack, BusReset, Event, Packet, RCode, Speed, TCode
from busmodel.codes import ADDRESS_LIMIT, MAX_NODES, READS, RESPONSE_TO, Retry
from sbp2sim import events
from sbp2sim.errors import InputError
from sbp2sim.trace.captures.events import PACKET_FIELDS, Alias, Capture, Gap, PartialPacket
from sbp2sim.trace.captures.reader import FIXED_LENGTH
from sbp2sim.values import quoted

P = TypeVar("P", bound=Packet)

#: The kinds of event that a trace file holds.
STORED: dict[str, type[Event]] = {
    cls.kind: cls
    for cls in (*vars(busmodel.events).values(), *events.ALL, Capture, Gap, Alias)
    if isinstance(cls, type) and issubclass(cls, Event) and cls is not Event
}
#: How deeply the lists and objects in an event may nest.
MAX_DEPTH = 32


def _names(codes: type[IntEnum], count: int) -> list[str]:
    names = {int(code): code.name.lower() for code in codes}
    return [names.get(value, f"reserved_{value:x}") for value in range(count)]


_TCODES, _RCODES, _ACKS, _SPEEDS = (_names(codes, 16) for codes in (TCode, RCode, Ack, Speed))
_RCODE_OF, _ACK_OF = ({name: code for code, name in enumerate(n)} for n in (_RCODES, _ACKS))
_TCODE_OF = {tcode.name.lower(): tcode for tcode in TCode}
_SPEED_OF = {speed.name.lower(): speed for speed in Speed}


def packet_line(p: Packet) -> str:
    """A packet's line. Not by json.dumps: packets are nearly all of a trace, and this is fast."""
    if p.tcode in RESPONSE_TO:
        rest = f'"offset":"{p.offset:012x}"'
    else:
        rest = f'"rcode":"{_RCODES[p.rcode]}"'
    if p.extended_tcode:
        rest += f',"extended_tcode":{p.extended_tcode}'
    if p.rt != Retry.RETRY_X or p.pri:
        rest += f',"rt":{p.rt:d},"pri":{p.pri}'
    return (
        f'{{"kind":"packet","time":{p.time},"tcode":"{_TCODES[p.tcode]}",'
        f'"source":"{p.source:04x}","destination":"{p.destination:04x}","tlabel":{p.tlabel},'
        f'"speed":"{_SPEEDS[p.speed]}",{rest},"length":{p.length},"ack":"{_ACKS[p.ack]}",'
        f'"data":"{p.data.hex()}"}}\n'
    )


_OWN_LINE = re.compile(
    r'\{"kind":"packet","time":([1-9][0-9]{0,19}+|0),("tcode":"[^"]{1,30}+","source":"....",'
    r'"destination":"....","tlabel":[^,]{1,2}+,"speed":"[^"]{4,5}+"),(?:"offset":"([0-9a-f]{12})",'
    r'("length":[^,]{1,5}+,"ack":"[^"]{1,20}+")|("rcode":"[^"]{1,20}+","length":[^,]{1,5}+,'
    r'"ack":"[^"]{1,20}+")),"data":"'
).match


def parse_packet_line(line: str) -> Packet | None:
    """The packet of a line as `packet_line` writes it, given without its line end.

    That is twice as fast as `from_record`. The result is None for any other line; `from_record`
    then reads it, or says what is wrong.
    """
    if not (found := _OWN_LINE(line)) or line[-2:] != '"}':
        return None
    time, route, offset, of_request, of_response = found.groups()
    try:
        shape = _shape(route, of_request or of_response)
        data = unhexlify(line[found.end() : -2])
    except ValueError:
        return None
    tcode, to, source, tlabel, length, speed, rcode, ack, size = shape
    if len(data) != size:
        return None
    address = int(offset, 16) if offset else 0
    packet = Packet(tcode, to, source, tlabel, address, length, data, speed, rcode, 0, 1, 0, ack)
    packet.time = int(time)  # a keyword argument would make the call much slower
    return packet


@lru_cache(maxsize=4096)  # it saves almost a third of the time of `show`
def _shape(route: str, outcome: str) -> tuple[Any, ...]:
    """The fields that repeat from packet to packet, checked; and the size of the data."""
    record = json.loads(f'{{{route},{outcome},"time":0,"data":""}}')
    p = _packet(record | ({} if "rcode" in record else {"offset": "0"}), Packet, cut=True)
    fields = p.tcode, p.destination, p.source, p.tlabel, p.length, p.speed, p.rcode, p.ack
    return *fields, 0 if p.tcode in READS else p.length


_REPEATED_LINE = re.compile(r'\{"kind":"(agent|unit|step)","time":([1-9][0-9]{0,19}+|0),').match
_MAX_REPEATED = 300


def parse_repeated_line(line: str) -> Event | None:
    """The event of an agent, unit or step line. These repeat but for their time, so are cached.

    The result is None for any other line, as with `parse_packet_line`.
    """
    if len(line) > _MAX_REPEATED or not (found := _REPEATED_LINE(line)):
        return None
    kind, time = found.groups()
    values = _repeated_values(kind, line[found.end() :])
    if values is None:
        return None
    event = STORED[kind](*values)
    event.time = int(time)
    return event


@lru_cache(maxsize=4096)  # it saves a fifth of the time of `show`
def _repeated_values(kind: str, rest: str) -> tuple[Any, ...] | None:
    try:
        record = json.loads("{" + rest)
        if "time" in record or "kind" in record:
            return None
        event = from_record(record | {"kind": kind})
    except ValueError:
        return None
    return tuple(getattr(event, f.name) for f in dataclasses.fields(event) if not f.kw_only)


def partial_line(p: PartialPacket) -> str:
    """A captured packet's line. Unknown codes are left out, so that none passes for a fact."""
    record = json.loads(packet_line(p))
    for name in p.unknown & {"speed", "ack", "rcode"}:
        record.pop(name, None)
    return json.dumps(record | {"unknown": sorted(p.unknown)}, separators=(",", ":")) + "\n"


def _partial(record: dict[str, Any]) -> PartialPacket:
    names = record["unknown"]
    if type(names) is not list or not all(type(n) is str and n in PACKET_FIELDS for n in names):
        raise InputError(f"the packet has a bad list of unknown fields: {quoted(names)}")
    stand_ins = {"speed": "s400", "ack": "pending"}
    if "offset" not in record:
        stand_ins |= {"ack": "complete", "rcode": "complete"}
    record = record | {name: stand_ins[name] for name in names if name in stand_ins}
    packet = _packet(record, PartialPacket, cut="data" in names)
    packet.unknown = frozenset(names)
    return packet


def _packet(record: dict[str, Any], cls: type[P], cut: bool = False) -> P:
    get = record.get
    try:
        p = cls(
            tcode := _TCODE_OF[record["tcode"]],
            destination := int(record["destination"], 16),
            source := int(record["source"], 16),
            tlabel := record["tlabel"] | 0,
            offset := int(get("offset", "0"), 16),
            length := record["length"] | 0,
            data := bytes.fromhex(record["data"]),
            _SPEED_OF[record["speed"]],
            _RCODE_OF[get("rcode", "complete")],
            extended := get("extended_tcode", 0) | 0,
            rt := get("rt", 1) | 0,
            pri := get("pri", 0) | 0,
            _ACK_OF[record["ack"]],
        )
        p.time = time = record["time"] | 0
    except KeyError as error:
        raise InputError(f"the packet has a missing key or unknown name: {error}") from None
    except (TypeError, ValueError):
        raise InputError("the packet has a value of the wrong form") from None
    if (destination | source | length | extended) >> 16 or (
        tlabel >> 6 or rt >> 2 or pri >> 4 or time >> 80
    ):
        raise InputError("the packet has a value that its field cannot hold")
    request = tcode in RESPONSE_TO
    if ("offset" in record) != request or ("rcode" in record) == request:
        has, lacks = ("an offset", "rcode") if request else ("an rcode", "offset")
        raise InputError(f"a {_TCODES[tcode]} needs {has} and no {lacks}")
    if not 0 <= offset < ADDRESS_LIMIT:
        raise InputError("the packet's offset does not fit in 48 bits")
    if FIXED_LENGTH.get(tcode, length) != length:
        raise InputError(f"a {_TCODES[tcode]} cannot have length {length}")
    expected = 0 if tcode in READS else length
    if len(data) != expected and not (cut and len(data) < expected):
        raise InputError(f"this {_TCODES[tcode]} needs {expected} bytes of data, not {len(data)}")
    return p


def to_record(event: Event) -> dict[str, Any]:
    """The JSON object for any event other than a packet."""
    record: dict[str, Any] = {"kind": event.kind}
    for name, *_ in _FIELDS[event.kind]:
        value = getattr(event, name)
        record[name] = value.hex() if isinstance(value, bytes) else value
    return record


def from_record(record: Any) -> Event:
    if not isinstance(record, dict):
        raise InputError("an event is a JSON object")
    kind = record.get("kind")
    if kind == "packet":
        return _partial(record) if "unknown" in record else _packet(record, Packet)
    if not isinstance(kind, str) or kind not in STORED:
        raise InputError(f"unknown kind of event {quoted(kind)}; a newer release may know it")
    values: dict[str, Any] = {}
    for name, check, required, simple in _FIELDS[kind]:
        value: Any = record.get(name)
        if type(value) is simple and not (isinstance(value, int) and value >> 80):  # the usual case
            values[name] = value
        elif name in record:
            try:
                values[name] = check(value)
            except _TooDeep:
                message = f"the {kind} event's {name} nests more than {MAX_DEPTH} deep"
                raise InputError(message) from None
            except (TypeError, ValueError):
                bad = quoted(value)
                raise InputError(f"the {kind} event has a bad {name}: {bad}") from None
        elif required:
            raise InputError(f"the {kind} event has no {name}")
    event = STORED[kind](**values)
    if isinstance(event, BusReset) and (
        len(event.self_ids) > MAX_NODES or any(value >> 32 for value in event.self_ids)
    ):
        raise InputError("the reset's self-IDs are not those of a bus")
    if event.time < 0:
        raise InputError(f"the {kind} event has a negative time")
    return event


class _TooDeep(Exception):
    """A JSON value nests more than MAX_DEPTH deep."""


def _check_free_form(value: Any, depth: int = 0) -> None:
    """Refuse free-form JSON that could not be written out again."""
    if depth > MAX_DEPTH:
        raise _TooDeep
    if type(value) is float and not math.isfinite(value):
        raise ValueError
    if type(value) in (list, dict):
        for item in value.values() if type(value) is dict else value:
            _check_free_form(item, depth + 1)


def _check(annotation: Any) -> Callable[[Any], Any]:
    """Turns a JSON value into one of the annotated type, or raises TypeError."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if annotation is bytes:
        return bytes.fromhex
    if origin in (list, tuple):
        item, sequence = _check(arguments[0]), _check(list)
        return lambda value: origin(map(item, sequence(value)))
    allowed = arguments if origin is types.UnionType else (origin or annotation,)
    free_form = dict in allowed or float in allowed

    def check(value: Any) -> Any:
        if type(value) not in allowed or (type(value) is int and abs(value) >> 80):
            raise TypeError
        if free_form:
            _check_free_form(value)
        return value

    return check


_FIELDS = {
    kind: [
        (
            field.name,
            _check(field.type),
            field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING,
            field.type if field.type in (int, str) else None,
        )
        for field in dataclasses.fields(cls)
    ]
    for kind, cls in STORED.items()
}
