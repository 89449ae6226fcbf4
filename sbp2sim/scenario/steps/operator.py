"""Steps that no initiator takes: time, cables, power, and what a user does to the device."""

from collections.abc import Callable
from functools import wraps

from sbp2sim.errors import InputError
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.data import DATA, Data
from sbp2sim.scenario.definitions import FILE, Handler, Param, step
from sbp2sim.scenario.steps.common import LUN, NAME, TARGET
from sbp2sim.scsi.settings import BLOCK_COUNT, MAX_BLOCKS
from sbp2sim.units import RbcUnit, StorageUnit
from sbp2sim.values import DURATION, FLAG, TEXT, hex_number, integer

NODE = Param("node", NAME, None)
IMAGE, WRITE_PROTECT = Param("image", FILE, None), Param("write-protect", FLAG, False)
LBA, COUNT = Param("lba", integer(0, MAX_BLOCKS - 1)), Param("count", BLOCK_COUNT, 1)
OBJECT_ID, CONTENT = Param("id", integer(0, 2**32 - 2)), Param("data", DATA, Data())


def unit_step(
    name: str, *positional: Param, options: tuple[Param, ...] = ()
) -> Callable[..., Handler]:
    """Declare a step whose function is given the disk or drive that `target=` and `lun=` name."""

    def declare(action: Callable[..., None]) -> Handler:
        @step(name, *positional, options=(*options, TARGET, LUN), by_initiator=False)
        @wraps(action)
        async def run(context: StepContext, target: str | None, lun: int, **values: object) -> None:
            units = context.target(target).units
            if lun >= len(units) or not isinstance(units[lun], StorageUnit):
                raise InputError(f"the target has no disk or drive at LUN {lun}")
            action(units[lun], **values)

        return run

    return declare


@step("say", Param("text", TEXT, rest=True), by_initiator=False)
async def say(context: StepContext, text: str) -> None:
    """Put a remark into the output and the trace. It needs no quotes."""
    context.simulation.note(text)


@step("wait", Param("time", DURATION, rest=True), by_initiator=False)
async def wait(context: StepContext, time: float) -> None:
    """Let bus time pass."""
    await context.simulation.sleep(time)


@step("bus-reset", by_initiator=False)
async def bus_reset(context: StepContext) -> None:
    """Reset the bus. Initiators do not reconnect by themselves."""
    await context.simulation.bus_reset(context.simulation.initiators.get(context.name))


@step("unplug", NODE, by_initiator=False)
async def unplug(context: StepContext, node: str | None) -> None:
    """Pull the cable of a node, or else of the first target. The node keeps its power."""
    (context.node(node) if node else context.target()).unplug()


@step("plug", NODE, by_initiator=False)
async def plug(context: StepContext, node: str | None) -> None:
    """Plug a node in again."""
    (context.node(node) if node else context.target()).plug()


@step("power-off", options=(TARGET,), by_initiator=False)
async def power_off(context: StepContext, target: str | None) -> None:
    """Cut the target's power: its cache, logins and unsaved settings are lost."""
    context.target(target).power_off()


@step("power-on", options=(TARGET,), by_initiator=False)
async def power_on(context: StepContext, target: str | None) -> None:
    """Switch the target on again."""
    context.target(target).power_on()


@step("power-cycle", options=(TARGET,), by_initiator=False)
async def power_cycle(context: StepContext, target: str | None) -> None:
    """Cut the target's power and switch it on again."""
    context.target(target).power_cycle()


@unit_step("press-eject")
def press_eject(unit: StorageUnit) -> None:
    """Press the eject button."""
    unit.press_eject()


@unit_step("insert", options=(IMAGE, Param("blocks", BLOCK_COUNT, None), WRITE_PROTECT))
def insert(unit: StorageUnit, image: str | None, blocks: int | None, write_protect: bool) -> None:
    """Insert a medium: an `image`, a blank one of `blocks`, or else the one that came out."""
    unit.insert(image, blocks, write_protect)


@unit_step("write-protect", Param("on", FLAG, True))
def write_protect(unit: StorageUnit, on: bool) -> None:
    """Switch write protection on, or off with `write-protect no`."""
    unit.set_write_protect(on)


@unit_step("fill", LBA, Param("data", DATA, rest=True), options=(Param("blocks", BLOCK_COUNT, 1),))
def fill(unit: StorageUnit, lba: int, data: Data, blocks: int) -> None:
    """Put data on the medium before a driver reads it. A pattern is repeated to fill `blocks`."""
    content, volume = data.filled(blocks * unit.block_size), unit.loader.volume
    if lba * unit.block_size + len(content) > volume.capacity * unit.block_size:
        raise InputError(f"the data runs past the medium's {volume.capacity} blocks")
    if volume.medium.read_only and volume.medium.path:
        raise InputError(f"{volume.medium.path} is read-only")
    volume.medium.write(lba * unit.block_size, content)


@unit_step("mark-bad", LBA, options=(COUNT,))
def mark_bad(unit: StorageUnit, lba: int, count: int) -> None:
    """Make `count` blocks of the medium fail reads and writes."""
    unit.mark_bad(lba, count)


@unit_step("trip-smart", options=(Param("ascq", hex_number(8), 0),))
def trip_smart(unit: StorageUnit, ascq: int) -> None:
    """Make the unit predict its own failure, which it reports with the sense 01/5D/`ascq`."""
    unit.trip_smart(ascq)


@unit_step("go-busy", Param("time", DURATION))
def go_busy(unit: StorageUnit, time: float) -> None:
    """Keep the unit busy with work of its own, which it reports as a busy event."""
    unit.go_busy(time)


@unit_step("write-back")
def write_back(unit: StorageUnit) -> None:
    """Have the unit empty its cache unasked, so that a bad block gives a deferred error."""
    unit.write_back()


@unit_step("foreign-object", OBJECT_ID, options=(Param("blocks", BLOCK_COUNT), CONTENT))
def foreign_object(unit: StorageUnit, id: int, blocks: int, data: Data) -> None:
    """Create an RBC object that belongs to another protocol. This needs `enable=objects`."""
    if not isinstance(unit, RbcUnit):
        raise InputError("only an RBC unit has objects")
    unit.register_foreign_object(id, blocks, data.filled(blocks * unit.block_size))
