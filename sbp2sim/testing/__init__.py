"""Testing a driver against a catalogue of devices and faults. See docs/test-your-driver.md."""

from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.catalogue import Catalogue
from sbp2sim.testing.driver import JOB_SIZE, Driver, Ending, Outcome
from sbp2sim.testing.pytest_items import pytest_cases
from sbp2sim.testing.results import CaseResult, Verdict

__all__ = [
    "JOB_SIZE",
    "Case",
    "CaseResult",
    "Catalogue",
    "Driver",
    "Ending",
    "Outcome",
    "Recovery",
    "Verdict",
    "pytest_cases",
]
