"""The first meaningful difference between two traces. See docs/replay.md."""

from sbp2sim.trace.diff.compare import diff_traces
from sbp2sim.trace.diff.difference import Difference, Place

__all__ = ["Difference", "Place", "diff_traces"]
