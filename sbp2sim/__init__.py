"""A simulated FireWire disk. docs/python.md describes this interface."""

from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.faults import Fault
from sbp2sim.initiator import (
    Command,
    DriverError,
    Initiator,
    Lost,
    NoStatus,
    Request,
    Result,
    Session,
    StatusError,
)
from sbp2sim.protocol import AgentRegister, AgentState, Status
from sbp2sim.scsi import CheckCondition, LogicalUnit, Sense, SenseKey, Task
from sbp2sim.simulation import Simulation, open_simulation, run
from sbp2sim.sweeps import SweepResult, sweep
from sbp2sim.target import Target, TargetSettings
from sbp2sim.version import __version__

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
