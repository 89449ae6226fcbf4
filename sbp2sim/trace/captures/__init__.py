"""Captures of real buses, read as events. events.py says how they mark what is not known."""

from sbp2sim.trace.captures.events import Alias, Capture, Gap, PartialPacket, unknown

__all__ = ["Alias", "Capture", "Gap", "PartialPacket", "unknown"]
