"""What the guest's `sim` command may do. None of it reaches a file that the guest names."""

from collections.abc import Callable

from sbp2sim.errors import InputError
from sbp2sim.simulation import Simulation
from sbp2sim.target import Target
from sbp2sim.units import StorageUnit
from sbp2sim.values import integer, quoted, suggestion

_ON_TARGET: dict[str, Callable[[Target], object]] = {
    "bus-reset": lambda target: target.node.bus.reset(),
    "unplug": Target.unplug,
    "plug": Target.plug,
    "power-cycle": Target.power_cycle,
}
_ON_UNIT: dict[str, Callable[[StorageUnit], object]] = {
    "press-eject": lambda unit: unit.press_eject(),
    "insert": lambda unit: unit.insert(),
}
USAGE = " | ".join([*_ON_TARGET, *(f"{verb} [LUN]" for verb in _ON_UNIT)])


def cause_event(simulation: Simulation, words: list[str]) -> None:
    """Do to the first target what `words` say."""
    verb, *rest = words or [""]
    if verb and verb not in _ON_TARGET | _ON_UNIT and not verb.startswith("-"):
        raise InputError(f"unknown event {quoted(verb)}{suggestion(verb, _ON_TARGET | _ON_UNIT)}")
    if verb not in _ON_TARGET | _ON_UNIT or len(rest) > (verb in _ON_UNIT):
        raise InputError(f"usage: sim {USAGE}")
    if not simulation.targets:
        raise InputError("there is no target")
    target = next(iter(simulation.targets.values()))
    if verb in _ON_TARGET:
        _ON_TARGET[verb](target)
        return
    unit = target.units[integer(0, len(target.units) - 1).convert(rest[0] if rest else 0)]
    if not isinstance(unit, StorageUnit):
        raise InputError("that logical unit has no medium")
    _ON_UNIT[verb](unit)
