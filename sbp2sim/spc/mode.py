"""MODE SENSE and MODE SELECT in both sizes, and SPC's power condition page."""

from dataclasses import asdict, replace
from enum import IntEnum
from typing import Any

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.describe import code_words
from sbp2sim.scsi.parameters import parameter_list, reply
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.context import ModeValues
from sbp2sim.storage.profile import ModePage
from sbp2sim.storage.unit import StorageUnit

ALL_PAGES = 0x3F
PS = 0x80  # in a page's first byte: the page can be saved
_SUBPAGE_FORMAT = 0x40
WP, DPOFUA = 0x80, 0x10


class PageControl(IntEnum):
    """Which values MODE SENSE returns (draft Table 12)."""

    CURRENT = 0
    CHANGEABLE = 1
    DEFAULT = 2
    SAVED = 3


@wire(size=4)
class ModeHeader6(Wire):
    """The mode parameter header of the 6-byte commands."""

    length: int = bits(8, "Bytes that follow this field")
    medium_type: int = bits(8, "Always 0")
    device_specific: int = bits(8, "Bit 7: write-protected; bit 4: DPO and FUA work", hex=True)
    descriptors: int = bits(8, "Bytes of block descriptors")


@wire(size=8)
class ModeHeader10(ModeHeader6):
    """The mode parameter header of the 10-byte commands."""

    length: int = bits(16, "Bytes that follow this field")
    descriptors: int = bits(16, "Bytes of block descriptors", at=byte(6))


@wire(size=12)
class PowerPage(Wire):
    """The power condition mode page."""

    code: int = bits(8, "PS and page code", default=PS | 0x1A, hex=True)
    length: int = bits(8, "Bytes that follow", default=10)
    idle: int = bits(1, "The idle timer is active", at=byte(3, 1))
    standby: int = bits(1, "The standby timer is active")
    idle_timer: int = bits(32, "Time until Idle, in 100 ms")
    standby_timer: int = bits(32, "Time until Standby, in 100 ms")


POWER_PAGE = ModePage(PowerPage, ("idle", "standby", "idle_timer", "standby_timer"))


@wire(size=6)
class ModeSense6(Wire):
    """The CDB of MODE SENSE(6)."""

    opcode: int = opcode_field(0x1A)
    dbd: bool = bits(1, "No block descriptors", at=byte(1, 3))
    pc: int = bits(2, "Which values", at=byte(2), codes=PageControl)
    page: int = bits(6, "Page code; 3Fh is all", hex=True)
    allocation: int = bits(8, "Most bytes to return", at=byte(4))
    control: int = control_field(5)


@wire(size=10)
class ModeSense10(ModeSense6):
    """The CDB of MODE SENSE(10) (draft Table 11)."""

    opcode: int = opcode_field(0x5A)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = control_field(9)


def _describe(cdb: ModeSense6) -> list[str]:
    page = "all pages" if cdb.page == ALL_PAGES else f"page {cdb.page:02X}h"
    return [page, code_words(PageControl, cdb.pc)]


@command("MODE SENSE(6)", 0x1A, ModeSense6, "in", "allocation", Access.READ, _describe)
async def mode_sense_6(unit: StorageUnit, task: Task, cdb: ModeSense6) -> None:
    pages = [page for code, page in _pages(unit).items() if cdb.page in (code, ALL_PAGES)]
    if not pages:
        raise codes.invalid(cdb, "page")
    if unit.profile.strict_modes and task.cdb[3] not in (0x00, 0xFF):  # there are no subpages
        raise codes.invalid_at(3)
    if cdb.pc == PageControl.SAVED and not any(page.changeable for page in unit.profile.mode_pages):
        raise CheckCondition(codes.SAVING_NOT_SUPPORTED)
    descriptor = b"" if cdb.dbd else unit.profile.block_descriptor(unit)
    if cdb.pc == PageControl.CHANGEABLE:
        descriptor = bytes(len(descriptor))
    body = descriptor + b"".join(_filled(unit, page, cdb.pc).pack() for page in pages)
    form = _header(cdb)
    length = form.SIZE - form.FIELDS[0].width // 8 + len(body)
    protected = unit.loader.present and unit.loader.volume.protected
    specific = (WP * protected | DPOFUA) & unit.profile.mode_header_bits
    await reply(task, form(length, 0, specific, len(descriptor)).pack() + body, cdb.allocation)


mode_sense_10 = replace(mode_sense_6, name="MODE SENSE(10)", opcode=0x5A, format=ModeSense10)


@wire(size=6)
class ModeSelect6(Wire):
    """The CDB of MODE SELECT(6)."""

    opcode: int = opcode_field(0x15)
    pf: bool = bits(1, "The list holds pages", at=byte(1, 4))
    sp: bool = bits(1, "Save the pages", at=byte(1, 0))
    length: int = bits(8, "Bytes in the parameter list", at=byte(4))
    control: int = control_field(5)


@wire(size=10)
class ModeSelect10(ModeSelect6):
    """The CDB of MODE SELECT(10) (draft Table 10)."""

    opcode: int = opcode_field(0x55)
    length: int = bits(16, "Bytes in the parameter list", at=byte(7))
    control: int = control_field(9)


@command(
    "MODE SELECT(6)", 0x15, ModeSelect6, "out", "length", Access.WRITE, lambda c: ["save" * c.sp]
)
async def mode_select_6(unit: StorageUnit, task: Task, cdb: ModeSelect6) -> None:
    if not cdb.pf:
        raise codes.invalid(cdb, "pf")
    data = await parameter_list(task, cdb.length)
    values = _read_list(unit, _header(cdb), data) if data else unit.context.mode
    if unit.mode.change(values, task.nexus, save=cdb.sp):
        unit.context.attentions.post_all(codes.MODE_CHANGED, but=task.nexus)


mode_select_10 = replace(mode_select_6, name="MODE SELECT(10)", opcode=0x55, format=ModeSelect10)


def _header(cdb: Wire) -> type[ModeHeader6]:
    return ModeHeader6 if cdb.SIZE == 6 else ModeHeader10


def _pages(unit: StorageUnit) -> dict[int, ModePage]:
    """The unit's pages in ascending order of their codes."""
    return dict(sorted((p.format().pack()[0] & ALL_PAGES, p) for p in unit.profile.mode_pages))


def _filled(unit: StorageUnit, page: ModePage, control: int) -> Wire:
    widths = {field.name: field.width for field in page.format.FIELDS}
    if control == PageControl.CHANGEABLE:
        fields = list(widths)[2:]  # after the page's code and length
        return page.format(
            **{n: (1 << widths[n]) - 1 if n in page.changeable else 0 for n in fields}
        )
    others = {PageControl.DEFAULT: unit.mode.default, PageControl.SAVED: unit.mode.saved}
    values = others.get(PageControl(control), unit.context.mode)
    known = {**asdict(values), **page.fill(unit, values)}
    return page.format(**{name: known[name] for name in widths if name in known})


def _read_list(unit: StorageUnit, form: type[ModeHeader6], data: bytes) -> ModeValues:
    if len(data) < form.SIZE:
        raise CheckCondition(codes.LIST_LENGTH_ERROR)
    header = form.unpack(data)
    # Drivers send back the header that they read, so its length, WP and DPOFUA are not checked.
    if header.medium_type or header.device_specific & ~(WP | DPOFUA):
        raise CheckCondition(codes.INVALID_PARAMETER)
    end = header.SIZE + header.descriptors
    if header.descriptors:
        _check_descriptor(unit, header.descriptors, data[header.SIZE : end])
    values, rest, pages = unit.context.mode, data[end:], _pages(unit)
    while rest:
        if len(rest) < 2:
            raise CheckCondition(codes.LIST_LENGTH_ERROR)
        page = pages.get(rest[0] & ALL_PAGES)
        if page is None or rest[1] != page.format.SIZE - 2:
            raise CheckCondition(codes.INVALID_PARAMETER)
        if len(rest) < page.format.SIZE:
            raise CheckCondition(codes.LIST_LENGTH_ERROR)
        given, rest = rest[: page.format.SIZE], rest[page.format.SIZE :]
        fields = page.format.unpack(given)
        changes = {name: getattr(fields, name) for name in page.changeable}
        if unit.profile.strict_modes:
            current: Any = _filled(unit, page, PageControl.CURRENT)
            if given[0] & _SUBPAGE_FORMAT or given[2:] != replace(current, **changes).pack()[2:]:
                raise CheckCondition(codes.INVALID_PARAMETER)
        values = replace(values, **page.select(unit, changes))
    return values


def _check_descriptor(unit: StorageUnit, length: int, given: bytes) -> None:
    """Refuse a change of capacity or block size. A count of 0 or all ones keeps the capacity."""
    if length != len(own := unit.profile.block_descriptor(unit)):
        raise CheckCondition(codes.INVALID_PARAMETER)
    if len(given) < length:
        raise CheckCondition(codes.LIST_LENGTH_ERROR)
    if given[:4] not in (own[:4], bytes(4), b"\xff" * 4) or given[4:] != own[4:]:
        raise CheckCondition(codes.INVALID_PARAMETER)
