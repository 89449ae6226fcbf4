"""Wrong and random descriptors: they cost the driver a context, and nothing else."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from busmodel import CONFIG_ROM, Failure, Speed
from busmodel.ohci.contexts import CHAIN_LIMIT
from tests.busmodel.ohci.driver import (
    AR_REQUEST,
    AR_RESPONSE,
    AT_REQUEST,
    AT_RESPONSE,
    DATA,
    DEAD,
    HOST,
    PROGRAM,
    RAM,
    RINGS,
    WAKE,
    Driver,
    quadlets,
)

READ_ROM = quadlets(0x00020140, 0xFFC0FFFF, 0xF0000404)
WRITE = quadlets(0x00020110, 0xFFC00000, 0, 8 << 16)
UNRECOVERABLE = 1 << 24
CONTEXTS = (AT_REQUEST, AT_RESPONSE, AR_REQUEST, AR_RESPONSE)


def dead(host):
    return [context for context in CONTEXTS if host.read(context) & DEAD]


@pytest.mark.parametrize(
    ("pointer", "offset", "value", "event"),
    [
        (RAM | 3, 12, 0, 0x06),  # the program is outside the RAM
        (PROGRAM | 3, 36, RAM - 4, 0x07),  # so is the end of the data
        (PROGRAM | 3, 40, 0xFFFFFFF2, 0x06),  # so is the next block
        (PROGRAM | 1, 12, 0, 0x0E),  # no room for a header
        (PROGRAM | 2, 12, 0, 0x0E),  # the block has no last descriptor
        (PROGRAM | 4, 12, 0, 0x0E),  # it goes on after that
        (PROGRAM | 3, 0, 0x00000010, 0x0E),  # the header is not immediate
        (PROGRAM | 3, 32, 0x280C0008, 0x0E),  # a receive descriptor
    ],
)
def test_a_bad_transmit_program_kills_its_context_until_it_is_restarted(
    pointer, offset, value, event
):
    host = Driver()
    host.block(WRITE, bytes(8))
    host.put(PROGRAM + offset, quadlets(value))
    host.start(AT_REQUEST, pointer)
    host.settle()
    assert (dead(host), host.read(AT_REQUEST) & 0x1F) == ([AT_REQUEST], event)
    assert host.read(0x080) & UNRECOVERABLE
    assert host.send(READ_ROM) == 0x12
    assert dead(host) == []


@pytest.mark.parametrize("header", [READ_ROM, quadlets(0xE0, 0, 0), quadlets(0x30, 0, 0)])
def test_a_transmit_chain_that_runs_in_a_circle_ends(header):
    host = Driver()
    host.start(AT_REQUEST, host.block(header, branch=PROGRAM | 2)[0])
    host.settle()
    assert dead(host) == [AT_REQUEST]
    assert sum(packet.is_request for packet in host.packets) <= CHAIN_LIMIT


@pytest.mark.parametrize(
    ("header", "payload"),
    [
        (quadlets(0x30, 0xFFC00000, 0), b""),  # no such tcode
        (quadlets(0x00070140, 0xFFC00000, 0), b""),  # no such speed
        (WRITE, b"1234"),  # less data than the header says
        (WRITE[:14], bytes(8)),
    ],
)
def test_a_malformed_packet_is_not_sent(header, payload):
    host = Driver()
    assert (host.send(header, payload), host.packets, dead(host)) == (0x0B, [], [])


@pytest.mark.parametrize(
    "descriptor",
    [
        quadlets(0x280C0020, DATA, PROGRAM | 1, 32),  # its own successor
        quadlets(0x280C0000, DATA, PROGRAM | 1, 0),  # and empty
        quadlets(0x280C0100, RAM - 8, 0, 256),  # the buffer leaves the RAM
        quadlets(0x280C0020, DATA, 0, 256),  # more is free than there is
        quadlets(0x280C0020, DATA, RAM | 1, 32),
    ],
)
def test_a_bad_receive_program_kills_its_context(descriptor):
    host = Driver()
    host.put(PROGRAM, descriptor)
    host.start(AR_REQUEST, PROGRAM | 1)
    assert host.ask(host.peer.write(HOST, 1 << 32, bytes(64))) is Failure.BUSY_X
    assert dead(host) == [AR_REQUEST]
    assert host.send(READ_ROM) == 0x12


def plausible(chance):
    """A quadlet that is likelier than chance to get past the first check."""
    return chance.choice(
        [
            chance.getrandbits(32),
            PROGRAM + 16 * chance.randrange(16) | chance.choice([1, 2, 3, chance.randrange(16)]),
            chance.choice([0x0200, 0x123C, 0x103C, 0x280C, 0]) << 16 | 4 * chance.randrange(6),
            chance.choice([0xFFC0, 0xFFC1, 0xFFFF, 2, 8]) << 16 | chance.randrange(256),
            chance.choice([0, 32, DATA, RAM - 4, 0xFFFFFFFF, 1 << chance.randrange(32)]),
        ]
    )


def misbehave(host, chance):
    """One thing that a confused driver, or the node at the other end, might do."""
    match chance.randrange(8):
        case 0:
            host.write(4 * chance.randrange(0x84), plausible(chance))
        case 1:
            host.chip.config.write(chance.randrange(300), chance.choice([1, 2, 4]), 0xFFFFFFFF)
        case 2:
            area = chance.choice([PROGRAM, RINGS[AR_REQUEST][0], RINGS[AR_RESPONSE][0]])
            host.put(area + 4 * chance.randrange(24), quadlets(plausible(chance)))
            host.write(chance.choice(CONTEXTS), WAKE)
        case 3:
            host.put(PROGRAM, quadlets(*(plausible(chance) for _ in range(64))))
            host.start(chance.choice(CONTEXTS), PROGRAM | chance.randrange(5))
        case 4 | 5:
            header = chance.getrandbits(19), plausible(chance), plausible(chance), 8 << 16
            header = quadlets(*header)[: chance.choice([12, 16])]
            pointer, _ = host.block(header, bytes(chance.choice([0, 8])), branch=plausible(chance))
            host.start(chance.choice(CONTEXTS[:2]), pointer)
        case 6:
            host.write(0x118, chance.getrandbits(2))
            offset = chance.choice([0, 1 << 32, CONFIG_ROM - 0x200]) + plausible(chance) % 0x20000
            node, size = chance.choice([HOST, 0xFFFF]), chance.randrange(2100)
            host.peer.write(node, offset, chance.randbytes(size), Speed.S400)
            host.peer.read(node, offset, size, Speed.S400)
            host.peer.lock(node, offset, chance.randrange(8), bytes(8))
        case 7:
            host.bus.reset()
            host.bus.timeline.run(budget=chance.randrange(4))
            host.write(0x084, chance.choice([0, 0xFFFFFFFF, 0xFFFFFFFF]))
    host.bus.timeline.run(budget=chance.choice([0, 3, 200]))


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_whatever_a_driver_does_the_bus_comes_to_rest_and_the_controller_recovers(seed):
    host, chance = Driver(buffer_size=64), random.Random(seed)
    for _ in range(80):
        misbehave(host, chance)
    assert host.bus.timeline.run(budget=200_000)
    assert all(0 <= host.read(offset) < 2**32 for offset in range(0, 0x200, 4))
    assert len(host.ram) == RAM

    host.chip.reset()
    host.bring_up()
    peer = host.peer.node_id << 16
    assert host.send(quadlets(0x00020140, peer | 0xFFFF, 0xF0000404)) == 0x12
    assert host.received(AR_RESPONSE)[12:16] == b"1394"
