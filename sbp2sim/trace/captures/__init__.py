"""Captures of real buses, read as events."""

from sbp2sim.trace.captures.events import Alias, Capture, Gap, PartialPacket, unknown

__all__ = ["Alias", "Capture", "Gap", "PartialPacket", "unknown"]
