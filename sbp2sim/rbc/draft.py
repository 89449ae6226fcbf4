"""RBC as the draft T10/97-260r0 has it.

A field that the draft fixes or calls unsupported gives 05/24/00 if it differs. The draft has no
READ CAPACITY, power code 7 or buffer mode 111b, and refuses to report changeable mode values. Where
it is unclear or wrong, we read it as follows:

- WCD disables the cache, although it is once called "Enable". SYNCHRONIZE CACHE sets and saves it.
- A block count of 0 in MODE SELECT, or one beyond the medium, gives 05/26/00.
- POWER CONDITION ACTIVE has no code, so it is 05/5E/00.
- Clause 4.2 says that a unit "may notify" of a change, and so those conditions are advisories.
- A.3 has TEST UNIT READY give 02/04/02 in a low-power state. Apple's driver answers with a start.
- Media Present is cleared when the door bit is "0". We read 1, so an open door has no medium.
- The power status has no value for Sleep, so 06/5E/45 announces it.
- B.1 gives Command_Set the key 3Ah, which is that of Unit_Characteristics. The key is 39h.
- B.4 gives two entries the key 30h, and calls the offset entry 70h immediate. The ROM has only the
  level entry and the CSR offset.
- The four quadlets of Annex C overlap, and its base addresses and units disagree. Only offset 00h
  exists, at or above FFFF F001 0000h. Units space starts at 0800h, and voltages are in decivolts.
  `sbp2sim.target.power` has these registers, and `STATE_INFO` the level of each power state.
"""

from dataclasses import replace

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.rbc.standard import device_parameters
from sbp2sim.sbc import read_write, start_stop
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import DRAFT_EVENT
from sbp2sim.scsi.commands import Cdb6, control_field, opcode_field
from sbp2sim.scsi.describe import flags
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.scsi.unit_attention import remove_first
from sbp2sim.spc import inquiry, mode, unit_status, write_buffer
from sbp2sim.storage.profile import ModePage, Profile
from sbp2sim.storage.unit import StorageUnit


@wire(size=10)
class DraftSynchronizeCache(Wire):
    """The CDB of SYNCHRONIZE CACHE (Table 5)."""

    opcode: int = opcode_field(0x35)
    wcd: bool = bits(1, "Write cache disable", at=byte(1, 2))
    control: int = control_field(9)


@read_write.synchronize_cache.variant(
    format=DraftSynchronizeCache,
    describe=lambda cdb: flags(cdb, "wcd"),
    unsupported=bytes.fromhex("03 ffffffff 00 ffff"),
)
async def synchronize_cache(unit: StorageUnit, task: Task, cdb: DraftSynchronizeCache) -> None:
    await read_write.synchronize_cache.handler(unit, task, cdb)
    unit.mode.change(replace(unit.context.mode, wcd=int(cdb.wcd)), task.nexus, save=True)


@unit_status.test_unit_ready.variant()
async def test_unit_ready(unit: StorageUnit, task: Task, cdb: Cdb6) -> None:
    """A.3: every one reports a predicted failure."""
    await unit_status.test_unit_ready.handler(unit, task, cdb)
    if unit.predicted_failure:
        remove_first(task.nexus, unit.predicted_failure)
        raise CheckCondition(unit.predicted_failure)


@mode.mode_sense_10.variant()
async def mode_sense(unit: StorageUnit, task: Task, cdb: mode.ModeSense10) -> None:
    """A.2: DBD is 1, and there are no changeable values."""
    if not cdb.dbd or cdb.pc == mode.PageControl.CHANGEABLE:
        raise codes.invalid(cdb, "pc" if cdb.dbd else "dbd")
    await mode.mode_sense_10.handler(unit, task, cdb)


@mode.mode_select_10.variant()
async def mode_select(unit: StorageUnit, task: Task, cdb: mode.ModeSelect10) -> None:
    """A.1: SP is 1."""
    if cdb.pf and not cdb.sp:
        raise codes.invalid(cdb, "sp")
    await mode.mode_select_10.handler(unit, task, cdb)


@wire(size=10)
class DraftDevicePage(Wire):
    """The RBC device parameters mode page (Table 8)."""

    code: int = bits(8, "PS and page code", default=mode.PS | 0x3E, hex=True)
    length: int = bits(8, "Bytes that follow", default=8)
    wcd: int = bits(1, "Write cache disable", at=byte(2, 0))
    block_size: int = bits(16, "Bytes in a block")
    blocks: int = bits(40, "Number of blocks")


def _limit_capacity(unit: StorageUnit, fields: dict[str, int]) -> dict[str, int]:
    capacity = unit.loader.require_present().capacity
    if not 0 < fields["blocks"] <= capacity:
        raise CheckCondition(codes.INVALID_PARAMETER)
    return {"blocks": 0} if fields["blocks"] == capacity else fields


#: Table 1.
RBC_1997 = Profile(
    device_type=0x00,
    commands=(
        inquiry.inquiry,
        mode_select,
        mode_sense,
        replace(read_write.read_10, unsupported=b"\x19"),
        start_stop.start_stop_unit,
        synchronize_cache,
        test_unit_ready,
        replace(read_write.write_10, unsupported=b"\x11"),
        replace(read_write.write_and_verify, unsupported=b"\x13"),
        write_buffer.write_buffer,
    ),
    mode_pages=(ModePage(DraftDevicePage, ("blocks",), device_parameters, _limit_capacity),),
    power_conditions=(1, 2, 3, 5),
    buffer_modes=(0x05,),
    event_asc=DRAFT_EVENT,
    readiness_advisories=True,
    power_registers=True,
)
