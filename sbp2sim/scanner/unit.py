"""A scanner with a test picture on its bed: set a window, scan it, and read the image in bytes."""

from dataclasses import replace
from enum import IntEnum
from typing import Any, ClassVar

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.errors import InputError
from sbp2sim.scanner.picture import UNITS_PER_INCH, Scan, Window
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.device_types import DeviceType
from sbp2sim.scsi.parameters import parameter_list, reply
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Nexus, Reset, Task
from sbp2sim.spc import diagnostic, inquiry, mode, reservations, unit_status
from sbp2sim.storage.medium import PIECE
from sbp2sim.storage.profile import ModePage, Profile
from sbp2sim.storage.unit import StorageUnit, operator_action

_LINEAR = bytes(range(256))


@wire(size=8)
class WindowHeader(Wire):
    """The header of the data of SET WINDOW and GET WINDOW."""

    length: int = bits(16, "Bytes that follow this field; reserved in SET WINDOW")
    descriptor: int = bits(16, "Bytes in each window descriptor", at=byte(6))


@wire(size=10)
class SetWindow(Wire):
    """The CDB of SET WINDOW."""

    opcode: int = opcode_field(0x24)
    length: int = bits(24, "Bytes in the parameter list", at=byte(6))
    control: int = control_field(9)


@command("SET WINDOW", 0x24, SetWindow, "out", "length", Access.WRITE)
async def set_window(unit: "ScannerUnit", task: Task, cdb: SetWindow) -> None:
    if not (data := await parameter_list(task, cdb.length)):
        return
    size = WindowHeader.unpack(data.ljust(WindowHeader.SIZE, b"\0")).descriptor
    if len(data) < WindowHeader.SIZE + Window.SIZE:
        raise CheckCondition(codes.LIST_LENGTH_ERROR)
    if size < Window.SIZE or (len(data) - WindowHeader.SIZE) % size:
        raise CheckCondition(codes.INVALID_PARAMETER)
    starts = range(WindowHeader.SIZE, len(data), size)
    if len(starts) > 256:  # more than there are identifiers
        raise CheckCondition(codes.INVALID_PARAMETER)
    windows = [Window.unpack(data[at : at + size]).completed() for at in starts]
    unit.windows |= {window.window: window for window in windows}
    unit.latest, unit.scan = windows[-1].window, None


@wire(size=10)
class GetWindow(Wire):
    """The CDB of GET WINDOW."""

    opcode: int = opcode_field(0x25)
    single: bool = bits(1, "Return only one window", at=byte(1, 0))
    window: int = bits(8, "Its identifier", at=byte(5))
    allocation: int = bits(24, "Most bytes to return")
    control: int = control_field(9)


def _describe_get(cdb: GetWindow) -> list[str]:
    return [f"window {cdb.window}" if cdb.single else "all windows"]


@command("GET WINDOW", 0x25, GetWindow, "in", "allocation", Access.READ, _describe_get)
async def get_window(unit: "ScannerUnit", task: Task, cdb: GetWindow) -> None:
    if cdb.single and cdb.window not in unit.windows:
        raise codes.invalid(cdb, "window")
    wanted = [cdb.window] if cdb.single else sorted(unit.windows)
    body = b"".join(unit.windows[number].pack() for number in wanted)
    header = WindowHeader(WindowHeader.SIZE - 2 + len(body), Window.SIZE)
    await reply(task, header.pack() + body, cdb.allocation)


@wire(size=6)
class StartScan(Wire):
    """The CDB of SCAN."""

    opcode: int = opcode_field(0x1B)
    length: int = bits(8, "Bytes in the list of window identifiers", at=byte(4))
    control: int = control_field(5)


@command("SCAN", 0x1B, StartScan, "out", "length", Access.WRITE)
async def scan(unit: "ScannerUnit", task: Task, cdb: StartScan) -> None:
    listed = await parameter_list(task, cdb.length) or bytes([unit.latest])
    await unit.loader.require_ready()
    if not unit.windows.keys() >= set(listed):
        raise CheckCondition(codes.INVALID_PARAMETER)
    if len(listed) > 1:
        raise CheckCondition(codes.INVALID_WINDOWS)
    unit.scan = Scan(unit.windows[listed[0]], unit.gamma)


class DataType(IntEnum):
    """What READ or SEND moves. Codes from 80h up are the vendor's."""

    IMAGE = 0x00
    HALFTONE_MASK = 0x02
    GAMMA_TABLE = 0x03


@wire(size=10)
class Transfer(Wire):
    """The CDB of a scanner's READ and SEND."""

    opcode: int = opcode_field(0x28)
    data_type: int = bits(8, "00h the image, 03h a gamma table", at=byte(2), hex=True)
    qualifier: int = bits(16, "Data type qualifier", at=byte(4), hex=True)
    length: int = bits(24, "Bytes to move")
    control: int = control_field(9)


def _describe_transfer(cdb: Transfer) -> list[str]:
    names = {code.value: code.name.lower().replace("_", " ") for code in DataType}
    what = names.get(cdb.data_type, f"data type {cdb.data_type:02X}h")
    return [what, f"qualifier {cdb.qualifier:04X}h" * bool(cdb.qualifier)]


@command("READ", 0x28, Transfer, "in", "length", Access.READ, _describe_transfer)
async def read(unit: "ScannerUnit", task: Task, cdb: Transfer) -> None:
    if cdb.data_type != DataType.IMAGE:
        raise codes.invalid(cdb, "data_type")
    carriage = (await unit.loader.require_ready()).actuator
    if (image := unit.scan) is None or image.position == image.size:
        raise CheckCondition(codes.SEQUENCE_ERROR)
    if await task.data_in_size() < cdb.length:
        raise CheckCondition(codes.INVALID_FIELD)
    start, end = image.position, min(image.position + cdb.length, image.size)
    for at in range(start, end, PIECE):
        carriage.access(at, stop := min(at + PIECE, end))
        await carriage.wait()
        await task.send(image.read(at, stop))
    image.position = end  # only now, so that a READ which was cut short can be repeated
    if missing := start + cdb.length - end:
        raise CheckCondition(replace(codes.NO_SENSE, ili=True, information=missing))


@command("SEND", 0x2A, Transfer, "out", "length", Access.WRITE, _describe_transfer)
async def send(unit: "ScannerUnit", task: Task, cdb: Transfer) -> None:
    if cdb.data_type != DataType.GAMMA_TABLE:
        raise codes.invalid(cdb, "data_type")
    if cdb.length not in (0, len(_LINEAR)):
        raise codes.invalid(cdb, "length")
    unit.gamma = await parameter_list(task, cdb.length) or unit.gamma


@wire(size=8)
class UnitsPage(Wire):
    """The measurement units mode page."""

    code: int = bits(8, "PS and page code", default=0x03, hex=True)
    length: int = bits(8, "Bytes that follow", default=6)
    basic_unit: int = bits(8, "0 is the inch")
    divisor: int = bits(16, "Windows are measured in this part", at=byte(4), default=UNITS_PER_INCH)


SCANNER = Profile(
    device_type=DeviceType.SCANNER,
    commands=(
        get_window,
        inquiry.inquiry,
        mode.mode_select_6,
        mode.mode_sense_6,
        read,
        reservations.release,
        unit_status.request_sense,
        reservations.reserve,
        scan,
        send,
        diagnostic.send_diagnostic,
        set_window,
        unit_status.test_unit_ready,
    ),
    mode_pages=(ModePage(UnitsPage),),
    mode_header_bits=0,
    block_descriptor=lambda unit: unit.block_size.to_bytes(8),
    strict_modes=True,
    polled_events=True,  # and nothing polls them
)


class ScannerUnit(StorageUnit):
    """A scanner with a test picture on its bed."""

    PROFILES: ClassVar = {"scanner": SCANNER}

    windows: dict[int, Window]
    #: The identifier of the window that was set last.
    latest: int
    gamma: bytes
    scan: Scan | None

    def power_on(self) -> None:
        super().power_on()
        self._forget()

    def reset(self, cause: Reset, by: Nexus | None) -> None:
        super().reset(cause, by)
        self._forget()

    def _forget(self) -> None:
        self.windows, self.latest = {0: Window().completed()}, 0
        self.gamma, self.scan = _LINEAR, None

    def trace_description(self) -> dict[str, Any]:
        return {"read_only": True}

    @operator_action
    def mark_bad(self, lba: int, count: int = 1) -> None:
        """Raise InputError, since a scanner has no blocks."""
        raise InputError("a scanner has no blocks; to fail a READ, use 'fault check opcode=28'")
