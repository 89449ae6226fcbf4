"""Making the cases in which one command of the job gets an unusual status.

Where a command fails in them, it is not run. So a driver that takes the failure for success spoils
the copy, whether or not it would have been allowed to give up.
"""

from collections.abc import Iterator
from typing import Any

from sbp2sim.testing.case import Case
from sbp2sim.testing.cases.common import Family

#: How a fault selects a command of the copy, and its name. Drivers read block 0 for other reasons.
_COMMANDS = {
    "read": ("command=read lba=100", "The READ of block 100"),
    "write": ("command=write lba=400", "The WRITE of block 400"),
    "flush": ("command=flush", "The first SYNCHRONIZE CACHE"),
    "capacity": ("command=read-capacity", "The first READ CAPACITY"),
}
COPY_COMMANDS = "read write flush"
BLOCK_SIZE = "block-size=512"
ONLY_GOOD = (
    "A command has worked only if resp and sbp_status are 0, and its SCSI status is absent, GOOD,"
    " or CHECK CONDITION with a current RECOVERED ERROR. Otherwise repeat it, or give up."
)
REPEAT = "Pause, and send the command again."
NO_DEVICE = "No device is known to answer a disk command so."


def once(
    family: Family, name: str, commands: str, answer: str, options: str, **own: Any
) -> Iterator[Case]:
    """For each of the commands, a case in which it gets this answer. `how` says if it is run."""
    how = own.pop("how", "is not run")
    for command in commands.split():
        selection, subject = _COMMANDS[command]
        device = f"{subject} {how}, and gets {answer}."
        fault = f"answer {selection} {options}"
        yield family.case(f"{name}/{command}", device, BLOCK_SIZE, fault, **own)
