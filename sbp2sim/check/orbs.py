"""Rules that need only the bytes of one ORB or page table."""

from busmodel import Packet, Speed
from busmodel.codes import BROADCAST, LOCAL_BUS, MAX_PAYLOAD
from configrom.wire import code_name
from sbp2sim.check.context import CheckContext
from sbp2sim.protocol import CommandOrb, Function, ManagementOrb, RequestFormat
from sbp2sim.protocol.pagetable import page_table_fault
from sbp2sim.scsi.device_types import has_known_commands
from sbp2sim.text import count
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding.decoded import (
    CommandFetched,
    LinkRead,
    ManagementFetched,
    PageTableFetched,
)
from sbp2sim.trace.decoding.tracked import UNKNOWN_ADDRESS
from sbp2sim.units import describe_cdb

OPTIONS = 16  # where notify, rq_fmt and the rest of the fifth quadlet start
RESERVED_FORMAT = 1
RESERVED_OPTION = 0x10
SHORTEST_LOGIN_RESPONSE = 12
#: These read or write on every device type that has them, even where we cannot tell how much.
_OTHER_TRANSFERS = frozenset({0x08, 0x0A, 0x88, 0x8A, 0xA8, 0xAA})


def check_command(context: CheckContext, event: CommandFetched) -> bool:
    """Check a command ORB, and return False if it is garbled as a whole."""
    orb, info, raw = event.orb, event.info, event.raw
    carrier = event.transaction.carrier
    plausible = orb.data_node_id == carrier.source if orb.data_size else orb.null
    if not plausible and event.inferred:
        return True  # perhaps no command ORB at all
    if _garbled(context, event, raw):
        return False  # every field is wrong then, and saying so would hide the cause
    check_link(context, event, raw)
    if orb.rq_fmt == RESERVED_FORMAT:
        _report(context, "reserved-request-format", event, "has rq_fmt 1, which is reserved")
    if orb.rq_fmt:
        return True
    if raw[OPTIONS] & RESERVED_OPTION:
        _report(context, "reserved-bits-set", event, "sets bit 28 of its fifth quadlet")
    if CommandOrb.SIZE + info.length > len(raw) and event.actor in context.simulated:
        fetched = f"the target fetches only {len(event.command_block)}"
        _report(
            context, "cdb-exceeds-orb", event, f"has a CDB of {info.length} bytes, but {fetched}"
        )
    if orb.data_size:
        _check_transfer(context, event, carrier)
    if not (orb.page_table_present and orb.data_size):
        _check_size(context, event, event, orb.data_size)
    return True


def hides_an_orb(link: bytes) -> bool:
    """Whether a next_ORB is null only because it starts with a node ID."""
    return LOCAL_BUS <= int.from_bytes(link[:2]) < BROADCAST and any(link[2:8])


def check_link(context: CheckContext, event: CommandFetched | LinkRead, raw: bytes) -> None:
    top = raw[0] << 8 | raw[1]
    if top == 0x8000 or not (top or raw[7] & 3):
        return
    offset = int.from_bytes(raw[2:8])
    link = f"next_ORB of {_name(event.address)} is {raw[:8].hex(' ', 4)}"
    if hides_an_orb(raw):
        lost = f"node ID {top:04x} sets the null bit, so the target never fetches {offset:08x}"
        context.report("next-orb-node-id", event.peer, event, f"{link}: {lost}")
    elif top < 0x8000:  # in a null link the other bits mean nothing; Windows sets them all
        rule = "reserved-bits-set" if top else "misaligned-address"
        what = "bits 30 to 16 are reserved" if top else "the target drops its two lowest bits"
        context.report(rule, event.peer, event, f"{link}: {what}")


def check_table(context: CheckContext, event: PageTableFetched, command: CommandFetched) -> None:
    page = command.orb.page_bytes
    if fault := page_table_fault(event.segments, page):
        kind = (
            f"normalized page table (page_size {command.orb.page_size})" if page else "page table"
        )
        message = f"in the {kind} at {event.address:08x} of {_name(event.orb)}, {fault}"
        context.report("bad-page-table", command.peer, event, message)
    elif not event.missing:
        size = sum([length for _, length in event.segments])
        _check_size(context, event, command, size)


def check_management(context: CheckContext, event: ManagementFetched, raw: bytes) -> None:
    orb, rule, message = event.orb, "", ""
    swapped = ManagementOrb.unpack(_swap(raw[: ManagementOrb.SIZE]))
    sound = swapped.notify and not swapped.rq_fmt and swapped.function in list(Function)
    if sound and not (orb.notify or orb.response_length or orb.function):
        rule, message = "byte-swapped-orb", _swapped_options(raw)
    elif orb.rq_fmt == RESERVED_FORMAT:
        rule, message = "reserved-request-format", "has rq_fmt 1, which is reserved"
    elif orb.rq_fmt or orb.function != Function.LOGIN:
        return
    elif orb.response_length < SHORTEST_LOGIN_RESPONSE:
        rule = "login-response-too-small"
        message = f"leaves {count(orb.response_length, 'byte')} for a login response of 12 or 16"
    if rule:
        context.report(rule, event.peer, event, f"management ORB {event.address:08x} {message}")


def _name(address: int) -> str:
    return "an ORB" if address == UNKNOWN_ADDRESS else f"ORB {address:08x}"


def _report(context: CheckContext, rule: str, event: CommandFetched, what: str) -> None:
    context.report(rule, event.peer, event, f"{_name(event.address)} {what}")


def _device_type(event: CommandFetched) -> int | None:
    return event.login.device_type if event.login else None


def _swap(raw: bytes) -> bytes:
    return b"".join([raw[start : start + 4][::-1] for start in range(0, len(raw), 4)])


def _swapped_options(raw: bytes) -> str:
    options = raw[OPTIONS : OPTIONS + 4]
    return (
        f"has {options.hex()} as its fifth quadlet, which makes sense only as {options[::-1].hex()}"
    )


def _garbled(context: CheckContext, event: CommandFetched, raw: bytes) -> bool:
    """Look for an ORB that is laid out wrongly as a whole."""
    orb, block = event.orb, raw[CommandOrb.SIZE :]
    if raw[OPTIONS + 3] & 0xF0 == 0x80 and _is_swapped(orb, raw):
        _report(context, "byte-swapped-orb", event, _swapped_options(raw))
    elif not (orb.notify or orb.max_payload) and (name := _cdb_in_options(event)):
        options = raw[OPTIONS : OPTIONS + 4].hex()
        what = f"has the start of a CDB ({name}) at byte 16, so its options read {options}"
        _report(context, "short-orb-header", event, what)
    elif block and block[0] == orb.data_size > 0 and _only_a_length(event):
        what = f"has its length {block[0]:02X}h where the opcode belongs, and nothing after it"
        _report(context, "short-orb-header", event, f"{what}: the options cover the CDB's start")
    else:
        return False
    return True


def _is_swapped(orb: CommandOrb, raw: bytes) -> bool:
    swapped = CommandOrb.unpack(_swap(raw[: CommandOrb.SIZE]))
    if orb.data_node_id >= LOCAL_BUS or swapped.spd > Speed.S3200:
        return False
    return swapped.data_node_id >= LOCAL_BUS or (swapped.null and not (orb.null or orb.notify))


def _cdb_in_options(event: CommandFetched) -> str | None:
    """The command that starts at byte 16, if the options make no sense as options."""
    orb, raw = event.orb, event.raw
    odd = orb.rq_fmt or raw[OPTIONS] & RESERVED_OPTION or (orb.data_offset and not orb.data_size)
    if not (odd and raw[OPTIONS]) or orb.rq_fmt == RequestFormat.DUMMY:
        return None
    info = describe_cdb(raw[OPTIONS:], device_type=_device_type(event))
    return None if info.fields is None else info.name


def _only_a_length(event: CommandFetched) -> bool:
    """All that is left of a six-byte CDB whose first four bytes were overwritten."""
    info, block = event.info, event.command_block
    undefined = info.direction is None and has_known_commands(_device_type(event))
    meaningless = undefined or info.transfer == 0
    plain = not (event.orb.rq_fmt or event.orb.page_table_present or block[0] >= 0xC0)
    return meaningless and plain and not any(block[1:])


def _check_transfer(context: CheckContext, event: CommandFetched, packet: Packet) -> None:
    orb, info = event.orb, event.info
    initiator, target, holder = packet.source, packet.destination, orb.data_node_id
    placed = unknown(packet).isdisjoint(("source", "destination"))
    if placed and (holder == target or not (holder == initiator or context.on_bus(holder))):
        which = "the target itself" if holder == target else "not on the bus"
        what = f"puts its buffer in node {holder:04x}, which is {which}"
        _report(context, "bad-data-node", event, f"{what}; the initiator is {initiator:04x}")
    if orb.data_offset & 3:
        what = f"has its {'page table' if orb.page_table_present else 'buffer'} at"
        where = f"{orb.data_offset:08x}, which the target takes as {orb.data_offset & ~3:08x}"
        _report(context, "misaligned-address", event, f"{what} {where}")
    elif orb.page_table_present and orb.data_offset & 7:
        what = f"has its page table at {orb.data_offset:08x}, but a page table must lie on"
        _report(context, "misaligned-address", event, f"{what} a multiple of 8 bytes")
    best = context.top_speed(target, holder) if placed else None
    if orb.spd >= len(MAX_PAYLOAD):
        _report(context, "speed-too-high", event, f"has spd {orb.spd}, which is reserved")
    elif best is not None and orb.spd > best:
        what = f"asks for {code_name(Speed, orb.spd)}, but the path to its buffer carries"
        _report(context, "speed-too-high", event, f"{what} only {best.name}")
    # Doubling on past S800, as FreeBSD does; a target may always send less.
    elif orb.payload_bytes > MAX_PAYLOAD[0] << orb.spd:
        what = f"has max_payload {orb.max_payload} ({orb.payload_bytes} bytes), but a packet at"
        limit = f"{code_name(Speed, orb.spd)} carries at most {MAX_PAYLOAD[orb.spd]}"
        _report(context, "payload-too-large", event, f"{what} {limit}")
    wrong_way = info.direction == ("out" if orb.direction else "in")
    if wrong_way and (info.transfer or not _OTHER_TRANSFERS.isdisjoint(event.cdb[:1])):
        does = "write" if info.direction == "in" else "read"
        what = f"has direction {orb.direction}, but {info.name} needs the target to {does}"
        _report(context, "direction-mismatch", event, f"{what} the buffer")


def _check_size(
    context: CheckContext,
    event: CommandFetched | PageTableFetched,
    command: CommandFetched,
    size: int,
) -> None:
    info, wanted = command.info, command.info.transfer
    if (login := event.transaction.login) is None or wanted is None or info.direction == "none":
        return
    block_size = login.block_size
    blocks: int | None = getattr(info.fields, "blocks", None)
    # A real device of an unknown type may give the opcode another length. And some scanners take
    # a SCAN that states a length and brings no data.
    certain = login.settings or block_size or (size and login.device_type is not None)
    if (info.exact and not certain) or (blocks is not None and block_size is None):
        return
    if blocks is not None and block_size is not None:
        wanted = blocks * block_size
    if size < wanted:
        rule = "buffer-too-small" if info.exact else "allocation-exceeds-buffer"
    elif size > wanted and blocks is not None:
        rule = "buffer-too-large"
    else:
        return
    amount = f"{'' if info.exact else 'up to '}{count(wanted, 'byte')}"
    if blocks is not None:
        amount += f" ({count(blocks, 'block')} of {block_size})"
    has = "a buffer" if event is command else "a page table"
    what = f"has {has} of {count(size, 'byte')}" if size else "has no buffer"
    message = f"{_name(command.address)} {what}, but {info.name} moves {amount}"
    context.report(rule, command.peer, event, message)
