"""Steps that make things go wrong."""

import dataclasses
from typing import Any

from sbp2sim.faults.fault import ACTIONS, FaultOptions
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.definitions import Param, step
from sbp2sim.values import choice

OPTIONS = tuple(
    Param(field.name.replace("_", "-"), field.metadata["kind"], None)
    for field in dataclasses.fields(FaultOptions)
)


@step("fault", Param("action", choice(*ACTIONS)), options=OPTIONS, by_initiator=False)
async def fault(context: StepContext, action: str, **options: Any) -> None:
    """Set a fault. [Faults and quirks](faults.md) has the actions and options."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"sender", "target"}:
        given[name] = given[name].lower()
    context.simulation.add_fault(action, **given)


@step("clear-faults", by_initiator=False)
async def clear_faults(context: StepContext) -> None:
    """Remove all faults, and end any hang."""
    context.simulation.clear_faults()
