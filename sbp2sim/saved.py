"""What a logical unit remembers without power: the public home of `SavedState`."""

from sbp2sim.rbc.saved import SavedState

__all__ = ["SavedState"]
