"""Generated wrong drivers: each fails, in few groups, and what is said of it is true."""

import pytest

from sbp2sim.testing import Catalogue, Outcome, Verdict
from sbp2sim.testing.grading.evidence import RunEvidence
from sbp2sim.testing.grading.verdict import judge
from sbp2sim.testing.results import grouped
from sbp2sim.trace import read_trace
from tests.testing.claims import Run
from tests.testing.small_driver import SAMPLE, SmallDriver


def run_sample(driver, folder):
    """Yield each case of the sample with its result, while `driver` still holds how it ended."""
    catalogue = Catalogue(driver, report=folder)
    for case in catalogue.cases(*SAMPLE if catalogue.works else ["plain"]):
        yield case, catalogue.run_case(case)


@pytest.fixture(scope="module")
def wrong_drivers():
    """A driver for each step that can be dropped, answer ignored and address shifted."""
    right = SmallDriver()
    assert {result.verdict for _, result in run_sample(right, None)} == {"pass"}
    shifts = [site for site in right.sites if site.startswith("shift") and "_" not in site]
    return [*map(SmallDriver, right.sites), *(SmallDriver(site, by=7) for site in shifts)]


def test_each_fails_in_few_groups_and_every_claim_is_true(wrong_drivers, tmp_path):
    groups = {}
    for driver in wrong_drivers:
        results = []
        for case, result in run_sample(driver, tmp_path):
            results.append(result)
            if result.message and result.trace:
                Run(result.trace, driver.medium, driver.ending).check(result.message)
            if result.verdict == "fail" and case.name in SAMPLE[:4]:
                # The trace alone gives the same verdict as the look at the medium did.
                alone = RunEvidence.of(read_trace(result.trace), Outcome(driver.ending), case)
                assert judge(alone).verdict == "fail", (driver, case)
        groups[repr(driver)] = len(grouped(results, Verdict.FAIL))
    assert len(groups) >= 30
    assert [name for name, number in groups.items() if not number] == []
    assert sum(number <= 2 for number in groups.values()) >= 0.9 * len(groups), groups


@pytest.mark.parametrize(
    ("true", "false"),
    [
        ("TRANSPORT FAILURE, ORB: MISSING ACK", "GOOD"),
        ("WRITE(10) lba 256", "WRITE(10) lba 257"),
        ("wrote AGENT_RESET", "wrote DOORBELL"),
        ("got no ack", "was refused with type error"),
        ("It reported success", "It gave up"),
        ("The driver then", "At packet 3 the driver then"),
    ],
)
def test_the_check_of_claims_notices_a_false_one(tmp_path, true, false):
    driver = SmallDriver("ignore resp")
    catalogue = Catalogue(driver, report=tmp_path)
    result = catalogue.run_case(*catalogue.cases("drop/read/orb/first"))
    assert true in result.message
    with pytest.raises(AssertionError):
        Run(result.trace, driver.medium, driver.ending).check(result.message.replace(true, false))
