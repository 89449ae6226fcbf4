"""The cases that are the same for every driver, with one module for each family.

tests/testing/cases/fields.py says which of them vary each field that a target sends.
"""

from collections.abc import Iterator

from sbp2sim.testing.case import Case
from sbp2sim.testing.cases.bus import bus_cases
from sbp2sim.testing.cases.data import data_cases, far_end_cases
from sbp2sim.testing.cases.devices import device_cases
from sbp2sim.testing.cases.incidents import incident_cases
from sbp2sim.testing.cases.initiators import initiator_cases
from sbp2sim.testing.cases.logins import login_cases
from sbp2sim.testing.cases.reports import report_cases
from sbp2sim.testing.cases.rom import rom_cases
from sbp2sim.testing.cases.sense import sense_cases
from sbp2sim.testing.cases.status import status_cases
from sbp2sim.testing.cases.timing import timing_cases

_FAMILIES = (
    device_cases,
    report_cases,
    initiator_cases,
    incident_cases,
    rom_cases,
    login_cases,
    status_cases,
    sense_cases,
    data_cases,
    timing_cases,
    bus_cases,
    far_end_cases,
)


def device_and_incident_cases() -> Iterator[Case]:
    """The cases of every family and every job."""
    for family in _FAMILIES:
        yield from family()
