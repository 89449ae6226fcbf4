"""Raw steps: bytes in memory and single transactions. The driver does not check them."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any

from busmodel import BROADCAST, CONFIG_ROM, Csr, Lock, RCode, Speed
from busmodel.timeline import FOREVER, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.initiator import Initiator, NoStatus, NoStatusReason
from sbp2sim.initiator.raw import Raw
from sbp2sim.protocol import (
    AgentRegister,
    CommandOrb,
    Function,
    LoginResponse,
    PageTableElement,
    Src,
)
from sbp2sim.protocol.pagetable import unpack_page_table
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import Role
from sbp2sim.scenario.context import OtherTarget, StepContext
from sbp2sim.scenario.data import DATA, MAX_DATA, Data
from sbp2sim.scenario.definitions import Outcome, Param, step
from sbp2sim.scenario.responder import Answer
from sbp2sim.scenario.steps.commands import COMMAND_FIELDS
from sbp2sim.scenario.steps.common import ADDRESS, MEMORY, NAME, SPEED, TIMEOUT
from sbp2sim.scenario.steps.logins import unit_directories
from sbp2sim.scenario.steps.targets import find_target
from sbp2sim.target import Target, power, rom
from sbp2sim.text import kebab_name
from sbp2sim.values import (
    DURATION,
    FLAG,
    HEX_BYTES,
    ValueType,
    choice,
    hex_number,
    integer,
    quoted,
    several,
    suggestion,
)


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
LENGTH = Param("length", integer(0, MAX_DATA))
ROUTE = (
    Param("node", NAME, None),
    Param("node-id", hex_number(16), None),
    Param("login", NAME, None),
    Param("speed", SPEED, None),
    Param("wait", FLAG, True),
)


async def _locate(
    context: StepContext, place: BusAddress, node: str | None, login: str | None
) -> tuple[Initiator | Target | OtherTarget, int]:
    """The node and the offset that a step's PLACE means."""
    owner = context.other(login) if login else context
    offset = place.offset + (owner.fetch_agent if place.in_agent else 0)
    if place is FAST_START and owner.current and (entry := owner.current.unit.fast_start):
        offset = owner.fetch_agent + entry.register_offset
    peer: Initiator | Target | OtherTarget
    if node in context.simulation.initiators:
        peer = context.node(node)
    elif node or not (owner.current or owner.hand_built_login):
        peer = await find_target(context, node)
    else:
        peer = owner.own_target()
    if place is MANAGEMENT_AGENT:
        if owner.current and not (node or owner.hand_built_login):
            offset = owner.current.unit.management_agent
        elif isinstance(peer, Target):
            offset = peer.management_agent
        elif isinstance(peer, OtherTarget) and (units := await unit_directories(context, peer)):
            offset = units[0].management_agent
        context.managed = None if isinstance(peer, Initiator) else peer
    return peer, offset


async def _request(
    context: StepContext,
    send: Callable[..., Coroutine[Any, Any, bytes | None]],
    place: BusAddress,
    node: str | None,
    node_id: int | None,
    login: str | None,
    speed: Speed | None,
    wait: bool,
) -> Outcome | None:
    """Have `send` make a request, which the step waits for or leaves to `response`."""
    peer, offset = await _locate(context, place, node, login)
    if node_id is None:
        node_id = await context.initiator.raw.node_id(peer.eui64)
        if node and peer.node.node_id != BROADCAST:
            node_id = peer.node.node_id  # the same, unless another node has the peer's EUI-64
    return await _sent(context, send(node_id=node_id, offset=offset, speed=speed), wait)


async def _sent(
    context: StepContext, request: Coroutine[Any, Any, bytes | None], wait: bool
) -> Outcome | None:
    if wait:
        return _answered(await request)
    timeline = context.simulation.timeline
    context.unanswered.append(process := timeline.spawn(request))
    process.then(lambda: None)  # so that a failure is kept
    await timeline.checkpoint()  # so that it is sent before the next step's request
    return None


def _answered(data: bytes | None) -> Outcome | None:
    return None if data is None else Outcome(fields={"data": data})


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
    context.store(address, _plain(data, length, MAX_DATA))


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
    """Take the oldest status block that the driver did not expect, waiting if necessary. If it
    answers an `orb` or a `management-orb`, the result has that ORB's incoming buffer as `data`."""
    raw = context.initiator.raw
    block = await raw.status(timeout)
    outcome = Outcome.of_status(block, command=True)
    if block.src == Src.UNSOLICITED or block.orb not in context.hand_built:
        return outcome
    if (orb := context.hand_built[block.orb]) is None:
        with suppress(InputError):  # the ORB may point anywhere
            outcome.fields["data"] = _incoming(raw, block.orb)
        return outcome
    with suppress(InputError):
        outcome.fields["data"] = raw.peek(orb.response & POINTER_MASK, orb.response_length)
        if orb.function == Function.LOGIN and block.good:
            response = LoginResponse.unpack(outcome.fields["data"].ljust(LoginResponse.SIZE, b"\0"))
            target = context.managed or context.own_target()
            context.hand_built_login = target, response.command_block_agent & POINTER_MASK
            outcome.fields["login_id"] = response.login_id
    return outcome


def _incoming(raw: Raw, address: int) -> bytes:
    orb = CommandOrb.unpack(raw.peek(address, CommandOrb.SIZE))
    base, size = orb.data_offset & POINTER_MASK, orb.data_size if orb.direction else 0
    segments = [(base, size)]
    if orb.page_table_present:
        segments = unpack_page_table(raw.peek(base, size * PageTableElement.SIZE))
    if sum(length for _, length in segments) > MAX_DATA:
        raise InputError("the buffer is too large")
    return b"".join(starmap(raw.peek, segments))


@step(
    "write-register",
    PLACE,
    Param("value", hex_number(64), 0),
    options=(Param("data", DATA, None), *ROUTE),
)
async def write_register(
    context: StepContext,
    place: BusAddress,
    value: int,
    data: Data | None,
    node: str | None,
    node_id: int | None,
    login: str | None,
    speed: Speed | None,
    wait: bool,
) -> Outcome | None:
    """Write an ORB's address to MANAGEMENT_AGENT or ORB_POINTER, a quadlet to any other register,
    or `data` as a block. It reads no ROM first, and the driver notices only an AGENT_RESET."""
    peer, offset = await _locate(context, place, node, login)
    own = context.initiator.node
    is_pointer = place in (MANAGEMENT_AGENT, REGISTERS["ORB_POINTER"])
    if value >> 32 and not is_pointer:
        raise InputError(f"{value:x} does not fit in a quadlet")
    to = peer.node.node_id if node_id is None else node_id
    if node_id is None and to == BROADCAST:
        raise NoStatus(NoStatusReason.NO_TARGET, f"{peer.name} is unplugged")
    at = min(own.speed, peer.node.link_speed) if speed is None else speed

    block = _plain(data, None, 0xFFFF) if data else None

    async def write() -> None:
        if is_pointer or block is not None:
            await own.write(to, offset, value.to_bytes(8) if block is None else block, at)
            return
        await own.write_quadlet(to, offset, value, at)
        for session in context.initiator.sessions:
            reset = session.command_block_agent + AgentRegister.AGENT_RESET
            if (session.unit.eui64, reset) == (peer.eui64, offset):
                session.agent_was_reset()

    return await _sent(context, write(), wait)


@step("read-quadlet", PLACE, options=ROUTE)
async def read_quadlet(context: StepContext, **where: Any) -> Outcome | None:
    """Send a quadlet read request. The result has `data`."""

    async def read(**route: Any) -> bytes:
        return (await context.initiator.raw.read_quadlet(**route)).to_bytes(4)

    return await _request(context, read, **where)


@step("write-quadlet", PLACE, Param("value", hex_number(32), 0), options=ROUTE)
async def write_quadlet(context: StepContext, value: int, **where: Any) -> None:
    """Send a quadlet write request."""
    await _request(context, partial(context.initiator.raw.write_quadlet, value=value), **where)


@step("read-block", PLACE, Param("length", integer(0, 0xFFFF)), options=ROUTE)
async def read_block(context: StepContext, length: int, **where: Any) -> Outcome | None:
    """Send a block read request. The result has `data`."""
    return await _request(context, partial(context.initiator.raw.read, length=length), **where)


@step(
    "write-block",
    PLACE,
    Param("data", DATA, rest=True),
    options=(Param("length", integer(0, 0xFFFF), None), *ROUTE),
)
async def write_block(context: StepContext, data: Data, length: int | None, **where: Any) -> None:
    """Send a block write request."""
    content = _plain(data, length, 0xFFFF)
    await _request(context, partial(context.initiator.raw.write, data=content), **where)


@step(
    "lock",
    PLACE,
    Param("function", choice(*map(kebab_name, Lock))),
    Param("operands", HEX_BYTES, rest=True),
    options=ROUTE,
)
async def lock(
    context: StepContext, function: str, operands: bytes, **where: Any
) -> Outcome | None:
    """Send a lock request, such as `compare-swap`. The result has the old value as `data`."""
    send = partial(
        context.initiator.raw.lock,
        function=Lock[function.upper().replace("-", "_")],
        operands=_plain(Data(operands), None, 0xFFFF),
    )
    return await _request(context, send, **where)


@step("response")
async def response(context: StepContext) -> Outcome | None:
    """Wait for the end of the oldest request that was sent with `wait=no`."""
    if not context.unanswered:
        raise InputError(f"{context.name} has no request left that was sent with wait=no")
    return _answered(await context.unanswered.popleft())


def _delay(value: object) -> int:
    return FOREVER if str(value).lower() == "never" else nanoseconds(DURATION.convert(value))


@step(
    "answer",
    Param("kind", ValueType("KIND", choice(*map(str, Role)).convert)),
    options=(
        Param("after", ValueType("TIME|never", _delay), 0),
        Param(
            "rcode", ValueType("RCODE", choice(*map(kebab_name, filter(None, RCode))).convert), None
        ),
        Param("data", DATA, None),
        Param("again", several(DURATION), ()),
        Param("skip", integer(0, 2**48), 0),
    ),
)
async def answer(
    context: StepContext,
    kind: str,
    after: int,
    rcode: str | None,
    data: Data | None,
    again: tuple[float, ...],
    skip: int,
) -> None:
    """Answer the target's next request of this [kind](faults.md) late, with an error or with other
    data. `again` gives the pauses before each retry. Unlike a fault, this is the driver's doing."""
    code = RCode[rcode.upper().replace("-", "_")] if rcode else None
    content = _plain(data, None, 0xFFFF) if data else None
    context.responder.add(Answer(kind, skip, after, code, content, tuple(map(nanoseconds, again))))
