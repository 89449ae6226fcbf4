"""The commands that read, write, verify and flush blocks."""

from typing import Any, Protocol

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, Cdb10, command, control_field, opcode_field
from sbp2sim.scsi.describe import flags
from sbp2sim.scsi.parameters import reply
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.cached_medium import CachedMedium
from sbp2sim.storage.medium import PIECE
from sbp2sim.storage.unit import StorageUnit
from sbp2sim.text import count

__all__ = ["Read10", "Write10"]

#: The most blocks that one command may move or verify, as the block limits page says.
MAX_TRANSFER = 0xFFFF


def describe_range(cdb: Any) -> list[str]:
    return [f"lba {cdb.lba}", count(cdb.blocks, "block"), *flags(cdb, "dpo", "fua", "bytchk")]


#: The options of a command that reads a range of blocks, and of one that writes it.
READS: dict[str, Any] = {"access": Access.READ, "describe": describe_range, "uses_medium": True}
WRITES = READS | {"access": Access.WRITE}


@wire(size=8)
class CapacityData(Wire):
    """The data of READ CAPACITY."""

    last_lba: int = bits(32, "Address of the last block; FFFFFFFFh if it is higher")
    block_size: int = bits(32, "Bytes in a block")


@command("READ CAPACITY", 0x25, Cdb10, "in", CapacityData.SIZE)
async def read_capacity(unit: StorageUnit, task: Task, cdb: Cdb10) -> None:
    last = unit.loader.require_present().blocks - 1
    await task.send(CapacityData(min(last, 0xFFFF_FFFF), unit.block_size).pack())


@wire(size=16)
class ReadCapacity16(Wire):
    """The CDB of READ CAPACITY(16)."""

    opcode: int = opcode_field(0x9E)
    action: int = bits(5, "Service action", at=byte(1, 4), default=0x10, hex=True)
    allocation: int = bits(32, "Most bytes to return", at=byte(10), default=32)
    control: int = control_field(15)


@wire(size=32)
class CapacityData16(Wire):
    """The data of READ CAPACITY(16)."""

    last_lba: int = bits(64, "Address of the last block")
    block_size: int = bits(32, "Bytes in a block")


@command("READ CAPACITY(16)", 0x9E, ReadCapacity16, "in", "allocation", service_action=0x10)
async def read_capacity_16(unit: StorageUnit, task: Task, cdb: ReadCapacity16) -> None:
    data = CapacityData16(unit.loader.require_present().blocks - 1, unit.block_size)
    if cdb.action != ReadCapacity16().action:  # after the medium, which the other actions need too
        raise codes.invalid(cdb, "action")
    await reply(task, data.pack(), cdb.allocation)


@wire(size=10)
class Read10(Wire):
    """The CDB of READ(10) (draft Table 2)."""

    opcode: int = opcode_field(0x28)
    fua: bool = bits(1, "Force unit access (reserved in RBC)", at=byte(1, 3))
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to read", at=byte(7))
    control: int = control_field(9)


@command("READ(10)", 0x28, Read10, "in", "blocks", **READS)
async def read_10(unit: StorageUnit, task: Task, cdb: Read10) -> None:
    await read_blocks(unit, task, await unit.loader.require_ready(), cdb.lba, cdb.blocks)


@wire(size=10)
class Write10(Wire):
    """The CDB of WRITE(10) (draft Table 6)."""

    opcode: int = opcode_field(0x2A)
    fua: bool = bits(1, "Force unit access: write through the cache", at=byte(1, 3))
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to write", at=byte(7))
    control: int = control_field(9)


@command("WRITE(10)", 0x2A, Write10, "out", "blocks", **WRITES)
async def write_10(unit: StorageUnit, task: Task, cdb: Write10) -> None:
    await write_blocks(unit, task, await require_range(unit, cdb), cdb.lba, cdb.blocks, cdb.fua)


@wire(size=16)
class Read16(Wire):
    """The CDB of READ(16)."""

    opcode: int = opcode_field(0x88)
    dpo: bool = bits(1, "Disable page out: the blocks are not worth caching", at=byte(1, 4))
    fua: bool = bits(1, "Force unit access: go to the medium")
    lba: int = bits(64, "First block", at=byte(2))
    blocks: int = bits(32, "Blocks to move")
    control: int = control_field(15)


@wire(size=16)
class Write16(Read16):
    """The CDB of WRITE(16)."""

    opcode: int = opcode_field(0x8A)


@wire(size=10)
class Verify10(Wire):
    """The CDB of VERIFY(10), and of WRITE AND VERIFY (draft Table 7), without BYTCHK."""

    opcode: int = opcode_field(0x2F)
    lba: int = bits(32, "First block", at=byte(2))
    blocks: int = bits(16, "Blocks to verify", at=byte(7))
    control: int = control_field(9)


@command("VERIFY(10)", 0x2F, Verify10, **READS)
async def verify_10(unit: StorageUnit, task: Task, cdb: Verify10) -> None:
    (await require_range(unit, cdb)).verify(cdb.lba, cdb.blocks, task.nexus.initiator)


@command("WRITE AND VERIFY", 0x2E, Verify10, "out", "blocks", **WRITES)
async def write_and_verify(unit: StorageUnit, task: Task, cdb: Verify10) -> None:
    # What could be written here can be read, so going to the medium is the verification.
    await write_blocks(unit, task, await require_range(unit, cdb), cdb.lba, cdb.blocks, True)


@command("SYNCHRONIZE CACHE", 0x35, Cdb10, access=Access.WRITE, uses_medium=True)
async def synchronize_cache(unit: StorageUnit, task: Task, cdb: Wire) -> None:
    if unit.loader.require_present().dirty:  # flushing a clean disk should not wake it
        (await unit.loader.require_ready()).flush(task.nexus.initiator)


class BlockRange(Protocol):
    """Blocks that are numbered from zero: a whole medium, or one object on it."""

    @property
    def blocks(self) -> int: ...

    def read(self, lba: int, count: int) -> bytes: ...

    def write(self, lba: int, data: bytes, writer: int, write_through: bool) -> None: ...


def check_range(area: BlockRange, lba: int, blocks: int) -> None:
    if lba + (blocks or 1) > area.blocks:
        raise CheckCondition(codes.OUT_OF_RANGE)


async def require_range(unit: StorageUnit, cdb: Any) -> CachedMedium:
    """The medium, once it is ready and has the blocks that a CDB names."""
    volume = await unit.loader.require_ready()
    check_range(volume, cdb.lba, cdb.blocks)
    if cdb.blocks > MAX_TRANSFER:
        raise codes.invalid(cdb, "blocks")
    return volume


async def read_blocks(
    unit: StorageUnit, task: Task, area: BlockRange, lba: int, blocks: int
) -> None:
    """Send blocks. Another login can act at every `await`, so each piece checks the medium anew."""
    loader, size, end = unit.loader, unit.block_size, lba + blocks
    generation = loader.generation
    check_range(area, lba, blocks)
    if blocks and await task.data_in_size() < blocks * size:
        raise CheckCondition(codes.INVALID_FIELD)
    while lba < end:
        await loader.require_ready(generation)
        busy_until = loader.volume.actuator.busy_until
        data = area.read(lba, min(PIECE // size, end - lba))
        lba += len(data) // size
        if loader.volume.actuator.busy_until != busy_until:
            await loader.volume.actuator.wait()
        await task.send(data)


async def write_blocks(
    unit: StorageUnit, task: Task, area: BlockRange, lba: int, blocks: int, fua: bool
) -> None:
    """Receive blocks and store them, with the same care."""
    loader, size, nexus = unit.loader, unit.block_size, task.nexus
    generation, piece = loader.generation, PIECE // size
    check_range(area, lba, blocks)
    loader.volume.require_writable()
    if blocks and await task.data_out_size() < blocks * size:
        raise CheckCondition(codes.INVALID_FIELD)
    for done in range(0, blocks, piece):
        data = await task.receive(min(piece, blocks - done) * size)
        (await loader.require_ready(generation)).require_writable()
        if not done:  # RBC 4.5: checked before the medium changes, and never after
            unit.reservations.check(nexus, Access.WRITE)
        area.write(lba + done, data, nexus.initiator, fua or bool(unit.context.mode.wcd))
