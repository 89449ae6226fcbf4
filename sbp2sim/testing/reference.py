"""The job, done with the reference driver. It shows that each case can be passed."""

from contextlib import suppress

from busmodel import Speed
from sbp2sim.initiator import (
    DriverError,
    Initiator,
    NoStatus,
    NoStatusReason,
    Result,
    Session,
    StatusError,
)
from sbp2sim.initiator.disk import SYNCHRONIZE_CACHE, read_cdb, write_cdb
from sbp2sim.protocol import Resp
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.scsi import SenseKey
from sbp2sim.scsi.device_types import DISKS
from sbp2sim.simulation import Simulation
from sbp2sim.testing.driver import JOB_SIZE

#: The seconds before each attempt.
PAUSES = (0, 0.1, 0.5, 1, 2, 4, 8, 16, 32)
#: The bytes in each command for a target that takes no page tables.
DIRECT_SIZE = 32 << 10
INQUIRY = bytes.fromhex("12 00 00 00 24 00")
START_UNIT = bytes.fromhex("1b 00 00 00 01 00")
START_REQUIRED = "02/04/02"
UNKNOWN_COMMAND = "05/20/00"


async def copy_job(simulation: Simulation, job: str = "copy") -> None:
    """Do the job, which is "copy" or "far-end", or raise DriverError.

    The session itself reconnects and repeats lost commands. After any other error the whole copy
    begins again, since the error may mean that the disk has lost its cache.
    """
    speed = max((target.node.speed for target in simulation.targets.values()), default=Speed.S400)
    initiator = simulation.add_initiator("host", speed=speed)
    disk, session, direct, timeouts = None, None, False, 0
    for pause in PAUSES:
        await simulation.sleep(pause)
        try:
            unit, lun = disk = disk or await _find_disk(initiator)
            if session is None or not session.logged_in:
                session = await initiator.login(unit, lun=lun, exclusive=False, recover=True)
            await _copy(session, direct, job == "far-end")
            await session.logout()
            return
        except StatusError as error:
            last: DriverError = error
            sense = error.status.sense
            direct |= error.status.resp == Resp.ILLEGAL_REQUEST
            if session and sense and sense.code == START_REQUIRED:
                with suppress(DriverError):
                    await session.command(START_UNIT)
        except NoStatus as error:
            last = error
            if error.reason is NoStatusReason.TIMEOUT:  # and AGENT_RESET has not helped
                timeouts += 1
                if session and timeouts == 1:
                    with suppress(DriverError):
                        await session.target_reset()
                elif timeouts <= 3:
                    await simulation.bus_reset(initiator)
                else:
                    raise
    raise last


async def _find_disk(initiator: Initiator) -> tuple[UnitInfo, int]:
    for unit in await initiator.discover():
        for lun, device_type in unit.luns.items():
            if device_type in DISKS:
                return unit, lun
    raise NoStatus(NoStatusReason.NO_TARGET, "no ROM on the bus lists a disk")


async def _copy(session: Session, direct: bool, far_end: bool) -> None:
    await session.command(INQUIRY, 36)  # before READ CAPACITY, or some bridges shift their data
    await session.ready()
    capacity, block_size = await session.capacity()
    blocks = JOB_SIZE // block_size
    if capacity < 2 * blocks or JOB_SIZE % block_size:
        raise DriverError("the disk's size does not suit the job")
    source = capacity - 2 * blocks if far_end else 0
    step = max(DIRECT_SIZE // block_size, 1) if direct else blocks
    table = "none" if direct else "auto"
    for lba in range(source, source + blocks, step):
        command = await session.command(read_cdb(lba, step), step * block_size, page_table=table)
        data = _data_of(command)
        cdb = write_cdb(lba + blocks, step, fua=False)
        _data_of(await session.command(cdb, 0, data, page_table=table))
    flush = await session.command(SYNCHRONIZE_CACHE)
    if not (flush.sense and flush.sense.code == UNKNOWN_COMMAND):  # such a disk has no cache
        _data_of(flush)


def _data_of(result: Result) -> bytes:
    """The data of a command that has worked, even with a recovered error. Raises for any other."""
    status, sense = result.status, result.sense
    recovered = sense and sense.key == SenseKey.RECOVERED_ERROR and not sense.deferred
    if recovered and not (status.resp or status.unknown_format):
        return result.data
    return result.check()
