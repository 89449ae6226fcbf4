"""RBC as ISO/IEC 14776-326 has it. Most of its commands are those of SPC and SBC."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.sbc import read_write, start_stop
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.describe import flags
from sbp2sim.scsi.device_types import DeviceType
from sbp2sim.scsi.unit import Task
from sbp2sim.spc import inquiry, mode, reservations, unit_status, write_buffer
from sbp2sim.storage.context import ModeValues
from sbp2sim.storage.profile import ModePage, Profile
from sbp2sim.storage.unit import StorageUnit


@wire(size=6)
class FormatUnit(Wire):
    """The CDB of FORMAT UNIT (Table 3)."""

    opcode: int = opcode_field(0x04)
    immed: bool = bits(1, "Return status at once", at=byte(2, 3))
    progress: bool = bits(1, "Report progress")
    percent: bool = bits(1, "Progress is in percent, not seconds")
    increment: bool = bits(1, "Steps of 1, not 5")
    control: int = control_field(5)

    @property
    def step(self) -> int:
        return 1 if self.increment else 5


def _describe(cdb: FormatUnit) -> list[str]:
    step = f"progress every {cdb.step} {'%' if cdb.percent else 's'}"
    return [*flags(cdb, "immed"), step * cdb.progress]


@command("FORMAT UNIT", 0x04, FormatUnit, access=Access.WRITE, describe=_describe, uses_medium=True)
async def format_unit(unit: StorageUnit, task: Task, cdb: FormatUnit) -> None:
    await unit.formatter.run(task.nexus, cdb.immed, cdb.progress, cdb.step, cdb.percent)


@wire(size=13)
class DevicePage(Wire):
    """The RBC device parameters mode page."""

    code: int = bits(8, "PS and page code", default=mode.PS | 0x06, hex=True)
    length: int = bits(8, "Bytes that follow", default=11)
    wcd: int = bits(1, "Write cache disable", at=byte(2, 0))
    block_size: int = bits(16, "Bytes in a block")
    blocks: int = bits(40, "Number of blocks")
    performance: int = bits(8, "00h saves most power, FFh is fastest", hex=True)
    readd: int = bits(1, "Not readable", at=byte(11, 3))
    writed: int = bits(1, "Not writable")
    formatd: int = bits(1, "No FORMAT UNIT")
    lockd: int = bits(1, "Not lockable")


def device_parameters(unit: StorageUnit, values: ModeValues) -> dict[str, int]:
    loader, removable = unit.loader, unit.settings.removable
    blocks = unit.capacity if loader.present else 0
    # 4.1: for a removable medium, READD gives the same answer as TEST UNIT READY.
    stopped = loader.power.refusal and removable
    unreadable = bool(loader.not_present_sense() or loader.volume.corrupt or stopped)
    return {
        "block_size": unit.block_size,
        "blocks": min(values.blocks or blocks, blocks),
        "readd": unreadable,
        "writed": unreadable or loader.volume.protected,
        "lockd": not removable,
    }


#: Table 2, without the command that only a removable unit has.
RBC = Profile(
    device_type=DeviceType.RBC,
    commands=(
        format_unit,
        inquiry.inquiry,
        mode.mode_select_6,
        mode.mode_sense_6,
        *reservations.COMMANDS,
        read_write.read_10,
        read_write.read_capacity,
        unit_status.request_sense,
        start_stop.start_stop_unit,
        read_write.synchronize_cache,
        unit_status.test_unit_ready,
        read_write.verify_10,
        read_write.write_10,
        write_buffer.write_buffer,
    ),
    mode_pages=(ModePage(DevicePage, ("wcd", "performance"), device_parameters),),
    power_conditions=(1, 2, 3, 5, 7),
    buffer_modes=(0x05, 0x07),
    saved_reservations=True,
    new_medium="event",
    initial_events=True,
    announces_start=True,
)
