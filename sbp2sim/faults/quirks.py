"""Real devices' faults. Each is laid over a conforming target, which has no code for any.

The identities are those that Linux's firewire-sbp2 matches. Reports seldom say exactly how a
device fails, so each text states what is simulated.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from busmodel import Link, Packet
from sbp2sim.errors import InputError
from sbp2sim.events import FaultHit
from sbp2sim.faults.injector import Injector
from sbp2sim.faults.selection import RequestInfo, touches
from sbp2sim.protocol import SbpStatus, Status
from sbp2sim.protocol.states import LoginEvent
from sbp2sim.protocol.status import MIN_STATUS_SIZE
from sbp2sim.rbc import RbcUnit, describe_cdb
from sbp2sim.scsi import CheckCondition, LogicalUnit, ScsiStatus, Sense, SenseKey
from sbp2sim.target import Target
from sbp2sim.target.data_transfer import DataMover
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.hooks import Execute
from sbp2sim.target.login import LoginDescriptor
from sbp2sim.values import quoted, suggestion

INQUIRY, MODE_SENSE_6, START_STOP_UNIT, READ_CAPACITY = 0x12, 0x1A, 0x1B, 0x25
INTERNAL_FAILURE = Sense(SenseKey.HARDWARE_ERROR, 0x44)


@dataclass(frozen=True)
class QuirkContext:
    """A target with one quirk: what that quirk's code works with."""

    quirk: str
    target: Target
    injector: Injector

    def tell(self, text: str) -> None:
        self.target.node.bus.emit(FaultHit(self.quirk, None, text))

    async def hang(self, why: str, cure: str, scope: str = "commands") -> None:
        self.tell(f"{why}; {self.target.name} is stuck until: {cure.replace('-', ' ')}")
        hang = self.injector.hang(self.target)
        hang.begin(cure, scope)
        await hang.outlast()


class _CapturingTask(DataMover):
    """A command with another CDB, whose data is gathered instead of sent."""

    def __init__(self, task: DataMover, cdb: bytes) -> None:
        self.nexus, self.orb, self.cdb, self.data = task.nexus, task.orb, cdb, b""

    async def data_in_size(self) -> int:
        return 0xFFFF

    async def send(self, data: bytes) -> None:
        self.data += data


async def _capacity(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    if task.cdb[0] == READ_CAPACITY:
        await proceed(unit, inner := _CapturingTask(task, task.cdb))
        last = min(int.from_bytes(inner.data[:4]) + 1, 0xFFFF_FFFF)
        device.tell("the capacity is reported one block too large")
        return await task.send(last.to_bytes(4) + inner.data[4:])
    if isinstance(unit, RbcUnit) and touches(task.cdb, unit.blocks):
        await device.hang("the block after the last was touched", "power-cycle", "all")
    return await proceed(unit, task)


async def _128k(device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover) -> None:
    info = describe_cdb(task.cdb, device.target.settings)
    if info.exact and (info.transfer or 0) > 128 << 10:
        device.tell(f"a transfer of {info.transfer} bytes is over 128 KiB")
        raise CheckCondition(INTERNAL_FAILURE)
    await proceed(unit, task)


async def _no_tables(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    if task.orb.page_table_present and task.orb.data_size:
        device.tell("page tables are not understood")
        raise RequestFailed.illegal()
    await proceed(unit, task)


async def _inquiry(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    if task.cdb[0] == INQUIRY and int.from_bytes(task.cdb[3:5]) != 36:
        device.tell("INQUIRY works only for 36 bytes")
        raise CheckCondition(INTERNAL_FAILURE)
    await proceed(unit, task)


async def _headerless(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    if task.cdb[0] != MODE_SENSE_6:
        return await proceed(unit, task)
    page_6 = bytes([MODE_SENSE_6, 0x08, task.cdb[2] & 0xC0 | 0x06, 0, 0xFF, 0])
    await proceed(unit, inner := _CapturingTask(task, page_6))
    device.tell("page 06h is sent, and without its header")
    return await task.send(inner.data[4:][: task.cdb[4]])


async def _page_8(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    if task.cdb[0] == MODE_SENSE_6 and task.cdb[2] & 0x3F == 0x08:
        await device.hang("mode page 08h was asked for", "agent-reset")
    await proceed(unit, task)


def _is_plain_stop(cdb: bytes) -> bool:
    return cdb[0] == START_STOP_UNIT and not cdb[4] & 0xF3


async def _deaf_stop(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    if _is_plain_stop(task.cdb):
        device.tell("a stop without a power condition is ignored")
    else:
        await proceed(unit, task)


async def _fatal_stop(
    device: QuirkContext, proceed: Execute, unit: LogicalUnit, task: DataMover
) -> None:
    await proceed(unit, task)
    if _is_plain_stop(task.cdb):
        device.tell(
            f"stopped with no power condition; {device.target.name} is stuck until: power cycle"
        )
        # Once this command's own status is on its way.
        hang = device.injector.hang(device.target)
        device.target.node.timeline.call_soon(partial(hang.begin, "power-cycle"))


def _rejected_sense(device: QuirkContext) -> None:
    def rewrite(sender: Link, packet: Packet, about: RequestInfo) -> None:
        if sender is device.target.node and packet.is_request and about.kind == "status":
            if len(packet.data) < MIN_STATUS_SIZE:
                return  # a fault has cut it, and this is its retry
            status = Status.unpack(packet.data)
            if status.status == ScsiStatus.CHECK_CONDITION and not status.sbp_status:
                device.tell("sbp_status 09h goes out with valid sense")
                rejected = dataclasses.replace(status, sbp_status=SbpStatus.FUNCTION_REJECTED)
                packet.data = rejected.pack()

    device.injector.rewrite(rewrite)


def _lingering(device: QuirkContext) -> None:
    class LingeringLogin(LoginDescriptor):
        expired = False

        def fire(self, event: LoginEvent, request: Packet | None = None) -> None:
            if event is LoginEvent.EXPIRY:
                self.expired = True
                device.tell(f"login {self.id} has expired but is kept until its LOGOUT")
            elif event is LoginEvent.RECONNECT and self.expired:
                raise RequestFailed(SbpStatus.FUNCTION_REJECTED)
            else:
                super().fire(event, request)

    device.target._logins.login_class = LingeringLogin


def _on_commands(behaviour: Callable[..., object]) -> Callable[[QuirkContext], None]:
    def install(device: QuirkContext) -> None:
        device.injector.hang(device.target)
        device.target._logins.hooks.wrap(partial(behaviour, device))  # type: ignore[arg-type]

    return install


@dataclass(frozen=True)
class Quirk:
    """One misbehaviour, or a device that has some. `settings` are defaults for the target."""

    meaning: str
    install: Callable[[QuirkContext], None] | None = None
    includes: tuple[str, ...] = ()
    settings: Mapping[str, object] = field(default_factory=dict)


def _device(meaning: str, firmware: int, *includes: str, **settings: object) -> Quirk:
    return Quirk(meaning, None, includes, {"firmware_revision": firmware, **settings})


QUIRKS = {
    "ipod": _device("Apple iPod, 4th generation", 0x0A2700, "capacity-plus-one", model_id=0x21),
    "ipod-2g": _device("Apple iPod, 2nd generation", 0x0A2700, "max-128k", model_id=0),
    "symbios": _device("Symbios SYM13FW500 bridge", 0xA0B800, "max-128k", max_reconnect=256),
    "initio": _device(
        "Initio bridge", 0x000200, "inquiry-36", "headerless-mode-page", max_reconnect=1
    ),
    "prolific": _device(
        "Prolific PL-3507 bridge", 0x012800, "ignores-stop", max_reconnect=1, retry_limit=0
    ),
    "ti": _device(
        "TI TSB42AA9 bridge in the DViCO Momobay CX-1",
        0x002800,
        "inquiry-36",
        "page-8-hangs",
        "stop-hangs",
        model_id=0x001010,
        max_reconnect=2,
    ),
    "oxford": _device(
        "Oxford OXFW911 bridge; Linux has no workaround for it",
        0x000025,
        "rejected-with-sense",
        max_reconnect=32768,
    ),
    "capacity-plus-one": Quirk(
        "READ CAPACITY counts one block too many; touching it hangs the target until a power cycle",
        _on_commands(_capacity),
    ),
    "max-128k": Quirk("A transfer over 128 KiB fails with 04/44/00", _on_commands(_128k)),
    "no-page-tables": Quirk(
        "An ORB with a page table is an illegal request", _on_commands(_no_tables)
    ),
    "inquiry-36": Quirk(
        "INQUIRY for any length but 36 bytes fails with 04/44/00", _on_commands(_inquiry)
    ),
    "headerless-mode-page": Quirk(
        "MODE SENSE(6) of any page returns page 06h, with no header", _on_commands(_headerless)
    ),
    "page-8-hangs": Quirk(
        "Claims device type 00h, but MODE SENSE(6) of page 08h hangs until AGENT_RESET",
        _on_commands(_page_8),
        # A host that takes it for type 00h finds no cache page, so it would never flush.
        settings={"device_type": 0, "write_cache": False},
    ),
    "ignores-stop": Quirk(
        "A stop without a power condition gets GOOD and does nothing", _on_commands(_deaf_stop)
    ),
    "stop-hangs": Quirk(
        "After a stop without a power condition no command ends until a power cycle",
        _on_commands(_fatal_stop),
    ),
    "rejected-with-sense": Quirk(
        "CHECK CONDITION comes with sbp_status 09h beside its valid sense", _rejected_sense
    ),
    "lingering-login": Quirk(
        "An expired login cannot reconnect, yet bars a new one until its LOGOUT", _lingering
    ),
}


def _expanded(names: Iterable[str]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        if name not in QUIRKS:
            raise InputError(f"quirks: {quoted(name)} is unknown{suggestion(name, QUIRKS)}")
        found |= dict.fromkeys((*QUIRKS[name].includes, name))
    return list(found)


def settings_for(names: Iterable[str]) -> dict[str, object]:
    """The settings that the quirks imply. Of two devices, the later gives the identity."""
    return {key: value for name in _expanded(names) for key, value in QUIRKS[name].settings.items()}


def install(target: Target, injector: Injector) -> None:
    for name in _expanded(target.settings.quirks):
        if installer := QUIRKS[name].install:
            installer(QuirkContext(name, target, injector))
