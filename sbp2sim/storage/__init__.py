"""The parts of a storage device that know no command set: medium, cache, loader, power, state."""

from sbp2sim.storage.medium import ImageMedium, Medium, MemoryMedium, open_medium
from sbp2sim.storage.saved_state import SavedState

__all__ = ["ImageMedium", "Medium", "MemoryMedium", "SavedState", "open_medium"]
