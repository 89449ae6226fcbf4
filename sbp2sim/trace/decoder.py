"""From packets to protocol: names each ORB, page table, data transfer and status block.

The decoder is a bystander. It follows the same pointers as the target and takes nothing from
it, so it reads live runs, trace files and captures of real devices alike.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from busmodel import CONFIG_ROM, Ack, BusReset, Csr, Event, Packet, RCode
from busmodel.codes import (
    BROADCAST,
    CONFIG_ROM_SIZE,
    CSR_BASE,
    LOCAL_BUS,
    READS,
    RESPONSE_TO,
    WRITES,
)
from configrom.wire import code_name
from sbp2sim.errors import InputError
from sbp2sim.events import LoginChange, Note, Step, TargetAdded
from sbp2sim.protocol import AgentRegister
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK
from sbp2sim.target import TargetSettings, power
from sbp2sim.trace.decoded import Access, Failed, PacketSeen, Role, RomRead
from sbp2sim.trace.follower import Follower, Purpose
from sbp2sim.trace.watch import Agent, Management, WatchedTarget

UNIT_REGISTERS = 0xFFFF_F001_0000
_REGISTERS = {int(register): register.name for register in Csr} | {
    power.NODE_POWER_STATE: "NODE_POWER_STATE",
    power.UNIT_POWER_STATE: "UNIT_POWER_STATE",
}
_AGENT_REGISTERS = {int(register): register.name for register in AgentRegister}
_HEARD = (Ack.COMPLETE, Ack.PENDING)
_ROM, _OTHER = Purpose(Role.ROM), Purpose(Role.OTHER)
MOST_AGENTS = 4096


@dataclass(slots=True)
class _Asked:
    request: Packet
    purpose: Purpose


class Decoder:
    """Feed it events in order. Packets come out as `PacketSeen` if `packets` is set; every other
    event comes out as it went in, with what was decoded in between."""

    def __init__(self, *, packets: bool = False) -> None:
        self._packets = packets
        self._count = 0
        self._names: dict[int, str] = {}
        self._targets: dict[str, WatchedTarget] = {}
        self._asked: dict[tuple[int, int, int], _Asked] = {}
        self._rom_reads: dict[str, RomRead] = {}
        self._out: list[Event] = []
        self._time = 0
        self._follower = Follower(self._out, self._name)

    def feed(self, event: Event) -> list[Event]:
        self._time = event.time
        if isinstance(event, Packet):
            self._packet(event)
        else:
            self._other(event)
        return self._drain() if self._out else []

    def finish(self) -> list[Event]:
        """What was still being gathered when the events ended."""
        self._end_rom_reads()
        for target in self._targets.values():
            self._follower.interrupt(target)
        return self._drain()

    def _drain(self) -> list[Event]:
        result, self._out[:] = self._out[:], []
        for item in result:
            item.time = self._time
        return result

    def _name(self, node_id: int) -> str:
        return self._names.get(node_id) or f"{node_id:04x}"

    def _target(self, name: str) -> WatchedTarget:
        if name not in self._targets:
            self._targets[name] = WatchedTarget(name)
        return self._targets[name]

    def _other(self, event: Event) -> None:
        if isinstance(event, BusReset | Note | Step):
            self._end_rom_reads()
        elif isinstance(event, LoginChange) and event.node in self._rom_reads:
            self._end_rom_read(event.node)
        if isinstance(event, BusReset):
            self._names = {LOCAL_BUS | phy_id: name for phy_id, name in enumerate(event.nodes)}
            self._asked.clear()
            for target in self._targets.values():
                self._follower.interrupt(target)
        elif isinstance(event, TargetAdded):
            target = self._target(event.node)
            target.learn_rom(event.rom)
            target.known = True
            try:
                target.settings = TargetSettings.from_mapping(event.settings)
            except InputError:
                target.settings = None  # from a later release; CDBs are read with the defaults
        self._out.append(event)

    def _packet(self, packet: Packet) -> None:
        self._count += 1
        source, destination = self._name(packet.source), self._name(packet.destination)
        if packet.tcode in RESPONSE_TO:
            purpose = self._purpose(packet, source, destination)
            if purpose.role is not Role.ROM and source in self._rom_reads:
                self._end_rom_read(source)
            self._tell_packet(packet, source, destination, purpose)
            self._request(packet, source, destination, purpose)
            return
        key = packet.destination, packet.source, packet.tlabel
        asked = self._asked.get(key)
        if asked and RESPONSE_TO[asked.request.tcode] != packet.tcode:
            asked = None
        self._tell_packet(packet, source, destination, asked.purpose if asked else _OTHER)
        if asked and packet.ack in _HEARD:
            del self._asked[key]
            self._response(asked, packet, destination, source)

    def _tell_packet(self, packet: Packet, source: str, destination: str, purpose: Purpose) -> None:
        if self._packets:
            role, orb = purpose.role, purpose.orb
            self._out.append(PacketSeen(source, destination, packet, self._count, role, orb))

    def _purpose(self, request: Packet, source: str, destination: str) -> Purpose:
        offset = request.offset
        if request.tcode in READS and 0 <= offset - CONFIG_ROM < CONFIG_ROM_SIZE:
            return _ROM
        if source in self._targets and (
            purpose := self._follower.purpose(self._targets[source], destination, request)
        ):
            return purpose
        if offset < CSR_BASE:
            return _OTHER
        if offset in _REGISTERS:
            return Purpose(Role.REGISTER, register=_REGISTERS[offset])
        return self._unit_register(self._target(destination), source, request)

    def _unit_register(self, target: WatchedTarget, source: str, request: Packet) -> Purpose:
        offset = request.offset
        agent = target.agent_at(offset)
        if agent is None and offset not in target.management_agents and not target.known:
            agent = self._guess_register(target, source, request)
        if offset in target.management_agents:
            orb = int.from_bytes(request.data) & POINTER_MASK if len(request.data) == 8 else None
            return Purpose(Role.REGISTER, orb, "MANAGEMENT_AGENT")
        if agent is None or (name := _AGENT_REGISTERS.get(offset - agent.address)) is None:
            return _OTHER
        orb = int.from_bytes(request.data) & POINTER_MASK if len(request.data) == 8 else None
        return Purpose(Role.REGISTER, orb, name, agent=agent)

    def _guess_register(self, target: WatchedTarget, source: str, request: Packet) -> Agent | None:
        """With no login in a capture, go by the shape of the write and the usual alignment."""
        offset, shape = request.offset, (request.offset % AGENT_SIZE, request.length)
        if offset < UNIT_REGISTERS or request.tcode not in WRITES:
            return None
        if shape in ((0x04, 4), (0x08, 8), (0x10, 4), (0x14, 4)):
            if len(target.agents) < MOST_AGENTS:
                base = offset - offset % AGENT_SIZE
                return target.agents.setdefault(base, Agent(source, base))
        elif request.length == 8 and not target.management_agents:
            target.management_agents.append(offset)
        return None

    def _request(self, request: Packet, source: str, destination: str, purpose: Purpose) -> None:
        writes = request.tcode in WRITES
        if request.ack not in _HEARD and not (writes and request.destination == BROADCAST):
            error = "no ack" if request.ack == Ack.MISSING else f"ack {code_name(Ack, request.ack)}"
            self._fail(request, source, destination, purpose, error)
            return
        if request.ack == Ack.PENDING:
            self._asked[request.source, request.destination, request.tlabel] = _Asked(
                request, purpose
            )
        if not writes:
            return
        if purpose.role in (Role.REGISTER, Role.OTHER):
            self._register_written(source, destination, purpose, request.ack == Ack.COMPLETE)
            self._out.append(
                Access(source, destination, "write", request.offset, purpose.register, request.data)
            )
        else:
            self._follower.moved(self._targets[source], destination, purpose, request, request.data)

    def _register_written(self, source: str, name: str, purpose: Purpose, certain: bool) -> None:
        agent = purpose.agent
        if purpose.register == "MANAGEMENT_AGENT" and purpose.orb is not None:
            target = self._targets[name]
            target.management = [*target.management[-63:], Management(source, purpose.orb)]
        elif agent is not None and purpose.register == "ORB_POINTER":
            purpose.before, agent.written = agent.written, purpose.orb
        elif agent is not None and purpose.register == "AGENT_RESET" and certain:
            self._follower.drop(agent)

    def _response(self, asked: _Asked, response: Packet, asker: str, peer: str) -> None:
        request, purpose = asked.request, asked.purpose
        if response.rcode:
            self._fail(request, asker, peer, purpose, code_name(RCode, response.rcode))
            if purpose.agent is not None and purpose.register == "ORB_POINTER":
                purpose.agent.written = purpose.before
            elif purpose.register == "MANAGEMENT_AGENT":
                waiting = self._targets[peer].management
                refused = [m for m in waiting if (m.initiator, m.address) == (asker, purpose.orb)]
                if refused:
                    waiting.remove(refused[-1])
        elif request.tcode in WRITES:
            if purpose.agent is not None and purpose.register == "AGENT_RESET":
                self._follower.drop(purpose.agent, keep_pointer=True)
        elif purpose.role is Role.ROM:
            self._rom_read(asker, peer, request.offset - CONFIG_ROM, response.data)
        elif purpose.role in (Role.REGISTER, Role.OTHER):
            operation = _operation(request)
            self._out.append(
                Access(asker, peer, operation, request.offset, purpose.register, response.data)
            )
        else:
            self._follower.moved(self._targets[asker], peer, purpose, request, response.data)

    def _fail(self, request: Packet, asker: str, peer: str, purpose: Purpose, error: str) -> None:
        role, register = purpose.role, purpose.register
        error = error.lower().replace("_", " ")
        self._out.append(
            Failed(asker, peer, _operation(request), request.offset, role, register, error)
        )

    def _rom_read(self, reader: str, owner: str, offset: int, data: bytes) -> None:
        if reader in self._rom_reads and self._rom_reads[reader].peer != owner:
            self._end_rom_read(reader)
        if reader not in self._rom_reads:
            self._rom_reads[reader] = RomRead(reader, owner)
        quadlets = self._rom_reads[reader].quadlets
        for start in range(0, min(len(data), CONFIG_ROM_SIZE - offset) - 3, 4):
            quadlets[offset + start & ~3] = data[start : start + 4]

    def _end_rom_reads(self) -> None:
        for reader in list(self._rom_reads):
            self._end_rom_read(reader)

    def _end_rom_read(self, reader: str) -> None:
        run = self._rom_reads.pop(reader)
        self._out.append(run)
        if len(run.quadlets) > 5 and not self._target(run.peer).known:
            self._target(run.peer).learn_rom(run.image)


def _operation(request: Packet) -> str:
    return "write" if request.tcode in WRITES else "read" if request.tcode in READS else "lock"


def decode(events: Iterable[Event], *, packets: bool = False) -> Iterator[Event]:
    """Decode a whole stream; see `Decoder`."""
    decoder = Decoder(packets=packets)
    for event in events:
        yield from decoder.feed(event)
    yield from decoder.finish()
