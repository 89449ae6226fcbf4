"""Print the fields of one ORB, status block, CDB, packet or self-ID that is given in hex."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from configrom.files.text import decode_text
from configrom.wire import Wire
from sbp2sim.cli.flags import flag_value
from sbp2sim.errors import InputError
from sbp2sim.explain.pasted_hex import parse_hex
from sbp2sim.scsi import DeviceType
from sbp2sim.trace.streams import open_binary
from sbp2sim.values import integer
from sbp2sim.view.fields import DISSECTORS, Dissection, dissect, field_name, value_names

MAX_INPUT = 1 << 20
_SHORTEST_CDB = 6


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        metavar="KIND",
        choices=DISSECTORS,
        type=lambda word: word.lower().replace("_", "-"),
        help=f"what the bytes are: {', '.join(DISSECTORS)}",
    )
    parser.add_argument(
        "hex",
        metavar="HEX",
        nargs="+",
        help="the bytes in bus order, in any usual spelling; - reads them from standard input",
    )
    parser.add_argument(
        "--swap",
        action="store_true",
        help="reverse each quadlet first, for memory that a little-endian host printed as words",
    )
    parser.add_argument(
        "--device-type",
        metavar="N",
        help="read a CDB as this SCSI device type does: a number, or a name such as scanner"
        " (default: a disk)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    data = parse_hex(_standard_input() if args.hex == ["-"] else " ".join(args.hex))
    if args.swap:
        if len(data) % 4:
            raise InputError(f"--swap needs whole quadlets, and this hex has {len(data)} bytes")
        data = bytes(data[at ^ 3] for at in range(len(data)))
    if args.kind == "cdb" and len(data) > _SHORTEST_CDB and not data[0] and any(data[1:5]):
        raise InputError("this is too long for TEST UNIT READY; if 00 is an offset, leave it out")
    result = dissect(args.kind, data, _device_type(args.device_type))
    print(json.dumps(_json(args.kind, result)) if args.json else as_text(result))
    return 0


def _device_type(text: str | None) -> int | None:
    if text and text.upper() in DeviceType.__members__:
        return DeviceType[text.upper()]
    return flag_value("--device-type", integer(0, 0x1F), text, None)


def _standard_input() -> str:
    with open_binary("-") as stream:
        data = stream.read(MAX_INPUT + 1)
    if len(data) > MAX_INPUT:
        raise InputError(f"standard input has over {MAX_INPUT >> 20} MiB")
    return decode_text(data)


def _rows(fields: Wire) -> Iterator[tuple[str, str, str]]:
    for declared, value in fields.describe():
        shown = declared.show(value)
        if isinstance(value, int) and (name := value_names(declared).get(value)):
            shown = f"{value} ({name.replace('_', ' ')})"
        elif isinstance(value, int) and declared.hex:
            shown += "h"
        conditional = isinstance(value, bool) and not declared.meaning.startswith(
            ("Always", "Shall")
        )
        yield field_name(declared), shown, "If 1: " * conditional + declared.meaning


def as_text(result: Dissection) -> str:
    return "\n".join(_lines(result))


def _lines(result: Dissection) -> Iterator[str]:
    yield result.summary
    tables = [list(_rows(part)) if isinstance(part, Wire) else [] for _, part in result.parts]
    names, values = (
        max([len(row[n]) for rows in tables for row in rows], default=0) for n in (0, 1)
    )
    for (title, part), rows in zip(result.parts, tables, strict=True):
        yield f"\n{title}"
        for name, value, meaning in rows:
            yield f"  {name:{names}}  {value:{values}}  {meaning}"
        if isinstance(part, bytes):
            yield from (f"  {part[at : at + 32].hex(' ', -4)}" for at in range(0, len(part), 32))
    if result.notes:
        yield ""
    yield from (f"note: {note}" for note in result.notes)


def _json(kind: str, result: Dissection) -> dict[str, Any]:
    def entry(title: str, part: Wire | bytes) -> dict[str, Any]:
        if isinstance(part, bytes):
            return {"title": title, "data": part.hex()}
        fields = {f.name: v.hex() if isinstance(v, bytes) else v for f, v in part.describe()}
        return {"title": title, "fields": fields}

    parts = [entry(title, part) for title, part in result.parts]
    return {"kind": kind, "summary": result.summary, "parts": parts, "notes": result.notes}
