"""Steps that no initiator sends: time, cables, power, and what a user does to the device."""

from sbp2sim.errors import InputError
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.data import DATA, Data
from sbp2sim.scenario.definitions import FILE, Param, verb
from sbp2sim.scenario.steps.common import LUN, NAME, TARGET
from sbp2sim.scsi.settings import BLOCK_COUNT, MAX_BLOCKS
from sbp2sim.units import RbcUnit, StorageUnit
from sbp2sim.values import DURATION, FLAG, TEXT, hex_number, integer

UNIT = (TARGET, LUN)
NODE = Param("node", NAME, None)


def _unit(actor: StepContext, target: str | None, lun: int) -> StorageUnit:
    units = actor.target(target).units
    if lun >= len(units) or not isinstance(unit := units[lun], StorageUnit):
        raise InputError(f"the target has no disk or drive at LUN {lun}")
    return unit


@verb("say", Param("text", TEXT, rest=True), by_initiator=False)
async def say(actor: StepContext, text: str) -> None:
    """Put a remark into the output and the trace. It needs no quotes."""
    actor.simulation.note(text)


@verb("wait", Param("time", DURATION, rest=True), by_initiator=False)
async def wait(actor: StepContext, time: float) -> None:
    """Let bus time pass."""
    await actor.simulation.sleep(time)


@verb("bus-reset", by_initiator=False)
async def bus_reset(actor: StepContext) -> None:
    """Reset the bus. Initiators do not reconnect by themselves."""
    await actor.simulation.bus_reset(actor.simulation.initiators.get(actor.name))


@verb("unplug", NODE, by_initiator=False)
async def unplug(actor: StepContext, node: str | None) -> None:
    """Pull a node's cable; by default the first target's. It keeps its power."""
    (actor.node(node) if node else actor.target()).unplug()


@verb("plug", NODE, by_initiator=False)
async def plug(actor: StepContext, node: str | None) -> None:
    """Plug a node in again."""
    (actor.node(node) if node else actor.target()).plug()


@verb("power-off", options=(TARGET,), by_initiator=False)
async def power_off(actor: StepContext, target: str | None) -> None:
    """Cut the target's power: its cache, logins and unsaved settings are lost."""
    actor.target(target).power_off()


@verb("power-on", options=(TARGET,), by_initiator=False)
async def power_on(actor: StepContext, target: str | None) -> None:
    """Switch the target on again."""
    actor.target(target).power_on()


@verb("power-cycle", options=(TARGET,), by_initiator=False)
async def power_cycle(actor: StepContext, target: str | None) -> None:
    """Cut the target's power and switch it on again."""
    actor.target(target).power_cycle()


@verb("press-eject", options=UNIT, by_initiator=False)
async def press_eject(actor: StepContext, target: str | None, lun: int) -> None:
    """Press the eject button."""
    _unit(actor, target, lun).press_eject()


@verb(
    "insert",
    options=(
        Param("image", FILE, None),
        Param("blocks", BLOCK_COUNT, None),
        Param("write-protect", FLAG, False),
        *UNIT,
    ),
    by_initiator=False,
)
async def insert(
    actor: StepContext,
    image: str | None,
    blocks: int | None,
    write_protect: bool,
    target: str | None,
    lun: int,
) -> None:
    """Insert a medium: an `image`, a blank one of `blocks`, or else the one that came out."""
    _unit(actor, target, lun).insert(image, blocks, write_protect)


@verb("write-protect", Param("on", FLAG, True), options=UNIT, by_initiator=False)
async def write_protect(actor: StepContext, on: bool, target: str | None, lun: int) -> None:
    """Move the write-protect switch."""
    _unit(actor, target, lun).set_write_protect(on)


@verb(
    "mark-bad",
    Param("lba", integer(0, MAX_BLOCKS - 1)),
    options=(Param("count", BLOCK_COUNT, 1), *UNIT),
    by_initiator=False,
)
async def mark_bad(actor: StepContext, lba: int, count: int, target: str | None, lun: int) -> None:
    """Make blocks of the medium fail."""
    _unit(actor, target, lun).mark_bad(lba, count)


@verb("trip-smart", options=(Param("ascq", hex_number(8), 0), *UNIT), by_initiator=False)
async def trip_smart(actor: StepContext, ascq: int, target: str | None, lun: int) -> None:
    """Exceed a failure prediction threshold."""
    _unit(actor, target, lun).trip_smart(ascq)


@verb("go-busy", Param("time", DURATION), options=UNIT, by_initiator=False)
async def go_busy(actor: StepContext, time: float, target: str | None, lun: int) -> None:
    """Keep the unit busy with work of its own, which it reports as a busy event."""
    _unit(actor, target, lun).go_busy(time)


@verb("write-back", options=UNIT, by_initiator=False)
async def write_back(actor: StepContext, target: str | None, lun: int) -> None:
    """Have the unit empty its cache unasked, so that a bad block gives a deferred error."""
    _unit(actor, target, lun).write_back()


@verb(
    "foreign-object",
    Param("id", integer(0, 2**32 - 2)),
    options=(Param("blocks", BLOCK_COUNT), Param("data", DATA, Data()), *UNIT),
    by_initiator=False,
)
async def foreign_object(
    actor: StepContext, id: int, blocks: int, data: Data, target: str | None, lun: int
) -> None:
    """Register an object that another protocol manages (with `enable=objects`)."""
    unit = _unit(actor, target, lun)
    if not isinstance(unit, RbcUnit):
        raise InputError("only an RBC unit has objects")
    unit.register_foreign_object(id, blocks, data.filled(blocks * unit.block_size))
