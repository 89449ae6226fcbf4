"""A bus with targets and initiators on it: where every use of sbp2sim starts."""

import os
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any, Self, TypeVar, TypeVarTuple

from busmodel import Bus, Speed
from busmodel.codes import MAX_NODES, MAX_PAYLOAD
from busmodel.events import Listener
from busmodel.timeline import SECOND, nanoseconds, on_timeline
from configrom import parse_rom
from sbp2sim.errors import InputError
from sbp2sim.events import MediumChange, MediumContent, Note
from sbp2sim.faults import Fault, quirks
from sbp2sim.faults.injector import Injector
from sbp2sim.initiator import Initiator
from sbp2sim.scsi import LogicalUnit
from sbp2sim.storage import SavedState
from sbp2sim.target import Target, TargetSettings, served_rom
from sbp2sim.target.rom import VENDOR_ID
from sbp2sim.target.settings import EUI64, SPEED, flatten, lun_setting
from sbp2sim.trace.format.file import TraceWriter
from sbp2sim.units import StorageUnit, open_unit

if TYPE_CHECKING:
    from sbp2sim.trio_bridge import TrioBridge

T = TypeVar("T")
Args = TypeVarTuple("Args")
PathLike = str | os.PathLike[str]

_TARGET_EUI64 = VENDOR_ID << 40 | 0xD1_0000_0000
_INITIATOR_EUI64 = VENDOR_ID << 40 | 0xC0_0000_0000


class _MediumRecorder:
    """A loader's `Recorder`: it puts into the event stream what a replay needs of the media."""

    def __init__(self, bus: Bus, node: str, lun: int) -> None:
        self._bus, self._unit = bus, (node, lun)

    @property
    def active(self) -> bool:
        return self._bus.needs_packets

    def exchanged(self, blocks: int, medium: dict[str, Any]) -> None:
        self._bus.emit(MediumChange(*self._unit, blocks, medium))

    def found(self, medium: int, objects: bool, offset: int, data: bytes) -> None:
        self._bus.emit(MediumContent(*self._unit, medium, objects, offset, data))


def _images_by_lun(
    chosen: TargetSettings, paths: Sequence[PathLike], given: Mapping[str, object]
) -> dict[int, PathLike]:
    """The images of `lunN.image` settings, and over them `paths`, for the listed LUNs in turn."""
    images: dict[int, PathLike] = {}
    for name, value in flatten(given).items():
        if (split := lun_setting(name)) and split[1] == "image" and value is not None:
            if not isinstance(value, str | os.PathLike):
                raise InputError(f"{name}: an image is given as a file's name")
            images[split[0]] = value
    rom = chosen.obey_rom and chosen.rom
    listed = served_rom.device_types(parse_rom(bytes.fromhex(rom))) if rom else {}
    order = sorted(range(chosen.luns), key=lambda index: index not in listed)
    return images | dict(zip(order, paths, strict=False))


class Simulation:
    """A simulated bus, with the targets and initiators on it.

    Under trio, get one from `open_simulation`. Without trio, use it in a `with` block and run
    coroutines with `complete`. `trace` names a file to record the run in.
    """

    def __init__(self, trace: PathLike | None = None, *, bus: Bus | None = None) -> None:
        self.bus = bus or Bus()
        self.timeline = self.bus.timeline
        #: The targets, by name.
        self.targets: dict[str, Target] = {}
        #: The initiators, by name.
        self.initiators: dict[str, Initiator] = {}
        #: The injector behind `add_fault`.
        self.faults = Injector(self.bus, self.targets)
        #: What runs the bus under trio. It is None unless `open_simulation` made the simulation.
        self.bridge: TrioBridge | None = None
        self._cleanup = ExitStack()
        if trace is not None:
            self.subscribe(self._cleanup.enter_context(TraceWriter(trace)).write)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the simulation: flush the write caches, release the images and finish the trace."""
        with self._cleanup:
            self.timeline.close()

    def on_close(self, callback: Callable[[], object]) -> None:
        """Have `close` call `callback`, after it has closed the targets that are added later."""
        self._cleanup.callback(callback)

    @property
    def now(self) -> float:
        """The bus time in seconds."""
        return self.timeline.now / SECOND

    def subscribe(self, listener: Listener, *, bursts: bool = False) -> Callable[[], None]:
        """Have `listener` called with every event. Call the returned function to end that.

        With `bursts`, a run of data packets may come as one `busmodel.Burst`, which is faster.
        """
        return self.bus.subscribe(listener, bursts=bursts)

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

        `image` is a raw disk image, or a list with one for each LUN. A LUN without an image keeps
        its medium in memory. A keyword such as `lun1={"profile": "cdrom", "image": "cd.iso"}` gives
        one LUN its own settings and image. `units` takes logical units that you have made.
        """
        name = self._free_name(name, "disk", len(self.targets))
        paths = [image] if isinstance(image, str | os.PathLike) else list(image or ())
        chosen = self.resolve_settings(settings, len(units or paths))
        images = _images_by_lun(chosen, paths, settings)
        if units is not None and (images or not units):
            raise InputError("give a target either images or at least one unit, not both")
        if len(paths) > chosen.luns or (units and len(units) != chosen.luns):
            raise InputError(f"luns is {chosen.luns}, but {len(units or paths)} are given")
        self._check_eui64(name, int(chosen.eui64 or "", 16))
        with ExitStack() as undo:
            made: list[LogicalUnit] = list(units or ())
            for lun in range(len(made), chosen.luns):
                made.append(open_unit(chosen.for_lun(lun), images.get(lun)))
                undo.callback(made[lun].close)
            saved = [unit.saved if isinstance(unit, StorageUnit) else SavedState() for unit in made]
            target = self.targets[name] = Target(self.bus, name, chosen, made, saved)
            undo.pop_all()
        for lun, unit in enumerate(made):
            if isinstance(unit, StorageUnit):
                unit.loader.recorder = _MediumRecorder(self.bus, name, lun)
        quirks.install(target, self.faults)
        self.on_close(target.close)
        return target

    def resolve_settings(self, given: Mapping[str, object], units: int) -> TargetSettings:
        """The settings that `add_target` would use for this many images or units.

        What is not `given` follows from a served ROM, then from the quirks, then from the defaults.
        """
        first, given = TargetSettings.from_mapping(given), flatten(given)
        implied: dict[str, object] = {"luns": max(units, first.luns)}
        implied |= quirks.settings_for(first.quirks)
        given["eui64"] = first.eui64 or _TARGET_EUI64 + len(self.targets) + 1
        if first.rom is not None:
            rom = parse_rom(bytes.fromhex(first.rom))
            listed = max(served_rom.device_types(rom), default=0) + 1
            luns = first.luns if "luns" in given else max(units, first.luns, listed)
            implied["luns"] = luns
            implied |= served_rom.implied_settings(rom, given, luns) if first.obey_rom else {}
            given |= {"rom": first.rom, "eui64": rom.eui64}
        return TargetSettings.from_mapping(implied | given)

    def add_initiator(
        self,
        name: str | None = None,
        *,
        eui64: int | None = None,
        speed: Speed | str = Speed.S400,
        max_rec: int | None = None,
    ) -> Initiator:
        """Plug in a computer that runs the reference driver.

        `max_rec` is the most bytes that its controller takes or gives in one packet. By default
        that is all that `speed` allows.
        """
        name = self._free_name(name, "host", len(self.initiators))
        default = _INITIATOR_EUI64 + len(self.initiators) + 1
        eui64 = default if eui64 is None else int(EUI64.convert(eui64), 16)
        top_speed = Speed[SPEED.convert(speed).upper()]
        if max_rec is not None and max_rec not in MAX_PAYLOAD:
            raise InputError("max-rec is 512, 1024, 2048 or 4096 bytes")
        self._check_eui64(name, eui64)
        initiator = self.initiators[name] = Initiator(self.bus, name, eui64, top_speed, max_rec)
        return initiator

    def add_fault(self, action: str, **options: object) -> Fault:
        """Set a fault. docs/faults.md lists the actions and their options."""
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

    def _check_eui64(self, name: str, eui64: int) -> None:
        nodes: list[Target | Initiator] = [*self.targets.values(), *self.initiators.values()]
        for other in nodes:
            if other.eui64 == eui64:
                both = f"{name} and {other.name} both have the EUI-64 {eui64:016x}"
                why = "so a driver cannot tell them apart after a bus reset"
                warnings.warn(f"{both}, {why}", stacklevel=3)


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
    simulation.bridge = bridge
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
    """Run an async function under trio on a virtual clock, so that trio's timeouts use bus time."""
    import trio
    from trio.testing import MockClock

    return trio.run(function, *args, clock=MockClock(autojump_threshold=0))
