"""Carries out the faults. It is on the bus only while one is set, so it costs nothing else."""

import re
from collections.abc import Callable, Mapping
from functools import partial

from busmodel import Ack, Bus, Link, Packet, RCode
from busmodel.timeline import MILLISECOND, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.events import FaultAdded, FaultHit, FaultsCleared
from sbp2sim.faults import packets as damage
from sbp2sim.faults.delays import Delays
from sbp2sim.faults.fault import Fault, word
from sbp2sim.faults.hang import Hang
from sbp2sim.faults.pending import PendingFaults
from sbp2sim.faults.selection import (
    UNKNOWN,
    RequestInfo,
    blocks_of,
    context_of,
    picks_command,
    picks_packet,
)
from sbp2sim.protocol.status import StatusHeader
from sbp2sim.scsi import CheckCondition, LogicalUnit, Sense
from sbp2sim.target import Target
from sbp2sim.target.data_transfer import DataMover
from sbp2sim.target.hooks import Execute
from sbp2sim.values import quoted, suggestion

BEFORE_SENDING = ("delay", "slow-login", "status-first", "short-status", "set-status")
AFTERWARDS = ("bus-reset", "power-cut", "hang")
STATUS_KINDS = ("status", "login-status", "management-status")
#: A response that waits for a status goes without it after this, within the split timeout.
STATUS_PATIENCE = 90 * MILLISECOND

Rewrite = Callable[[Link, Packet, RequestInfo], object]


class Injector:
    def __init__(self, bus: Bus, targets: Mapping[str, Target]) -> None:
        self._bus, self._targets, self._timeline = bus, targets, bus.timeline
        self._before_sending = PendingFaults()
        self._on_delivery = PendingFaults()
        self._on_commands = PendingFaults()
        self._rewrites: list[Rewrite] = []
        self._hangs: dict[str, Hang] = {}
        self._wrapped: set[str] = set()
        self._requests: dict[tuple[int, int, int], RequestInfo] = {}
        self._delays = Delays(bus)

    def add(self, action: str, options: Mapping[str, object]) -> Fault:
        fault = Fault(action, options)
        needs_target = fault.action in ("power-cut", "check", "hang") or fault.options.target
        target = self._target(fault) if needs_target else None
        self._check_sender(fault.options.sender)
        if fault.action == "check" and fault.options.time is not None:
            fault.expires = self._timeline.now + nanoseconds(fault.options.time)
        self._bus.emit(FaultAdded(fault.action, fault.given))
        if not fault.on_commands:
            self._bus.interceptor = self
        if target and fault.action == "hang":
            self.hang(target)
            if fault.given.keys() <= {"target", "cure", "scope"} and fault.triggers():
                self._begin_hang(fault, None)
        if target and fault.on_commands and target.name not in self._wrapped:
            self._wrapped.add(target.name)
            target._logins.hooks.wrap(partial(self._execute, target))
        self._pending(fault).add(fault)
        return fault

    def move(self, fault: Fault, packet: int) -> None:
        """Have a fault that waits for one packet's number wait for another's, with no event."""
        self._pending(fault).move(fault, packet)

    def clear(self) -> None:
        self._bus.emit(FaultsCleared())
        for pending in self._before_sending, self._on_delivery, self._on_commands:
            for fault in pending.clear():
                if fault.pinned:
                    self._bus.emit(FaultAdded(fault.action, fault.given))
                    pending.add(fault)
        for hang in self._hangs.values():
            hang.end()
        self._leave_if_idle()

    def hang_cure(self, target: Target) -> str | None:
        """The mildest reset that would end all of a target's hang; None if it is not hung."""
        return self._hangs[target.name].cure if target.name in self._hangs else None

    def _pending(self, fault: Fault) -> PendingFaults:
        if fault.on_commands:
            return self._on_commands
        return self._before_sending if fault.action in BEFORE_SENDING else self._on_delivery

    def rewrite(self, rewrite: Rewrite) -> None:
        """Let a quirk change packets before they are sent."""
        self._rewrites.append(rewrite)
        self._bus.interceptor = self

    def hang(self, target: Target) -> Hang:
        if target.name not in self._hangs:
            self._hangs[target.name] = Hang(target)
        return self._hangs[target.name]

    def _target(self, fault: Fault) -> Target:
        name = fault.options.target or next(iter(self._targets), None)
        if name is None:
            raise InputError(f"a '{fault.action}' fault needs a target; add one first")
        if name not in self._targets:
            hint = suggestion(name, self._targets)
            raise InputError(f"there is no target named {quoted(name)}{hint}")
        return self._targets[name]

    def _check_sender(self, name: str | None) -> None:
        names = self._bus.names
        # A socket's clients and the virtual machine join later.
        if name and name not in names and not re.fullmatch(r"client\d+|guest", name):
            raise InputError(f"there is no node named {quoted(name)}{suggestion(name, names)}")

    def _leave_if_idle(self) -> None:
        if not (self._on_delivery or self._before_sending or self._rewrites or self._delays):
            self._bus.interceptor = None
            self._requests.clear()

    def _context(self, sender: Link, packet: Packet) -> RequestInfo:
        if packet.is_request:
            return context_of(sender, packet, self._targets.values())
        return self._requests.get((packet.destination, packet.source, packet.tlabel), UNKNOWN)

    def _concerns(self, fault: Fault, sender: Link, packet: Packet) -> bool:
        if fault.options.target is None:
            return True
        node = self._targets[fault.options.target].node
        return sender is node or packet.destination == node.node_id

    def _struck(self, sender: Link, packet: Packet, about: RequestInfo, early: bool) -> list[Fault]:
        number = self._bus.packets + early
        pending = self._before_sending if early else self._on_delivery
        struck = pending.triggered(
            lambda fault: (
                self._concerns(fault, sender, packet)
                and picks_packet(fault, sender, packet, number, about)
            ),
            self._timeline.now,
            packet=(number, 1),
            address=(about.offset, about.length),
        )
        for fault in struck:
            if fault.action != "hang":
                what = f"{word(packet.tcode)} from {sender.name}"
                what += f" ({about.kind})" if about.kind else ""
                self._bus.emit(FaultHit(fault.action, number, what, sender.name))
        return struck

    def withhold(self, sender: Link, packet: Packet) -> bool:
        if (may_go := self._delays.take(sender, packet)) is not None:
            return not may_go
        about, wait, for_status = self._context(sender, packet), None, False
        for rewrite in self._rewrites:
            rewrite(sender, packet, about)
        for fault in self._struck(sender, packet, about, early=True):
            options = fault.options
            if fault.action == "status-first":
                wait, for_status = STATUS_PATIENCE, True
            elif options.time is not None:
                wait = nanoseconds(options.time)
            else:
                packet.data = _changed_status(packet.data, options.size, options.data)
                packet.length = len(packet.data)
        if wait is not None:
            self._delays.hold(sender, packet, wait, for_status=for_status)
        return wait is not None

    def deliver(self, sender: Link, packet: Packet, proceed: damage.Proceed) -> Ack:
        about = self._context(sender, packet)
        if packet.is_request:
            self._requests[packet.source, packet.destination, packet.tlabel] = about
            if about.kind in STATUS_KINDS:
                self._delays.status_sent(sender, packet)
        struck = self._struck(sender, packet, about, early=False)
        for fault in struck:
            if fault.action in AFTERWARDS:
                self._timeline.call_soon(partial(self._afterwards, fault, self._bus.packets))
        self._leave_if_idle()
        first = next((fault for fault in struck if fault.action not in AFTERWARDS), None)
        match first and first.action:
            case "drop":
                return Ack.MISSING
            case "lose-ack":
                return damage.lose_ack(proceed)
            case "busy":
                return Ack.BUSY_X
            case "bad-crc":
                return damage.spoil_crc(packet)
            case "rcode" if first:
                rcode = RCode[first.options.rcode.upper().replace("-", "_")]
                return damage.refuse(sender, packet, rcode, proceed)
        return proceed()

    def _afterwards(self, fault: Fault, number: int) -> None:
        if fault.action == "bus-reset":
            self._bus.reset()
        elif fault.action == "hang":
            self._begin_hang(fault, number)
        else:
            target = self._target(fault)
            target.power_off()
            if fault.options.time:
                self._timeline.call_after(nanoseconds(fault.options.time), target.power_on)
            else:
                target.power_on()

    def _begin_hang(self, fault: Fault, number: int | None) -> None:
        target, options = self._target(fault), fault.options
        text = f"{target.name} is stuck ({options.scope}) until: {options.cure.replace('-', ' ')}"
        self._bus.emit(FaultHit("hang", number, text))
        self.hang(target).begin(options.cure, options.scope)

    async def _execute(
        self, target: Target, proceed: Execute, unit: LogicalUnit, task: DataMover
    ) -> None:
        for fault in self._on_commands.triggered(
            lambda fault: self._target(fault) is target and picks_command(fault, task.cdb),
            self._timeline.now,
            lba=blocks_of(task.cdb) if self._on_commands else (0, 0),
        ):
            if fault.options.sense is None:
                self._begin_hang(fault, None)
                continue
            key, asc, ascq = bytes.fromhex(fault.options.sense.replace("/", ""))
            self._bus.emit(FaultHit("check", None, f"command {task.cdb[0]:02X}h is not run"))
            raise CheckCondition(Sense(key, asc, ascq))
        await proceed(unit, task)


def _changed_status(block: bytes, size: int | None, data: str | None) -> bytes:
    """Cut a status block or give it another tail, and make its len field agree."""
    if len(block) < StatusHeader.SIZE:
        return block
    head, rest = block[: StatusHeader.SIZE], block[StatusHeader.SIZE :]
    if data is not None:
        rest = bytes.fromhex(data)
    elif size is None:
        rest = rest[: len(rest.rstrip(b"\0")) + 3 & ~3]
    block = (head + rest)[:size]
    quadlets = max(len(block) // 4, 2)
    return (bytes([head[0] & ~7 | quadlets - 1]) + block[1:])[: len(block)]
