"""The path that `sbp2sim.sbc.read_write` had in release 0.1.0."""

from sbp2sim.sbc.read_write import Read10, Write10

__all__ = ["Read10", "Write10"]
