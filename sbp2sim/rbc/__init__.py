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
    "describe_cdb",
    "open_medium",
]


def describe_cdb(
    cdb: bytes, settings: UnitSettings | None = None, device_type: int | None = None
) -> CdbInfo:
    """`sbp2sim.units.describe_cdb`, at the path that it had in release 0.1.0."""
    from sbp2sim import units  # which imports this package

    return units.describe_cdb(cdb, settings, device_type)
