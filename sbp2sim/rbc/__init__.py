"""The logical unit for the Reduced Block Commands, in the final standard and its 1997 draft."""

from sbp2sim.rbc.unit import RbcUnit
from sbp2sim.scsi.describe import CdbInfo
from sbp2sim.scsi.settings import UnitSettings
from sbp2sim.storage import ImageMedium, Medium, MemoryMedium, open_medium

__all__ = [
    "CdbInfo",
    "ImageMedium",
    "Medium",
    "MemoryMedium",
    "RbcUnit",
    "UnitSettings",
    "open_medium",
]
