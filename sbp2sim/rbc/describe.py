"""A CDB in words, for decoders and the checker."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from configrom.wire import Wire
from sbp2sim.rbc import cdb as formats
from sbp2sim.rbc import commands
from sbp2sim.rbc.commands import Direction
from sbp2sim.rbc.settings import UnitSettings
from sbp2sim.text import count, display_name


@dataclass(frozen=True, slots=True)
class CdbInfo:
    """What a CDB asks for."""

    name: str
    length: int  #: bytes of the command block that belong to the CDB
    fields: Wire | None = None
    summary: str = ""
    direction: Direction | None = None
    transfer: int | None = None  #: bytes of data that the CDB implies
    exact: bool = False  #: `transfer` is no mere upper limit


_DEFAULTS = UnitSettings()
_KNOWN = {
    command.opcode: command
    for command in (
        *commands.DRAFT,
        *commands.FINAL,
        commands.PREVENT_ALLOW,
        commands.GET_EVENT_STATUS,
    )
}
_LENGTH_OF_GROUP = {0: 6, 1: 10, 2: 10, 4: 16, 5: 12}

#: Commands outside RBC that hosts try, and that captures of other devices hold.
_OTHERS: dict[int, tuple[str, Direction | None]] = {
    0x01: ("REZERO UNIT", "none"),
    0x07: ("REASSIGN BLOCKS", "out"),
    0x08: ("READ(6)", "in"),
    0x0A: ("WRITE(6)", "out"),
    0x0B: ("SEEK(6)", "none"),
    0x1C: ("RECEIVE DIAGNOSTIC RESULTS", "in"),
    0x1D: ("SEND DIAGNOSTIC", "out"),
    0x23: ("READ FORMAT CAPACITIES", "in"),
    0x2B: ("SEEK(10)", "none"),
    0x34: ("PRE-FETCH(10)", "none"),
    0x37: ("READ DEFECT DATA(10)", "in"),
    0x3C: ("READ BUFFER", "in"),
    0x3E: ("READ LONG(10)", "in"),
    0x3F: ("WRITE LONG(10)", "out"),
    0x41: ("WRITE SAME(10)", "out"),
    0x42: ("UNMAP or READ SUB-CHANNEL", None),
    0x43: ("READ TOC/PMA/ATIP", "in"),
    0x46: ("GET CONFIGURATION", "in"),
    0x4C: ("LOG SELECT", "out"),
    0x4D: ("LOG SENSE", "in"),
    0x51: ("READ DISC INFORMATION", "in"),
    0x52: ("READ TRACK INFORMATION", "in"),
    0x56: ("RESERVE(10)", None),
    0x57: ("RELEASE(10)", None),
    0x85: ("ATA PASS-THROUGH(16)", None),
    0x88: ("READ(16)", "in"),
    0x8A: ("WRITE(16)", "out"),
    0x8F: ("VERIFY(16)", None),
    0x91: ("SYNCHRONIZE CACHE(16)", "none"),
    0x93: ("WRITE SAME(16)", "out"),
    0x9E: ("SERVICE ACTION IN(16)", "in"),
    0xA0: ("REPORT LUNS", "in"),
    0xA1: ("ATA PASS-THROUGH(12) or BLANK", None),
    0xA3: ("MAINTENANCE IN", None),
    0xA8: ("READ(12)", "in"),
    0xAA: ("WRITE(12)", "out"),
    0xAF: ("VERIFY(12)", None),
    0xBB: ("SET CD SPEED", "none"),
    0xBE: ("READ CD", "in"),
}
_SERVICE_ACTIONS = {
    b"\x9e\x10": "READ CAPACITY(16)",
    b"\x9e\x12": "GET LBA STATUS",
    b"\xa3\x0c": "REPORT SUPPORTED OPERATION CODES",
}


def describe_cdb(cdb: bytes, settings: UnitSettings | None = None) -> CdbInfo:
    """Decode any bytes as a CDB. `settings` gives the profile, block size and object opcodes."""
    if not cdb:
        return CdbInfo("empty CDB", 0)
    settings = settings or _DEFAULTS
    opcode = cdb[0]
    command = commands.command_set(settings).get(opcode) or _KNOWN.get(opcode)
    if command is None:
        unknown = f"{'vendor' if opcode >= 0xC0 else 'unknown'} command {opcode:02X}h"
        name, direction = _OTHERS.get(opcode, (unknown, None))
        length = _LENGTH_OF_GROUP.get(opcode >> 5, len(cdb))
        return CdbInfo(_SERVICE_ACTIONS.get(bytes(cdb[:2]), name), length, direction=direction)
    length = command.format.SIZE
    if len(cdb) < length:
        summary = f"cut short at {len(cdb)} of {length} bytes"
        return CdbInfo(command.name, length, None, summary, command.direction)
    fields = command.format.unpack(cdb)
    size = command.size
    transfer = size if isinstance(size, int) else getattr(fields, size)
    if size == "blocks":
        transfer *= settings.block_size
    words = _SUMMARIES[command.format](fields) if command.format in _SUMMARIES else []
    if size in ("allocation", "length"):
        words.append(("up to " if size == "allocation" else "") + count(transfer, "byte"))
    summary = ", ".join(filter(None, words))
    exact = size != "allocation"
    return CdbInfo(command.name, length, fields, summary, command.direction, transfer, exact)


def _flags(fields: Wire, *names: str) -> list[str]:
    return [name.upper() for name in names if getattr(fields, name, False)]


def _words(codes: type[IntEnum], value: int) -> str:
    return display_name(codes, value).lower()


def _range(c: Any) -> list[str]:
    return [f"lba {c.lba}", count(c.blocks, "block"), *_flags(c, "fua")]


def _mode_sense(c: Any) -> list[str]:
    page = "all pages" if c.page == 0x3F else f"page {c.page:02X}h"
    return [page, _words(formats.PageControl, c.pc)]


def _start_stop(c: formats.StartStopUnit) -> list[str]:
    if c.power_condition:
        action = _words(formats.PowerCondition, c.power_condition)
    else:
        action = ("stop", "start", "eject", "load")[2 * c.loej + c.start]
    return [action, f"modifier {c.modifier}" if c.modifier else "", *_flags(c, "immed", "noflush")]


def _format(c: formats.FormatUnit) -> list[str]:
    step = f"progress every {1 if c.increment else 5} {'%' if c.percent else 's'}"
    return [*_flags(c, "immed"), step if c.progress else ""]


_SUMMARIES: dict[type[Wire], Callable[[Any], list[str]]] = {
    formats.Read10: _range,
    formats.Write10: _range,
    formats.Verify10: _range,
    formats.ObjectRelative: lambda c: [f"object {c.object_id:X}h", *_range(c)],
    formats.ObjectSize: lambda c: [f"object {c.object_id:X}h", count(c.size, "block")],
    formats.Inquiry: lambda c: [f"page {c.page:02X}h" if c.evpd else "standard data"],
    formats.ModeSense6: _mode_sense,
    formats.ModeSense10: _mode_sense,
    formats.ModeSelect6: lambda c: ["save" if c.sp else ""],
    formats.ModeSelect10: lambda c: ["save" if c.sp else ""],
    formats.StartStopUnit: _start_stop,
    formats.FormatUnit: _format,
    formats.PreventAllow: lambda c: ["prevent" if c.prevent & 1 else "allow"],
    formats.DraftSynchronizeCache: lambda c: _flags(c, "wcd"),
    formats.WriteBuffer: lambda c: [_words(formats.BufferMode, c.mode), f"offset {c.offset}"],
    formats.GetEventStatus: lambda c: [f"classes {c.classes:02X}h"],
    formats.PersistentReserveIn: lambda c: [_words(formats.InAction, c.action)],
    formats.PersistentReserveOut: lambda c: [
        _words(formats.OutAction, c.action),
        _words(formats.ReservationType, c.type) if c.type else "",
    ],
}
