"""The path that `sbp2sim.diff` had in release 0.1.0."""

from sbp2sim.diff import Difference, Location, Place, diff_traces

__all__ = ["Difference", "Location", "Place", "diff_traces"]
