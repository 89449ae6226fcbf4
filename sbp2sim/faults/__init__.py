"""Faults at will, and the quirks of real devices. See docs/faults.md."""

from sbp2sim.faults.fault import Fault

__all__ = ["Fault"]
