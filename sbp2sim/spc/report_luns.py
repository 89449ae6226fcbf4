"""REPORT LUNS."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import command, control_field, opcode_field
from sbp2sim.scsi.parameters import reply
from sbp2sim.scsi.unit import LogicalUnit, Task

_WELL_KNOWN, _ALL = 1, 2
_FLAT_SPACE = 0x4000  # the addressing method for a LUN above 255


@wire(size=12)
class ReportLuns(Wire):
    """The CDB of REPORT LUNS."""

    opcode: int = opcode_field(0xA0)
    select: int = bits(8, "0 ordinary units, 1 well-known ones, 2 all", at=byte(2))
    allocation: int = bits(32, "Most bytes to return", at=byte(6))
    control: int = control_field(11)


@command("REPORT LUNS", 0xA0, ReportLuns, "in", "allocation", always_answered=True)
async def report_luns(unit: LogicalUnit, task: Task, cdb: ReportLuns) -> None:
    if cdb.select > _ALL:
        raise codes.invalid(cdb, "select")
    luns = () if cdb.select == _WELL_KNOWN else unit.host.luns
    body = b"".join((lun | _FLAT_SPACE * (lun > 0xFF)).to_bytes(2) + bytes(6) for lun in luns)
    await reply(task, len(body).to_bytes(4) + bytes(4) + body, cdb.allocation)
