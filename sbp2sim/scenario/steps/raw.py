"""Raw steps: bytes in memory and single transactions. The driver does not check them."""

from dataclasses import dataclass
from typing import Any

from busmodel import BROADCAST, CONFIG_ROM, Csr, Lock, Speed
from sbp2sim.errors import InputError
from sbp2sim.initiator import Initiator
from sbp2sim.protocol import AgentRegister
from sbp2sim.scenario.context import OtherTarget, StepContext
from sbp2sim.scenario.data import DATA, MAX_DATA, Data
from sbp2sim.scenario.definitions import Outcome, Param, step
from sbp2sim.scenario.steps.commands import COMMAND_FIELDS
from sbp2sim.scenario.steps.common import ADDRESS, NAME, SPEED, TIMEOUT
from sbp2sim.scenario.steps.logins import unit_directories
from sbp2sim.scenario.steps.targets import find_target
from sbp2sim.target import Target, power, rom
from sbp2sim.text import kebab_name
from sbp2sim.values import HEX_BYTES, ValueType, choice, hex_number, integer, quoted, suggestion


@dataclass(frozen=True)
class BusAddress:
    """An offset in a node, or from the start of a login's fetch agent if `in_agent` is set."""

    offset: int
    in_agent: bool = False


MANAGEMENT_AGENT = BusAddress(rom.MANAGEMENT_AGENT)  # unless a ROM of the user's moves it
FAST_START = BusAddress(rom.FAST_START.register_offset, in_agent=True)  # likewise
REGISTERS = {
    "MANAGEMENT_AGENT": MANAGEMENT_AGENT,
    "FAST_START": FAST_START,
    **{register.name: BusAddress(register, in_agent=True) for register in AgentRegister},
    **{register.name: BusAddress(int(register)) for register in Csr},
    "CONFIG_ROM": BusAddress(CONFIG_ROM),
    "NODE_POWER_STATE": BusAddress(power.NODE_POWER_STATE),
    "UNIT_POWER_STATE": BusAddress(power.UNIT_POWER_STATE),
}


def _bus_address(value: object) -> BusAddress:
    name = str(value).upper().replace("-", "_")
    try:
        return REGISTERS.get(name) or BusAddress(ADDRESS.convert(value))
    except InputError:
        hint = suggestion(name, [known.lower() for known in REGISTERS])
        raise InputError(f"{quoted(value)} is neither an address nor a register{hint}") from None


PLACE = Param("place", ValueType("PLACE", _bus_address))
MEMORY = Param("address", ADDRESS)
LENGTH = Param("length", integer(0, MAX_DATA))
ROUTE = (Param("node", NAME, None), Param("login", NAME, None), Param("speed", SPEED, None))


async def _route(
    context: StepContext,
    place: BusAddress,
    node: str | None,
    login: str | None,
    speed: Speed | None,
) -> dict[str, Any]:
    owner = context.other(login) if login else context
    offset = place.offset + (owner.session.command_block_agent if place.in_agent else 0)
    if place is FAST_START and (entry := owner.session.unit.fast_start):
        offset = owner.session.command_block_agent + entry.register_offset
    peer: Initiator | Target | OtherTarget
    if node in context.simulation.initiators:
        peer = context.node(node)
    else:
        peer = await find_target(context, node) if node or not owner.current else owner.own_target()
    if place is MANAGEMENT_AGENT:
        if owner.current and not node:
            offset = owner.current.unit.management_agent
        elif isinstance(peer, Target):
            offset = peer.management_agent
        elif isinstance(peer, OtherTarget) and (units := await unit_directories(context, peer)):
            offset = units[0].management_agent
    node_id = await context.initiator.raw.node_id(peer.eui64)
    if node and peer.node.node_id != BROADCAST:
        node_id = peer.node.node_id  # the same, unless another node has the peer's EUI-64
    return {"node_id": node_id, "offset": offset, "speed": speed}


def _plain(data: Data, length: int | None, limit: int) -> bytes:
    if data.repeats and length is None:
        raise InputError("'...' needs length=N to say how much to fill")
    if not data.repeats and length not in (None, len(data.content)):
        raise InputError(f"length is {length}, but {len(data.content)} bytes are given")
    if len(content := data.filled(length or 0)) > limit:
        raise InputError(f"that is more than {limit} bytes")
    return content


@step("poke", MEMORY, Param("data", DATA, rest=True), options=(Param("length", LENGTH.kind, None),))
async def poke(context: StepContext, address: int, data: Data, length: int | None) -> None:
    """Store bytes in the initiator's memory. A pattern is repeated to fill `length`. The driver
    itself uses no memory below 40000000h."""
    context.initiator.raw.poke(address, _plain(data, length, MAX_DATA))


@step("peek", MEMORY, LENGTH)
async def peek(context: StepContext, address: int, length: int) -> Outcome:
    """Read the initiator's memory. The result has `data`."""
    return Outcome(fields={"data": context.initiator.raw.peek(address, length)})


@step("unmap", MEMORY, LENGTH)
async def unmap(context: StepContext, address: int, length: int) -> None:
    """Make the initiator answer requests to this memory with an address error."""
    context.initiator.raw.unmap(address, length)


@step("status-fifo", MEMORY)
async def status_fifo(context: StepContext, address: int) -> None:
    """Make an address a Status_FIFO, for a hand-built management ORB."""
    context.initiator.raw.add_status_fifo(address)


@step("status", options=(TIMEOUT,), always=COMMAND_FIELDS[:-1])
async def status(context: StepContext, timeout: float) -> Outcome:
    """Take the oldest status block that the driver did not expect, waiting if necessary."""
    return Outcome.of_status(await context.initiator.raw.status(timeout), command=True)


@step("read-quadlet", PLACE, options=ROUTE)
async def read_quadlet(context: StepContext, **where: Any) -> Outcome:
    """Send a quadlet read request. The result has `data`."""
    value = await context.initiator.raw.read_quadlet(**await _route(context, **where))
    return Outcome(fields={"data": value.to_bytes(4)})


@step("write-quadlet", PLACE, Param("value", hex_number(32), 0), options=ROUTE)
async def write_quadlet(context: StepContext, value: int, **where: Any) -> None:
    """Send a quadlet write request."""
    await context.initiator.raw.write_quadlet(value=value, **await _route(context, **where))


@step("read-block", PLACE, Param("length", integer(0, 0xFFFF)), options=ROUTE)
async def read_block(context: StepContext, length: int, **where: Any) -> Outcome:
    """Send a block read request. The result has `data`."""
    data = await context.initiator.raw.read(length=length, **await _route(context, **where))
    return Outcome(fields={"data": data})


@step(
    "write-block",
    PLACE,
    Param("data", DATA, rest=True),
    options=(Param("length", integer(0, 0xFFFF), None), *ROUTE),
)
async def write_block(context: StepContext, data: Data, length: int | None, **where: Any) -> None:
    """Send a block write request."""
    content = _plain(data, length, 0xFFFF)
    await context.initiator.raw.write(data=content, **await _route(context, **where))


@step(
    "lock",
    PLACE,
    Param("function", choice(*map(kebab_name, Lock))),
    Param("operands", HEX_BYTES, rest=True),
    options=ROUTE,
)
async def lock(context: StepContext, function: str, operands: bytes, **where: Any) -> Outcome:
    """Send a lock request, such as `compare-swap`. The result has the old value as `data`."""
    old = await context.initiator.raw.lock(
        function=Lock[function.upper().replace("-", "_")],
        operands=_plain(Data(operands), None, 0xFFFF),
        **await _route(context, **where),
    )
    return Outcome(fields={"data": old})
