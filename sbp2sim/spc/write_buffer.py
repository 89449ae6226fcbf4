"""WRITE BUFFER, which downloads microcode."""

from enum import IntEnum

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.describe import code_words
from sbp2sim.scsi.parameters import parameter_list
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.microcode import MAX_SIZE
from sbp2sim.storage.power import SLEEP
from sbp2sim.storage.unit import StorageUnit


class BufferMode(IntEnum):
    """The MODE field of WRITE BUFFER."""

    DOWNLOAD_AND_SAVE = 0x05
    DOWNLOAD_WITH_OFFSETS_AND_SAVE = 0x07
    DOWNLOAD_AND_DEFER = 0x0E
    ACTIVATE_DEFERRED = 0x0F


@wire(size=10)
class WriteBuffer(Wire):
    """The CDB of WRITE BUFFER (draft Table 16)."""

    opcode: int = opcode_field(0x3B)
    mode: int = bits(5, "What to do; RBC has the low three bits", at=byte(1, 4), codes=BufferMode)
    buffer_id: int = bits(8, "Ignored")
    offset: int = bits(24, "Where this piece belongs")
    length: int = bits(24, "Bytes in the parameter list")
    control: int = control_field(9)


def _describe(cdb: WriteBuffer) -> list[str]:
    return [code_words(BufferMode, cdb.mode), f"offset {cdb.offset}"]


@command("WRITE BUFFER", 0x3B, WriteBuffer, "out", "length", Access.WRITE, _describe)
async def write_buffer(unit: StorageUnit, task: Task, cdb: WriteBuffer) -> None:
    modes, microcode = unit.profile.buffer_modes, unit.microcode
    # Where no mode needs the upper two bits they are reserved, and so not checked.
    mode = cdb.mode if max(modes) > 0b111 else cdb.mode & 0b111
    if mode not in modes:
        raise codes.invalid(cdb, "mode")
    _check_condition(unit)
    if mode == BufferMode.ACTIVATE_DEFERRED:
        if not microcode.deferred:
            raise CheckCondition(codes.SEQUENCE_ERROR)
        microcode.activate_deferred(task.nexus)
        return
    whole = mode == BufferMode.DOWNLOAD_AND_SAVE
    offset = 0 if whole else cdb.offset
    if offset + cdb.length > MAX_SIZE:
        raise codes.invalid(cdb, "length")
    piece = await parameter_list(task, cdb.length)
    _check_condition(unit)
    complete = microcode.download(task.nexus, offset, piece, whole)
    if complete and mode != BufferMode.DOWNLOAD_AND_DEFER:
        microcode.activate_deferred(task.nexus)


def _check_condition(unit: StorageUnit) -> None:
    if unit.loader.format_sense or unit.loader.power.state is SLEEP:
        raise CheckCondition(codes.SEQUENCE_ERROR)
