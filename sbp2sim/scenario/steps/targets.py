"""Finding the target that a step names, whether it is simulated here or is any other node."""

from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.initiator import NoStatus, NoStatusReason
from sbp2sim.scenario.context import OtherTarget, StepContext
from sbp2sim.target import Target

#: How long a node may take to join the bus and to show an SBP-2 unit in its ROM.
ARRIVAL_TIME, PAUSE = 30 * SECOND, 250 * MILLISECOND


async def find_target(context: StepContext, name: str | None) -> Target | OtherTarget:
    """The target of that name. With no name, the first simulated one, or else any on the bus."""
    simulation, known = context.simulation, context.other_targets
    if name in simulation.targets or (name is None and simulation.targets):
        return context.target(name)
    deadline = simulation.timeline.now + ARRIVAL_TIME
    while not (found := [target for target in known.values() if name in (None, target.name)]):
        if simulation.timeline.now >= deadline:
            if name is not None and name not in simulation.bus.names:
                return context.target(name)  # which raises, and suggests a name
            which = "no node shows an" if name is None else f"{name} shows no"
            raise NoStatus(NoStatusReason.NO_TARGET, f"{which} SBP-2 unit in its ROM")
        if not await _discover(context, name):
            await simulation.timeline.sleep(PAUSE)
    return found[0]


async def _discover(context: StepContext, name: str | None) -> bool:
    """Read the ROMs if a node of that name is on the bus; say whether a new target was found."""
    simulation, known = context.simulation, context.other_targets
    taken = {*simulation.targets, *simulation.initiators, *known}
    links = [link for link in simulation.bus.links if link.name not in taken]
    before = len(known)
    if any(name in (None, link.name) for link in links):
        for unit in await context.initiator.discover():
            node_id = await context.initiator.raw.node_id(unit.eui64)
            for link in links:
                if link.node_id == node_id and link.name not in known:
                    known[link.name] = OtherTarget(link.name, unit.eui64, link)
    return len(known) > before
