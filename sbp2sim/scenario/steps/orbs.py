"""Steps that build ORBs and page tables in the initiator's memory, field by field.

Their options are made from the declarations of the wire formats.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

from busmodel import Speed
from busmodel.codes import MAX_PAYLOAD
from busmodel.transfer import Segment
from configrom.wire import Field, Wire
from sbp2sim.errors import InputError
from sbp2sim.protocol import CommandOrb, Function, LoginResponse, ManagementOrb, NextOrb
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.pagetable import pack_page_table
from sbp2sim.protocol.registers import OFFSET_MASK, POINTER_MASK
from sbp2sim.scenario.cdbs import CDB
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.definitions import Param, step
from sbp2sim.scenario.steps.common import ADDRESS, MEMORY
from sbp2sim.text import kebab_name
from sbp2sim.values import FLAG, ValueType, choice, hex_number, integer, quoted

NULL = 1 << 63
#: A whole pointer. The 16 bits above its offset are reserved, but drivers put a node ID there.
POINTER = hex_number(64, "ADDRESS")
LINK = ValueType(
    "ADDRESS|null", lambda value: NULL if str(value).lower() == "null" else POINTER.convert(value)
)
#: The fields that give a size as a power of two: the bytes that each value stands for.
SIZES = {
    "max_payload": [4 << code for code in range(16)],
    "page_size": [0, *(256 << code for code in range(1, 8))],
}


def _in_bytes(sizes: list[int]) -> ValueType[int]:
    def convert(value: object) -> int:
        if (size := integer(0, sizes[-1]).convert(value)) not in sizes:
            raise InputError(
                f"{quoted(value)} is not a power of two from {min(filter(None, sizes))}"
            )
        return sizes.index(size)

    return ValueType("BYTES", convert)


def _coded(codes: type[IntEnum], width: int) -> ValueType[int]:
    """A code by its name, or by its number, which need not be a valid one."""
    names = {kebab_name(code): int(code) for code in codes}

    def convert(value: object) -> int:
        if str(value)[:1].isdigit():
            return integer(0, 2**width - 1).convert(value)
        return names[choice(*names).convert(value)]

    return ValueType("|".join(names) if len(names) <= 3 else "NAME", convert)


def _kind(field: Field) -> ValueType[Any]:
    if field.name in SIZES:
        return _in_bytes(SIZES[field.name])
    if field.codes:
        return _coded(field.codes, field.width)
    if field.name in ("response", "status_fifo"):
        return POINTER
    if field.hex:
        return ADDRESS if field.width == 48 else hex_number(field.width)
    return FLAG if field.width == 1 else integer(0, 2**field.width - 1)


def _options(orb: type[Wire], *but: str) -> tuple[Param, ...]:
    fields = [field for field in orb.FIELDS if field.name not in but]
    return tuple(Param(field.name.replace("_", "-"), _kind(field), None) for field in fields)


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def orb_defaults(node_id: int, speed: int) -> dict[str, Any]:
    """What an `orb` step puts into the fields that it is not given, where that is not zero."""
    payload = SIZES["max_payload"].index(MAX_PAYLOAD[speed])
    return {"data_node_id": node_id, "notify": True, "spd": speed, "max_payload": payload}


ORB_FIELDS = (Param("next-orb", LINK, NULL), *_options(CommandOrb, "null", "next_orb"))


@step("orb", MEMORY, Param("cdb", CDB, b"", rest=True), options=ORB_FIELDS)
async def orb(context: StepContext, address: int, cdb: bytes, next_orb: int, **fields: Any) -> None:
    """Store a command ORB. By default it ends the list, asks for status, and names this node and
    the top speed and payload."""
    node, session = context.initiator.node, context.current
    speed = Speed(min(node.speed, context.own_target().node.speed))
    header = CommandOrb(**orb_defaults(node.node_id, speed) | _given(fields)).pack()
    size = session.unit.orb_size if session else MIN_ORB_SIZE
    context.store(address, (next_orb.to_bytes(8) + header[NextOrb.SIZE :] + cdb).ljust(size, b"\0"))
    context.hand_built[address] = None


def _or_word(word: str, convert: Callable[[object], int]) -> ValueType[int | None]:
    return ValueType("ORB", lambda value: None if str(value).lower() == word else convert(value))


@step("link", Param("orb", _or_word("last", ADDRESS.convert)), Param("next-orb", LINK))
async def link(context: StepContext, orb: int | None, next_orb: int) -> None:
    """Change only next_ORB of the ORB at an address, or of the `last` that the driver sent."""
    if (address := context.last_orb if orb is None else orb) is None:
        raise InputError(f"the driver of {context.name} has sent no ORB")
    context.store(address, next_orb.to_bytes(8))


def _segments(value: object) -> list[Segment]:
    segments = []
    for word in str(value).split():
        length, at, base = word.partition("@")
        if not at:
            raise InputError(f"{quoted(word)} is not a length and an address, such as 4096@20000")
        segments.append((ADDRESS.convert(base), integer(0, 0xFFFF).convert(length)))
    return segments


@step("page-table", MEMORY, Param("segments", ValueType("SEGMENTS", _segments), rest=True))
async def page_table(context: StepContext, address: int, segments: list[Segment]) -> None:
    """Store a page table. Write each element as segment_length and segment_base: `4096@20000`."""
    context.store(address, pack_page_table(segments))


@step(
    "management-orb",
    MEMORY,
    Param("function", _coded(Function, 4)),
    options=_options(ManagementOrb, "function"),
)
async def management_orb(context: StepContext, address: int, **fields: Any) -> None:
    """Store a management ORB, such as `login` or `reconnect`. `id` is the LUN or the login_ID.
    After `status` has taken a LOGIN's good status, registers are those of that login."""
    given: dict[str, Any] = {"status_fifo": context.initiator.raw.status_fifo} | _given(fields)
    if given["function"] == Function.LOGIN:
        given.setdefault("response_length", LoginResponse.SIZE)
    pointers: dict[str, Any] = {name: given.get(name, 0) for name in ("response", "status_fifo")}
    given |= {name: at & OFFSET_MASK for name, at in pointers.items()}
    built = ManagementOrb(**given)
    data = built.pack()
    response, fifo = (at.to_bytes(8) for at in pointers.values())
    context.store(address, data[:8] + response + data[16:24] + fifo)
    context.responder.add_fifo(built.status_fifo & POINTER_MASK)
    context.hand_built[address] = built
