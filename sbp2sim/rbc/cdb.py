"""Earlier paths of what is now in `sbp2sim.sbc.read_write` and `sbp2sim.units`."""

from importlib import import_module

from sbp2sim.sbc.read_write import Read10, Write10
from sbp2sim.scsi.describe import CdbInfo
from sbp2sim.scsi.settings import UnitSettings

__all__ = ["Read10", "Write10"]


def describe_cdb(cdb: bytes, settings: UnitSettings | None = None) -> CdbInfo:
    """Decode any bytes as a CDB."""
    info: CdbInfo = import_module("sbp2sim.units").describe_cdb(cdb, settings)
    return info
