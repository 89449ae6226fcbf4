"""What any SCSI logical unit shares with the target: status, sense and the unit interface."""

from sbp2sim.scsi.sense import BadStatus, CheckCondition, ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.unit import LogicalUnit, Nexus, Reset, TargetServices, Task, TimerHandle

__all__ = [
    "BadStatus",
    "CheckCondition",
    "LogicalUnit",
    "Nexus",
    "Reset",
    "ScsiStatus",
    "Sense",
    "SenseKey",
    "TargetServices",
    "Task",
    "TimerHandle",
]
