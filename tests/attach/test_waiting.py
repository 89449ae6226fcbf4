"""The step `wait-for`, with the reference driver as the one that is waited for."""

import pytest

from sbp2sim import Simulation
from sbp2sim.scenario import ExpectationFailed, Runner, parse_scenario

DRIVER = """
login
ready
write 0 out=11...
write 1 out=22...
bus-reset
reconnect
logout
"""


def records_beside(driver, events):
    """The records of both scenarios, in the order in which their steps ended."""
    records = []
    with Simulation() as simulation:
        main = Runner(simulation, parse_scenario(driver), report=records.append)
        beside = Runner(simulation, parse_scenario(events), report=records.append)
        waiting = simulation.timeline.spawn(beside.run())
        waiting.then(lambda: None)
        execute = simulation.targets["disk"].hooks.execute
        simulation.complete(main.run())
        simulation.complete(simulation.sleep(2))
        assert waiting.done
        waiting.result()
        assert simulation.targets["disk"].hooks.execute is execute
        assert not simulation.bus.listeners
    return records


@pytest.mark.parametrize("what", ["login", "reconnect", "logout"])
def test_a_function_counts_when_its_status_has_arrived(what):
    times = {
        record["verb"]: record["time"] for record in records_beside(DRIVER, f"wait-for {what}")
    }
    assert times[what] - 20_000 < times["wait-for"] <= times[what]


def test_a_command_counts_before_its_data_moves():
    driver = DRIVER.replace("out=22...", "out=22...\nexpect transport-failure")
    events = "wait-for command opcode=2a count=2\nfault drop kind=data"
    verbs = [record["verb"] for record in records_beside(driver, events)]
    assert verbs[2:6] == ["write", "wait-for", "fault", "write"]


def test_a_refused_login_does_not_count():
    driver = "login\nb: login\nexpect access-denied"
    with pytest.raises(ExpectationFailed, match="1 of 2 came within 1 s"):
        records_beside(driver, "wait-for login count=2 timeout=1s")
