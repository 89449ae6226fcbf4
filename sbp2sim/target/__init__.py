"""The SBP-2 target."""

from sbp2sim.target.settings import TargetSettings
from sbp2sim.target.target import Target

__all__ = ["Target", "TargetSettings"]
