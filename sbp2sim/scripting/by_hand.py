"""The raw steps for what a driver stored and sent, spelled as it did it."""

from collections.abc import Iterator

from busmodel import Csr, Lock, Packet, TCode
from configrom.wire import Field, Wire, code_name
from sbp2sim.protocol import CommandOrb, Function, LoginResponse, ManagementOrb, NextOrb
from sbp2sim.protocol.pagetable import PageTableElement, unpack_page_table
from sbp2sim.protocol.registers import OFFSET_MASK
from sbp2sim.protocol.roles import Role
from sbp2sim.scenario import cdbs
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scenario.steps.orbs import NULL, SIZES
from sbp2sim.scenario.steps.raw import REGISTERS
from sbp2sim.scripting.facts import Store
from sbp2sim.scripting.text import DataFile, options
from sbp2sim.units import CdbInfo, UnitSettings, describe_cdb

_CSR_NAMES = {int(register): register.name for register in Csr}


def pointer(value: int) -> str:
    """An address, after the 16 bits above it if they are not zero."""
    above, offset = value >> 48, value & OFFSET_MASK
    return f"{above:04x}_{offset:012x}" if above else f"{offset:08x}"


def cdb_words(block: bytes, info: CdbInfo, verb: str) -> tuple[str, str]:
    """A command block for this step, and a comment that names it if the words do not."""
    if named := cdbs.spell(block, info, [option.name for option in STEPS[verb].options]):
        return named, ""
    return block[: max(info.length, len(block.rstrip(b"\0")))].hex(" "), info.name


def store_steps(
    store: Store, defaults: dict[str, int], unit: UnitSettings, data: DataFile
) -> Iterator[tuple[str, str]]:
    """The steps for a store, each with a comment. `defaults` are those of `orb`."""
    address, content, made = store.address, store.data, store.data
    at = f"{address:08x}"
    if store.kind is Role.ORB and len(content) >= CommandOrb.SIZE:
        orb = CommandOrb.unpack(content)
        block = content[CommandOrb.SIZE :]
        words, comment = cdb_words(block, describe_cdb(block, unit), "orb")
        if orb.rq_fmt and not any(block):
            words, comment = "", ""
        link = int.from_bytes(content[: NextOrb.SIZE])
        fields = {"next_orb": None if link == NULL else pointer(link)}
        fields |= _fields(orb, defaults, "null", "next_orb")
        yield f"orb {at} {words}".strip() + options(fields), comment
        made = content[: NextOrb.SIZE] + orb.pack()[NextOrb.SIZE :] + block
    elif store.kind is Role.MANAGEMENT_ORB and len(content) == ManagementOrb.SIZE:
        request = ManagementOrb.unpack(content)
        room = LoginResponse.SIZE if request.function == Function.LOGIN else 0
        fields = _fields(request, {"notify": True, "response_length": room}, "function")
        response, fifo = content[8:16], content[24:]
        fields["response"] = pointer(int.from_bytes(response)) if any(response) else None
        fields["status_fifo"] = pointer(int.from_bytes(fifo))
        function = _value(ManagementOrb.FIELDS[6], request.function)
        yield f"management-orb {at} {function}{options(fields)}", ""
        packed = request.pack()
        made = packed[:8] + response + packed[16:24] + fifo
    elif store.kind is Role.NEXT_ORB and len(content) == NextOrb.SIZE:
        yield link_step(at, content), ""
    elif store.kind is Role.PAGE_TABLE and not len(content) % PageTableElement.SIZE:
        segments = (f"{length}@{base:08x}" for base, length in unpack_page_table(content))
        yield f"page-table {at} {' '.join(segments)}", ""
    else:
        yield f"poke {at} {_with_length(content, data)}", ""
    for start in range(0, len(content), 4) if made != content else ():
        if (quadlet := content[start : start + 4]) != made[start : start + 4]:
            yield f"poke {address + start:08x} {quadlet.hex()}", "it has reserved bits set"


def link_step(orb: str, content: bytes) -> str:
    link = int.from_bytes(content[: NextOrb.SIZE])
    return f"link {orb} {'null' if link == NULL else pointer(link)}"


def _with_length(content: bytes, data: DataFile) -> str:
    text = data.spell(content) or "''"
    return f"{text} length={len(content)}" if text.endswith("...") else text


def _fields(orb: Wire, defaults: dict[str, int], *but: str) -> dict[str, str | None]:
    return {
        field.name: _value(field, int(value))
        for field, value in orb.describe()
        if field.name not in but and value != defaults.get(field.name, 0)
    }


def _value(field: Field, value: int) -> str:
    if field.name in SIZES:
        return str(SIZES[field.name][value])
    if field.codes and value in set(field.codes):
        return code_name(field.codes, value).lower().replace("_", "-")
    if field.hex:
        return f"{value:0{min(field.width // 4, 8)}x}"
    return ("yes" if value else "no") if field.width == 1 else str(value)


def place_of(packet: Packet, register: str | None) -> str:
    """The PLACE of a request: the name of its `register`, of a core register, or its address."""
    name = register if register in REGISTERS else _CSR_NAMES.get(packet.offset)
    return name or f"{packet.offset:012x}"


def register_step(packet: Packet, place: str, data: DataFile) -> str | None:
    """The `write-register` step that sends this request, if one does."""
    value, takes_pointer = int.from_bytes(packet.data), place in ("MANAGEMENT_AGENT", "ORB_POINTER")
    if packet.tcode is TCode.WRITE_QUADLET_REQUEST and not takes_pointer:
        return f"write-register {place} {value:x}".removesuffix(" 0")
    if packet.tcode is not TCode.WRITE_BLOCK_REQUEST or not packet.data:
        return None
    if takes_pointer and packet.length == NextOrb.SIZE:
        return f"write-register {place} {pointer(value)}"
    return f"write-register {place} data={data.spell(packet.data, pattern=False)}"


def request_step(packet: Packet, place: str, data: DataFile) -> str:
    """The raw step that sends any request."""
    match packet.tcode:
        case TCode.READ_QUADLET_REQUEST:
            return f"read-quadlet {place}"
        case TCode.READ_BLOCK_REQUEST:
            return f"read-block {place} {packet.length}"
        case TCode.WRITE_QUADLET_REQUEST:
            return f"write-quadlet {place} {packet.data.hex()}"
        case TCode.WRITE_BLOCK_REQUEST:
            return f"write-block {place} {_with_length(packet.data, data)}"
    known = packet.extended_tcode in set(Lock)
    function = Lock(packet.extended_tcode) if known else Lock.COMPARE_SWAP
    operands = packet.data.hex() or "''"
    return f"lock {place} {function.name.lower().replace('_', '-')} {operands}"
