"""MODE SENSE and MODE SELECT."""

from dataclasses import asdict, replace
from typing import Any

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import ModeSelect6, ModeSelect10, ModeSense6, ModeSense10, PageControl
from sbp2sim.rbc.drive import ModeValues, UnitContext, parameter_list, reply
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Nexus, Task
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.saved_state import number

ALL_PAGES = 0x3F
_PS = 0x80  # the page can be saved
_WP, _DPOFUA = 0x80, 0x10


@wire(size=4)
class ModeHeader6(Wire):
    length: int = bits(8, "Bytes that follow this field")
    medium_type: int = bits(8, "Always 0")
    device_specific: int = bits(8, "Bit 7: write-protected", hex=True)
    descriptors: int = bits(8, "Bytes of block descriptors: none")


@wire(size=8)
class ModeHeader10(Wire):
    length: int = bits(16, "Bytes that follow this field")
    medium_type: int = bits(8, "Always 0")
    device_specific: int = bits(8, "Bit 7: write-protected", hex=True)
    descriptors: int = bits(16, "Bytes of block descriptors: none", at=byte(6))


@wire(size=13)
class DevicePage(Wire):
    """RBC device parameters."""

    code: int = bits(8, "PS and page code", default=_PS | 0x06, hex=True)
    length: int = bits(8, "Bytes that follow", default=11)
    wcd: int = bits(1, "Write cache disable", at=byte(2, 0))
    block_size: int = bits(16, "Bytes in a block")
    blocks: int = bits(40, "Number of blocks")
    performance: int = bits(8, "00h saves most power, FFh is fastest", hex=True)
    readd: int = bits(1, "Not readable", at=byte(11, 3))
    writed: int = bits(1, "Not writable")
    formatd: int = bits(1, "No FORMAT UNIT")
    lockd: int = bits(1, "Not lockable")


@wire(size=10)
class DraftDevicePage(Wire):
    """RBC device parameters as T10/97-260r0 Table 8 has them."""

    code: int = bits(8, "PS and page code", default=_PS | 0x3E, hex=True)
    length: int = bits(8, "Bytes that follow", default=8)
    wcd: int = bits(1, "Write cache disable", at=byte(2, 0))
    block_size: int = bits(16, "Bytes in a block")
    blocks: int = bits(40, "Number of blocks")


@wire(size=12)
class PowerPage(Wire):
    """Power condition."""

    code: int = bits(8, "PS and page code", default=_PS | 0x1A, hex=True)
    length: int = bits(8, "Bytes that follow", default=10)
    idle: int = bits(1, "The idle timer is active", at=byte(3, 1))
    standby: int = bits(1, "The standby timer is active")
    idle_timer: int = bits(32, "Time until Idle, in 100 ms")
    standby_timer: int = bits(32, "Time until Standby, in 100 ms")


#: The fields of each page that MODE SELECT changes. It does not look at the others.
_CHANGEABLE: dict[type[Wire], tuple[str, ...]] = {
    DevicePage: ("wcd", "performance"),
    DraftDevicePage: ("blocks",),
    PowerPage: ("idle", "standby", "idle_timer", "standby_timer"),
}
_TOP = {field.name: (1 << field.width) - 1 for page in _CHANGEABLE for field in page.FIELDS}


class ModePages:
    def __init__(self, drive: UnitContext, bay: MediumLoader) -> None:
        self._drive = drive
        self._bay = bay
        self._default = ModeValues(wcd=int(not drive.settings.write_cache))
        self._saved = drive.saved.parse("mode", self._parse) or self._default
        self._header = ModeHeader10 if drive.draft else ModeHeader6
        pages: list[type[Wire]] = [DraftDevicePage if drive.draft else DevicePage]
        if drive.sbc3:
            pages.append(PowerPage)
        self._pages = dict(sorted((page().pack()[0] & ~_PS, page) for page in pages))
        drive.mode = self._saved

    def restore(self) -> None:
        """Go back to the saved values, as power-on and a reset do."""
        if self._saved.wcd:
            self._bay.volume.write_back()
        self._drive.mode = self._saved

    async def mode_sense(self, task: Task, cdb: ModeSense6 | ModeSense10) -> None:
        if self._drive.draft and not cdb.dbd:
            raise codes.invalid(cdb, "dbd")
        if self._drive.draft and cdb.pc == PageControl.CHANGEABLE:
            raise codes.invalid(cdb, "pc")
        pages = [page for code, page in self._pages.items() if cdb.page in (code, ALL_PAGES)]
        if not pages:
            raise codes.invalid(cdb, "page")
        body = b"".join(self._page(page, cdb.pc).pack() for page in pages)
        length = self._header.SIZE - self._header.FIELDS[0].width // 8 + len(body)
        protected = self._bay.present and self._bay.volume.protected
        header = self._header(length, device_specific=_WP if protected else 0)
        await reply(task, header.pack() + body, cdb.allocation)

    async def mode_select(self, task: Task, cdb: ModeSelect6 | ModeSelect10) -> None:
        if not cdb.pf:
            raise codes.invalid(cdb, "pf")
        if self._drive.draft and not cdb.sp:
            raise codes.invalid(cdb, "sp")
        data = await parameter_list(task, cdb.length)
        values = self._read_list(data) if data else self._drive.mode
        if self.change(values, task.nexus, save=cdb.sp):
            self._drive.logins.post_all(codes.MODE_CHANGED, but=task.nexus)

    def change(self, values: ModeValues, nexus: Nexus, *, save: bool) -> bool:
        """Make `values` current; say if they differ from the old."""
        if values.wcd:
            self._bay.volume.flush(nexus.initiator)
        if save and values != self._saved:
            # What was left at its default goes on following the settings. What an earlier run
            # saved stays, even if this run's settings make it the default.
            default, kept = asdict(self._default), self._drive.saved.get("mode") or {}
            changed = {
                k: v for k, v in asdict(values).items() if v != default[k] or v == kept.get(k)
            }
            self._drive.save("mode", changed or None)
            self._saved = values
        if values == self._drive.mode:
            return False
        self._drive.mode = values
        self._bay.power.restart_timers()
        return True

    def _parse(self, saved: Any) -> ModeValues:
        return replace(self._default, **{k: number(v, 0, _TOP[k]) for k, v in saved.items()})

    def _page(self, page: type[Wire], control: int) -> Wire:
        if control == PageControl.CHANGEABLE:
            return page(**{name: _TOP[name] for name in _CHANGEABLE[page]})
        drive, bay = self._drive, self._bay
        values = (drive.mode, None, self._default, self._saved)[control] or self._default
        blocks = bay.volume.capacity if bay.present else 0
        # ISO 4.1: for a removable medium, READD gives the same answer as TEST UNIT READY.
        stopped = bay.power.refusal and drive.settings.removable
        unreadable = bool(bay.absence() or bay.volume.corrupt or stopped)
        known = asdict(values) | {
            "block_size": drive.settings.block_size,
            "blocks": min(values.blocks or blocks, blocks) if drive.draft else blocks,
            "readd": unreadable,
            "writed": unreadable or bay.volume.protected,
            "lockd": not drive.settings.removable,
        }
        return page(**{f.name: known[f.name] for f in page.FIELDS if f.name in known})

    def _read_list(self, data: bytes) -> ModeValues:
        if len(data) < self._header.SIZE:
            raise CheckCondition(codes.LIST_LENGTH_ERROR)
        header = self._header.unpack(data)
        # Hosts send back the header that they read, so its length, WP and DPOFUA are let by.
        if header.medium_type or header.descriptors or header.device_specific & ~(_WP | _DPOFUA):
            raise CheckCondition(codes.INVALID_PARAMETER)
        values, rest = self._drive.mode, data[header.SIZE :]
        while rest:
            if len(rest) < 2:
                raise CheckCondition(codes.LIST_LENGTH_ERROR)
            page = self._pages.get(rest[0] & ALL_PAGES)
            if page is None or rest[1] != page.SIZE - 2:
                raise CheckCondition(codes.INVALID_PARAMETER)
            if len(rest) < page.SIZE:
                raise CheckCondition(codes.LIST_LENGTH_ERROR)
            fields, rest = page.unpack(rest), rest[page.SIZE :]
            changes = {name: getattr(fields, name) for name in _CHANGEABLE[page]}
            if "blocks" in changes:
                changes["blocks"] = self._limit(changes["blocks"])
            values = replace(values, **changes)
        return values

    def _limit(self, blocks: int) -> int:
        if sense := self._bay.absence():
            raise CheckCondition(sense)
        if not 0 < blocks <= self._bay.volume.capacity:
            raise CheckCondition(codes.INVALID_PARAMETER)
        return 0 if blocks == self._bay.volume.capacity else blocks
