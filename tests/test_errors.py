import pickle

import pytest

from sbp2sim import CheckCondition, InputError, Sbp2SimError, Sense, SenseKey, Simulation
from sbp2sim.scenario import Runner, parse_scenario


def play(sim, text):
    return Runner(sim, parse_scenario(text)).run()


async def log_in_twice(sim):
    await sim.add_initiator().login()
    await sim.add_initiator().login()


async def read_past_the_end(sim):
    await (await sim.add_initiator().login()).read(1 << 30)


async def read_when_unplugged(sim):
    disk = await sim.add_initiator().login(recover=False)
    sim.targets["disk"].unplug()
    await disk.read(0)


async def refuse(sim):
    raise CheckCondition(Sense(SenseKey.NOT_READY, 4, 2))


async def misuse(sim):
    raise InputError("no")


async def miss(sim):
    await play(sim, "login\nexpect fail")


@pytest.mark.parametrize(
    "action", [log_in_twice, read_past_the_end, read_when_unplugged, refuse, misuse, miss]
)
def test_an_error_can_be_sent_to_another_process(action):
    with Simulation() as sim:
        sim.add_target()
        with pytest.raises(Sbp2SimError) as caught:
            sim.complete(action(sim))
    error = caught.value
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
