"""The commands that read and write blocks."""

from typing import Protocol

from configrom.wire import Wire, bits, wire
from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import Cdb10, Read10, Verify10, Write10
from sbp2sim.rbc.commands import Access
from sbp2sim.rbc.drive import UnitContext
from sbp2sim.rbc.reservations import Reservations
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.medium import PIECE


@wire(size=8)
class CapacityData(Wire):
    last_lba: int = bits(32, "Address of the last block")
    block_size: int = bits(32, "Bytes in a block")


class BlockRange(Protocol):
    """Blocks numbered from zero: a volume, or one object on it."""

    @property
    def blocks(self) -> int: ...

    def read(self, lba: int, count: int) -> bytes: ...

    def write(self, lba: int, data: bytes, owner: int, through: bool) -> None: ...


def check_range(area: BlockRange, lba: int, count: int) -> None:
    if lba + (count or 1) > area.blocks:
        raise CheckCondition(codes.OUT_OF_RANGE)


class ReadWriteCommands:
    """Another login can act at every `await`, so each piece asks for the medium anew."""

    def __init__(self, drive: UnitContext, bay: MediumLoader, reservations: Reservations) -> None:
        self._drive = drive
        self._bay = bay
        self._reservations = reservations
        self._size = drive.settings.block_size
        self._piece = PIECE // self._size

    async def read_capacity(self, task: Task, cdb: Cdb10) -> None:
        if sense := self._bay.absence():
            raise CheckCondition(sense)
        await task.send(CapacityData(self._bay.volume.blocks - 1, self._size).pack())

    async def read_10(self, task: Task, cdb: Read10) -> None:
        await self.read(task, await self._bay.reach(), cdb.lba, cdb.blocks)

    async def write_10(self, task: Task, cdb: Write10) -> None:
        await self.write(task, await self._bay.reach(), cdb.lba, cdb.blocks, cdb.fua)

    async def write_and_verify(self, task: Task, cdb: Verify10) -> None:
        # What could be written here can be read, so going to the medium is the verification.
        await self.write(task, await self._bay.reach(), cdb.lba, cdb.blocks, True)

    async def verify(self, task: Task, cdb: Verify10) -> None:
        volume = await self._bay.reach()
        check_range(volume, cdb.lba, cdb.blocks)
        volume.verify(cdb.lba, cdb.blocks, task.nexus.initiator)

    async def synchronize_cache(self, task: Task, cdb: Wire) -> None:
        if sense := self._bay.absence():
            raise CheckCondition(sense)
        if self._bay.volume.dirty:  # hosts flush a sleeping disk, and that should not wake it
            (await self._bay.reach()).flush(task.nexus.initiator)

    async def read(self, task: Task, area: BlockRange, lba: int, count: int) -> None:
        bay, end = self._bay, lba + count
        changes = bay.changes
        check_range(area, lba, count)
        if count and await task.data_in_size() < count * self._size:
            raise CheckCondition(codes.INVALID_FIELD)
        while lba < end:
            await bay.reach(changes)
            data = area.read(lba, min(self._piece, end - lba))
            lba += len(data) // self._size
            await task.send(data)

    async def write(self, task: Task, area: BlockRange, lba: int, count: int, fua: bool) -> None:
        bay, nexus = self._bay, task.nexus
        changes = bay.changes
        check_range(area, lba, count)
        self.check_writable()
        if count and await task.data_out_size() < count * self._size:
            raise CheckCondition(codes.INVALID_FIELD)
        for done in range(0, count, self._piece):
            data = await task.receive(min(self._piece, count - done) * self._size)
            await bay.reach(changes)
            self.check_writable()
            if not done:  # ISO 4.5: checked before the medium changes, and never after
                self._reservations.check(nexus, Access.WRITE)
            area.write(lba + done, data, nexus.initiator, fua or bool(self._drive.mode.wcd))

    def check_writable(self) -> None:
        if self._bay.volume.protected:
            raise CheckCondition(codes.WRITE_PROTECTED)
