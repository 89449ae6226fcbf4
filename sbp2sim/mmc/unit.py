"""A read-only CD drive whose disc is an ISO image: one session with one data track.

This is the model for a new kind of unit. It declares the commands and the page that are its own,
lists them in a profile beside those that it shares, and names the profile in a class.
"""

from dataclasses import replace
from typing import ClassVar

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.sbc import read_write, start_stop, transfers
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import command, control_field, opcode_field
from sbp2sim.scsi.describe import flags
from sbp2sim.scsi.device_types import DeviceType
from sbp2sim.scsi.parameters import reply
from sbp2sim.scsi.unit import Task
from sbp2sim.spc import inquiry, mode, unit_status
from sbp2sim.storage.profile import ModePage, Profile
from sbp2sim.storage.unit import StorageUnit

_TRACKS, _SESSIONS, _FULL = 0, 1, 2  # the formats of READ TOC
_LEAD_OUT = 0xAA
_FRAMES = 75  # blocks in a second
_PREGAP = 2 * _FRAMES  # block 0 is at 00:02:00
_CD_ROM = 0x0008  # its number among MMC's profiles


@wire(size=10)
class ReadToc(Wire):
    """The CDB of READ TOC/PMA/ATIP."""

    opcode: int = opcode_field(0x43)
    msf: bool = bits(1, "Give addresses as minute, second and frame", at=byte(1, 1))
    format: int = bits(4, "0 the tracks, 1 the last session, 2 the full TOC", at=byte(2, 3))
    track: int = bits(8, "First track or session; AAh is the lead-out", at=byte(6), hex=True)
    allocation: int = bits(16, "Most bytes to return")
    atapi_format: int = bits(2, "The format, where early drives had it and Linux puts it")
    control: int = bits(6, "Shall be zero", hex=True)


@wire(size=8)
class TrackDescriptor(Wire):
    """One entry of the table of contents."""

    kind: int = bits(8, "ADR and CONTROL; 14h is a data track", at=byte(1), default=0x14, hex=True)
    track: int = bits(8, "Track number", hex=True)
    address: int = bits(32, "Where it starts", at=byte(4))


@wire(size=11)
class FullTocEntry(Wire):
    """One entry of the full table of contents, as the disc's lead-in holds it."""

    session: int = bits(8, "Session number", default=1)
    kind: int = bits(8, "ADR and CONTROL; 14h is a data track", default=0x14, hex=True)
    point: int = bits(8, "A track, or A0h first track, A1h last track, A2h lead-out", at=byte(3))
    value: int = bits(24, "Minute, second and frame, or a track number and zeros", at=byte(8))


def _describe_toc(cdb: ReadToc) -> list[str]:
    return [f"format {cdb.format or cdb.atapi_format}", *flags(cdb, "msf")]


@command("READ TOC/PMA/ATIP", 0x43, ReadToc, "in", "allocation", describe=_describe_toc)
async def read_toc(unit: StorageUnit, task: Task, cdb: ReadToc) -> None:
    end = unit.loader.require_present().blocks
    if (wanted := cdb.format or cdb.atapi_format) > _FULL:
        raise codes.invalid(cdb, "format")
    entries: list[Wire]
    if wanted == _SESSIONS:
        entries = [_track(cdb, 1, 0)]
    elif cdb.track > 1 and (wanted, cdb.track) != (_TRACKS, _LEAD_OUT):
        raise codes.invalid(cdb, "track")
    elif wanted == _TRACKS:
        starts = {1: 0, _LEAD_OUT: end}
        entries = [_track(cdb, track, lba) for track, lba in starts.items() if track >= cdb.track]
    else:
        points = {0xA0: 1 << 16, 0xA1: 1 << 16, 0xA2: _msf(end), 1: _msf(0)}
        entries = [FullTocEntry(point=point, value=value) for point, value in points.items()]
    # The first and the last track, or session, come before the entries.
    body = bytes([1, 1]) + b"".join(entry.pack() for entry in entries)
    await reply(task, len(body).to_bytes(2) + body, cdb.allocation)


def _track(cdb: ReadToc, track: int, lba: int) -> TrackDescriptor:
    return TrackDescriptor(track=track, address=_msf(lba) if cdb.msf else lba)


def _msf(lba: int) -> int:
    """An address as minute, second and frame. An image beyond 255 minutes gets the largest one."""
    seconds, frame = divmod(min(lba + _PREGAP, 256 * 60 * _FRAMES - 1), _FRAMES)
    return int.from_bytes(bytes([*divmod(seconds, 60), frame]))


@wire(size=10)
class GetConfiguration(Wire):
    """The CDB of GET CONFIGURATION."""

    opcode: int = opcode_field(0x46)
    rt: int = bits(2, "0 all features, 1 the current ones, 2 just one", at=byte(1, 1))
    feature: int = bits(16, "First feature to list", hex=True)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = control_field(9)


@command("GET CONFIGURATION", 0x46, GetConfiguration, "in", "allocation", always_answered=True)
async def get_configuration(unit: StorageUnit, task: Task, cdb: GetConfiguration) -> None:
    if cdb.rt == 3:
        raise codes.invalid(cdb, "rt")
    loaded, always = unit.loader.present, 0b11  # bit 1: persistent; bit 0: current
    features = {
        0x0000: (always, _CD_ROM.to_bytes(2) + bytes([loaded, 0])),  # profile list
        0x0001: (always, (3).to_bytes(4)),  # core: the interface is IEEE 1394
        0x0002: (always, bytes(4)),  # morphing: events are polled
        0x0003: (always, bytes([0x29, 0, 0, 0])),  # removable medium: a tray, eject and lock
        0x0010: (loaded, unit.block_size.to_bytes(4) + bytes([0, 1, 0, 0])),  # random readable
    }
    body = bytes(2) + (_CD_ROM * loaded).to_bytes(2)
    for code, (state, data) in features.items():
        if code == cdb.feature if cdb.rt == 2 else code >= cdb.feature and (state or not cdb.rt):
            body += code.to_bytes(2) + bytes([state, len(data)]) + data
    await reply(task, len(body).to_bytes(4) + body, cdb.allocation)


@wire(size=12)
class MechanismStatus(Wire):
    """The CDB of MECHANISM STATUS."""

    opcode: int = opcode_field(0xBD)
    allocation: int = bits(16, "Most bytes to return", at=byte(8))
    control: int = control_field(11)


@wire(size=8)
class MechanismHeader(Wire):
    """Its data. The zeros say that the drive is idle and has no changer."""

    door_open: bool = bits(1, "The tray is open", at=byte(1, 4))


@command("MECHANISM STATUS", 0xBD, MechanismStatus, "in", "allocation")
async def mechanism_status(unit: StorageUnit, task: Task, cdb: MechanismStatus) -> None:
    await reply(task, MechanismHeader(unit.loader.door_open).pack(), cdb.allocation)


@wire(size=20)
class CapabilitiesPage(Wire):
    """The mode page of capabilities and mechanical status."""

    code: int = bits(8, "PS and page code", default=0x2A, hex=True)
    length: int = bits(8, "Bytes that follow", default=18)
    mechanism: int = bits(3, "1 is a tray", at=byte(6), default=1)
    eject: int = bits(1, "A command can eject the disc", at=byte(6, 3), default=1)
    locked: int = bits(1, "Removal is prevented now", at=byte(6, 1))
    lock: int = bits(1, "Removal can be prevented", default=1)
    max_speed: int = bits(16, "Fastest reading, in kB/s", at=byte(8))
    speed: int = bits(16, "Present speed, in kB/s", at=byte(14))


def _capabilities(unit: StorageUnit, values: object) -> dict[str, int]:
    speed = min((unit.settings.transfer_rate or 7_056_000) // 1000, 0xFFFF)  # else it claims 40x
    return {"locked": bool(unit.loader.preventers), "max_speed": speed, "speed": speed}


CDROM = Profile(
    device_type=DeviceType.CDROM,
    commands=(
        get_configuration,
        unit_status.get_event_status,
        inquiry.inquiry,
        mechanism_status,
        mode.mode_sense_6,
        mode.mode_sense_10,
        start_stop.plain_prevent_allow,
        read_write.read_10,
        replace(read_write.read_10, name="READ(12)", opcode=0xA8, format=transfers.Transfer12),
        read_write.read_capacity,
        read_toc,
        unit_status.request_sense,
        start_stop.start_stop_unit,
        unit_status.test_unit_ready,
    ),
    mode_pages=(ModePage(CapabilitiesPage, fill=_capabilities),),
    mode_header_bits=0,
    power_conditions=(1, 2, 3),
    wake_on_access=True,
    start_on_access=True,
    polled_events=True,
    tray=True,
)


class CdromUnit(StorageUnit):
    """A read-only CD drive that speaks MMC."""

    PROFILES: ClassVar = {"cdrom": CDROM}
