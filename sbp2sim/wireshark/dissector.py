"""The Lua dissector: tables generated from the format declarations, and the code that uses them."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import sbp2sim.units  # noqa: F401 (it declares the CDB formats)
from busmodel.packet import BlockHeader, RequestHeader, ResponseHeader
from busmodel.topology import SelfId
from configrom.wire import Field, Wire
from sbp2sim import protocol
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.trace.captures.pcapng import VERSION, PacketInfo
from sbp2sim.view.fields import AgentStateValue, PointerValue, field_name, value_names

FIRST_LINE = "-- The SBP-2 dissector of sbp2sim. 'sbp2sim wireshark' generates this file."

#: The start of each format's filter names, and its title. Formats without a title are shown
#: among the fields of their protocol.
FORMATS: dict[type[Wire], tuple[str, str]] = {
    PacketInfo: ("ieee1394", ""),
    RequestHeader: ("ieee1394", ""),
    ResponseHeader: ("ieee1394", ""),
    BlockHeader: ("ieee1394", ""),
    SelfId: ("ieee1394.self_id", "Self-ID"),
    PointerValue: ("sbp2.pointer", "ORB pointer"),
    AgentStateValue: ("sbp2.agent_state", "AGENT_STATE"),
    protocol.ManagementOrb: ("sbp2.management", "Management ORB"),
    protocol.LoginResponse: ("sbp2.login_response", "Login response"),
    protocol.QueryLoginsHeader: ("sbp2.query_logins", "Query logins response"),
    protocol.LoginEntry: ("sbp2.login_entry", "Login"),
    protocol.CommandOrb: ("sbp2.orb", "Command ORB"),
    protocol.NextOrb: ("sbp2.link", "next_ORB"),
    protocol.PageTableElement: ("sbp2.page_table", "Page table element"),
    StatusHeader: ("sbp2.status", "Status block"),
    CommandStatus: ("sbp2.scsi", "SCSI status and sense"),
}
#: The fields that the decoder works out, which are in no format: each one's type and label.
DERIVED = {
    "ieee1394.data": ("bytes", "Data"),
    "ieee1394.request_in": ("framenum", "Request in frame"),
    "ieee1394.response_in": ("framenum", "Response in frame"),
    "sbp2.role": ("string", "Role"),
    "sbp2.register": ("string", "Register"),
    "sbp2.request": ("uint32", "Request number"),
    "sbp2.name": ("string", "Request"),
    "sbp2.orb_address": ("uint64", "ORB address"),
    "sbp2.login_id": ("uint32", "login_ID"),
    "sbp2.lun": ("uint32", "LUN"),
    "sbp2.position": ("uint32", "Position in the transfer"),
    "sbp2.command_block": ("bytes", "CDB bytes"),
    "sbp2.sense": ("string", "Sense"),
    "sbp2.inferred": ("uint32", "Inferred from its shape"),
    "sbp2.event": ("string", "Event"),
    "sbp2.text": ("string", "Description"),
    "sbp2.start_in": ("framenum", "Started in frame"),
    "sbp2.orb_in": ("framenum", "ORB in frame"),
    "sbp2.page_table_in": ("framenum", "Page table in frame"),
    "sbp2.data_in": ("framenum", "First data in frame"),
    "sbp2.status_in": ("framenum", "Status in frame"),
}
_NOT_SHOWN = ("ieee1394.captured", "ieee1394.unknown")


def _cdb_formats(base: type[Wire] = Wire) -> Iterator[type[Wire]]:
    for declared in base.__subclasses__():
        fields = vars(declared).get("FIELDS")
        if fields and fields[0].name == "opcode" and declared.__module__.startswith("sbp2sim."):
            yield declared
        yield from _cdb_formats(declared)


def format_name(declared: type[Wire]) -> str:
    """How annotations name a format. Two command sets may each have a CDB of one name."""
    package = declared.__module__.split(".")[-2:][0]
    return declared.__name__ if declared in FORMATS else f"{package}.{declared.__name__}"


def _tables() -> dict[str, Any]:
    cdbs = dict.fromkeys(sorted(_cdb_formats(), key=format_name), ("sbp2.cdb", "CDB"))
    fields: dict[str, dict[str, Any]] = {
        name: {"type": kind, "label": label, "hex": kind == "uint64"}
        for name, (kind, label) in DERIVED.items()
    }
    formats = {}
    for declared, (prefix, title) in (FORMATS | cdbs).items():
        entries = []
        for field, value in declared.unpack(bytes(declared.SIZE)).describe():
            as_bytes = isinstance(value, bytes) or (
                field.width > 32 and bool((field.position | field.width) % 8)
            )
            name = f"{prefix}.{field.name}" + "_bytes" * as_bytes
            if name not in _NOT_SHOWN:
                _declare(fields, name, field, as_bytes)
                entries.append(
                    {
                        "name": name,
                        "at": field.position,
                        "width": field.width,
                        "names": value_names(field),
                    }
                )
        if title:
            fields[prefix] = {"type": "none", "label": title}
        formats[format_name(declared)] = {
            "prefix": prefix,
            "size": declared.SIZE,
            "fields": entries,
        }
    return {"VERSION": VERSION, "FIELDS": fields, "FORMATS": formats}


def _declare(fields: dict[str, dict[str, Any]], name: str, field: Field, as_bytes: bool) -> None:
    """Declare a filter field. Several formats may share one, with other widths and codes."""
    about = {"type": "", "label": field_name(field), "hex": field.hex, "meaning": field.meaning}
    known = fields.setdefault(name, about | {"width": 0, "names": value_names(field)})
    known["width"] = width = max(known["width"], field.width)
    size = next(size for size in (8, 16, 24, 32, 64) if size >= min(width, 64))
    known["type"] = "bytes" if as_bytes else f"uint{size}"
    if known["names"] != value_names(field):
        known["names"] = {}


def _lua(value: object, depth: int = 0) -> str:
    if isinstance(value, dict | list):
        items = (
            [
                f"[{_lua(key)}] = {_lua(item, depth + 1)}"
                for key, item in value.items()
                if item != {}
            ]
            if isinstance(value, dict)
            else [_lua(item, depth + 1) for item in value]
        )
        return "{\n  " + ",\n  ".join(items) + "\n}" if depth == 0 else "{" + ", ".join(items) + "}"
    if isinstance(value, str):
        escaped = (
            chr(c) if 32 <= c < 127 and c not in b'"\\' else f"\\{c:03}" for c in value.encode()
        )
        return f'"{"".join(escaped)}"'
    return str(value).lower()


def lua_source() -> str:
    """The whole dissector, as the text of one Lua file."""
    tables = [f"local {name} = {_lua(table)}\n" for name, table in _tables().items()]
    code = files(__package__).joinpath("dissector.lua").read_text("utf-8")
    advice = "-- 'sbp2sim wireshark install' replaces it. To keep edits, delete the first line."
    return "\n".join([FIRST_LINE, advice, "", *tables, code])
