"""The steps that build ORBs field by field, and those that change how an initiator answers."""

import re

import pytest

from busmodel import Packet, TCode
from sbp2sim.errors import InputError
from sbp2sim.scenario import Runner, parse_scenario
from sbp2sim.simulation import Simulation

READ = "orb 1000 read-10 lba=5 blocks=1 data-offset=8000 direction=in data-size=512\n"
START = "write-register ORB_POINTER 1000\n"


def play(text, folder="."):
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        simulation.complete(Runner(simulation, parse_scenario(text, "s", folder)).run())
    return [event for event in events if isinstance(event, Packet)]


@pytest.mark.parametrize(
    ("step", "stored"),
    [
        (READ, "80000000 00000000 ffc10000 00008000 8a900200 28000000 00050000 01000000"),
        (
            "orb 1000 2a 00 next-orb=1020 notify=no rq-fmt=dummy spd=s100 max-payload=512"
            " page-table-present=yes page-size=4096 data-size=3 data-node-id=ffc2",
            "00000000 00001020 ffc20000 00000000 607c0003 2a000000",
        ),
        (
            "management-orb 1000 login exclusive=yes reconnect=2 response=ffc1_000000002000"
            " status-fifo=100000000",
            "00000000 00000000 ffc10000 00002000 90200000 00000010 00000001 00000000",
        ),
        ("page-table 1000 4096@20000 3@1_00000001", "10000000 00020000 00030001 00000001"),
        ("link 1000 null", "80000000 00000000"),
    ],
)
def test_the_fields_give_the_bytes_of_the_standard(step, stored):
    size = len(bytes.fromhex(stored))
    assert play(f"{step}\npeek 1000 {size}\nexpect data='{stored}'") == []


def test_a_whole_session_by_hand():
    packets = play(
        "fill 5 c0ffee...\n"
        "management-orb 100 login response=200 status-fifo=300\n"
        "write-register MANAGEMENT_AGENT 100\nstatus\nexpect good login-id=0\n"
        f"orb 1000 test-unit-ready\n{START}status\nexpect check 06/29/00\n"
        "write-register AGENT_RESET\n"
        "orb 1000 read-10 lba=5 blocks=1 data-offset=2000 direction=in page-table-present=yes"
        " data-size=2\npage-table 2000 12@8000 500@9000\n"
        f"{START}status\nexpect good data=c0ffee..."
    )
    writes = [p.offset for p in packets if p.tcode is TCode.WRITE_BLOCK_REQUEST]
    assert writes[-4:] == [0xFFFF_F001_0028, 0x8000, 0x9000, 0x300]


def test_a_slow_answer_opens_a_race_and_shows_the_memory_as_it_is_then():
    packets = play(
        f"fill 6 66...\nlogin\nready\n{READ}answer orb after=1ms\n{START}{START}"
        f"expect conflict-error\n{READ.replace('lba=5', 'lba=6')}status\nexpect good data=66..."
    )
    request = next(p for p in packets if p.offset == 0x1000)
    response = next(p for p in packets if p.time > request.time and p.length == 32)
    assert 1_000_000 < response.time - request.time < 1_010_000


def test_the_driver_goes_on_after_steps_by_hand_without_a_reset_of_its_own():
    packets = play(
        "login\ncdb test-unit-ready\nexpect check\nwrite-register AGENT_RESET\nread 0\n"
        f"{READ}link last 1000\nanswer data rcode=data-error\nwrite-register DOORBELL wait=no\n"
        "response\nstatus\nexpect transport-failure sbp-status=0x4d"
    )
    assert sum(p.offset == 0xFFFF_F001_0024 for p in packets) == 1


def test_data_can_be_a_part_of_a_file(tmp_path):
    (tmp_path / "a b").write_bytes(bytes(range(8)))
    assert play("poke 0 @'a b'[2:5]\npeek 0 4\nexpect data=02030400", tmp_path) == []
    with pytest.raises(InputError, match="ends before byte 9"):
        play("poke 0 @'a b'[2:9]", tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cdb inquiri", "did you mean 'inquiry'"),
        ("cdb read-10 lab=3", "'lab' is no field of read-10 and no option; did you mean 'lba'"),
        ("cdb read-10 blocks=65536", "blocks: '65536' is not between 0 and 65535"),
        ("orb 0 max-payload=9", "not a power of two"),
        ("page-table 0 4096", "such as 4096@20000"),
        ("login\nlink last 0", "has sent no ORB"),
        ("write-register BUSY_TIMEOUT 100000000", "does not fit in a quadlet"),
        ("response", "no request left"),
        ("target blocks=8\nfill 7 00... blocks=2", "past the medium's 8 blocks"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        play(text)
