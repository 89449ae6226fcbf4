"""Drivers in Python: correct ones of several designs, and the means to build wrong ones."""

from contextlib import suppress
from dataclasses import dataclass

from sbp2sim import Command, DriverError, SenseKey, StatusError
from sbp2sim.testing import JOB_SIZE


def cdb(opcode, lba, blocks):
    return bytes([opcode, 0]) + lba.to_bytes(4) + b"\0" + blocks.to_bytes(2) + b"\0"


async def find_disk(simulation, initiator):
    for _ in range(6):
        for unit in await initiator.discover():
            for lun, device_type in unit.luns.items():
                if device_type in (0x00, 0x0E):
                    return unit, lun
        await simulation.sleep(0.5)
    raise DriverError("there is no disk")


@dataclass(frozen=True)
class Correct:
    """Does what the protocol asks and no more: it knows no workaround for any device."""

    doorbell: bool = True
    size: int = JOB_SIZE
    page_table: str = "auto"
    queued: bool = False
    fua: bool = False
    exclusive: bool = True
    pause: float = 0
    timeout: float = 30

    async def __call__(self, simulation):
        initiator, session, disk = simulation.add_initiator(), None, None
        for tries in range(6):
            try:
                if not (session and session.logged_in):
                    unit, lun = disk = disk or await find_disk(simulation, initiator)
                    session = await initiator.login(
                        unit,
                        lun=lun,
                        doorbell=self.doorbell,
                        exclusive=self.exclusive,
                        recover=True,
                    )
                await self.copy(simulation, session)
                await session.logout()
                return
            except DriverError as error:
                sense = isinstance(error, StatusError) and error.status.sense
                if tries == 5 or (sense and sense.key == SenseKey.MEDIUM_ERROR):
                    raise
                await simulation.sleep(1)

    async def copy(self, simulation, session):
        await session.ready()
        _, block_size = await session.capacity()
        blocks, step = JOB_SIZE // block_size, self.size // block_size
        starts, table = range(0, blocks, step), {"page_table": self.page_table}
        if self.queued:
            reads = [Command(cdb(0x28, lba, step), self.size, **table) for lba in starts]
            data = await self.run_all(session, reads)
            writes = zip(starts, data, strict=True)
            await self.run_all(
                session,
                [Command(cdb(0x2A, blocks + lba, step), 0, d, **table) for lba, d in writes],
            )
        for lba in () if self.queued else starts:
            data = await session.read(lba, step, timeout=self.timeout, **table)
            await simulation.sleep(self.pause)
            await session.write(blocks + lba, data, fua=self.fua, timeout=self.timeout, **table)
        if not self.fua:
            await session.flush()

    async def run_all(self, session, commands):
        requests = await session.submit(*commands)
        try:
            return [(await request.result(self.timeout)).check() for request in requests]
        except DriverError:
            with suppress(DriverError):
                await session.reset_agent()
            raise


DESIGNS = {
    "pointer-direct": Correct(doorbell=False, size=32768, page_table="none"),
    "queued-normalized": Correct(size=16384, page_table="normalized", queued=True, exclusive=False),
    "slow-fua": Correct(size=65536, page_table="unrestricted", fua=True, pause=3, timeout=120),
}


async def log_in(simulation, recover=True):
    """A session that is ready, and the number of blocks to copy."""
    session = await simulation.add_initiator().login(recover=recover)
    return session, JOB_SIZE // (await session.capacity())[1]
