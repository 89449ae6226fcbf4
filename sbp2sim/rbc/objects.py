"""The object commands of T10/01-067r1."""

from configrom.wire import Wire, bits, wire
from sbp2sim.errors import InputError
from sbp2sim.rbc import codes
from sbp2sim.rbc.allocation import ANY_ID, MAX_OBJECTS, Entry, Run
from sbp2sim.rbc.cdb import Cdb10, ObjectRelative, ObjectSize
from sbp2sim.rbc.commands import Access
from sbp2sim.rbc.drive import UnitContext, check_incoming
from sbp2sim.rbc.read_write import ReadWriteCommands, check_range
from sbp2sim.rbc.reservations import Reservations
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.cached_medium import OBJECT_BASE
from sbp2sim.storage.loader import MediumLoader

_LARGEST = (0xFFFFFFFF, 0xFFFFFFFF_FFFFFFFF)


@wire(size=12)
class ObjectDescription(Wire):
    """An entry of the object list, and the data of CREATE RBC OBJECT."""

    object_id: int = bits(32, "The object", hex=True)
    size: int = bits(64, "Its size in blocks")


@wire(size=12)
class ObjectListPointer(Wire):
    address: int = bits(64, "Where the list is in the target's memory", hex=True)
    length: int = bits(32, "Its length in bytes")


class ObjectArea:
    """One object's blocks. It is looked up for each piece, since another login may resize it."""

    def __init__(self, bay: MediumLoader, object_id: int, block_size: int) -> None:
        self._table, self._volume = bay.objects, bay.volume
        self._id = object_id
        self._size = block_size
        self._identity = self._entry().identity

    @property
    def blocks(self) -> int:
        return self._entry().blocks

    def read(self, lba: int, count: int) -> bytes:
        return b"".join(self._volume.read(*run) for run in self._runs(lba, count))

    def write(self, lba: int, data: bytes, owner: int, through: bool) -> None:
        done = 0
        for start, count in self._runs(lba, len(data) // self._size):
            self._volume.write(start, data[done : done + count * self._size], owner, through)
            done += count * self._size

    def flush(self, lba: int, count: int, asker: int) -> None:
        for start, length in self._runs(lba, count):
            self._volume.flush(asker, start, start + length)

    def _runs(self, lba: int, count: int) -> list[Run]:
        if self._entry().identity is not self._identity:  # deleted, and its ID used again
            raise CheckCondition(codes.INVALID_FIELD)
        check_range(self, lba, count)
        return [(OBJECT_BASE + start, length) for start, length in self._entry().locate(lba, count)]

    def _entry(self) -> Entry:
        if (entry := self._table.entries.get(self._id)) is None:
            raise codes.invalid(ObjectRelative(), "object_id")
        return entry


class Objects:
    def __init__(
        self,
        drive: UnitContext,
        bay: MediumLoader,
        transfers: ReadWriteCommands,
        reservations: Reservations,
    ) -> None:
        self._drive = drive
        self._bay = bay
        self._transfers = transfers
        self._reservations = reservations
        self._size = drive.settings.block_size

    async def read(self, task: Task, cdb: ObjectRelative) -> None:
        await self._bay.reach()
        area = ObjectArea(self._bay, cdb.object_id, self._size)
        if cdb.fua:
            area.flush(cdb.lba, cdb.blocks, task.nexus.initiator)
        await self._transfers.read(task, area, cdb.lba, cdb.blocks)

    async def write(self, task: Task, cdb: ObjectRelative) -> None:
        await self._bay.reach()
        area = ObjectArea(self._bay, cdb.object_id, self._size)
        await self._transfers.write(task, area, cdb.lba, cdb.blocks, cdb.fua)

    async def read_list(self, task: Task, cdb: Cdb10) -> None:
        await self._bay.reach()
        listing = b"".join(
            ObjectDescription(object_id, entry.blocks).pack()
            for object_id, entry in sorted(self._bay.objects.entries.items())
            if not entry.foreign
        )
        address = self._drive.host.publish(task.nexus, listing)
        await task.send(ObjectListPointer(address, len(listing)).pack())

    async def create(self, task: Task, cdb: ObjectSize) -> None:
        changes = self._bay.changes
        await check_incoming(task)
        await self._prepare_change(task, changes)
        table = self._bay.objects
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

    async def change_size(self, task: Task, cdb: ObjectSize) -> None:
        await self._prepare_change(task, self._bay.changes)
        entry = self._bay.objects.entries.get(cdb.object_id)
        if entry is None or entry.foreign:
            raise codes.invalid(cdb, "object_id")
        self._bay.objects.resize(cdb.object_id, cdb.size)

    def check_foreign(self, object_id: int, blocks: int, data: bytes) -> None:
        """Raise InputError unless `register_foreign` can be called."""
        bay, table = self._bay, self._bay.objects
        old = table.entries.get(object_id)
        free = table.free + (old.blocks if old else 0)
        obstacles = {
            "objects need the setting enable=objects": "objects" not in self._drive.settings.enable,
            "the medium is out or being formatted": bay.absence(),
            "the medium is write-protected": bay.volume.protected,
            f"{object_id:X}h is an RBC object": old and not old.foreign,
            f"{len(data)} bytes do not fit in {blocks} blocks": len(data) > blocks * self._size,
            f"only {free} blocks are free, not {blocks}": blocks > free,
            f"there are {MAX_OBJECTS} objects": not old and len(table.entries) >= MAX_OBJECTS,
        }
        for cause, applies in obstacles.items():
            if applies:
                raise InputError(f"cannot register a foreign object: {cause}")

    def register_foreign(self, object_id: int, blocks: int, data: bytes) -> None:
        table = self._bay.objects
        if object_id in table.entries:
            table.resize(object_id, 0)
        table.resize(object_id, blocks, foreign=True)
        padded = data + bytes(-len(data) % self._size)
        ObjectArea(self._bay, object_id, self._size).write(0, padded, 0, True)

    async def _prepare_change(self, task: Task, changes: int) -> None:
        await self._bay.reach(changes)
        self._reservations.check(task.nexus, Access.WRITE)
        self._transfers.check_writable()
