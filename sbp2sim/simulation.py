"""A bus with targets and initiators on it: where every use of sbp2sim starts."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import ExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any, Self, TypeVar, TypeVarTuple

from busmodel import Bus, Speed
from busmodel.codes import MAX_NODES
from busmodel.events import Listener
from busmodel.timeline import SECOND, nanoseconds, on_timeline
from configrom import parse_rom
from sbp2sim.errors import InputError
from sbp2sim.events import MediumChange, MediumContent, Note
from sbp2sim.faults import Fault, quirks
from sbp2sim.faults.injector import Injector
from sbp2sim.initiator import Initiator
from sbp2sim.protocol.unit_directory import units_in
from sbp2sim.rbc import RbcUnit, open_medium
from sbp2sim.scsi import LogicalUnit
from sbp2sim.storage import SavedState
from sbp2sim.target import Target, TargetSettings
from sbp2sim.target.rom import VENDOR_ID
from sbp2sim.target.settings import EUI64, MAX_LUNS, SPEED
from sbp2sim.trace.format.file import TraceWriter

if TYPE_CHECKING:
    from sbp2sim.trio_bridge import TrioBridge

T = TypeVar("T")
Args = TypeVarTuple("Args")
PathLike = str | os.PathLike[str]

_TARGET_EUI64 = VENDOR_ID << 40 | 0xD1_0000_0000
_INITIATOR_EUI64 = VENDOR_ID << 40 | 0xC0_0000_0000


class _MediumRecorder:
    """The `Recorder` of rbc/bay.py."""

    def __init__(self, bus: Bus, node: str, lun: int) -> None:
        self._bus, self._unit = bus, (node, lun)

    @property
    def active(self) -> bool:
        return bool(self._bus.listeners)

    def exchanged(self, blocks: int, medium: dict[str, Any]) -> None:
        self._bus.emit(MediumChange(*self._unit, blocks, medium))

    def found(self, medium: int, objects: bool, offset: int, data: bytes) -> None:
        self._bus.emit(MediumContent(*self._unit, medium, objects, offset, data))


class Simulation:
    """Use it with `async with open_simulation()` under trio, or `with` and `complete` without.

    Closing it flushes the disks' caches and finishes the `trace` file.
    """

    _bus_class = Bus

    def __init__(self, trace: PathLike | None = None, *, bus: Bus | None = None) -> None:
        self.bus = bus or self._bus_class()
        self.timeline = self.bus.timeline
        self.targets: dict[str, Target] = {}
        self.initiators: dict[str, Initiator] = {}
        self.faults = self._faults = Injector(self.bus, self.targets)
        #: What runs the bus under trio. It is None unless `open_simulation` made the simulation.
        self.bridge: TrioBridge | None = None
        self._bridge: TrioBridge | None = None
        self._cleanup = ExitStack()
        if trace is not None:
            self.subscribe(self._cleanup.enter_context(TraceWriter(trace)).write)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with self._cleanup:
            self.timeline.close()

    def on_close(self, callback: Callable[[], object]) -> None:
        """Have `close` call `callback`, after it has closed the targets that are added later."""
        self._cleanup.callback(callback)

    @property
    def now(self) -> float:
        """Bus time in seconds."""
        return self.timeline.now / SECOND

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        """Have `listener` called with every event; returns the function that ends this."""
        return self.bus.subscribe(listener)

    def note(self, text: str) -> None:
        """Put a remark into the event stream."""
        self.bus.emit(Note(text))

    def add_target(
        self,
        name: str | None = None,
        *,
        image: PathLike | Sequence[PathLike] | None = None,
        units: Sequence[LogicalUnit] | None = None,
        **settings: object,
    ) -> Target:
        """Plug in a target with the settings of docs/settings.md.

        `image` is a raw disk image, or one per LUN; without it the medium is in memory.
        `units` puts logical units of your own in the place of the RBC ones.
        """
        name = self._free_name(name, "disk", len(self.targets))
        images = [image] if isinstance(image, str | os.PathLike) else list(image or ())
        if units is not None and (images or not units):
            raise InputError("give a target either images or at least one unit, not both")
        chosen = self.resolve_settings(settings, len(units or images))
        if len(images) > chosen.luns or (units and len(units) != chosen.luns):
            raise InputError(f"luns is {chosen.luns}, but {len(units or images)} are given")
        with ExitStack() as undo:
            made: list[LogicalUnit] = list(units or ())
            saved = [unit.saved if isinstance(unit, RbcUnit) else SavedState() for unit in made]
            for lun in range(len(made), chosen.luns):
                path = images[lun] if lun < len(images) else None
                medium = open_medium(path, chosen)  # first, for it holds the lock
                undo.callback(medium.close)
                saved.append(SavedState() if path is None else SavedState.beside(path))
                undo.callback(saved[lun].close)
                made.append(RbcUnit(chosen, medium, saved[lun]))
            target = self.targets[name] = Target(self.bus, name, chosen, made, saved)
            undo.pop_all()
        for lun, unit in enumerate(made):
            if isinstance(unit, RbcUnit):
                unit._bay.recorder = _MediumRecorder(self.bus, name, lun)
        quirks.install(target, self.faults)
        self._cleanup.callback(target.close)
        return target

    def resolve_settings(self, given: dict[str, object], units: int) -> TargetSettings:
        """Fill in what follows from the quirks, the ROM and the target's place on the bus."""
        first = TargetSettings.from_mapping(given)
        implied: dict[str, object] = {"luns": units or 1}
        implied |= quirks.settings_for(first.quirks)
        given = given | {"eui64": first.eui64 or _TARGET_EUI64 + len(self.targets) + 1}
        if first.rom is not None:
            rom = parse_rom(bytes.fromhex(first.rom))
            luns = [lun for unit in units_in(rom) for lun in unit.luns if lun < MAX_LUNS]
            implied["luns"] = max(units, max(luns, default=0) + 1)
            given |= {"rom": first.rom, "eui64": rom.eui64}
        chosen = TargetSettings.from_mapping(implied | given)
        self._check_eui64(int(chosen.eui64 or "", 16))
        return chosen

    _settle = resolve_settings

    def add_initiator(
        self, name: str | None = None, *, eui64: int | None = None, speed: Speed | str = Speed.S400
    ) -> Initiator:
        """Plug in a computer that runs the reference driver."""
        name = self._free_name(name, "host", len(self.initiators))
        default = _INITIATOR_EUI64 + len(self.initiators) + 1
        eui64 = default if eui64 is None else int(EUI64.convert(eui64), 16)
        self._check_eui64(eui64)
        initiator = Initiator(self.bus, name, eui64, Speed[SPEED.convert(speed).upper()])
        self.initiators[name] = initiator
        return initiator

    def add_fault(self, action: str, **options: object) -> Fault:
        """Make something go wrong; docs/faults.md has the actions and options."""
        return self.faults.add(action, options)

    def clear_faults(self) -> None:
        """Take all faults away, and end any hang. Quirks stay."""
        self.faults.clear()

    @on_timeline
    async def sleep(self, seconds: float) -> None:
        """Let bus time pass, whatever clock trio has."""
        await self.timeline.sleep(nanoseconds(seconds))

    @on_timeline
    async def bus_reset(self, by: Initiator | Target | None = None) -> None:
        """Reset the bus, and wait until the nodes have their new IDs."""
        self.bus.reset(by.node if by else None)
        await self.bus.settled()

    def complete(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine that awaits only the simulation, with no trio, and return its result."""
        return self.timeline.complete(coroutine)

    def _free_name(self, name: str | None, stem: str, count: int) -> str:
        name = name or (f"{stem}{count + 1}" if count else stem)
        if name in self.targets or name in self.initiators:
            raise InputError(f"there is already a node named {name!r}")
        if self.bus.size == MAX_NODES:
            raise InputError(f"a bus holds at most {MAX_NODES} nodes")
        return name

    def _check_eui64(self, eui64: int) -> None:
        for nodes in self.targets, self.initiators:
            for name, node in nodes.items():
                if node.eui64 == eui64:
                    raise InputError(f"{name!r} already has the EUI-64 {eui64:016x}")


@asynccontextmanager
async def open_simulation(
    trace: PathLike | None = None, *, paced: bool = False
) -> AsyncIterator[Simulation]:
    """Open a simulation that trio tasks can await, and close it at the end of the block.

    `trace` names a file to record the run in. A `paced` bus follows the wall clock while it is
    idle, which a program at the socket or a virtual machine may need.
    """
    _require_trio()  # before the trace file is replaced
    with Simulation(trace) as simulation:
        async with driven_by_trio(simulation, paced=paced):
            yield simulation


def _require_trio() -> None:
    import trio  # here, because the command line mostly does without it and starts faster

    try:
        trio.lowlevel.current_task()
    except RuntimeError:
        raise RuntimeError(
            "open_simulation() needs trio: start your function with sbp2sim.run(). Under asyncio,"
            " as in Jupyter, write `with Simulation() as sim:` and `sim.complete(coroutine)`"
            " in place of `await coroutine`"
        ) from None


@asynccontextmanager
async def driven_by_trio(simulation: Simulation, *, paced: bool = False) -> AsyncIterator[None]:
    """Let trio tasks await an existing simulation during the block. It stays open afterwards."""
    import trio

    from sbp2sim.trio_bridge import RealTimeBridge, VirtualClockBridge

    bridge = (RealTimeBridge if paced else VirtualClockBridge)(simulation.timeline)
    simulation.bridge = simulation._bridge = bridge
    # Shielded, so that a cancelled task can still log out in its `finally`.
    driving = trio.CancelScope(shield=True)

    async def drive() -> None:
        try:
            with driving:
                await bridge.run()
        finally:
            nursery.cancel_scope.cancel()
            bridge.close()

    error = None
    try:
        async with trio.open_nursery() as nursery:
            bridge.open()
            nursery.start_soon(drive)
            try:
                yield
            finally:
                driving.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        error = group.exceptions[0]  # the nursery is ours; the user should not see it
    if error is not None:
        raise error


def run(function: Callable[[*Args], Awaitable[T]], *args: *Args) -> T:
    """`trio.run` on a virtual clock, so that `trio.sleep` and timeouts are in bus time."""
    import trio
    from trio.testing import MockClock

    return trio.run(function, *args, clock=MockClock(autojump_threshold=0))
