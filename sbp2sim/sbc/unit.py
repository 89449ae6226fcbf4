"""The SBC disk, as many FireWire bridges present one: its pages, its own commands, its profile."""

from dataclasses import replace
from typing import ClassVar

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.sbc import read_write, start_stop, transfers
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.device_types import DeviceType
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.spc import diagnostic, inquiry, mode, report_luns, unit_status
from sbp2sim.storage.profile import ModePage, Profile
from sbp2sim.storage.unit import StorageUnit

_IMMED = 0x02  # in byte 1 of FORMAT UNIT's parameter list


@wire(size=6)
class FormatUnit(Wire):
    """The CDB of SBC's FORMAT UNIT."""

    opcode: int = opcode_field(0x04)
    fmtdata: bool = bits(1, "A parameter list header follows", at=byte(1, 4))
    control: int = control_field(5)


@command(
    "FORMAT UNIT",
    0x04,
    FormatUnit,
    "out",
    4,
    Access.WRITE,
    has_data=lambda cdb: cdb.fmtdata,
    uses_medium=True,
    unsupported=b"\xe0",  # protection information, and the long header
)
async def format_unit(unit: StorageUnit, task: Task, cdb: FormatUnit) -> None:
    header = await task.receive(4) if cdb.fmtdata else bytes(4)
    if any(header[2:]):  # the length of a defect list
        raise CheckCondition(codes.INVALID_PARAMETER)
    await unit.formatter.run(task.nexus, immed=bool(header[1] & _IMMED), progress=True)


@wire(size=20)
class CachingPage(Wire):
    """The caching mode page."""

    code: int = bits(8, "PS and page code", default=mode.PS | 0x08, hex=True)
    length: int = bits(8, "Bytes that follow", default=18)
    wce: int = bits(1, "Write cache enable", at=byte(2, 2))


@wire(size=12)
class ControlPage(Wire):
    """The control mode page. Its zeros promise fixed-format sense and commands that keep order."""

    code: int = bits(8, "PS and page code", default=0x0A, hex=True)
    length: int = bits(8, "Bytes that follow", default=10)
    gltsd: int = bits(1, "Log parameters are not saved", at=byte(2, 1), default=1)


@wire(size=8)
class BlockDescriptor(Wire):
    """The short block descriptor of the mode commands."""

    blocks: int = bits(32, "Number of blocks; FFFFFFFFh if there are more")
    block_size: int = bits(24, "Bytes in a block", at=byte(5))


def _block_descriptor(unit: StorageUnit) -> bytes:
    blocks = min(unit.blocks, 0xFFFF_FFFF) if unit.loader.present else 0
    return BlockDescriptor(blocks, unit.block_size).pack()


@wire(size=60)
class BlockLimits(Wire):
    """The block limits page of vital product data, after its header."""

    granularity: int = bits(16, "Optimal transfer length granularity", at=byte(2), default=1)
    maximum: int = bits(32, "Maximum transfer length", default=read_write.MAX_TRANSFER)


SBC = Profile(
    device_type=DeviceType.DISK,
    commands=(
        format_unit,
        inquiry.inquiry,
        mode.mode_select_6,
        mode.mode_select_10,
        mode.mode_sense_6,
        mode.mode_sense_10,
        start_stop.plain_prevent_allow,
        replace(read_write.read_capacity, name="READ CAPACITY(10)"),
        read_write.read_capacity_16,
        report_luns.report_luns,
        replace(unit_status.request_sense, unsupported=b"\x01"),  # DESC: descriptor format
        diagnostic.send_diagnostic,
        start_stop.start_stop_unit,
        unit_status.test_unit_ready,
        *transfers.COMMANDS,
    ),
    version=0x05,
    version_descriptors=(0x08E0, 0x0300, 0x04C0),  # SBP-2, SPC-3, SBC-3
    vpd_pages={0xB0: BlockLimits().pack()},
    mode_pages=(
        ModePage(
            CachingPage,
            ("wce",),
            fill=lambda unit, values: {"wce": 1 - values.wcd},
            select=lambda unit, fields: {"wcd": 1 - fields["wce"]},
        ),
        ModePage(ControlPage),
        mode.POWER_PAGE,
    ),
    mode_header_bits=mode.WP | mode.DPOFUA,
    block_descriptor=_block_descriptor,
    strict_modes=True,
    power_conditions=(1, 2, 3, 7, 0xA, 0xB),
    power_modifiers=True,
    wake_on_access=True,
    polled_events=True,  # and nothing polls them
    quiet_load=True,
)


class SbcUnit(StorageUnit):
    """A direct-access disk that speaks SBC."""

    PROFILES: ClassVar = {"sbc": SBC}
