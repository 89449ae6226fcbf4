"""The checker: it decodes a stream of events and hands each to the rules that it concerns."""

from collections.abc import Callable, Iterable
from typing import Any

from busmodel import BusReset, Csr, Event, Unplug
from sbp2sim import events
from sbp2sim.check.context import CheckContext, SimulatedTarget
from sbp2sim.check.findings import Finding, Log
from sbp2sim.check.lists import MEMORY, OF_A_TASK, ListRules
from sbp2sim.check.logins import MAX_PAIRS, Logins
from sbp2sim.check.management import ManagementRules
from sbp2sim.check.registers import RegisterRules
from sbp2sim.protocol import Src
from sbp2sim.trace.captures import Capture, Gap
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.decoded import Role
from sbp2sim.trace.decoding.decoder import Decoder

_REGISTER = Role.REGISTER  # looked up for every packet


class Checker:
    """Feed it a run's or trace's events in order, undecoded. `ignore` names rules to leave out.

    A mistake that something could still excuse is returned later than its event, perhaps by
    `finish`.
    """

    def __init__(self, ignore: Iterable[str] = ()) -> None:
        self._log = Log(ignore)
        self._decoder = Decoder(packets=True)
        self._scene = scene = CheckContext(self._log)
        self._logins = logins = Logins()
        self._lists = lists = ListRules(scene, logins)
        self._registers = RegisterRules(scene, logins)
        self._management = management = ManagementRules(scene, logins, self._registers)
        self._handlers: dict[type[Event], Callable[[Any], None]] = {
            decoded.PacketSeen: self._packet,
            decoded.Access: self._access,
            decoded.Failed: self._failed,
            decoded.ManagementFetched: management.fetched,
            decoded.LoginStored: management.login_stored,
            decoded.CommandFetched: lists.fetched,
            decoded.LinkRead: lists.link_read,
            decoded.PageTableFetched: lists.table_fetched,
            decoded.DataMoved: lists.data_moved,
            decoded.StatusStored: self._status,
            BusReset: self._bus_reset,
            Unplug: self._unplug,
            Capture: self._capture,
            Gap: self._forget,
            events.TargetAdded: self._target_added,
            events.AgentChange: management.agent_changed,
            events.LoginChange: management.login_changed,
            events.UnitChange: management.unit_changed,
            events.PendingSenseChanged: management.attention,
            events.Poke: lists.poked,
            events.FaultAdded: scene.fault_added,
            events.FaultHit: scene.fault_hit,
            events.Step: self._step,
        }

    @property
    def packets(self) -> int:
        """How many packets have been checked."""
        return self._scene.packets

    def feed(self, event: Event) -> list[Finding]:
        scene, handlers = self._scene, self._handlers
        if scene.refusal is not None and type(event) is not events.FaultHit:
            scene.settle()
        scene.now = event.time
        for item in self._decoder.feed(event):
            if handler := handlers.get(type(item)):
                handler(item)
        return self._log.drain() if self._log.found else []

    def finish(self) -> list[Finding]:
        """What was still undecided when the events ended, and the count of each flood."""
        self._scene.settle()
        for login in self._logins:
            self._registers.settle(login, final=True)
        return self._log.close()

    def _packet(self, event: decoded.PacketSeen) -> None:
        self._scene.saw(event)
        if event.role is _REGISTER:
            self._registers.packet()
        elif self._scene.capture and (event.role is Role.OTHER or event.inferred):
            self._lists.unexplained(event)

    def _access(self, event: decoded.Access) -> None:
        if event.address == Csr.RESET_START and event.operation == "write":
            self._management.command_reset(event.peer, event.actor)
        elif event.register is not None:
            self._registers.access(event)

    def _failed(self, event: decoded.Failed) -> None:
        if event.role is Role.REGISTER:
            self._registers.failed(event)
        elif event.role is Role.ROM:
            self._management.rom_refused(event)
        elif event.role in MEMORY:
            self._lists.failed(event)
            if event.role in OF_A_TASK and event.error.startswith("ack busy"):
                self._registers.busy(event)

    def _status(self, event: decoded.StatusStored) -> None:
        if event.management:
            self._management.status(event)
        elif event.status.src == Src.UNSOLICITED:
            self._registers.unsolicited(event)
        else:
            self._lists.status(event)

    def _bus_reset(self, event: BusReset) -> None:
        self._scene.reset(event)
        self._registers.forget()
        self._management.bus_reset()

    def _unplug(self, event: Unplug) -> None:
        for login in self._logins:
            if login.initiator == event.node:
                self._registers.settle(login, final=True)

    def _capture(self, event: Capture) -> None:
        self._scene.capture = True
        self._forget(event)

    def _forget(self, _: Event) -> None:
        """Packets are missing, and anything may have happened in them."""
        self._scene.reset(None)
        self._logins.clear()
        self._registers.forget()
        self._management.forget()

    def _target_added(self, event: events.TargetAdded) -> None:
        size = event.settings.get("block_size")
        is_disk = isinstance(size, int) and all("blocks" in unit for unit in event.units)
        retries = event.settings.get("retry_limit") != 0
        if len(self._scene.simulated) < MAX_PAIRS:
            self._scene.simulated[event.node] = SimulatedTarget(size if is_disk else None, retries)

    def _step(self, event: events.Step) -> None:
        self._scene.step = event
