"""Moving a command's parameter data, as opposed to the blocks of a medium."""

from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.sense_codes import INVALID_FIELD
from sbp2sim.scsi.unit import Task


async def reply(task: Task, data: bytes, allocation: int) -> None:
    """Send parameter data, cut to the allocation length."""
    if allocation:
        await task.send(data[:allocation])


async def parameter_list(task: Task, length: int) -> bytes:
    """Fetch a parameter list, which may be empty."""
    return bytes(await task.receive(length)) if length else b""


async def check_incoming(task: Task) -> None:
    """For a command that acts before it replies: make sure that the reply will not be refused."""
    if await task.data_out_size():
        raise CheckCondition(INVALID_FIELD)
