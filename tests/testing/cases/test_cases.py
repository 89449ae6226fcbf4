"""The cases are well made, and each strikes where it says."""

import pytest

from sbp2sim.testing import Catalogue
from sbp2sim.testing.cases import devices, incidents, initiators, reports
from sbp2sim.testing.catalogue import fixed_cases
from sbp2sim.testing.drivers import ReferenceDriver
from sbp2sim.testing.reference import copy_job

CASES = fixed_cases("far-end")


def test_names_are_unique_and_no_case_counts_packets():
    assert len({case.name for case in CASES}) == len(CASES)
    assert [case.name for case in CASES if "skip=" in " ".join(case.setup)] == []


def test_each_case_that_varies_a_field_or_the_bus_says_what_it_rests_on():
    families = devices.device_cases, incidents.incident_cases, initiators.initiator_cases
    simple = {case for family in (*families, reports.report_cases) for case in family()}
    assert [case.name for case in CASES[1:] if not case.basis and case not in simple] == []


def test_the_reference_driver_passes_each_case_of_far_end():
    results = Catalogue(ReferenceDriver(), job="far-end").run("far-end/*", jobs=1)
    assert {result.verdict for result in results} == {"pass"}


@pytest.mark.parametrize(
    "name",
    [
        "second-reset/management-orb",
        "second-reset/management-status",
        "report/06-reconnect-window-missed",
        "rom/tardy-at-first",
        "medium/spinning-up",
        "report/05-logged-in-but-not-ready/briefly",
    ],
)
def test_a_fault_strikes_a_driver_that_starts_late_and_sends_other_requests(name):
    hits = []

    def note(event):
        if event.kind == "fault" or (event.kind == "login" and event.cause == "reconnect"):
            hits.append(event)

    async def driver(simulation):
        simulation.subscribe(note)
        await simulation.sleep(10)
        if "first" not in name:
            await simulation.add_initiator("early").query_logins()
        await copy_job(simulation)

    catalogue = Catalogue(driver)
    (case,) = catalogue.cases(name)
    hits.clear()
    assert catalogue.run_case(case).verdict == "pass"
    faults = [hit for hit in hits if hit.kind == "fault"]
    assert len(faults) >= len(case.setup)
    if "reset" in case.setup[0]:  # the second comes in the recovery from the first
        assert 0 < faults[1].time - faults[0].time < 10_000_000
