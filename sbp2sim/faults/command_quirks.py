"""The quirks that change what a command does. `quirks.QUIRKS` names and describes them."""

from functools import partial

from sbp2sim.faults.quirk_context import (
    InterceptedCommand,
    QuirkContext,
    on_commands,
)
from sbp2sim.faults.selection import blocks_of, describe
from sbp2sim.sbc.read_write import read_capacity
from sbp2sim.sbc.start_stop import start_stop_unit
from sbp2sim.scsi import CheckCondition
from sbp2sim.scsi.parameters import reply
from sbp2sim.scsi.sense_codes import INTERNAL_FAILURE
from sbp2sim.spc.inquiry import inquiry
from sbp2sim.spc.mode import (
    ALL_PAGES,
    ModeHeader6,
    ModeHeader10,
    ModeSense6,
    ModeSense10,
    mode_sense_6,
)
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.hooks import TaskProxy
from sbp2sim.units import StorageUnit


@on_commands
async def capacity_plus_one(device: QuirkContext, command: InterceptedCommand) -> None:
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
async def max_128k(device: QuirkContext, command: InterceptedCommand) -> None:
    info = describe(command.unit, command.cdb)
    if info.exact and (info.transfer or 0) > 128 << 10:
        device.report(f"a transfer of {info.transfer} bytes is over 128 KiB")
        raise CheckCondition(INTERNAL_FAILURE)
    await command.run()


@on_commands
async def no_page_tables(device: QuirkContext, command: InterceptedCommand) -> None:
    if command.task.orb.page_table_present and command.task.orb.data_size:
        device.report("page tables are not understood")
        raise RequestFailed.illegal()
    await command.run()


@on_commands
async def inquiry_36(device: QuirkContext, command: InterceptedCommand) -> None:
    if command.cdb[0] == inquiry.opcode and int.from_bytes(command.cdb[3:5]) != 36:
        device.report("INQUIRY works only for 36 bytes")
        raise CheckCondition(INTERNAL_FAILURE)
    await command.run()


def _sense_page_6(cdb: bytes) -> bytes:
    """MODE SENSE(6) of all of page 06h, with the page control of the MODE SENSE in `cdb`."""
    return ModeSense6(dbd=True, pc=cdb[2] >> 6, page=0x06, allocation=0xFF).pack()


@on_commands
async def always_page_6(device: QuirkContext, command: InterceptedCommand) -> None:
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


def shifted_after_inquiry(device: QuirkContext) -> None:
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
async def headerless_mode_page(device: QuirkContext, command: InterceptedCommand) -> None:
    if (cdb := command.cdb)[0] != mode_sense_6.opcode:
        return await command.run()
    data = await command.capture(_sense_page_6(cdb))
    device.report("page 06h is sent, and without its header")
    return await command.task.send(data[4:][: cdb[4]])


@on_commands
async def page_8_hangs(device: QuirkContext, command: InterceptedCommand) -> None:
    if command.cdb[0] == mode_sense_6.opcode and command.cdb[2] & 0x3F == 0x08:
        await device.hang("mode page 08h was asked for", "agent-reset")
    await command.run()


def _is_plain_stop(command: InterceptedCommand) -> bool:
    name = describe(command.unit, command.cdb).name
    return name == start_stop_unit.name and not command.cdb[4] & 0xF3


@on_commands
async def ignore_stop(device: QuirkContext, command: InterceptedCommand) -> None:
    if _is_plain_stop(command):
        return device.report("a stop without a power condition is ignored")
    return await command.run()


@on_commands
async def stop_hangs(device: QuirkContext, command: InterceptedCommand) -> None:
    await command.run()
    if _is_plain_stop(command):
        device.report_hang("stopped with no power condition", "power-cycle")
        # Later, so that this command still gets its status.
        hang = device.injector.hang(device.target)
        device.target.node.timeline.call_soon(partial(hang.begin, "power-cycle"))
