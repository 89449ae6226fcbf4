"""The meaningful differences between two traces. See docs/regression-traces.md."""

from sbp2sim.diff.difference import Difference, Location
from sbp2sim.diff.traces import all_differences, diff_traces

__all__ = ["Difference", "Location", "Place", "all_differences", "diff_traces"]


# The names in release 0.1.0.
Place = Location
