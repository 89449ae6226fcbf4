"""Steps that send commands through the reference driver."""

from typing import Any

from sbp2sim.errors import InputError
from sbp2sim.initiator import Command, NoStatus, Result, StatusError
from sbp2sim.initiator.command import PAGE_TABLES
from sbp2sim.initiator.disk import read_cdb, write_cdb
from sbp2sim.scenario.cdbs import CDB
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.data import DATA, MAX_DATA, Data
from sbp2sim.scenario.definitions import Outcome, Param, step
from sbp2sim.scenario.steps.common import ADDRESS, NAME, SPEED, TIMEOUT
from sbp2sim.target import Target
from sbp2sim.text import kebab_name
from sbp2sim.units import StorageUnit, UnitSettings, describe_cdb
from sbp2sim.values import DURATION, FLAG, ValueType, choice, integer, quoted

COMMAND_FIELDS = ("resp", "sbp_status", "dead", "status", "sense", "data")
_NO_DATA = Data()


def _buffer_address(value: object) -> tuple[str, int]:
    name, _, address = str(value).rpartition(":")
    if not name:
        raise InputError(f"{quoted(value)} is not an initiator and an address, such as b:1000")
    return NAME.convert(name), ADDRESS.convert(address)


ORB_OPTIONS = (
    Param("page-table", choice(*PAGE_TABLES), "auto"),
    Param("page-size", integer(512, 32768), 4096),
    Param("speed", SPEED, None),
    Param("max-payload", integer(4, 131072), None),
    Param("notify", FLAG, True),
    Param("buffer", ValueType("NAME:ADDRESS", _buffer_address), None),
)
BUFFER_OPTIONS = (Param("in", integer(0, MAX_DATA), 0), Param("out", DATA, _NO_DATA))
_LBA = integer(0, 2**64 - 1)
LBA = Param("lba", ValueType("N", lambda x: None if str(x).lower() == "next" else _LBA.convert(x)))


def _first_block(context: StepContext, lba: int | None, blocks: int) -> int:
    """The LBA of a step. None stands for `next`: the block after the last `read` or `write`."""
    lba = _LBA.convert(context.next_lba) if lba is None else lba
    context.next_lba = lba + blocks
    return lba


def _unit_settings(context: StepContext) -> UnitSettings:
    """The settings of the logical unit that the current login is to."""
    target, session = context.own_target(), context.current
    if session and isinstance(target, Target):
        unit = target.unit_at(session.lun, session.unit.management_agent)
        if isinstance(unit, StorageUnit):
            return unit.settings
    return target.settings.unit


def _command_fields(context: StepContext, values: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Command` for a step's values."""
    data_out, length = values["data_out"], 0
    if data_out.repeats:
        info = describe_cdb(values["cdb"], _unit_settings(context))
        if not info.transfer:
            raise InputError(
                f"'...' fills the length that the CDB gives, and {info.name} gives none"
            )
        length = info.transfer
    out = data_out.filled(length)
    if place := values["buffer"]:
        holder = context.other(place[0]).initiator
        holder.raw.poke(place[1], out or bytes(values["data_in"]))
        place = holder.node.node_id, place[1]
    return values | {"data_out": out, "buffer": place}


async def _send(context: StepContext, values: dict[str, Any]) -> Outcome:
    timeout, fields = values.pop("timeout"), _command_fields(context, values)
    if context.current is None:
        Command(**fields)  # bad options are an error even where the command cannot be sent
    try:
        result = await context.session.command(timeout=timeout, **fields)
    except NoStatus as lost:
        return _no_status(lost, values["data_in"])
    context.last_orb = result.status.orb
    return _outcome(context, result)


def _outcome(context: StepContext, result: Result) -> Outcome:
    data, buffer = result.data, result.command.buffer
    for holder in context.simulation.initiators.values():
        if buffer and holder.node.node_id == buffer[0]:
            data = holder.raw.peek(buffer[1], result.command.data_in)
    outcome = Outcome.of_status(result.status, command=True, data=data)
    outcome.ok = result.good
    return outcome


def _no_status(lost: NoStatus, data_in: int) -> Outcome:
    return Outcome(kebab_name(lost.reason), False, str(lost), {"data": bytes(data_in)})


@step("ready", options=(Param("timeout", DURATION, 120.0),), always=COMMAND_FIELDS[:-1])
async def ready(context: StepContext, timeout: float) -> Outcome:
    """Send TEST UNIT READY until unit attentions and spin-up are over."""
    try:
        status, ok = (await context.session.ready(timeout)).status, True
    except StatusError as error:
        status, ok = error.status, False
    outcome = Outcome.of_status(status, command=True)
    context.last_orb, outcome.ok = status.orb, ok  # a predicted failure is a success
    return outcome


@step(
    "cdb",
    Param("cdb", CDB, rest=True),
    options=(*BUFFER_OPTIONS, *ORB_OPTIONS, TIMEOUT),
    always=COMMAND_FIELDS,
)
async def send_cdb(context: StepContext, **values: Any) -> Outcome:
    """Send one command and wait for its status. `in` is the size of a buffer for the target to
    fill, and `out` is data for it to read. The driver first resets a DEAD fetch agent. `buffer`
    puts a direct buffer in the memory of another initiator."""
    return await _send(context, values)


@step(
    "read",
    LBA,
    options=(Param("blocks", integer(0, 0xFFFF), 1), *ORB_OPTIONS, TIMEOUT),
    always=COMMAND_FIELDS,
)
async def read(context: StepContext, lba: int | None, blocks: int, **values: Any) -> Outcome | None:
    """Read blocks with READ(10), or with READ(16) from LBA 2^32 on. The LBA `next` is the block
    after those of the last `read` or `write`."""
    size = blocks * _unit_settings(context).block_size
    values.update(
        cdb=read_cdb(_first_block(context, lba, blocks), blocks), data_in=size, data_out=_NO_DATA
    )
    return await _send(context, values)


@step(
    "write",
    LBA,
    options=(
        Param("out", DATA),
        Param("blocks", integer(0, 0xFFFF), None),
        Param("fua", FLAG, False),
        *ORB_OPTIONS,
        TIMEOUT,
    ),
    always=COMMAND_FIELDS,
)
async def write(
    context: StepContext,
    lba: int | None,
    blocks: int | None,
    fua: bool,
    data_out: Data,
    **values: Any,
) -> Outcome | None:
    """Write blocks with WRITE(10), or with WRITE(16) from LBA 2^32 on. Without `blocks`,
    the length is that of `out`, or one block if `out` is a pattern."""
    size = _unit_settings(context).block_size
    if blocks is None:
        blocks, rest = (1, 0) if data_out.repeats else divmod(len(data_out.content), size)
        if rest or blocks > 0xFFFF:
            raise InputError(
                f"out has {len(data_out.content)} bytes, which is not from 0 to 65535 whole blocks"
                f" of {size}; end it with ... to fill a block"
            )
    if blocks and data_out.repeats:
        data_out = Data(data_out.filled(blocks * size))
    values.update(
        cdb=write_cdb(_first_block(context, lba, blocks), blocks, fua), data_in=0, data_out=data_out
    )
    return await _send(context, values)


@step(
    "queue",
    Param("cdb", CDB, b"", rest=True),
    options=(*BUFFER_OPTIONS, Param("as", NAME, None), Param("dummy", FLAG, False), *ORB_OPTIONS),
)
async def queue(context: StepContext, label: str | None, **values: Any) -> None:
    """Add a command, or a dummy ORB, to the list that the next `submit` gives to the target."""
    if not (values["cdb"] or values["dummy"]):
        raise InputError("give a CDB, or dummy=yes")
    context.queued.append((label, Command(**_command_fields(context, values))))


@step("submit")
async def submit(context: StepContext) -> None:
    """Append the queued ORBs to the fetch agent's list, and signal the target without waiting."""
    queued, context.queued = context.queued, []
    if not queued:
        raise InputError(f"{context.name} has queued nothing")
    requests = await context.session.submit(*[command for _, command in queued])
    context.last_orb = requests[-1].address
    context.submitted += [
        (*entry, request) for entry, request in zip(queued, requests, strict=True)
    ]


@step("collect", Param("name", NAME, None), options=(TIMEOUT,), always=COMMAND_FIELDS)
async def collect(context: StepContext, name: str | None, timeout: float) -> Outcome:
    """Wait for the submitted command that was queued `as=NAME`, or else for the oldest."""
    for index, (label, command, request) in enumerate(context.submitted):
        if name in (None, label):
            del context.submitted[index]
            try:
                return _outcome(context, await request.result(timeout))
            except NoStatus as lost:
                return _no_status(lost, command.data_in)
    which = f" named {quoted(name)}" if name else ""
    raise InputError(f"{context.name} has no submitted command{which} left to collect")


@step("agent-state")
async def agent_state(context: StepContext) -> Outcome:
    """Read AGENT_STATE. The result has `state`."""
    return Outcome(fields={"state": kebab_name(await context.session.agent_state())})


@step("agent-reset")
async def agent_reset(context: StepContext) -> None:
    """Write AGENT_RESET. Submitted commands end as `aborted`."""
    await context.session.reset_agent()


@step("enable-unsolicited", options=(Param("again", FLAG, True),))
async def enable_unsolicited(context: StepContext, again: bool) -> None:
    """Write UNSOLICITED_STATUS_ENABLE. Unless `again=no`, the driver repeats that after each
    unsolicited status block and each reset."""
    await context.session.enable_unsolicited(again=again)


@step("unsolicited", options=(TIMEOUT,), always=COMMAND_FIELDS[:-1])
async def unsolicited(context: StepContext, timeout: float) -> Outcome:
    """Take the oldest unsolicited status block, waiting for one if necessary. The step succeeds
    whatever the block reports."""
    outcome = Outcome.of_status(await context.session.unsolicited(timeout), command=True)
    outcome.ok = True
    return outcome
