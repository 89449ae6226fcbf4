"""Bit diagrams: the wire declarations as data, and which of them an event's bytes follow."""

import io
import re
from collections.abc import Container, Iterator, Sequence
from typing import Any

from rich.console import Console

from busmodel import Event, Packet
from configrom import BusInfo, RomError, parse_rom
from configrom.formats import REGISTER_SPACE, ROM_OFFSET, BlockHeader, EntryQuadlet, RomHeader
from configrom.wire import Field, Wire
from sbp2sim import events
from sbp2sim.protocol import (
    CommandOrb,
    LoginEntry,
    LoginResponse,
    ManagementOrb,
    NextOrb,
    PageTableElement,
    QueryLoginsHeader,
    pack_page_table,
)
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.sbc.read_write import CapacityData, CapacityData16
from sbp2sim.scsi.sense import FixedSense
from sbp2sim.spc.inquiry import StandardData
from sbp2sim.text import count
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding import decoded
from sbp2sim.view.fields import REGISTER_FORMATS, field_name, value_names
from sbp2sim.view.page.rows import Part
from sbp2sim.view.rom import rom_json, show_rom

#: Payloads are kept whole until they add up to this many bytes, and after that only their start.
PAYLOAD_BUDGET = 2 << 20
PAYLOAD_START = 64
MAX_ELEMENTS = 64


_REGISTERS = REGISTER_FORMATS | {RegisterName.FAST_START: FastStartHeader}
_REPLIES: dict[str, type[Wire]] = {
    "INQUIRY": StandardData,
    "READ CAPACITY": CapacityData,
    "READ CAPACITY(10)": CapacityData,
    "READ CAPACITY(16)": CapacityData16,
    "REQUEST SENSE": FixedSense,
}
_ROM_LINE = re.compile(r"([0-9a-f]{3})  [0-9a-f]{8}  [ │├└─]*(.*)")


def _field(field: Field, at: int = 0, **changes: Any) -> dict[str, Any]:
    return {
        "name": field_name(field),
        "at": 8 * at + field.position,
        "width": field.width,
        "meaning": field.meaning,
        "hex": field.hex,
        "codes": value_names(field),
        "strict": field.codes is not None,  # any other value is reserved
    } | changes


def _fields(formats: Sequence[type[Wire]], hidden: Container[str] = ()) -> Iterator[dict[str, Any]]:
    at = 0
    for declared in formats:
        blank = declared.unpack(bytes(declared.SIZE))
        for field, value in blank.describe():
            about = _field(field, at, text=isinstance(value, bytes))
            about["unknown"] = field.name.removesuffix("_id") in hidden
            if isinstance(value, bool) and not field.meaning.startswith(("Always", "Shall")):
                about["meaning"] = f"If 1: {field.meaning}"
            yield about
        at += declared.SIZE


def _sent(event: decoded.Decoded) -> bytes:
    """An event's bytes as they were sent, with their reserved bits."""
    return event.transaction.carrier.data


def _more(number: int, where: str) -> str:
    return f"And {count(number, 'more byte')}, {where}." if number > 0 else ""


class Layouts:
    """The bit diagrams of a page. `table` has each once, and a `Part` refers to it by number."""

    def __init__(self) -> None:
        self.table: list[dict[str, Any]] = []
        self._numbers: dict[object, int] = {}
        self._budget = PAYLOAD_BUDGET
        self._roms: dict[str, dict[int, bytes]] = {}

    def _part(
        self,
        title: str,
        data: bytes,
        *formats: type[Wire],
        bits: int = 32,
        rest: str = "data",
        note: str = "",
        hidden: frozenset[str] = frozenset(),
    ) -> Part:
        """Formats end to end, `bits` to a row. Bytes after them are called `rest`. The fields
        that `hidden` names hold stand-ins, which the page must not show."""
        key = title, formats, rest, hidden
        if (number := self._numbers.get(key)) is None:
            number = self._numbers[key] = len(self.table)
            size, fields = sum(form.SIZE for form in formats), list(_fields(formats, hidden))
            layout = {"title": title, "bits": bits, "size": size, "rest": rest, "fields": fields}
            self.table.append(layout)
        return number, data.hex(), 0, note

    def _within_budget(self, data: bytes, header: int = 0) -> tuple[bytes, str]:
        if (extra := len(data) - header - PAYLOAD_START) > 0:
            self._budget -= extra
            if self._budget < 0:
                return data[:-extra], _more(extra, "left out of this page to keep it small")
        return data, ""

    def of_packet(self, packet: Packet) -> Part:
        header, hidden = packet.header(), unknown(packet)
        if "data" in hidden:
            raw = b"".join([part.pack() for part in header]) + packet.data
            note = _more(packet.length - len(packet.data), "not captured")
        else:
            raw, note = self._within_budget(packet.pack(), header=16)
        return self._part("Packet", raw, *map(type, header), note=note, hidden=hidden)

    def of_event(self, event: Event) -> list[Part]:
        part = self._part
        match event:
            case decoded.Access() if event.data:
                known = [_REGISTERS[event.register]] if event.register in _REGISTERS else []
                data, note = self._within_budget(event.data)
                return [part(event.register or "Data", data, *known, rest="value", note=note)]
            case decoded.ManagementFetched():
                return [part("Management ORB", _sent(event), ManagementOrb)]
            case decoded.LoginStored():
                return [part("Login response", _sent(event), LoginResponse)]
            case decoded.LoginsListed():
                entries = [LoginEntry] * min(len(event.logins), MAX_ELEMENTS)
                return [part("Query logins response", _sent(event), QueryLoginsHeader, *entries)]
            case decoded.CommandFetched():
                orb = part("ORB", event.raw, CommandOrb, rest="command_block")
                known = [type(event.info.fields)] if event.info.fields else []
                return [orb, part("CDB", event.cdb, *known, bits=8)] if event.cdb else [orb]
            case decoded.LinkRead():
                return [part("next_ORB", _sent(event), NextOrb, rest="rest of the ORB")]
            case decoded.PageTableFetched() if event.segments:
                shown = event.segments[:MAX_ELEMENTS]
                rest = PageTableElement.SIZE * (len(event.segments) - len(shown))
                note = _more(rest, "in the packets of this step")
                elements = [PageTableElement] * len(shown)
                return [part("Page table", pack_page_table(shown), *elements, note=note)]
            case decoded.DataMoved() if event.head:
                where = "in the packets, as far as captured" if event.missing else "in the packets"
                note = _more(event.length - len(event.head), where)
                info = event.command and event.command.info
                if info and info.name in _REPLIES and not getattr(info.fields, "evpd", False):
                    reply = _REPLIES[info.name]
                    return [part(f"{info.name} data", event.head, reply, bits=8, note=note)]
                return [part("Data", event.head, note=note)]
            case decoded.StatusStored():
                known = [StatusHeader] if event.management else [StatusHeader, CommandStatus]
                return [part("Status block", event.block, *known, rest="vendor-dependent")]
            case decoded.RomRead() if event.quadlets:
                return [self._rom(event)]
            case events.Poke() if event.data:
                data, note = self._within_budget(event.data)
                return [part("Data", data, note=note)]
        return []

    def _rom(self, read: decoded.RomRead) -> Part:
        """Quadlets that were not read are written as question marks."""
        known = self._roms.setdefault(read.peer, {})
        if any(known.get(at, value) != value for at, value in read.quadlets.items()):
            known.clear()  # a new ROM, or another node under the old name
        known |= read.quadlets
        image = decoded.rom_image(known)
        if (number := self._numbers.get(image)) is None:
            number = self._numbers[image] = len(self.table)
            layout = {"title": "Configuration ROM", "bits": 32, "size": len(image), "rest": ""}
            self.table.append(layout | {"origin": ROM_OFFSET, "fields": _rom_fields(image)})
        offsets = range(min(read.quadlets), max(read.quadlets) + 4, 4)
        content = [read.quadlets[at].hex() if at in read.quadlets else "?" * 8 for at in offsets]
        return number, "".join(content), offsets.start, ""


def _rom_fields(image: bytes) -> list[dict[str, Any]]:
    """A field or two for each quadlet, worded as `sbp2sim rom` words them."""
    fields = list(_fields([RomHeader, BusInfo]))
    start = RomHeader.SIZE + BusInfo.SIZE
    notes, names = dict.fromkeys(range(start, len(image), 4), ""), {}
    try:
        rom = parse_rom(image)
    except RomError:
        pass
    else:
        listing = io.StringIO()
        show_rom(rom, Console(file=listing, color_system=None, soft_wrap=True))
        for line in listing.getvalue().split("\n"):
            if (found := _ROM_LINE.fullmatch(line)) and int(found[1], 16) - ROM_OFFSET in notes:
                notes[int(found[1], 16) - ROM_OFFSET] = found[2]
        for entry in rom_json(rom)["entries"]:
            names[entry["address"] - REGISTER_SPACE - ROM_OFFSET] = entry["name"]
    key, value = EntryQuadlet.FIELDS
    whole = Field("data", 0, 32, "", hex=True)
    for at, note in notes.items():
        if at in names:
            meaning = note.removeprefix(names[at]).strip()
            fields += [_field(key, at), _field(value, at, name=names[at], meaning=meaning)]
        elif block := re.fullmatch(r"((?:\w+ )?directory|leaf): .*", note):
            length, crc = BlockHeader.FIELDS
            fields += [_field(length, at, name=f"{block[1]} length"), _field(crc, at, meaning=note)]
        else:
            fields.append(_field(whole, at, meaning=note))
    return fields
