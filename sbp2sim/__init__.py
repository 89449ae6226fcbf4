"""A simulated FireWire disk. docs/python.md describes this interface.

Each name is imported when it is first used, because pytest imports this package, for its plugin,
wherever sbp2sim is installed.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from sbp2sim.version import __version__

if TYPE_CHECKING:
    from sbp2sim.errors import InputError, Sbp2SimError
    from sbp2sim.faults import Fault
    from sbp2sim.initiator import (
        Command,
        DriverError,
        Initiator,
        Lost,
        NoStatus,
        NoStatusReason,
        Request,
        Result,
        Session,
        StatusError,
    )
    from sbp2sim.protocol import AgentRegister, AgentState, Status
    from sbp2sim.scsi import CheckCondition, LogicalUnit, Sense, SenseKey, Task
    from sbp2sim.simulation import Simulation, open_simulation, run
    from sbp2sim.target import Target, TargetSettings
    from sbp2sim.testing.sweeps import SweepResult, sweep

__all__ = [
    "AgentRegister",
    "AgentState",
    "CheckCondition",
    "Command",
    "DriverError",
    "Fault",
    "Initiator",
    "InputError",
    "LogicalUnit",
    "Lost",
    "NoStatus",
    "NoStatusReason",
    "Request",
    "Result",
    "Sbp2SimError",
    "Sense",
    "SenseKey",
    "Session",
    "Simulation",
    "Status",
    "StatusError",
    "SweepResult",
    "Target",
    "TargetSettings",
    "Task",
    "__version__",
    "open_simulation",
    "run",
    "sweep",
]

#: The modules in which the names above are looked for, in this order.
_HOMES = (
    "errors",
    "protocol",
    "initiator",
    "scsi",
    "target",
    "faults",
    "simulation",
    "testing.sweeps",
)

if not TYPE_CHECKING:  # so that a type checker still reports an unknown name

    def __getattr__(name: str) -> object:
        if name in __all__:
            modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
            home = next(module for module in modules if hasattr(module, name))
            globals()[name] = getattr(home, name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
