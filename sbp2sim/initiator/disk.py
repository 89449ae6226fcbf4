"""Block commands on top of a login: what a disk driver sends."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

from busmodel.timeline import MILLISECOND, Timeline, nanoseconds, on_timeline
from sbp2sim.errors import InputError
from sbp2sim.initiator.command import Result, as_bytes
from sbp2sim.initiator.errors import DriverError
from sbp2sim.sbc.read_write import Read10, Write10
from sbp2sim.scsi import SenseKey

TEST_UNIT_READY = bytes(6)
READ_CAPACITY = bytes.fromhex("25 00 00000000 00 0000 00")
MODE_SENSE_3E = bytes.fromhex("5a 08 3e 00000000 0012 00")
SYNCHRONIZE_CACHE = bytes.fromhex("35 00 00000000 00 0000 00")

LARGEST_TRANSFER = 1 << 20
QUICK_POLLS = 16
POLL_INTERVAL = 100 * MILLISECOND
#: Becoming ready, and format in progress.
WORTH_WAITING = ("02/04/01", "02/04/04")


class BlockCommands(ABC):
    """The block commands of a `Session`.

    Each method raises StatusError if a command fails. `options` are those of `Command`.
    """

    timeline: Timeline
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
            data = result.check()
            geometry = int.from_bytes(data[:4]) + 1, int.from_bytes(data[4:])
        if not geometry[1]:
            raise DriverError("the unit reports a block size of 0")
        self._geometry = geometry
        return geometry

    @on_timeline
    async def read(self, /, lba: int, blocks: int = 1, **options: Any) -> bytes:
        """Read with READ(10), in commands of at most 1 MiB."""
        size, parts = await self._block_size(), []
        for start, count in _pieces(lba, blocks, size):
            cdb = Read10(lba=start, blocks=count).pack()
            parts.append((await self.command(cdb, count * size, **options)).check())
        return b"".join(parts)

    @on_timeline
    async def write(self, /, lba: int, data: bytes, *, fua: bool = False, **options: Any) -> None:
        """Write whole blocks with WRITE(10), in commands of at most 1 MiB."""
        data = as_bytes(data, "the data")
        size = await self._block_size()
        if len(data) % size:
            raise InputError(f"{len(data)} bytes are not a whole number of {size}-byte blocks")
        for start, count in _pieces(lba, len(data) // size, size):
            cdb = Write10(lba=start, blocks=count, fua=fua).pack()
            piece = data[(start - lba) * size : (start - lba + count) * size]
            (await self.command(cdb, 0, piece, **options)).check()

    @on_timeline
    async def flush(self) -> None:
        """Send SYNCHRONIZE CACHE."""
        (await self.command(SYNCHRONIZE_CACHE)).check()

    async def _block_size(self) -> int:
        return (self._geometry or await self.capacity())[1]


def _pieces(lba: int, blocks: int, size: int) -> list[tuple[int, int]]:
    if lba < 0 or blocks < 0 or lba + blocks > 1 << 32:
        raise InputError(f"{blocks} blocks from LBA {lba} are beyond what a 10-byte CDB can say")
    limit = min(max(LARGEST_TRANSFER // size, 1), 0xFFFF)
    return [(start, min(limit, lba + blocks - start)) for start in range(lba, lba + blocks, limit)]
