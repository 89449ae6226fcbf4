"""What any SCSI logical unit shares: status, sense, commands and its interface."""

from sbp2sim.scsi.commands import Access, Cdb6, Cdb10, CommandDefinition, command
from sbp2sim.scsi.device_types import DeviceType
from sbp2sim.scsi.sense import BadStatus, CheckCondition, ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.unit import LogicalUnit, Nexus, Reset, TargetServices, Task, TimerHandle

__all__ = [
    "Access",
    "Alarm",
    "BadStatus",
    "Cdb6",
    "Cdb10",
    "CheckCondition",
    "CommandDefinition",
    "DeviceType",
    "Host",
    "LogicalUnit",
    "Nexus",
    "Reset",
    "ScsiStatus",
    "Sense",
    "SenseKey",
    "TargetServices",
    "Task",
    "TimerHandle",
    "command",
]


# The names in release 0.1.0.
Alarm = TimerHandle
Host = TargetServices
