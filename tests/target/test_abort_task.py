"""ABORT TASK ends the command that it names, and no other."""

import pytest

from tests.target.test_management import ABORT_TASK, GOOD, LONG_READ

RUNNING, WAITING, LAST = 0x1000, 0x1020, 0x1040


@pytest.mark.parametrize("named", [RUNNING, WAITING, LAST, 0x2000])
def test_the_others_end_as_they_would_have(bench, host, named):
    bench.sim.add_fault("delay", kind="data", time=0.05)
    host.orb(RUNNING, **LONG_READ, next_orb=WAITING)
    host.orb(WAITING, next_orb=LAST)
    host.orb(LAST)
    host.start(RUNNING)
    bench.run(1)
    assert host.function(ABORT_TASK, argument=named) == GOOD
    at_once = host.statuses(5)
    assert len(at_once) == (3 if named == RUNNING else 0)
    outcomes = [(int(block[-4:], 16), block[2:4]) for block in at_once + host.statuses(100)]
    assert outcomes == [(orb, "0c" if orb == named else "00") for orb in (RUNNING, WAITING, LAST)]
