"""The path that `sbp2sim.storage` had in release 0.1.0."""

from sbp2sim.storage import SavedState

__all__ = ["SavedState"]
