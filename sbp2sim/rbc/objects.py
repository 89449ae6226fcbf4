"""The object commands of T10/01-067r1.

The proposal leaves much open, so these rules are ours:

- A CDB of 19 bytes exceeds the 16 of ISO 3.1.4. It goes in a larger ORB.
- The "largest" size is FFFFFFFFh in a field of 64 bits. All ones mean the same.
- FUA in READ OBJECT RELATIVE is bit 3 of byte 1, as in the write.
- An unknown ID, or creating an object of size 0, gives 05/24/00. Access past an object's end gives
  05/21/00, and a lack of room 05/55/03.
- New blocks read as zeros. Reservations apply as they do to ordinary blocks.
- Assigned IDs rise from 1, and are used again only after FFFFFFFEh.
- The list is a snapshot in the target's memory, sorted by ID. It lasts until that login's next
  list command or its logout.
- Foreign objects take up room, but they are not listed and cannot be resized.
"""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.sbc import read_write
from sbp2sim.sbc.read_write import check_range, describe_range, read_blocks, write_blocks
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, Cdb10, command, control_field, opcode_field
from sbp2sim.scsi.parameters import check_incoming
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.cached_medium import OBJECT_BASE
from sbp2sim.storage.objects import ANY_ID, MAX_OBJECTS, ObjectEntry, Run
from sbp2sim.storage.unit import StorageUnit
from sbp2sim.text import count

_LARGEST = (0xFFFFFFFF, 0xFFFFFFFF_FFFFFFFF)


@wire(size=19)
class ObjectRelative(Wire):
    """The CDB of READ OBJECT RELATIVE and WRITE OBJECT RELATIVE (Tables 1 and 2)."""

    opcode: int = opcode_field(0xC0)
    fua: bool = bits(1, "Force unit access: go to the medium", at=byte(1, 3))
    lba: int = bits(64, "First block within the object", at=byte(2))
    blocks: int = bits(32, "Blocks to move")
    object_id: int = bits(32, "The object", hex=True)
    control: int = control_field(18)


@wire(size=14)
class ObjectSize(Wire):
    """The CDB of CREATE RBC OBJECT and CHANGE RBC OBJECT SIZE (Tables 6 and 8)."""

    opcode: int = opcode_field(0xC3)
    object_id: int = bits(32, "The object", hex=True)
    size: int = bits(64, "Its size in blocks")
    control: int = control_field(13)


@wire(size=12)
class ObjectDescription(Wire):
    """An entry of the object list, and the data of CREATE RBC OBJECT (Tables 5 and 7)."""

    object_id: int = bits(32, "The object", hex=True)
    size: int = bits(64, "Its size in blocks")


@wire(size=12)
class ObjectListPointer(Wire):
    """The data of READ RBC OBJECT LIST (Table 4)."""

    address: int = bits(64, "Where the list is in the target's memory", hex=True)
    length: int = bits(32, "Its length in bytes")


class ObjectArea:
    """One object's blocks. It is looked up for each piece, since another login may resize it."""

    def __init__(self, unit: StorageUnit, object_id: int) -> None:
        self._table, self._volume = unit.loader.objects, unit.loader.volume
        self._id, self._size = object_id, unit.block_size
        self._identity = self._entry().identity

    @property
    def blocks(self) -> int:
        return self._entry().blocks

    def read(self, lba: int, blocks: int) -> bytes:
        return b"".join(self._volume.read(*run) for run in self._runs(lba, blocks))

    def write(self, lba: int, data: bytes, writer: int, write_through: bool) -> None:
        done, size = 0, self._size
        for start, blocks in self._runs(lba, len(data) // size):
            self._volume.write(start, data[done : done + blocks * size], writer, write_through)
            done += blocks * size

    def flush(self, lba: int, blocks: int, requester: int) -> None:
        for start, length in self._runs(lba, blocks):
            self._volume.flush(requester, start, start + length)

    def _runs(self, lba: int, blocks: int) -> list[Run]:
        if self._entry().identity is not self._identity:  # deleted, and its ID used again
            raise CheckCondition(codes.INVALID_FIELD)
        check_range(self, lba, blocks)
        return [(OBJECT_BASE + at, length) for at, length in self._entry().locate(lba, blocks)]

    def _entry(self) -> ObjectEntry:
        if (entry := self._table.entries.get(self._id)) is None:
            raise codes.invalid(ObjectRelative(), "object_id")
        return entry


def _describe(cdb: ObjectRelative | ObjectSize) -> list[str]:
    rest = [count(cdb.size, "block")] if isinstance(cdb, ObjectSize) else describe_range(cdb)
    return [f"object {cdb.object_id:X}h", *rest]


_READS = read_write.READS | {"describe": _describe}
_WRITES = read_write.WRITES | {"describe": _describe}


@command("READ OBJECT RELATIVE", 0xC0, ObjectRelative, "in", "blocks", **_READS)
async def read(unit: StorageUnit, task: Task, cdb: ObjectRelative) -> None:
    await unit.loader.require_ready()
    area = ObjectArea(unit, cdb.object_id)
    if cdb.fua:
        area.flush(cdb.lba, cdb.blocks, task.nexus.initiator)
    await read_blocks(unit, task, area, cdb.lba, cdb.blocks)


@command("WRITE OBJECT RELATIVE", 0xC1, ObjectRelative, "out", "blocks", **_WRITES)
async def write(unit: StorageUnit, task: Task, cdb: ObjectRelative) -> None:
    await unit.loader.require_ready()
    await write_blocks(unit, task, ObjectArea(unit, cdb.object_id), cdb.lba, cdb.blocks, cdb.fua)


@command("READ RBC OBJECT LIST", 0xC2, Cdb10, "in", 12, Access.READ, uses_medium=True)
async def read_list(unit: StorageUnit, task: Task, cdb: Cdb10) -> None:
    await unit.loader.require_ready()
    listing = b"".join(
        ObjectDescription(object_id, entry.blocks).pack()
        for object_id, entry in sorted(unit.loader.objects.entries.items())
        if not entry.foreign
    )
    await task.send(ObjectListPointer(unit.host.publish(task.nexus, listing), len(listing)).pack())


@command("CREATE RBC OBJECT", 0xC3, ObjectSize, "in", 12, **_WRITES)
async def create(unit: StorageUnit, task: Task, cdb: ObjectSize) -> None:
    generation = unit.loader.generation
    await check_incoming(task)
    await _prepare_change(unit, task, generation)
    table = unit.loader.objects
    if cdb.object_id in table.entries:
        raise codes.invalid(cdb, "object_id")
    if not cdb.size:
        raise codes.invalid(cdb, "size")
    if not table.free:
        raise CheckCondition(codes.INSUFFICIENT_RESOURCES)
    object_id = table.unused_id() if cdb.object_id == ANY_ID else cdb.object_id
    size = table.free if cdb.size in _LARGEST else cdb.size
    table.resize(object_id, size)
    await task.send(ObjectDescription(object_id, size).pack())


@command("CHANGE RBC OBJECT SIZE", 0xC4, ObjectSize, **_WRITES)
async def change_size(unit: StorageUnit, task: Task, cdb: ObjectSize) -> None:
    await _prepare_change(unit, task, unit.loader.generation)
    entry = unit.loader.objects.entries.get(cdb.object_id)
    if entry is None or entry.foreign:
        raise codes.invalid(cdb, "object_id")
    unit.loader.objects.resize(cdb.object_id, cdb.size)


COMMANDS = (read, write, read_list, create, change_size)


async def _prepare_change(unit: StorageUnit, task: Task, generation: int) -> None:
    volume = await unit.loader.require_ready(generation)
    unit.reservations.check(task.nexus, Access.WRITE)
    volume.require_writable()


def check_foreign(unit: StorageUnit, object_id: int, blocks: int, data: bytes) -> None:
    """Raise InputError unless `register_foreign` can be called."""
    loader, table = unit.loader, unit.loader.objects
    old = table.entries.get(object_id)
    free = table.free + (old.blocks if old else 0)
    obstacles = {
        "objects need the setting enable=objects": "objects" not in unit.settings.enable,
        "the medium is out or being formatted": loader.not_present_sense(),
        "the medium is write-protected": loader.volume.protected,
        f"{object_id:X}h is an RBC object": old and not old.foreign,
        f"{len(data)} bytes do not fit in {blocks} blocks": len(data) > blocks * unit.block_size,
        f"only {free} blocks are free, not {blocks}": blocks > free,
        f"there are {MAX_OBJECTS} objects": not old and len(table.entries) >= MAX_OBJECTS,
    }
    for cause, applies in obstacles.items():
        if applies:
            raise InputError(f"cannot register a foreign object: {cause}")


def register_foreign(unit: StorageUnit, object_id: int, blocks: int, data: bytes) -> None:
    table = unit.loader.objects
    try:
        if object_id in table.entries:
            table.resize(object_id, 0)
        table.resize(object_id, blocks, foreign=True)
        ObjectArea(unit, object_id).write(0, data + bytes(-len(data) % unit.block_size), 0, True)
    except CheckCondition as error:
        raise Sbp2SimError(f"cannot store the foreign object: {error.sense}") from None
