"""The first meaningful difference between two traces. See docs/regression-traces.md."""

from sbp2sim.diff.compare import diff_traces
from sbp2sim.diff.difference import Difference, Location

__all__ = ["Difference", "Location", "Place", "diff_traces"]


# The names in release 0.1.0.
Place = Location
