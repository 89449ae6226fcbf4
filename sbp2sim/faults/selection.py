"""Which packets and commands a fault's options select. `PendingFaults` compares the numbers."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from busmodel import Link, Node, Packet, Speed
from busmodel.codes import in_config_rom
from sbp2sim.faults.fault import ACTIONS, COMMANDS, Fault
from sbp2sim.protocol import Function, ManagementOrb
from sbp2sim.protocol.roles import Role
from sbp2sim.scsi import DeviceType, LogicalUnit
from sbp2sim.scsi.device_types import BLOCK_DEVICES
from sbp2sim.target import Target
from sbp2sim.target.hooks import RequestTag
from sbp2sim.text import kebab_name
from sbp2sim.units import CdbInfo, StorageUnit, describe_cdb


class RequestInfo(NamedTuple):
    """What is known of the request that a packet is, or answers."""

    offset: int
    length: int
    role: Role | None = None
    lun: int | None = None
    function: int | None = None
    opcode: int | None = None


UNKNOWN = RequestInfo(-1, 0)


def tag_of(sender: Link, packet: Packet) -> RequestTag | None:
    """The tag that a target gave to this packet, if it is one of its requests."""
    if not (isinstance(sender, Node) and packet.is_request):
        return None
    mine = sender.requester.transaction_of(packet)
    return mine.tag if mine and isinstance(mine.tag, RequestTag) else None


def describe_request(sender: Link, request: Packet, targets: Iterable[Target]) -> RequestInfo:
    tag = tag_of(sender, request)
    if not tag and in_config_rom(request.offset):
        tag = RequestTag(Role.ROM)
    for target in targets:
        if not tag and target.node.node_id == request.destination:
            tag = target.register_at(request.offset)
    return RequestInfo(request.offset, request.length, *tag or ())


def matches_opcode(fault: Fault, opcode: int | None) -> bool:
    options = fault.options
    by_name = options.command is None or opcode in COMMANDS[options.command]
    return by_name and options.opcode in (None, opcode)


def matches_command(fault: Fault, unit: LogicalUnit, opcode: int) -> bool:
    """Other kinds of device give the opcodes of block commands other meanings."""
    has_blocks = unit.device_type in (*BLOCK_DEVICES, DeviceType.UNKNOWN)
    applies = has_blocks or fault.options.command in (None, "mode-sense") or opcode == 0x28
    return applies and matches_opcode(fault, opcode)


def matches_function(fault: Fault, function: int | None) -> bool:
    wanted = fault.options.function
    return wanted is None or Function[wanted.upper().replace("-", "_")] == function


def _function_of(packet: Packet, request: RequestInfo) -> int | None:
    if request.role is Role.MANAGEMENT_ORB and len(packet.data) == ManagementOrb.SIZE:
        return ManagementOrb.unpack(packet.data).function
    return request.function


def matches_packet(
    targets: Mapping[str, Target], sender: Link, packet: Packet, request: RequestInfo, fault: Fault
) -> bool:
    options, kinds = fault.options, ACTIONS[fault.action].kinds
    if options.target is not None:
        node = targets[options.target].node
        if sender is not node and packet.destination != node.node_id:
            return False
    by_tcode, start = options.kind == kebab_name(packet.tcode), options.address
    if (
        options.sender not in (None, sender.name)
        or not (by_tcode or options.kind in (None, request.role))
        or (kinds and options.kind is None and request.role not in kinds)
        or options.lun not in (None, request.lun)
        or not matches_opcode(fault, request.opcode)
        or (options.function and not matches_function(fault, _function_of(packet, request)))
        or (options.faster_than and packet.speed <= Speed[options.faster_than.upper()])
        or (start is not None and not -request.length < request.offset - start < options.length)
    ):
        return False
    if packet.is_request and (options.response or fault.action == "status-first"):
        return False
    if fault.action == "corrupt":  # the data of a read is in its response
        return options.at < len(packet.data) and not packet.rcode
    by_purpose = options.function or options.command or options.opcode is not None
    names_a_request = kinds or options.kind or start is not None or by_purpose
    wants_response = by_tcode or options.response or fault.action == "status-first"
    return packet.is_request or wants_response or not names_a_request


def describe(unit: LogicalUnit, cdb: bytes) -> CdbInfo:
    """A CDB as this unit reads it."""
    if isinstance(unit, StorageUnit):
        return describe_cdb(cdb, unit.settings)
    stated = unit.device_type != DeviceType.UNKNOWN  # which a disk of the user's may have kept
    return describe_cdb(cdb, device_type=unit.device_type if stated else None)


def blocks_of(unit: LogicalUnit, cdb: bytes) -> tuple[int, int]:
    """The first block that a command touches, and how many."""
    fields = describe(unit, cdb).fields
    return getattr(fields, "lba", 0), getattr(fields, "blocks", 0)
