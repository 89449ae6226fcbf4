"""The first meaningful difference between two traces. See docs/diff.md."""

from sbp2sim.diff.compare import diff_traces
from sbp2sim.diff.difference import Difference, Location

__all__ = ["Difference", "Location", "diff_traces"]
