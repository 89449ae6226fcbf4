"""What a target tells its hooks and its logical units, on which faults and quirks rely."""

import pytest

from busmodel import Csr
from sbp2sim import LogicalUnit
from sbp2sim.faults.selection import tag_of
from sbp2sim.scsi import Reset
from tests.target.bench import RESET, H
from tests.target.test_management import GOOD, LU_RESET, TARGET_RESET

TO_LUN_1 = 0x8000_0001


class Pieces(LogicalUnit):
    """It moves its data in pieces of 3, 5 and 2 bytes, and notes each reset."""

    def __init__(self):
        self.received, self.resets = [], []

    async def execute(self, task):
        for piece in b"abc", b"defgh", b"ij":
            if task.cdb[0] == 0x28:
                await task.send(piece)
            elif task.cdb[0] == 0x2A:
                self.received.append(await task.receive(len(piece)))

    def reset(self, cause, by):
        self.resets.append(cause)


@pytest.fixture
def unit():
    return Pieces()


@pytest.fixture
def host(make_bench, unit):
    """Logged in to `unit`, which is LUN 1."""
    return make_bench(units=[Pieces(), unit], blocks=None).host().ready(TO_LUN_1)


def test_pieces_go_on_where_the_one_before_ended(host, unit):
    host.memory.write(0x2000, H("00040000 00009001  00060000 00008000"))
    assert host.command("28", 0x8A98_0002, buffer=0x2000) == "41000000 00001000"
    assert (host.memory.read(0x9000, 6), host.memory.read(0x8000, 7)) == (b"\0abcd\0", b"efghij\0")
    assert host.command("2a", 0x8298_0002, buffer=0x2000) == "41000000 00001000"
    assert unit.received == [b"abc", b"defgh", b"ij"]


def test_pieces_end_with_the_buffer(host, unit):
    assert host.command("28", 0x8A90_0006, buffer=0x8000) == "41000000 00001000"
    assert host.memory.read(0x8000, 10) == b"abcdef\0\0\0\0"
    assert host.command("2a", 0x8290_0006, buffer=0x8000)[:26] == "4d000000 00001000 02052400"
    assert unit.received == [b"abc"]


def test_data_for_an_orb_without_a_buffer_is_left_out(host):
    assert host.command("28", 0x8A90_0000) == "41000000 00001000"


@pytest.mark.parametrize(
    ("act", "heard", "cause"),
    [
        (lambda host: host.write(host.agent + RESET), ("agent-reset", 1), None),
        (lambda host: host.function(LU_RESET), ("logical-unit-reset", 1), Reset.LOGICAL_UNIT),
        (lambda host: host.function(TARGET_RESET), ("target-reset", None), Reset.TARGET),
        (lambda host: host.write(Csr.RESET_START), ("target-reset", None), Reset.COMMAND),
        (lambda host: host.bench.reset(), ("bus-reset", None), None),
        (lambda host: host.bench.target.power_off(), ("power-cycle", None), None),
    ],
)
def test_each_reset_is_told_by_its_name(host, unit, act, heard, cause):
    told = []
    host.bench.target.hooks.after_reset.append(lambda *what: told.append(what))
    act(host)
    assert told[0] == heard
    assert unit.resets == [cause] * bool(cause)


def test_each_request_of_the_target_names_its_role_and_lun(host):
    node, tags = host.bench.target.node, []

    class Watcher:
        def withhold(self, sender, packet):
            if sender is node and packet.is_request:
                tag = tag_of(node, packet)
                tags.append((tag.role, tag.lun))
            return False

        def deliver(self, sender, packet, proceed):
            return proceed()

    host.bench.bus.interceptor = Watcher()
    host.memory.write(0x2000, H("00100000 00008000"))
    host.command("28", 0x8A98_0001, buffer=0x2000)
    host.ring()
    assert host.manage(TO_LUN_1 | 0x1_0000, 4) == GOOD  # QUERY LOGINS
    assert list(dict.fromkeys(tags)) == [
        *((role, 1) for role in ("orb", "page-table", "data", "status", "next-orb")),
        ("management-orb", None),
        ("management-response", 1),
        ("management-status", 1),
    ]


def test_a_register_hook_is_given_the_register_and_the_agents_state(host):
    seen = []

    def hook(request, tag, state):
        seen.append((request.length, tag.role, tag.lun, state and state.name))

    host.command()
    host.bench.target.hooks.before_register.append(hook)
    host.ring()
    host.read(host.management_agent, 8)
    assert seen == [(4, "doorbell", 1, "SUSPENDED"), (8, "management-agent", None, None)]
