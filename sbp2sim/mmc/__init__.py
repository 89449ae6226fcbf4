"""The CD drive, which speaks the Multi-Media Commands."""

from sbp2sim.mmc.unit import CdromUnit

__all__ = ["CdromUnit"]
