"""From packets to protocol: names each ORB, page table, data transfer and status block.

The decoder follows the same pointers as the target, from the packets alone. So it reads live
runs, trace files and captures of real devices alike.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from busmodel import CONFIG_ROM, Ack, BusReset, Csr, Event, Failure, Packet, RCode
from busmodel.codes import (
    BROADCAST,
    CONFIG_ROM_SIZE,
    CSR_BASE,
    LOCAL_BUS,
    MAX_PAYLOAD,
    READS,
    RESPONSE_TO,
    RETRY_ACKS,
    WRITES,
)
from configrom.wire import code_name
from sbp2sim.errors import InputError
from sbp2sim.events import LoginChange, Note, Step, TargetAdded
from sbp2sim.protocol.registers import AGENT_REGISTERS, POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.target import TargetSettings, power
from sbp2sim.trace.captures.events import Alias, Capture, Gap
from sbp2sim.trace.decoding import classify
from sbp2sim.trace.decoding.decoded import Access, Failed, PacketSeen, RomRead, rom_image
from sbp2sim.trace.decoding.orb_tracker import OrbTracker
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS, Pairing
from sbp2sim.trace.decoding.state import TargetState
from sbp2sim.trace.decoding.tracked import (
    UNKNOWN_ADDRESS,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)

_CORE_REGISTERS = {int(register): register.name for register in Csr} | {
    power.NODE_POWER_STATE: "NODE_POWER_STATE",
    power.UNIT_POWER_STATE: "UNIT_POWER_STATE",
}
_COMPLETE, _PENDING = Ack.COMPLETE, Ack.PENDING
_LONGEST = max(MAX_PAYLOAD)
_PLAIN = (Role.REGISTER, Role.OTHER)
_NOTABLE = (BusReset, Note, Step, Gap, LoginChange, TargetAdded, Capture, Alias)
# The oldest is forgotten beyond these. A real bus has 63 nodes.
MAX_NODES = 256
MAX_WAITING = 64


class Outstanding(NamedTuple):
    """What is under way: requests without a response, management requests without status, and
    the logins that have open commands, an ORB to fetch or a doorbell to answer."""

    transactions: list[TrackedTransaction]
    management: list[TrackedManagement]
    logins: list[TrackedLogin]


class Decoder:
    """A decoder of one stream of events, which are given to `feed` in order.

    Packets come out as `PacketSeen` if `packets` is set. Every other event comes out as it went
    in, with what was decoded in between. `transaction` is that of the latest packet.
    """

    transaction: TrackedTransaction

    def __init__(self, *, packets: bool = False) -> None:
        self._packets = packets
        self._count = 0
        self._names: dict[int, str] = {}
        self._aliases: dict[int, str] = {}
        self._nodes: tuple[str, ...] = ()
        self._host_side = False
        self._targets: dict[str, TargetState] = {}
        self._pending: Pairing[TrackedTransaction] = Pairing()
        self._busy: Pairing[bool] = Pairing()
        self._rom_reads: dict[str, dict[str, RomRead]] = {}  # by reader, then by owner
        self._out: list[Event] = []
        self._time = self._told = 0
        self._orbs = OrbTracker(self._out, self._holder)

    def feed(self, event: Event) -> list[Event]:
        """Take the next event, and return what it completes."""
        self._time = event.time
        if isinstance(event, Packet):
            self._count += 1
            if event.tcode in RESPONSE_TO:
                self._request(event)
            else:
                self._response(event)
        elif isinstance(event, _NOTABLE):
            self._other(event)
        else:
            self._told = event.time
            return [event]
        return self._drain() if self._out else []

    def finish(self) -> list[Event]:
        """Return what was still being gathered when the events ended."""
        self._end_rom_reads()
        for target in self._targets.values():
            self._orbs.drop_all(target, None)
        return self._drain()

    def outstanding(self) -> Outstanding:
        """What is under way after the latest event."""
        targets = self._targets.values()
        logins = [login for target in targets for login in target.logins.values()]
        return Outstanding(
            [t for _, t in self._pending.requests.values()],
            [management for target in targets for management in reversed(target.management)],
            [x for x in logins if x.commands or x.doorbell or x.awaited is not None],
        )

    def _drain(self) -> list[Event]:
        result, time = self._out[:], self._time
        self._out.clear()
        for item in result:
            # A run of ROM reads is known to be over only later, perhaps by many seconds.
            late = type(item) is RomRead and self._told < time
            item.time = self._told = max(item.time, self._told) if late else time
        return result

    def _name(self, node_id: int) -> str:
        return self._names.get(node_id) or f"{node_id:04x}"

    def _holder(self, node_id: int, initiator: str) -> str:
        """The node that an ORB's buffer is in. If its initiator has no known ID, assume that."""
        return initiator if initiator in self._aliases.values() else self._name(node_id)

    def _target(self, name: str) -> TargetState:
        if (target := self._targets.get(name)) is None:
            if len(self._targets) >= MAX_NODES:
                oldest = min(self._targets, key=lambda other: self._targets[other].known)
                self._orbs.drop_all(self._targets.pop(oldest), "too many nodes to follow")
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
        self._pending.clear()
        self._busy.clear()
        for target in self._targets.values():
            self._orbs.drop_all(target, "bus reset")
            target.rom.clear()
            if not target.known and not (event.nodes and event.nodes == self._nodes):
                target.sbp2 = None  # another node may have this ID now
        self._nodes = event.nodes

    def _request(self, request: Packet) -> None:
        source, destination = self._name(request.source), self._name(request.destination)
        self.transaction = t = TrackedTransaction(source, destination, self._count, request)
        writes, ack, target = request.tcode in WRITES, request.ack, self._targets.get(source)
        if 0 <= request.offset - CONFIG_ROM < CONFIG_ROM_SIZE and request.tcode in READS:
            asking = (m for m in target.management if m.initiator == destination) if target else ()
            t.role, t.management = Role.ROM, next((m for m in asking if m.orb), None)
        else:
            if source in self._rom_reads:
                self._end_rom_read(source)
            if not (target and classify.by_pointers(target, t, request)):
                if target and not target.known:
                    t.inferred = classify.by_shape(target, t, request, self._host_side)
                if t.role is Role.OTHER and request.offset >= CSR_BASE:
                    self._classify_register(t, request)
        if self._packets:
            self._seen(t, request)
        if self._busy.requests and self._busy.remove(request):
            t.retry = True
        if ack == _PENDING:
            if len(request.data) <= _LONGEST or len(self._pending.requests) < MAX_WAITING:
                self._pending.add(request, t)
        elif ack == _COMPLETE or (writes and request.destination == BROADCAST):
            self._pending.remove(request)  # its label is in use again, so that one timed out
        else:
            if ack in RETRY_ACKS:
                self._busy.add(request, True)
            name = code_name(Ack, ack)
            t.failure = Failure.__members__.get(name, Failure.MISSING_ACK)
            self._fail(t, request, "no ack" if ack == Ack.MISSING else f"ack {name}")
            return
        _place_data(t, request.length)
        if not writes:
            return
        if t.role in _PLAIN:
            if t.register:
                self._register_written(t, ack == _COMPLETE)
            self._access(t, request, request)
        elif target:
            self._orbs.written(target, t, request)

    def _seen(self, t: TrackedTransaction, packet: Packet) -> None:
        ends = (t.requester, t.responder) if packet is t.request else (t.responder, t.requester)
        self._out.append(PacketSeen(*ends, t, packet, self._count, t.role, t.orb))

    def _access(self, t: TrackedTransaction, request: Packet, packet: Packet) -> None:
        what = _operation(request), request.offset, t.register, packet.data, packet.length
        self._out.append(Access(t.requester, t.responder, t, *what))

    def _fail(self, t: TrackedTransaction, request: Packet, error: str) -> None:
        what = _operation(request), request.offset, t.role, t.register
        self._out.append(
            Failed(t.requester, t.responder, t, *what, error.lower().replace("_", " "))
        )

    def _classify_register(self, t: TrackedTransaction, request: Packet) -> None:
        offset = request.offset
        if offset in _CORE_REGISTERS:
            t.role, t.register = Role.REGISTER, _CORE_REGISTERS[offset]
            return
        target = self._target(t.responder)
        orb = int.from_bytes(request.data) & POINTER_MASK if len(request.data) == 8 else None
        login, management = None, offset in target.management_agents
        if not (management or (login := target.login_at(offset)) or target.known):
            login = classify.guess_login(target, t.requester, request)
            t.inferred = management = offset == target.guessed
        if management:
            t.role, t.orb, t.register = Role.REGISTER, orb, RegisterName.MANAGEMENT_AGENT
        elif login and (name := AGENT_REGISTERS.get(offset - login.address)):
            t.register = name
            t.for_login(Role.REGISTER, login, orb)

    def _register_written(self, t: TrackedTransaction, certain: bool) -> None:
        login, register = t.login, t.register
        if login is None:
            if register is RegisterName.MANAGEMENT_AGENT:
                place = t.number, UNKNOWN_ADDRESS if t.orb is None else t.orb
                t.management = TrackedManagement(t.responder, t.requester, *place, t.inferred)
                # The newest comes first: an older one at the same address may never have ended.
                waiting = self._target(t.responder).management
                waiting[:] = [t.management, *waiting[: MAX_WAITING - 1]]
            return
        if login.node_id_stale or login.login_id is None:
            login.initiator, login.node_id_stale = t.requester, False
        if register is RegisterName.ORB_POINTER:
            login.starts += 1
            if t.orb is not None:
                login.written.append(t.orb)
                del login.written[:-MAX_WAITING]
        elif register is RegisterName.DOORBELL:
            login.doorbell = True
        elif register is RegisterName.AGENT_RESET:
            t.epoch = login.starts
            if certain:
                self._orbs.drop(login, register)

    def _register_answered(self, t: TrackedTransaction) -> None:
        login = t.login
        if login is None:
            waiting = self._target(t.responder).management
            if t.failure and t.management and t.management in waiting:
                t.management.ended_by = "refusal of its address"
                waiting.remove(t.management)
        elif t.failure:
            if t.register is RegisterName.ORB_POINTER and t.orb in login.written:
                login.written.remove(t.orb)
        elif t.register is RegisterName.AGENT_RESET:
            if t.epoch == login.starts:
                self._orbs.drop(login, t.register)
            # A driver need not wait for the response before it starts the agent again.
            for command in [c for c in login.commands if c.number < t.number]:
                self._orbs.close(command, t.register)

    def _response(self, response: Packet) -> None:
        t = self._pending.find(response)
        if t is None or (request := t.request) is None:
            self._lone_response(response)
            return
        self.transaction = t
        accepted, reads = response.ack in ACCEPTED_ACKS, request.tcode in READS
        if t.role is Role.OTHER and accepted and reads and not response.rcode:
            target = self._target(t.requester)
            if not target.known:
                t.inferred = classify.stray_orb(target, t, response, request.offset)
        if self._packets:
            self._seen(t, response)
        if not accepted:
            return
        self._pending.remove(response)
        t.response = response
        if response.rcode:
            name = code_name(RCode, response.rcode)
            t.failure = Failure.__members__.get(name, Failure.DATA_ERROR)
            if t.command and t.role is Role.DATA:
                t.command.requested -= request.length
            self._fail(t, request, name)
        if request.tcode in WRITES:
            if t.role not in _PLAIN:
                self._orbs.answered(self._target(t.requester), t, request)
            elif t.register:
                self._register_answered(t)
        elif response.rcode:
            return
        elif t.role is Role.ROM and len(response.data) >= 4 and request.offset % 4 == 0:
            self._rom_read(t, request.offset - CONFIG_ROM, response.data)
        elif t.role is Role.ROM or t.role in _PLAIN:
            self._access(t, request, response)
        else:
            self._orbs.read(self._target(t.requester), t, response, self._count)

    def _lone_response(self, response: Packet) -> None:
        """Take a response whose request was cut off by a reset, or is not in the capture."""
        ends = self._name(response.destination), self._name(response.source)
        self.transaction = t = TrackedTransaction(*ends, self._count, None, response=response)
        target = self._target(t.requester)
        if not target.known and response.ack in ACCEPTED_ACKS:
            t.inferred = classify.lone_response(target, t, response)
        if self._packets:
            self._seen(t, response)
        if t.inferred:
            _place_data(t, response.length)
            self._orbs.read(target, t, response, self._count)

    def _rom_read(self, t: TrackedTransaction, offset: int, data: bytes) -> None:
        reader, owner = t.requester, t.responder
        if owner not in self._rom_reads.get(reader, ()):
            if sum(map(len, self._rom_reads.values())) >= MAX_NODES:
                self._end_rom_reads()
            self._rom_reads.setdefault(reader, {})[owner] = RomRead(reader, owner, t)
        run = self._rom_reads[reader][owner]
        run.time, run.transaction = self._time, t
        for start in range(0, min(len(data), CONFIG_ROM_SIZE - offset) - 3, 4):
            run.quadlets[offset + start] = data[start : start + 4]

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
        """The state of the node with this EUI-64. A capture names a node by its ID, so if the
        ID has changed, what is known of the node moves to the new name."""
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


def _place_data(t: TrackedTransaction, length: int) -> None:
    if t.command and t.role is Role.DATA:
        t.position = t.command.requested
        t.command.requested += length


def _operation(request: Packet) -> str:
    return "write" if request.tcode in WRITES else "read" if request.tcode in READS else "lock"


def decode(events: Iterable[Event], *, packets: bool = False) -> Iterator[Event]:
    """Decode a whole stream; see `Decoder`."""
    decoder = Decoder(packets=packets)
    for event in events:
        yield from decoder.feed(event)
    yield from decoder.finish()
