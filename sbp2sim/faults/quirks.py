"""Real devices' faults. Each attaches to the hooks of a target that has no code for any.

The identities are those that Linux's firewire-sbp2 matches. Reports seldom say exactly how a
device fails, so each text states what is simulated.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakSet

from busmodel import Link, Packet
from sbp2sim.errors import InputError
from sbp2sim.faults import linux_target
from sbp2sim.faults.injector import Injector
from sbp2sim.faults.quirk_context import (
    Installer,
    InterceptedCommand,
    QuirkContext,
    on_commands,
)
from sbp2sim.faults.selection import RequestInfo, blocks_of, describe
from sbp2sim.protocol import SbpStatus, Status
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import LoginEvent
from sbp2sim.protocol.status import MIN_STATUS_SIZE, StatusHeader
from sbp2sim.sbc.read_write import read_capacity
from sbp2sim.sbc.start_stop import start_stop_unit
from sbp2sim.scsi import CheckCondition, Reset, ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.parameters import reply
from sbp2sim.spc.inquiry import inquiry
from sbp2sim.spc.mode import (
    ALL_PAGES,
    ModeHeader6,
    ModeHeader10,
    ModeSense6,
    ModeSense10,
    mode_sense_6,
)
from sbp2sim.target import Target
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.hooks import TaskProxy
from sbp2sim.target.login import LoginDescriptor
from sbp2sim.target.settings import OPTIONAL_FUNCTIONS
from sbp2sim.units import StorageUnit
from sbp2sim.values import quoted, suggestion

INTERNAL_FAILURE = Sense(SenseKey.HARDWARE_ERROR, 0x44)


@dataclass(frozen=True)
class Quirk:
    """One misbehaviour, or a device that `includes` some. `settings` are the target's defaults."""

    meaning: str
    install: Installer | None = None
    includes: tuple[str, ...] = ()
    settings: Mapping[str, object] = field(default_factory=dict)


@on_commands
async def _capacity_plus_one(device: QuirkContext, command: InterceptedCommand) -> None:
    if (name := describe(command.unit, command.cdb).name).startswith(read_capacity.name):
        size = 8 if name.endswith("(16)") else 4  # of the last block's address
        data = await command.capture(command.cdb)
        last = min(int.from_bytes(data[:size]) + 1, (1 << 8 * size) - 1)
        device.report("the capacity is reported one block too large")
        return await command.task.send((last.to_bytes(size) + data[size:])[: len(data)])
    first, count = blocks_of(command.unit, command.cdb)
    if isinstance(command.unit, StorageUnit) and first <= command.unit.blocks < first + count:
        await device.hang("the block after the last was touched", "power-cycle", "all")
    return await command.run()


@on_commands
async def _max_128k(device: QuirkContext, command: InterceptedCommand) -> None:
    info = describe(command.unit, command.cdb)
    if info.exact and (info.transfer or 0) > 128 << 10:
        device.report(f"a transfer of {info.transfer} bytes is over 128 KiB")
        raise CheckCondition(INTERNAL_FAILURE)
    await command.run()


@on_commands
async def _no_page_tables(device: QuirkContext, command: InterceptedCommand) -> None:
    if command.task.orb.page_table_present and command.task.orb.data_size:
        device.report("page tables are not understood")
        raise RequestFailed.illegal()
    await command.run()


@on_commands
async def _inquiry_36(device: QuirkContext, command: InterceptedCommand) -> None:
    if command.cdb[0] == inquiry.opcode and int.from_bytes(command.cdb[3:5]) != 36:
        device.report("INQUIRY works only for 36 bytes")
        raise CheckCondition(INTERNAL_FAILURE)
    await command.run()


def _sense_page_6(cdb: bytes) -> bytes:
    """MODE SENSE(6) of all of page 06h, with the page control of the MODE SENSE in `cdb`."""
    return ModeSense6(dbd=True, pc=cdb[2] >> 6, page=0x06, allocation=0xFF).pack()


@on_commands
async def _always_page_6(device: QuirkContext, command: InterceptedCommand) -> None:
    if not isinstance(cdb := describe(command.unit, command.cdb).fields, ModeSense6):
        return await command.run()
    data = await command.capture(_sense_page_6(command.cdb))
    if isinstance(cdb, ModeSense10):
        short, page = ModeHeader6.unpack(data), data[ModeHeader6.SIZE :]
        length = ModeHeader10.SIZE - 2 + len(page)
        data = ModeHeader10(length, 0, short.device_specific).pack() + page
    if cdb.page not in (0x06, ALL_PAGES):
        device.report(f"page 06h is sent in place of page {cdb.page:02X}h")
    return await reply(command.task, data, cdb.allocation)


class _ShiftedTask(TaskProxy):
    """A task whose data arrives 36 bytes late: zeros come first, and the end is lost."""

    _held = bytes(36)

    async def send(self, data: bytes) -> None:
        joined = self._held + data
        self._held = joined[len(data) :]
        await super().send(joined[: len(data)])


def _shifted_after_inquiry(device: QuirkContext) -> None:
    shifted: set[int] = set()  # the LUNs

    async def intercept(device: QuirkContext, command: InterceptedCommand) -> None:
        info, lun = describe(command.unit, command.cdb), command.task.lun
        if lun in shifted and info.direction == "in" and blocks_of(command.unit, command.cdb)[1]:
            device.report(f"the data of {info.name} is shifted by 36 bytes, since INQUIRY")
            return await command.run(_ShiftedTask(command.task))
        await command.run()
        if info.name == inquiry.name:
            shifted.add(lun)
        elif info.name.startswith((read_capacity.name, "MODE SENSE")):
            shifted.discard(lun)
        return None

    def after_reset(how: str, lun: int | None) -> None:
        if how == "power-cycle":
            shifted.clear()

    on_commands(intercept)(device)
    device.target.hooks.after_reset.append(after_reset)


@on_commands
async def _headerless_mode_page(device: QuirkContext, command: InterceptedCommand) -> None:
    if (cdb := command.cdb)[0] != mode_sense_6.opcode:
        return await command.run()
    data = await command.capture(_sense_page_6(cdb))
    device.report("page 06h is sent, and without its header")
    return await command.task.send(data[4:][: cdb[4]])


@on_commands
async def _page_8_hangs(device: QuirkContext, command: InterceptedCommand) -> None:
    if command.cdb[0] == mode_sense_6.opcode and command.cdb[2] & 0x3F == 0x08:
        await device.hang("mode page 08h was asked for", "agent-reset")
    await command.run()


def _is_plain_stop(command: InterceptedCommand) -> bool:
    name = describe(command.unit, command.cdb).name
    return name == start_stop_unit.name and not command.cdb[4] & 0xF3


@on_commands
async def _ignore_stop(device: QuirkContext, command: InterceptedCommand) -> None:
    if _is_plain_stop(command):
        return device.report("a stop without a power condition is ignored")
    return await command.run()


@on_commands
async def _stop_hangs(device: QuirkContext, command: InterceptedCommand) -> None:
    await command.run()
    if _is_plain_stop(command):
        device.report_hang("stopped with no power condition", "power-cycle")
        # Later, so that this command still gets its status.
        hang = device.injector.hang(device.target)
        device.target.node.timeline.call_soon(partial(hang.begin, "power-cycle"))


def _change_sbp_status(
    device: QuirkContext, applies: Callable[[Status], bool], code: SbpStatus, text: str
) -> None:
    """Put another sbp_status in those of the target's status blocks to which it `applies`."""

    def rewrite(sender: Link, packet: Packet, request: RequestInfo) -> None:
        # A block that is too short is a response, or the retry of one that a fault has cut.
        whole = len(packet.data) >= MIN_STATUS_SIZE
        ours = sender is device.target.node and request.role is Role.STATUS
        if ours and whole and applies(Status.unpack(packet.data)):
            device.report(text)
            header = dataclasses.replace(StatusHeader.unpack(packet.data), sbp_status=code)
            packet.data = header.pack() + packet.data[StatusHeader.SIZE :]

    device.injector.packets.rewrites.append(rewrite)
    device.injector.packets.update()


def _rejected_with_sense(device: QuirkContext) -> None:
    _change_sbp_status(
        device,
        lambda status: status.status == ScsiStatus.CHECK_CONDITION and not status.sbp_status,
        SbpStatus.FUNCTION_REJECTED,
        "sbp_status 09h goes out with valid sense",
    )


def _no_dummy_orbs(device: QuirkContext) -> None:
    _change_sbp_status(
        device,
        lambda status: not status.resp and status.sbp_status == SbpStatus.DUMMY_ORB_COMPLETED,
        SbpStatus.REQUEST_TYPE_NOT_SUPPORTED,
        "rq_fmt 3 is not supported",
    )


def _logout_resets(device: QuirkContext) -> None:
    hooks, allowed = device.target.hooks, device.target.hooks.allow_login_event

    def allow(login: LoginDescriptor, event: LoginEvent) -> bool:
        if not allowed(login, event):
            return False
        if event is LoginEvent.LOGOUT:
            login.unit.reset(Reset.TARGET, login.nexus)
            hooks.notify_reset("target-reset", login.lun)
        return True

    hooks.allow_login_event = allow


def _lingering_login(device: QuirkContext) -> None:
    expired: WeakSet[LoginDescriptor] = WeakSet()
    allowed = device.target.hooks.allow_login_event

    def allow(login: LoginDescriptor, event: LoginEvent) -> bool:
        if event is LoginEvent.EXPIRY:
            expired.add(login)
            device.report(f"login {login.id} has expired but is kept until its LOGOUT")
        elif event is LoginEvent.RECONNECT and login in expired:
            raise RequestFailed(SbpStatus.FUNCTION_REJECTED)
        return event is not LoginEvent.EXPIRY and allowed(login, event)

    device.target.hooks.allow_login_event = allow


def _device(meaning: str, firmware: int, *includes: str, **settings: object) -> Quirk:
    implied = {"firmware_revision": firmware, **settings, "late_reconnect": "function-rejected"}
    return Quirk(meaning, None, includes, implied)


QUIRKS = {
    "ipod": _device(
        "Apple iPod, 4th generation",
        0x0A2700,
        "capacity-plus-one",
        model_id=0x21,
        max_reconnect=4,
        ordered=False,
        fast_start=True,
    ),
    "ipod-2g": _device("Apple iPod, 2nd generation", 0x0A2700, "max-128k", model_id=0),
    "symbios": _device("Symbios SYM13FW500 bridge", 0xA0B800, "max-128k", max_reconnect=256),
    "initio": _device(
        "Initio bridge", 0x000200, "inquiry-36", "headerless-mode-page", max_reconnect=1
    ),
    "prolific": _device(
        "Prolific PL-3507 bridge",
        0x012800,
        "ignores-stop",
        max_reconnect=1,
        retry_limit=0,
        wake_on_access=True,
    ),
    "prolific-2004": _device(
        "Prolific PL-3507 bridge with firmware of 2004",
        0x012804,
        "ignores-stop",
        "always-page-6",
        "shifted-after-inquiry",
        max_reconnect=1,
        wake_on_access=True,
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
    "coolscan": Quirk(
        "The SBP-2 layer of Nikon's LS-9000 film scanner. Add profile=scanner for its commands",
        includes=("no-dummy-orbs", "logout-resets"),
        settings={
            "vendor": "Nikon",
            "product": "LS-9000 ED",
            "vendor_id": 0x0090B5,
            "model_id": 0x004002,
            "management_agent": 0xFFFF_F003_0000,
            "max_rec": 64,
            "max_rom": 0,
            "rom_omit": ("reconnect-timeout", "firmware-revision", "command-set-revision"),
            "rom_style": ("unordered-bit",),
            "max_reconnect": 1,
            "max_logins": 1,
            "unsupported_functions": ("set-password", "abort-task", "logical-unit-reset"),
            "status_size": 32,
        },
    ),
    "linux-target": Quirk(
        "Linux's own target, the module sbp_target",
        includes=(
            "no-reset-attention",
            "no-additional-sense",
            "short-read-buffer",
            "short-login-response",
            "linux-registers",
        ),
        settings={
            "profile": "sbc",
            "dead_on_check": False,
            "second_login": "replace",
            "late_reconnect": "access-denied",
            "unsupported_functions": tuple(OPTIONAL_FUNCTIONS),
            "max_logins": 1,
            "max_reconnect": 5,
            "management_timeout": 15.0,
            "agent_offset": 8,
        },
    ),
    "capacity-plus-one": Quirk(
        "READ CAPACITY counts one block too many, and using that block hangs the target",
        _capacity_plus_one,
    ),
    "max-128k": Quirk("A transfer over 128 KiB fails with 04/44/00", _max_128k),
    "no-page-tables": Quirk("An ORB with a page table is an illegal request", _no_page_tables),
    "inquiry-36": Quirk("INQUIRY for any length but 36 bytes fails with 04/44/00", _inquiry_36),
    "headerless-mode-page": Quirk(
        "MODE SENSE(6) of any page returns page 06h, with no header", _headerless_mode_page
    ),
    "always-page-6": Quirk(
        "MODE SENSE of any page returns page 06h, with a header", _always_page_6
    ),
    "shifted-after-inquiry": Quirk(
        "After INQUIRY, each READ brings 36 zero bytes first, until READ CAPACITY or MODE SENSE",
        _shifted_after_inquiry,
    ),
    "page-8-hangs": Quirk(
        "Claims device type 00h, but MODE SENSE(6) of page 08h hangs until AGENT_RESET",
        _page_8_hangs,
        # A host that takes it for type 00h finds no cache page, so it would never flush.
        settings={"device_type": 0, "write_cache": False},
    ),
    "ignores-stop": Quirk(
        "A stop without a power condition gets GOOD and does nothing", _ignore_stop
    ),
    "stop-hangs": Quirk(
        "After a stop without a power condition no command ends until a power cycle",
        _stop_hangs,
    ),
    "rejected-with-sense": Quirk(
        "CHECK CONDITION comes with sbp_status 09h beside its valid sense", _rejected_with_sense
    ),
    "lingering-login": Quirk(
        "An expired login cannot reconnect, and a new LOGIN is denied until it is logged out",
        _lingering_login,
    ),
    "no-dummy-orbs": Quirk("An ORB with rq_fmt 3 gets sbp_status 01h", _no_dummy_orbs),
    "logout-resets": Quirk("LOGOUT resets the unit, as TARGET RESET does", _logout_resets),
    "no-reset-attention": Quirk(
        "No command reports the unit attention 06/29 of a power-on or reset",
        linux_target.no_reset_attention,
    ),
    "no-additional-sense": Quirk(
        "CHECK CONDITION has a sense key, but its ASC and ASCQ are 0",
        linux_target.no_additional_sense,
    ),
    "short-read-buffer": Quirk(
        "A read into a buffer that is too short fills it and gets GOOD",
        linux_target.short_read_buffer,
    ),
    "short-login-response": Quirk(
        "A LOGIN with room for less than 12 bytes of response gets 12",
        linux_target.short_login_response,
    ),
    "linux-registers": Quirk(
        "A wrong length is an address error, DOORBELL can be read and AGENT_STATE written, and a"
        " doorbell is a conflict error unless the agent is SUSPENDED",
        linux_target.registers,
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
    """The settings that the quirks imply. Where two give the same setting, the later wins."""
    return {key: value for name in _expanded(names) for key, value in QUIRKS[name].settings.items()}


def install(target: Target, injector: Injector) -> None:
    for name in _expanded(target.settings.quirks):
        if installer := QUIRKS[name].install:
            installer(QuirkContext(name, target, injector))
