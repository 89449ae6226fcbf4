"""The job, done with the reference driver. It shows that each case can be passed."""

from contextlib import suppress

from busmodel import Speed
from sbp2sim.initiator import DriverError, NoStatus, NoStatusReason, Session, StatusError
from sbp2sim.protocol import Resp
from sbp2sim.scsi import SenseKey
from sbp2sim.simulation import Simulation
from sbp2sim.testing.driver import JOB_SIZE

#: The seconds before each attempt.
PAUSES = (0, 0.1, 0.5, 1, 2, 4, 8, 16, 32)
#: The bytes in each command for a target that takes no page tables.
DIRECT_SIZE = 32 << 10
START_UNIT = bytes.fromhex("1b 00 00 00 01 00")
START_REQUIRED = "02/04/02"
#: Trying again cannot help after these, and after a failed flush it would hide the loss.
FINAL_KEYS = (SenseKey.MEDIUM_ERROR, SenseKey.ILLEGAL_REQUEST, SenseKey.DATA_PROTECT)


async def copy_job(simulation: Simulation) -> None:
    """Do the job, or raise DriverError.

    The session itself reconnects and repeats lost commands. After any other error the whole copy
    begins again, since a unit attention may mean that the disk has lost its cache.
    """
    speed = max((target.node.speed for target in simulation.targets.values()), default=Speed.S400)
    initiator = simulation.add_initiator("host", speed=speed)
    session, direct, timeouts = None, False, 0
    for pause in PAUSES:
        await simulation.sleep(pause)
        try:
            if session is None or not session.logged_in:
                session = await initiator.login(exclusive=False, recover=True)
            await _copy(session, direct)
            await session.logout()
            return
        except StatusError as error:
            last: DriverError = error
            sense = error.status.sense
            if sense and sense.key in FINAL_KEYS:
                raise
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


async def _copy(session: Session, direct: bool) -> None:
    await session.ready()
    _, block_size = await session.capacity()
    blocks = JOB_SIZE // block_size
    step = DIRECT_SIZE // block_size if direct else blocks
    table = "none" if direct else "auto"
    for lba in range(0, blocks, step):
        data = await session.read(lba, step, page_table=table)
        await session.write(blocks + lba, data, page_table=table)
    await session.flush()
