"""How the recorded initiators fit themselves to a target that is not the recorded one.

A driver takes the target's addresses from its ROM and login response, and so do they. Memory
that the recorded target never read at this point holds what is known of it.
"""

import dataclasses
from collections.abc import Iterable

from busmodel import Link, Packet
from busmodel.codes import READS
from configrom import RomError, parse_rom
from sbp2sim.protocol import Function, LoginResponse, ManagementOrb
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK
from sbp2sim.protocol.unit_directory import UnitInfo, units_in
from sbp2sim.replay.cursor import RecordedStep
from sbp2sim.target import Target
from sbp2sim.trace.decoding.bounded import BoundedDict

MAX_KEPT = 1024
_BY_LUN = (Function.LOGIN, Function.QUERY_LOGINS)
_ID = slice(18, 20)  # of a management ORB
_CHOICES = slice(2, 12)  # of a login response: its ID and its fetch agent


def units_of(rom: bytes) -> list[UnitInfo]:
    """The SBP-2 units of a recorded ROM, which may be damaged."""
    try:
        return units_in(parse_rom(rom))
    except RomError:
        return []


class AddressRemapper:
    """A map from one target's recorded addresses and login IDs to those that it has now."""

    def __init__(self, target: Target, recorded_rom: bytes) -> None:
        old, new = units_of(recorded_rom), units_of(target.node.rom)
        first = {unit.management_agent: target.management_agent for unit in old[:1]}
        pairs = zip(old[1:], new[1:], strict=False)
        self._management = {a.management_agent: b.management_agent for a, b in pairs} | first
        # The offsets of the registers in a fetch agent.
        self._offsets = {offset: offset for offset in range(AGENT_SIZE)}
        if old and (was := old[0].fast_start):
            now = (new[0].fast_start if new else None) or was
            self._offsets[4 * was.offset] = 4 * now.offset
        self._agents: BoundedDict[int, int] = BoundedDict(MAX_KEPT)
        self._ids: BoundedDict[bytes, bytes] = BoundedDict(MAX_KEPT)
        self._logging_in = False
        self._memory: BoundedDict[tuple[Link | None, int], bytes] = BoundedDict(MAX_KEPT)

    def address(self, recorded: int) -> int:
        if recorded in self._management:
            return self._management[recorded]
        for old, new in reversed(self._agents.items()):
            if recorded - old in self._offsets:
                return new + self._offsets[recorded - old]
        return recorded

    def management_orb(self, data: bytes) -> bytes:
        """A recorded management ORB, with the ID that its login has now."""
        if len(data) < ManagementOrb.SIZE:
            return data
        function = ManagementOrb.unpack(data).function
        self._logging_in = function == Function.LOGIN
        if function in _BY_LUN:
            return data
        return data[: _ID.start] + self._ids.get(data[_ID], data[_ID]) + data[_ID.stop :]

    def response(self, recorded: Packet, actual: Packet) -> Packet:
        """Learn from a management response. Returns the recorded one with the new choices."""
        if not self._logging_in or min(len(recorded.data), len(actual.data)) < _CHOICES.stop:
            return recorded
        old, new = (
            LoginResponse.unpack(packet.data.ljust(LoginResponse.SIZE, b"\0"))
            for packet in (recorded, actual)
        )
        bases = old.command_block_agent & POINTER_MASK, new.command_block_agent & POINTER_MASK
        self._agents.put(*bases)
        self._ids.put(old.login_id.to_bytes(2), new.login_id.to_bytes(2))
        data = bytearray(recorded.data)
        data[_CHOICES] = actual.data[_CHOICES]
        return dataclasses.replace(recorded, data=bytes(data))

    def remember(self, holder: Link | None, offset: int, data: bytes) -> None:
        known = self._memory.get((holder, offset), b"")
        self._memory.put((holder, offset), data + known[len(data) :])

    def recall(
        self, holder: Link | None, request: Packet, upcoming: Iterable[RecordedStep]
    ) -> bytes:
        """What a read would find: what was last read there, or else what will be, or zeros."""
        pieces = []
        for step in upcoming:
            asked, answer = step.event, step.response and step.response.event
            assert isinstance(asked, Packet)
            there = asked.tcode in READS and asked.destination == request.destination
            if there and isinstance(answer, Packet):
                pieces.append((asked.offset, answer.data))
        pieces.reverse()
        pieces += [(at, data) for (owner, at), data in self._memory.items() if owner is holder]
        found = bytearray(request.length)
        for offset, data in pieces:
            start = offset - request.offset
            if -len(data) < start < len(found):
                part = data[max(-start, 0) : len(found) - start]
                found[max(start, 0) : max(start, 0) + len(part)] = part
        return bytes(found)
