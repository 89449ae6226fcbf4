"""SBC's full forms of READ, WRITE, VERIFY and SYNCHRONIZE CACHE, in every size of CDB."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.sbc import read_write
from sbp2sim.sbc.read_write import Read16, Write16, check_range, describe_range, require_range
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import CommandDefinition, control_field, opcode_field
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.medium import PIECE
from sbp2sim.storage.unit import StorageUnit

#: RDPROTECT, WRPROTECT or VRPROTECT. The medium has no protection information.
_PROTECT = b"\xe0"


@wire(size=6)
class Transfer6(Wire):
    """The CDB of READ(6) and WRITE(6)."""

    opcode: int = opcode_field(0x08)
    lba: int = bits(21, "First block", at=byte(1, 4))
    length: int = bits(8, "Blocks to move; 0 means 256")
    control: int = control_field(5)

    @property
    def blocks(self) -> int:
        return self.length or 256

    @property
    def fua(self) -> bool:
        return False


@wire(size=10)
class Transfer10(Wire):
    """The CDB of READ(10) and WRITE(10)."""

    opcode: int = opcode_field(0x28)
    dpo: bool = bits(1, "Disable page out: the blocks are not worth caching", at=byte(1, 4))
    fua: bool = bits(1, "Force unit access: go to the medium")
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to move", at=byte(7))
    control: int = control_field(9)


@wire(size=12)
class Transfer12(Transfer10):
    """The CDB of READ(12) and WRITE(12)."""

    opcode: int = opcode_field(0xA8)
    blocks: int = bits(32, "Blocks to move")
    control: int = control_field(11)


@read_write.read_10.variant(format=Transfer10, unsupported=_PROTECT)
async def read(unit: StorageUnit, task: Task, cdb: Transfer10) -> None:
    volume = await require_range(unit, cdb)
    if cdb.fua:
        volume.flush(task.nexus.initiator, cdb.lba, cdb.lba + cdb.blocks)
    await read_write.read_blocks(unit, task, volume, cdb.lba, cdb.blocks)


write = replace(read_write.write_10, format=Transfer10, unsupported=_PROTECT)


@wire(size=10)
class Compare10(Wire):
    """The CDB of VERIFY(10) and WRITE AND VERIFY(10)."""

    opcode: int = opcode_field(0x2F)
    dpo: bool = bits(1, "Disable page out: the blocks are not worth caching", at=byte(1, 4))
    bytchk: bool = bits(1, "Compare with the initiator's data", at=byte(1, 1))
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to verify", at=byte(7))
    control: int = control_field(9)


@wire(size=12)
class Compare12(Compare10):
    """The CDB of VERIFY(12) and WRITE AND VERIFY(12)."""

    opcode: int = opcode_field(0xAF)
    blocks: int = bits(32, "Blocks to verify")
    control: int = control_field(11)


@wire(size=16)
class Compare16(Compare10):
    """The CDB of VERIFY(16) and WRITE AND VERIFY(16)."""

    opcode: int = opcode_field(0x8F)
    lba: int = bits(64, "First block", at=byte(2))
    blocks: int = bits(32, "Blocks to verify")
    control: int = control_field(15)


#: Those bits, and the upper bit of BYTCHK, with which one block is compared with many.
_COMPARE: dict[str, Any] = {"format": Compare10, "unsupported": b"\xe4"}
write_and_verify = replace(read_write.write_and_verify, name="WRITE AND VERIFY(10)", **_COMPARE)


@read_write.verify_10.variant(
    direction="out", size="blocks", has_data=lambda c: c.bytchk, **_COMPARE
)
async def verify(unit: StorageUnit, task: Task, cdb: Compare10) -> None:
    volume, size = await require_range(unit, cdb), unit.block_size
    generation, piece = unit.loader.generation, PIECE // size
    volume.verify(cdb.lba, cdb.blocks, task.nexus.initiator)
    if not cdb.bytchk:
        return
    for done in range(0, cdb.blocks, piece):
        given = await task.receive(min(piece, cdb.blocks - done) * size)
        await unit.loader.require_ready(generation)
        stored = b""
        while len(stored) < len(given):  # a read stops short of a block that has just gone bad
            at = len(stored) // size
            stored += volume.read(cdb.lba + done + at, len(given) // size - at, timed=False)
        if given != stored:
            offset = next(n for n, (a, b) in enumerate(zip(given, stored, strict=True)) if a != b)
            raise CheckCondition(codes.located(codes.MISCOMPARE, done * size + offset))


@wire(size=10)
class Synchronize10(Wire):
    """The CDB of SYNCHRONIZE CACHE(10)."""

    opcode: int = opcode_field(0x35)
    immed: bool = bits(1, "Return status at once", at=byte(1, 1))
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to flush; 0 means all that follow", at=byte(7))
    control: int = control_field(9)


@wire(size=16)
class Synchronize16(Synchronize10):
    """The CDB of SYNCHRONIZE CACHE(16)."""

    opcode: int = opcode_field(0x91)
    lba: int = bits(64, "First block", at=byte(2))
    blocks: int = bits(32, "Blocks to flush; 0 means all that follow")
    control: int = control_field(15)


def _describe_flush(cdb: Synchronize10) -> list[str]:
    words = describe_range(cdb) if cdb.blocks else [f"from lba {cdb.lba}" * bool(cdb.lba)]
    return [*words, "IMMED" * cdb.immed]


@read_write.synchronize_cache.variant(
    name="SYNCHRONIZE CACHE(10)", format=Synchronize10, describe=_describe_flush
)
async def synchronize_cache(unit: StorageUnit, task: Task, cdb: Synchronize10) -> None:
    volume = unit.loader.require_present()
    check_range(volume, cdb.lba, cdb.blocks)
    if volume.dirty:  # flushing a clean disk should not wake it
        await unit.loader.require_ready(wait=not cdb.immed)
        end = cdb.lba + cdb.blocks if cdb.blocks else volume.blocks
        if cdb.immed:
            volume.write_back(cdb.lba, end)
        else:
            volume.flush(task.nexus.initiator, cdb.lba, end)


def _sizes(model: CommandDefinition, opcodes: dict[type[Wire], int]) -> Iterator[CommandDefinition]:
    """A 10-byte command, and the same in other formats."""
    yield model
    for form, opcode in opcodes.items():
        name = model.name.replace("10", str(form.SIZE))
        unsupported = b"" if form is Transfer6 else model.unsupported
        yield replace(model, name=name, opcode=opcode, format=form, unsupported=unsupported)


COMMANDS = (
    *_sizes(read, {Transfer6: 0x08, Transfer12: 0xA8, Read16: 0x88}),
    *_sizes(write, {Transfer6: 0x0A, Transfer12: 0xAA, Write16: 0x8A}),
    *_sizes(verify, {Compare12: 0xAF, Compare16: 0x8F}),
    *_sizes(write_and_verify, {Compare12: 0xAE, Compare16: 0x8E}),
    *_sizes(synchronize_cache, {Synchronize16: 0x91}),
)
