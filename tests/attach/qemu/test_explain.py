"""`explain` on what a real Linux logs of each fault, and on the trace of the same run."""

import pytest

from sbp2sim.events import KernelMessage
from sbp2sim.trace import read_trace
from tests.explain.linux_faults import CASES, names_the_fault, record
from tests.explain.test_diagnosis import diagnosed
from tests.explain.test_kernel_logs import explained

pytestmark = pytest.mark.vm


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
async def test_the_log_suggests_the_fault_and_the_trace_tells_whose_turn(case, tmp_path):
    log = await record(case, trace := tmp_path / "trace")
    assert names_the_fault(explained(log), case)
    events = (event for event in read_trace(trace) if not isinstance(event, KernelMessage))
    assert diagnosed(events).problems[0].turn == case.turn
