"""Declaring a SCSI command: its CDB format, its description and its handler, in one place.

    @command("SEEK(10)", 0x2B, Seek10, describe=lambda cdb: [f"lba {cdb.lba}"])
    async def seek_10(unit, task, cdb): ...

A unit takes the commands that its profile lists, and those that its class declares as methods.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Literal

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Task

Direction = Literal["in", "out", "none"]
Handler = Callable[[Any, Task, Any], Awaitable[None]]


class Access(Enum):
    """A command's row in the table of reservation conflicts (RBC Table 1)."""

    FREE = auto()  #: never conflicts, unless its handler says so
    READ = auto()
    WRITE = auto()
    POLL = auto()  #: conflicts only with RESERVE(6)


@dataclass(frozen=True, slots=True)
class CommandDefinition:
    """A SCSI command, as a unit carries it out and as a decoder describes it."""

    name: str
    opcode: int
    format: type[Wire]
    #: Is called with the unit, the task and the parsed CDB.
    handler: Handler
    direction: Direction = "none"
    #: The field that counts the data ("blocks", "allocation" or "length"), or a count of bytes.
    size: str | int = 0
    access: Access = Access.FREE
    #: Gives the phrases that sum up a CDB. Empty ones are left out.
    describe: Callable[[Any], list[str]] = lambda cdb: []
    #: The command restarts the idle and standby timers.
    uses_medium: bool = False
    #: The command runs even if a unit attention is waiting or the unit is busy.
    always_answered: bool = False
    #: A mask of the bits, from byte 1 on, that the unit requires to be zero.
    unsupported: bytes = b""
    #: Says whether a CDB moves its data at all, as BYTCHK does in VERIFY.
    has_data: Callable[[Any], bool] = lambda cdb: True
    #: For decoders: the low five bits of byte 1, if the opcode stands for several commands.
    service_action: int | None = None

    def variant(self, **changes: Any) -> Callable[[Handler], "CommandDefinition"]:
        """A decorator that gives this command another handler, and other fields if named."""
        return lambda handler: replace(self, handler=handler, **changes)

    def parse(self, block: bytes) -> Any:
        """The fields of a command block. Raises CheckCondition if it is short or invalid."""
        size = self.format.SIZE
        if len(block) < size:
            raise CheckCondition(codes.INVALID_FIELD)
        cdb = self.format.unpack(block)
        if getattr(cdb, "control", 0):
            raise codes.invalid_at(size - 1)
        for index, mask in enumerate(self.unsupported, 1):
            if wrong := block[index] & mask:
                raise codes.invalid_at(index, wrong.bit_length() - 1)
        return cdb

    def matches(self, block: bytes) -> bool:
        """Whether a command block with this opcode has the right service action."""
        return self.service_action is None or self.service_action in (b & 0x1F for b in block[1:2])


def command(
    name: str, opcode: int, format: type[Wire], *data: Any, **options: Any
) -> Callable[[Handler], CommandDefinition]:
    """Make a `CommandDefinition` of a handler. Further arguments are its other fields."""
    return lambda handler: CommandDefinition(name, opcode, format, handler, *data, **options)


def opcode_field(value: int) -> Any:
    """The first field of a CDB format."""
    return bits(8, "Operation code", default=value, hex=True)


def control_field(index: int) -> Any:
    """The last field of a CDB format, in the byte `index`."""
    return bits(8, "Shall be zero", at=byte(index), hex=True)


@wire(size=6)
class Cdb6(Wire):
    """A CDB of 6 bytes without parameters."""

    opcode: int = opcode_field(0x00)
    control: int = control_field(5)


@wire(size=10)
class Cdb10(Wire):
    """A CDB of 10 bytes without parameters."""

    opcode: int = opcode_field(0x25)
    control: int = control_field(9)
