"""Block commands on top of a login: what a disk driver sends."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

from busmodel.timeline import MILLISECOND, Timeline, nanoseconds, on_timeline
from sbp2sim.errors import InputError
from sbp2sim.initiator.command import Result, as_bytes
from sbp2sim.initiator.errors import DriverError
from sbp2sim.protocol.orb import CommandOrb
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.sbc import read_write as sbc
from sbp2sim.scsi import SenseKey

TEST_UNIT_READY = bytes(6)
READ_CAPACITY = bytes.fromhex("25 00 00000000 00 0000 00")
MODE_SENSE_3E = bytes.fromhex("5a 08 3e 00000000 0012 00")
SYNCHRONIZE_CACHE = bytes.fromhex("35 00 00000000 00 0000 00")

LARGEST_TRANSFER = 1 << 20
#: The blocks that a 10-byte CDB can address, and those that a 16-byte one can.
BLOCKS_10, BLOCKS_16 = 1 << 32, 1 << 64
QUICK_POLLS = 16
POLL_INTERVAL = 100 * MILLISECOND
#: Becoming ready, and format in progress.
WORTH_WAITING = ("02/04/01", "02/04/04")


def read_cdb(lba: int, blocks: int) -> bytes:
    """READ(10), or READ(16) for an LBA that it cannot hold."""
    return (sbc.Read10 if lba < BLOCKS_10 else sbc.Read16)(lba=lba, blocks=blocks).pack()


def write_cdb(lba: int, blocks: int, fua: bool) -> bytes:
    """WRITE(10), or WRITE(16) for an LBA that it cannot hold."""
    kind = sbc.Write10 if lba < BLOCKS_10 else sbc.Write16
    return kind(lba=lba, blocks=blocks, fua=fua).pack()


class BlockCommands(ABC):
    """The block commands of a `Session`.

    Each method raises StatusError if a command fails. `options` are those of `Command`.
    """

    timeline: Timeline
    unit: UnitInfo
    _geometry: tuple[int, int] | None = None

    @abstractmethod
    async def command(
        self, /, cdb: bytes, data_in: int = 0, data_out: bytes = b"", **options: Any
    ) -> Result: ...

    @on_timeline
    async def ready(self, timeout: float = 120.0) -> Result:
        """Send TEST UNIT READY until unit attentions and spin-up are over."""
        deadline = self.timeline.now + nanoseconds(timeout)
        for polls in itertools.count():
            result = await self.command(TEST_UNIT_READY)
            sense = result.sense
            if sense and self.timeline.now < deadline:
                if sense.key == SenseKey.UNIT_ATTENTION:
                    if polls > QUICK_POLLS:
                        await self.timeline.sleep(POLL_INTERVAL)
                    continue
                if sense.key == SenseKey.RECOVERED_ERROR:
                    return result  # a predicted failure: the unit is ready all the same
                if sense.code in WORTH_WAITING:
                    await self.timeline.sleep(POLL_INTERVAL)
                    continue
            result.check()
            break
        return result

    @on_timeline
    async def capacity(self) -> tuple[int, int]:
        """Ask for the number of blocks and their size in bytes."""
        if self._geometry is None:
            await self.ready()  # so that `read` works straight after a login
        result = await self.command(READ_CAPACITY, 8)
        if result.sense and result.sense.code == "05/20/00":
            # The 1997 draft has no READ CAPACITY.
            page = (await self.command(MODE_SENSE_3E, 18)).check()[8:]
            geometry = int.from_bytes(page[5:10]), int.from_bytes(page[3:5])
        else:
            short = sbc.CapacityData.unpack(result.check())
            geometry = short.last_lba + 1, short.block_size
        if geometry[0] == BLOCKS_10 and self._takes_long_cdbs:
            result = await self.command(sbc.ReadCapacity16().pack(), sbc.CapacityData16.SIZE)
            if not (result.sense and result.sense.key == SenseKey.ILLEGAL_REQUEST):
                long = sbc.CapacityData16.unpack(result.check())
                geometry = long.last_lba + 1, long.block_size
        if not geometry[1]:
            raise DriverError("the unit reports a block size of 0")
        self._geometry = geometry
        return geometry

    @on_timeline
    async def read(self, /, lba: int, blocks: int = 1, **options: Any) -> bytes:
        """Read blocks in commands of at most 1 MiB: READ(10), or READ(16) from LBA 2^32."""
        size, parts = (self._geometry or await self.capacity())[1], []
        for start, count in self._pieces(lba, blocks, size):
            cdb = read_cdb(start, count)
            parts.append((await self.command(cdb, count * size, **options)).check())
        return b"".join(parts)

    @on_timeline
    async def write(self, /, lba: int, data: bytes, *, fua: bool = False, **options: Any) -> None:
        """Write whole blocks, at most 1 MiB at a time: WRITE(10), or WRITE(16) from LBA 2^32."""
        data = as_bytes(data, "the data")
        size = (self._geometry or await self.capacity())[1]
        if len(data) % size:
            raise InputError(f"{len(data)} bytes are not a whole number of {size}-byte blocks")
        for start, count in self._pieces(lba, len(data) // size, size):
            cdb = write_cdb(start, count, fua)
            piece = data[(start - lba) * size : (start - lba + count) * size]
            (await self.command(cdb, 0, piece, **options)).check()

    @on_timeline
    async def flush(self) -> None:
        """Send SYNCHRONIZE CACHE."""
        (await self.command(SYNCHRONIZE_CACHE)).check()

    @property
    def _takes_long_cdbs(self) -> bool:
        return self.unit.orb_size >= CommandOrb.SIZE + sbc.Read16.SIZE

    def _pieces(self, lba: int, blocks: int, size: int) -> list[tuple[int, int]]:
        end, length = (BLOCKS_16, 16) if self._takes_long_cdbs else (BLOCKS_10, 10)
        if lba < 0 or blocks < 0 or lba + blocks > end:
            beyond = f"beyond what a {length}-byte CDB can say"
            raise InputError(f"{blocks} blocks from LBA {lba} are {beyond}")
        if 0 < blocks * size <= LARGEST_TRANSFER and blocks <= 0xFFFF:
            return [(lba, blocks)]
        limit = min(max(LARGEST_TRANSFER // size, 1), 0xFFFF)
        return [(at, min(limit, lba + blocks - at)) for at in range(lba, lba + blocks, limit)]
