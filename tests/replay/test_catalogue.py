"""A trace of every kind of case of `sbp2sim test` replays."""

import re

import pytest

from sbp2sim.replay import replay_trace
from sbp2sim.testing import Catalogue
from sbp2sim.testing.cases import device_and_incident_cases
from sbp2sim.testing.drivers import ReferenceDriver
from sbp2sim.testing.points import FAULTS
from tests.sampling import sample

#: What only says how much or where: a number, a time, or the command that a fault waits for.
AMOUNT = re.compile(r"(?<=[ =])[0-9][0-9a-f./]*(us|ms|s)?\b| command=[\w-]+")


def one_of_each_kind(cases):
    """Each case that is the first to have some setting, or some series of steps and faults."""
    first = {}
    for case in cases:
        for feature in (*case.settings.split(), "\n".join([*case.setup, *case.events])):
            first.setdefault(AMOUNT.sub("", feature), case)
    return list(dict.fromkeys(first.values()))


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    return Catalogue(ReferenceDriver(), report=tmp_path_factory.mktemp("report"), job="far-end")


def assert_replays(catalogue, case):
    result = replay_trace(catalogue.repeat(case.name).trace)
    assert result.equal, str(result.difference)


@pytest.mark.parametrize("case", sample(one_of_each_kind(device_and_incident_cases())), ids=str)
def test_a_device_or_incident(catalogue, case):
    assert_replays(catalogue, case)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_a_point_of_the_run(catalogue, fault):
    cases = catalogue.cases(f"{fault}/*")
    assert_replays(catalogue, cases[len(cases) // 2])
