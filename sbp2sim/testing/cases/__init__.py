"""The cases that are the same for every driver, with one module for each family."""

from collections.abc import Iterator

from sbp2sim.testing.case import Case
from sbp2sim.testing.cases.devices import device_cases
from sbp2sim.testing.cases.incidents import incident_cases
from sbp2sim.testing.cases.initiators import initiator_cases
from sbp2sim.testing.cases.reports import report_cases

_FAMILIES = (device_cases, report_cases, initiator_cases, incident_cases)


def device_and_incident_cases() -> Iterator[Case]:
    """The cases of every family and every job."""
    for family in _FAMILIES:
        yield from family()
