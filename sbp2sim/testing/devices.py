"""Moved to sbp2sim.testing.cases."""

from sbp2sim.testing.cases import device_and_incident_cases as device_cases

__all__ = ["device_cases"]
