"""What any SCSI logical unit shares with the target: status, sense and the unit interface."""

from sbp2sim.scsi.sense import BadStatus, CheckCondition, ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.unit import Alarm, Host, LogicalUnit, Nexus, Reset, Task

__all__ = [
    "Alarm",
    "BadStatus",
    "CheckCondition",
    "Host",
    "LogicalUnit",
    "Nexus",
    "Reset",
    "ScsiStatus",
    "Sense",
    "SenseKey",
    "Task",
]
