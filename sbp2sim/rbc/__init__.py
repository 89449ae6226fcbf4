"""The RBC logical unit, with its medium and saved state. It knows nothing of the bus or SBP-2."""

from sbp2sim.rbc.describe import CdbInfo, describe_cdb
from sbp2sim.rbc.settings import UnitSettings
from sbp2sim.rbc.unit import RbcUnit
from sbp2sim.storage import ImageMedium, Medium, MemoryMedium, open_medium

__all__ = [
    "CdbInfo",
    "ImageMedium",
    "Medium",
    "MemoryMedium",
    "RbcUnit",
    "UnitSettings",
    "describe_cdb",
    "open_medium",
]
