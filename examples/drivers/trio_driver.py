"""A driver in Python, with a bug that `sbp2sim test --python trio_driver.py:copy` finds.

It is built on the reference driver's sessions. A driver of your own could use `initiator.raw`, or
plug a `busmodel.Node` into `simulation.bus`.
"""

import sbp2sim
from sbp2sim.testing import JOB_SIZE


async def copy(simulation: sbp2sim.Simulation) -> None:
    """Do the job. Raising DriverError, as the session's methods do, means giving up."""
    session = await simulation.add_initiator().login(recover=True)
    _, block_size = await session.capacity()
    blocks = JOB_SIZE // block_size
    await session.write(blocks, await session.read(0, blocks))
    try:
        await session.flush()
    except sbp2sim.StatusError:
        await session.flush()  # the bug: after a power cut, there is nothing left to flush
    await session.logout()
