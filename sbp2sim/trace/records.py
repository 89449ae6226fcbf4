"""Events as JSON objects: a key for each field, with bytes in hex."""

import dataclasses
import types
import typing
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from busmodel import Ack, BusReset, Event, Packet, Plug, RCode, Speed, TCode, Unplug
from busmodel.codes import ADDRESS_LIMIT, MAX_NODES, RESPONSE_TO, Retry
from sbp2sim import events
from sbp2sim.errors import InputError
from sbp2sim.values import quoted

#: The kinds of event that a trace file holds.
STORED: dict[str, type[Event]] = {cls.kind: cls for cls in (BusReset, Plug, Unplug, *events.ALL)}


def _names(codes: type[IntEnum], count: int) -> list[str]:
    names = {int(code): code.name.lower() for code in codes}
    return [names.get(value, f"reserved_{value:x}") for value in range(count)]


_TCODES, _RCODES, _ACKS, _SPEEDS = (_names(codes, 16) for codes in (TCode, RCode, Ack, Speed))
_RCODE_OF, _ACK_OF = ({name: code for code, name in enumerate(n)} for n in (_RCODES, _ACKS))
_TCODE_OF = {tcode.name.lower(): tcode for tcode in TCode}
_SPEED_OF = {speed.name.lower(): speed for speed in Speed}


def packet_line(p: Packet) -> str:
    """A packet's line. Written by hand: packets are nearly all of a trace, and this is fast."""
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


def _packet(record: dict[str, Any]) -> Packet:
    get = record.get
    try:
        p = Packet(
            _TCODE_OF[record["tcode"]],
            int(record["destination"], 16),
            int(record["source"], 16),
            record["tlabel"] | 0,
            int(get("offset", "0"), 16),
            record["length"] | 0,
            bytes.fromhex(record["data"]),
            _SPEED_OF[record["speed"]],
            _RCODE_OF[get("rcode", "complete")],
            get("extended_tcode", 0) | 0,
            get("rt", 1) | 0,
            get("pri", 0) | 0,
            _ACK_OF[record["ack"]],
            time=record["time"] | 0,
        )
    except KeyError as error:
        raise InputError(f"the packet has a missing key or unknown name: {error}") from None
    except (TypeError, ValueError):
        raise InputError("the packet has a value of the wrong form") from None
    small = p.destination | p.source | p.length | p.extended_tcode
    if small >> 16 or p.tlabel >> 6 or p.rt >> 2 or p.pri >> 4 or p.time >> 80:
        raise InputError("the packet has a value that its field cannot hold")
    if not 0 <= p.offset < ADDRESS_LIMIT:
        raise InputError("the packet's offset does not fit in 48 bits")
    if p.tcode not in (TCode.READ_BLOCK_REQUEST, TCode.READ_QUADLET_REQUEST) and (
        len(p.data) != p.length
    ):
        raise InputError(f"the packet has length {p.length}, but {len(p.data)} bytes of data")
    return p


def to_record(event: Event) -> dict[str, Any]:
    """Any event but a packet."""
    record: dict[str, Any] = {"kind": event.kind}
    for name, _, _ in _FIELDS[event.kind]:
        value = getattr(event, name)
        record[name] = value.hex() if isinstance(value, bytes) else value
    return record


def from_record(record: Any) -> Event:
    if not isinstance(record, dict):
        raise InputError("an event is a JSON object")
    kind = record.get("kind")
    if kind == "packet":
        return _packet(record)
    if not isinstance(kind, str) or kind not in STORED:
        raise InputError(f"unknown kind of event {quoted(kind)}; a newer release may know it")
    values = {}
    for name, check, required in _FIELDS[kind]:
        if name in record:
            try:
                values[name] = check(record[name])
            except (TypeError, ValueError):
                bad = quoted(record[name])
                raise InputError(f"the {kind} event has a bad {name}: {bad}") from None
        elif required:
            raise InputError(f"the {kind} event has no {name}")
    event = STORED[kind](**values)
    if isinstance(event, BusReset) and (
        len(event.self_ids) > MAX_NODES or any(value >> 32 for value in event.self_ids)
    ):
        raise InputError("the reset's self-IDs are not those of a bus")
    return event


def _check(annotation: Any) -> Callable[[Any], Any]:
    """Turns a JSON value into one of the annotated type, or raises TypeError."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if annotation is bytes:
        return bytes.fromhex
    if origin in (list, tuple):
        item, sequence = _check(arguments[0]), _check(list)
        return lambda value: origin(map(item, sequence(value)))
    allowed = arguments if origin is types.UnionType else (origin or annotation,)

    def check(value: Any) -> Any:
        if type(value) not in allowed or (type(value) is int and abs(value) >> 80):
            raise TypeError
        return value

    return check


_FIELDS = {
    kind: [
        (field.name, _check(field.type), field.default is dataclasses.MISSING)
        for field in dataclasses.fields(cls)
    ]
    for kind, cls in STORED.items()
}
