"""The parts of a storage device that know no command set: medium, cache, loader, power, state."""

from sbp2sim.storage.image import open_medium
from sbp2sim.storage.medium import ImageMedium, Medium, MemoryMedium
from sbp2sim.storage.overlay import copy_on_write
from sbp2sim.storage.saved_state import SavedState
from sbp2sim.storage.unit import StorageUnit

__all__ = [
    "ImageMedium",
    "Medium",
    "MemoryMedium",
    "SavedState",
    "StorageUnit",
    "copy_on_write",
    "open_medium",
]
