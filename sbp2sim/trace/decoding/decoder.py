"""From packets to protocol: names each ORB, page table, data transfer and status block.

The decoder is a bystander. It follows the same pointers as the target and takes nothing from
it, so it reads live runs, trace files and captures of real devices alike.
"""

from collections.abc import Iterable, Iterator

from busmodel import CONFIG_ROM, Ack, BusReset, Csr, Event, Packet, RCode
from busmodel.codes import (
    BROADCAST,
    CONFIG_ROM_SIZE,
    CSR_BASE,
    LOCAL_BUS,
    MAX_PAYLOAD,
    READS,
    RESPONSE_TO,
    WRITES,
)
from configrom.wire import code_name
from sbp2sim.errors import InputError
from sbp2sim.events import LoginChange, Note, Step, TargetAdded
from sbp2sim.protocol import AgentRegister
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.target import TargetSettings, power
from sbp2sim.trace.captures.events import Alias, Capture, Gap
from sbp2sim.trace.decoding import classify
from sbp2sim.trace.decoding.decoded import (
    UNKNOWN_ADDRESS,
    Access,
    Failed,
    PacketSeen,
    Role,
    RomRead,
    rom_image,
)
from sbp2sim.trace.decoding.orb_tracker import OrbTracker
from sbp2sim.trace.decoding.state import Management, RequestClass, TargetState

_REGISTERS = {int(register): register.name for register in Csr} | {
    power.NODE_POWER_STATE: "NODE_POWER_STATE",
    power.UNIT_POWER_STATE: "UNIT_POWER_STATE",
}
_AGENT_REGISTERS = {int(register): register.name for register in AgentRegister}
_COMPLETE, _PENDING = Ack.COMPLETE, Ack.PENDING
_ROM, _OTHER = RequestClass(Role.ROM), RequestClass(Role.OTHER)
_LONGEST = max(MAX_PAYLOAD)
_PLAIN = (Role.REGISTER, Role.OTHER)
_NOTABLE = (BusReset, Note, Step, Gap, LoginChange, TargetAdded, Capture, Alias)
# The oldest is forgotten beyond these. A real bus has 63 nodes with 64 labels each.
MAX_NODES = 256
MAX_ASKED = 8192
MAX_WAITING = 64


class Decoder:
    """Feed it events in order. Packets come out as `PacketSeen` if `packets` is set; every other
    event comes out as it went in, with what was decoded in between."""

    def __init__(self, *, packets: bool = False) -> None:
        self._packets = packets
        self._count = 0
        self._names: dict[int, str] = {}
        self._aliases: dict[int, str] = {}
        self._nodes: tuple[str, ...] = ()
        self._host_side = False
        self._targets: dict[str, TargetState] = {}
        self._asked: dict[tuple[int, int, int], tuple[Packet, RequestClass]] = {}
        self._rom_reads: dict[str, dict[str, RomRead]] = {}  # by reader, then by owner
        self._out: list[Event] = []
        self._time = self._told = 0
        self._follower = OrbTracker(self._out, self._holder)

    def feed(self, event: Event) -> list[Event]:
        self._time = event.time
        if isinstance(event, Packet):
            self._count += 1
            names = self._names
            source = names.get(event.source) or f"{event.source:04x}"
            destination = names.get(event.destination) or f"{event.destination:04x}"
            if event.tcode in RESPONSE_TO:
                self._request(event, source, destination)
            else:
                self._response(event, destination, source)
        elif isinstance(event, _NOTABLE):
            self._other(event)
        else:
            self._told = event.time
            return [event]
        return self._drain() if self._out else []

    def _drain(self) -> list[Event]:
        result, time = self._out[:], self._time
        self._out.clear()
        for item in result:
            # A run of ROM reads is known to be over only later, perhaps by many seconds.
            late = type(item) is RomRead and self._told < time
            item.time = self._told = max(item.time, self._told) if late else time
        return result

    def finish(self) -> list[Event]:
        """What was still being gathered when the events ended."""
        self._end_rom_reads()
        for target in self._targets.values():
            self._follower.interrupt(target)
        return self._drain()

    def _holder(self, node_id: int, initiator: str) -> str:
        """The node that an ORB's buffer is in. If its initiator has no known ID, assume that."""
        if self._aliases and initiator in self._aliases.values():
            return initiator
        return self._names.get(node_id) or f"{node_id:04x}"

    def _target(self, name: str) -> TargetState:
        if (target := self._targets.get(name)) is None:
            if len(self._targets) >= MAX_NODES:
                oldest = min(self._targets, key=lambda other: self._targets[other].known)
                self._follower.interrupt(self._targets.pop(oldest))
            target = self._targets[name] = TargetState(name)
        return target

    def _other(self, event: Event) -> None:
        if isinstance(event, BusReset | Note | Step | Gap):
            self._end_rom_reads()
        if isinstance(event, BusReset):
            self._reset(event)
        elif isinstance(event, LoginChange) and event.node in self._rom_reads:
            self._end_rom_read(event.node)
        elif isinstance(event, Capture):
            self._host_side = "memory" in event.hidden
        elif isinstance(event, Alias) and len(self._aliases) < MAX_NODES:
            self._aliases[event.node_id] = self._names[event.node_id] = event.name
        elif isinstance(event, TargetAdded):
            target = self._target(event.node)
            target.learn_rom(event.rom)
            target.known = True
            try:
                target.settings = TargetSettings.from_mapping(event.settings)
            except InputError:
                target.settings = None  # from a later release; CDBs are read with the defaults
        self._out.append(event)

    def _reset(self, event: BusReset) -> None:
        names = {LOCAL_BUS | phy_id: name for phy_id, name in enumerate(event.nodes)}
        self._names = names | self._aliases
        self._asked.clear()
        for target in self._targets.values():
            self._follower.interrupt(target)
            target.rom.clear()
            if not target.known and not (event.nodes and event.nodes == self._nodes):
                target.sbp2 = None  # another node may have this ID now
        self._nodes = event.nodes

    def _request(self, request: Packet, source: str, destination: str) -> None:
        offset, writes, ack = request.offset, request.tcode in WRITES, request.ack
        target, purpose = None, None
        if 0 <= offset - CONFIG_ROM < CONFIG_ROM_SIZE and request.tcode in READS:
            purpose = _ROM
        else:
            if source in self._rom_reads:
                self._end_rom_read(source)
            if target := self._targets.get(source):
                purpose = classify.purpose_of(target, destination, request, self._host_side)
            if purpose is None:
                purpose = self._register(request, source, destination)
        if self._packets:
            self._tell_packet(request, source, destination, purpose)
        key = request.source, request.destination, request.tlabel
        if ack == _PENDING:
            self._asked[key] = request, purpose
            if len(self._asked) > (MAX_ASKED if request.length <= _LONGEST else MAX_WAITING):
                del self._asked[next(iter(self._asked))]
        elif ack == _COMPLETE or (writes and request.destination == BROADCAST):
            self._asked.pop(key, None)  # its label is in use again, so that one timed out
        else:
            error = "no ack" if ack == Ack.MISSING else f"ack {code_name(Ack, ack)}"
            self._fail(request, source, destination, purpose, error)
            return
        if not writes:
            return
        if purpose.role in _PLAIN:
            if purpose.register:
                self._register_written(source, destination, purpose, ack == _COMPLETE)
            self._access(source, destination, "write", offset, purpose, request)
        elif target:
            self._follower.written(target, destination, purpose, request)

    def _tell_packet(
        self, packet: Packet, source: str, destination: str, purpose: RequestClass
    ) -> None:
        seen = PacketSeen(source, destination, packet, self._count, purpose.role, purpose.orb)
        seen.inferred = purpose.inferred
        self._out.append(seen)

    def _access(
        self,
        actor: str,
        peer: str,
        operation: str,
        address: int,
        purpose: RequestClass,
        packet: Packet,
    ) -> None:
        name = purpose.register
        access = Access(actor, peer, operation, address, name, packet.data, packet.length)
        access.inferred = purpose.inferred
        self._out.append(access)

    def _register(self, request: Packet, source: str, destination: str) -> RequestClass:
        offset = request.offset
        if offset < CSR_BASE:
            return _OTHER
        if offset in _REGISTERS:
            return RequestClass(Role.REGISTER, register=_REGISTERS[offset])
        target = self._target(destination)
        orb = int.from_bytes(request.data) & POINTER_MASK if len(request.data) == 8 else None
        if offset in target.management_agents:
            return RequestClass(Role.REGISTER, orb, register="MANAGEMENT_AGENT")
        agent = target.agent_at(offset)
        if agent is None and not target.known:
            agent = classify.guess_register(target, source, request)
            if offset == target.guessed:
                return RequestClass(Role.REGISTER, orb, True, register="MANAGEMENT_AGENT")
        if agent is None or (name := _AGENT_REGISTERS.get(offset - agent.address)) is None:
            return _OTHER
        return RequestClass(Role.REGISTER, orb, agent.inferred, agent, None, 0, None, name)

    def _register_written(
        self, source: str, name: str, purpose: RequestClass, certain: bool
    ) -> None:
        agent, register = purpose.agent, purpose.register
        if agent is None:
            if register == "MANAGEMENT_AGENT":
                address = UNKNOWN_ADDRESS if purpose.orb is None else purpose.orb
                purpose.management = Management(source, address, None, purpose.inferred)
                # The newest comes first: an older one at the same address may never have ended.
                waiting = self._target(name).management
                waiting[:] = [purpose.management, *waiting[: MAX_WAITING - 1]]
            return
        if agent.displaced or agent.login_id is None:
            agent.initiator, agent.displaced = source, False
        if register == "ORB_POINTER":
            agent.starts += 1
            if purpose.orb is not None:
                agent.written.append(purpose.orb)
                del agent.written[:-MAX_WAITING]
        elif register == "DOORBELL":
            agent.rung = True
        elif register == "AGENT_RESET":
            if certain:
                self._follower.drop(agent)
            purpose.mark, purpose.doomed = agent.starts, tuple(agent.commands[:MAX_WAITING])

    def _response(self, response: Packet, asker: str, peer: str) -> None:
        key = response.destination, response.source, response.tlabel
        asked = self._asked.get(key)
        if asked is None or RESPONSE_TO[asked[0].tcode] != response.tcode:
            self._lone_response(response, asker, peer)
            return
        request, purpose = asked
        heard, reads = response.ack in (_COMPLETE, _PENDING), request.tcode in READS
        if purpose is _OTHER and heard and reads and not response.rcode:
            target = self._target(asker)
            if not target.known:
                purpose = classify.stray_orb(target, peer, response, request.offset) or _OTHER
        if self._packets:
            self._tell_packet(response, peer, asker, purpose)
        if not heard:
            return
        del self._asked[key]
        if response.rcode:
            self._fail(request, asker, peer, purpose, code_name(RCode, response.rcode))
        if request.tcode in WRITES:
            if purpose.role not in _PLAIN:
                self._follower.answered(self._target(asker), purpose, request, not response.rcode)
            elif purpose.register:
                self._register_answered(peer, purpose, not response.rcode)
        elif response.rcode:
            return
        elif purpose is _ROM and len(response.data) >= 4 and request.offset % 4 == 0:
            self._rom_read(asker, peer, request.offset - CONFIG_ROM, response.data)
        elif purpose is _ROM or purpose.role in _PLAIN:
            self._access(asker, peer, _operation(request), request.offset, purpose, response)
        else:
            self._follower.read(self._target(asker), peer, purpose, request.offset, response)

    def _lone_response(self, response: Packet, asker: str, peer: str) -> None:
        """Its request timed out or was cut off by a reset, or is not in the capture."""
        target, found = self._target(asker), None
        if not target.known and response.ack in (_COMPLETE, _PENDING):
            found = classify.lone_response(target, peer, response)
        if self._packets:
            self._tell_packet(response, peer, asker, found[0] if found else _OTHER)
        if found:
            self._follower.read(target, peer, *found, response)

    def _register_answered(self, name: str, purpose: RequestClass, good: bool) -> None:
        agent = purpose.agent
        if agent is None:
            waiting = self._target(name).management
            if not good and purpose.management in waiting:
                waiting.remove(purpose.management)
        elif purpose.register == "ORB_POINTER":
            if not good and purpose.orb in agent.written:
                agent.written.remove(purpose.orb)
        elif purpose.register == "AGENT_RESET" and good:
            if purpose.mark == agent.starts:
                self._follower.drop(agent)
            for command in purpose.doomed:  # a driver need not wait before it starts again
                self._follower.close(command)

    def _fail(
        self, request: Packet, asker: str, peer: str, purpose: RequestClass, error: str
    ) -> None:
        error = error.lower().replace("_", " ")
        failed = Failed(
            asker, peer, _operation(request), request.offset, purpose.role, purpose.register, error
        )
        failed.inferred = purpose.inferred
        self._out.append(failed)

    def _rom_read(self, reader: str, owner: str, offset: int, data: bytes) -> None:
        if owner not in self._rom_reads.get(reader, ()):
            if sum(map(len, self._rom_reads.values())) >= MAX_NODES:
                self._end_rom_reads()
            self._rom_reads.setdefault(reader, {})[owner] = RomRead(reader, owner)
        run = self._rom_reads[reader][owner]
        run.time, quadlets = self._time, run.quadlets
        for start in range(0, min(len(data), CONFIG_ROM_SIZE - offset) - 3, 4):
            quadlets[offset + start] = data[start : start + 4]

    def _end_rom_reads(self) -> None:
        for reader in list(self._rom_reads):
            self._end_rom_read(reader)

    def _end_rom_read(self, reader: str) -> None:
        for run in self._rom_reads.pop(reader).values():
            self._out.append(run)
            if not (target := self._target(run.peer)).known:
                quadlets = target.rom | run.quadlets
                if {12, 16} <= quadlets.keys():
                    target = self._identified(target, quadlets[12] + quadlets[16])
                target.rom = quadlets
                if len(quadlets) > 5:
                    target.learn_rom(rom_image(quadlets))

    def _identified(self, target: TargetState, eui64: bytes) -> TargetState:
        """A capture names a node by its ID. If that has changed, take along what is known."""
        name, targets = target.name, self._targets
        if target.eui64 == eui64:
            return target
        same = next((other for other in targets.values() if other.eui64 == eui64), None)
        if same is None and target.eui64 is None:
            target.eui64 = eui64
            return target
        del targets[name]
        if target.eui64 is not None:  # its own node may yet turn up under another ID
            target.name, target.rom = f"EUI-64 {target.eui64.hex()}", {}
            targets[target.name] = target
        if same is None:
            same = self._target(name)
        else:
            del targets[same.name]
            same.name, targets[name] = name, same
        same.eui64 = eui64
        return same


def _operation(request: Packet) -> str:
    return "write" if request.tcode in WRITES else "read" if request.tcode in READS else "lock"


def decode(events: Iterable[Event], *, packets: bool = False) -> Iterator[Event]:
    """Decode a whole stream; see `Decoder`."""
    decoder = Decoder(packets=packets)
    for event in events:
        yield from decoder.feed(event)
    yield from decoder.finish()
