"""The SCSI Block Commands and their disk. RBC is a subset of them, and a CD drive uses some."""

from sbp2sim.sbc.unit import SbcUnit

__all__ = ["SbcUnit"]
