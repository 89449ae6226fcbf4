"""Drivers that use their memory in other ways than the reference driver, and report it."""

import random

import pytest

from busmodel import Packet
from sbp2sim import Simulation
from sbp2sim.events import Step
from sbp2sim.rbc import RbcUnit, UnitSettings
from tests.check.rig import READY, check, events_of, fast_start, orb, reading, rules_of, start
from tests.check.sharing_driver import sharing_run

ANY = "\nexpect any\n"
GIVE_UP = "wait 30s\nwrite-quadlet agent_reset\n"
TWO_LOGINS = "target luns=2\nlogin lun=0\nready\nagent-reset\nlogin lun=1\nready\nagent-reset\n"
TO_1040, LINK = "00000000 00001040", "poke 1000 00000000 00001040\n"
ONE_DONE = orb(0x1000) + start(0x1000) + "status\n"
RUNNING = "target command-time=50ms fast-start=yes\n" + READY + orb(0x1000) + orb(0x1040)
RUNNING += start(0x1000) + "wait 100us\n"
ACK_LOST = READY + reading(0x1000) + "fault lose-ack kind=orb-pointer\n" + start(0x1000) + ANY
UNFETCHED = READY + "fault busy kind=orb times=3\n" + orb(0x1000) + orb(0x1040) + start(0x1000)

CORRECT = {
    "a bus reset between src 1 and the next pointer": RUNNING
    + LINK
    + "status\nbus-reset\nwait 1ms",
    "waiting for a status that is lost": RUNNING + "fault drop kind=status\n" + LINK + GIVE_UP,
    "the last ORB of one login used for another": TWO_LOGINS
    + ONE_DONE
    + "use lun=0\n"
    + orb(0x1040)
    + orb(0x1000, TO_1040)
    + start(0x1000)
    + "status\nstatus",
    "a finished ORB that is zeroed": READY + ONE_DONE + "poke 1000 00... length=8\nlogout",
    "the next command stored link last": READY
    + ONE_DONE
    + "poke 1014 1b000000 01\n"
    + LINK
    + "wait 1s",
    "a link stored after FAST_START": RUNNING
    + fast_start(0x1040, previous="00000000 00001000")
    + LINK
    + "status\nstatus",
    "a whole ORB reported for its link": UNFETCHED + orb(0x1000, TO_1040) + "status\nstatus",
    "the same read stored anew after a lost ack": ACK_LOST
    + "status\n"
    + reading(0x1000)
    + start(0x1000)
    + "status",
    "the same read long after a lost ack": ACK_LOST
    + "status\nwait 1s\n"
    + start(0x1000)
    + "status",
}
WRONG = [
    ("append-without-doorbell", RUNNING + LINK + "status\n" + GIVE_UP),
    ("append-without-doorbell", TWO_LOGINS + ONE_DONE + LINK + GIVE_UP),
    ("append-without-doorbell", TWO_LOGINS + ONE_DONE + orb(0x1000, TO_1040) + GIVE_UP),
    ("append-without-doorbell", READY + "fault lose-ack kind=status\n" + ONE_DONE + LINK + GIVE_UP),
    (
        "append-without-doorbell",  # after an ORB without notify
        READY
        + orb(0x1000)
        + orb(0x1080, "00000000 00001000", options="02900000")
        + start(0x1080)
        + "status\n"
        + LINK
        + GIVE_UP,
    ),
    ("orb-changed-before-fetch", UNFETCHED + reading(0x1000) + "status"),
]
FAULTS = [
    *[(name, {}) for name in ("drop", "lose-ack", "busy", "tardy", "corrupt", "bad-crc", "rcode")],
    *[(name, {}) for name in ("status-first", "bus-reset", "power-cut")],
    ("delay", {"time": 0.15}),
    ("short-status", {"size": 4}),
]


@pytest.mark.parametrize("name", CORRECT)
def test_correct_use_of_memory_is_clean(name):
    assert rules_of(CORRECT[name]) == set()


@pytest.mark.parametrize(("rule", "scenario"), WRONG, ids=range(len(WRONG)))
def test_the_mistakes_beside_them_are_found(rule, scenario):
    assert rules_of(scenario) == {rule}


def test_a_driver_cannot_reconnect_to_a_target_that_is_gone():
    early = READY + "bus-reset\nwrite-block fffff0010028 00000000 00001000" + ANY
    events = [e for e in events_of(early + "unplug\nwait 5s") if not isinstance(e, Step)]
    assert [finding.rule for finding in check(events)] == ["command-during-recovery"]


def test_a_unit_that_was_made_in_python_has_its_own_block_size():
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        simulation.add_target(block_size=4096, units=[RbcUnit(UnitSettings(block_size=512))])
        session = simulation.complete(simulation.add_initiator().login())
        assert len(simulation.complete(session.read(0))) == 512
    assert check(events) == []


@pytest.mark.parametrize("seed", range(8))
def test_no_fault_is_blamed_on_a_driver_whose_logins_share_everything(seed):
    events, lists = sharing_run(seed)
    assert lists
    assert check(events) == []
    packets = [event for event in events if isinstance(event, Packet)]
    numbers = [number for number, packet in enumerate(packets, 1) if packet.length != 4]
    pick = random.Random(seed).choice
    for fault, options in FAULTS:
        events, _ = sharing_run(seed, fault, packet=pick(numbers), **options)
        assert [finding for finding in check(events) if finding.severity == "error"] == [], fault
