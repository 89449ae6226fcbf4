"""The index of pending faults triggers what a plain list would, with less work."""

from hypothesis import given
from hypothesis import strategies as st

from sbp2sim import Fault
from sbp2sim.faults.pending import PendingFaults

OPTIONS = st.fixed_dictionaries(
    {"skip": st.integers(0, 4), "times": st.integers(0, 3)},
    optional={"lba": st.integers(0, 3), "opcode": st.just(1), "chance": st.just(0.5)},
)
FAULTS = st.tuples(st.sampled_from(["check", "hang"]), OPTIONS)
COMMANDS = st.tuples(st.integers(0, 3), st.integers(0, 3))


@given(st.lists(FAULTS | COMMANDS, min_size=15, max_size=50))
def test_it_agrees_with_a_list(steps):
    pending, indexed, plain = PendingFaults("lba"), [], []
    for step in steps:
        if isinstance(step[0], str):
            action, options = step
            for faults in indexed, plain:
                faults.append(
                    Fault(action, options | ({"sense": "2/4/1"} if action == "check" else {}))
                )
            pending.add(indexed[-1])
            continue

        def matches(fault, first=step[0], count=step[1]):
            return fault.options.lba in (None, *range(first, first + count))

        expected = []
        for number, fault in enumerate(plain):
            if matches(fault) and fault.triggers():
                expected.append(indexed[number])
                if fault.action == "check":
                    break
        assert pending.triggered(matches, 0, *step) == expected


def test_a_packet_is_tested_against_few_faults():
    pending, tested = PendingFaults(), []
    for number in range(1, 301):
        pending.add(Fault("drop", {"packet": number}))
    for number in range(1, 301):
        assert len(pending.triggered(lambda fault: not tested.append(fault), 0, number, 1)) == 1
    assert len(tested) == 300
    assert not pending
