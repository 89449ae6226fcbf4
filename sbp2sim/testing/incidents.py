"""Moved to sbp2sim.testing.cases."""

from sbp2sim.testing.case import Case


def incident_cases() -> list[Case]:
    return []
