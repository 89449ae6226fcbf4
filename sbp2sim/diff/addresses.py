"""A packet without what depends on where the initiator's memory lies.

That is more than the addresses. A buffer that has moved may need another page table, or none, and
is cut into other packets. That changes the timing, and so whether a link is still null when the
target reads it. And an ORB in other memory may have other leftovers in its unused fields.
"""

from dataclasses import replace

from busmodel import Packet, TCode
from busmodel.codes import CSR_BASE, READS
from configrom.wire import Wire
from sbp2sim.protocol import CommandOrb, Function, ManagementOrb, NextOrb, RequestFormat, Src
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import StatusHeader
from sbp2sim.trace.decoding.decoded import PacketSeen
from sbp2sim.trace.decoding.tracked import TrackedLogin
from sbp2sim.units import describe_cdb

_POINTER_SIZE = 8
#: A piece of a buffer that happens to have four bytes may go as a quadlet.
_AS_BLOCK = {
    TCode.WRITE_QUADLET_REQUEST: TCode.WRITE_BLOCK_REQUEST,
    TCode.READ_QUADLET_REQUEST: TCode.READ_BLOCK_REQUEST,
    TCode.READ_QUADLET_RESPONSE: TCode.READ_BLOCK_RESPONSE,
}
_POINTERS = (RegisterName.MANAGEMENT_AGENT, RegisterName.ORB_POINTER)


def without_addresses(seen: PacketSeen) -> Packet:
    """The packet with all such fields zero.

    The two lowest bits of a pointer stay, since a driver that sets them has made a mistake. Of a
    command's data and page table, only the headers stay.
    """
    packet, role, t = seen.packet, seen.role, seen.transaction
    if role in (Role.DATA, Role.PAGE_TABLE, Role.NEXT_ORB):
        tcode = _AS_BLOCK.get(packet.tcode, packet.tcode)
        return replace(packet, tcode=tcode, offset=0, length=0, data=b"")
    data, offset = packet.data, packet.offset
    # Such as a write to the fetch agent of a login that has ended.
    to_old_register = role is Role.OTHER and t.request is not None and t.request.offset >= CSR_BASE
    if role is Role.ORB:
        data = _command_orb(data, t.login)
    elif role is Role.MANAGEMENT_ORB:
        data = _management_orb(data)
    elif role is Role.STATUS:
        data = _status(data)
    elif t.register is RegisterName.FAST_START and t.login and packet.is_request:
        header, orb = data[: FastStartHeader.SIZE], data[FastStartHeader.SIZE :]
        data = _clear(header, FastStartHeader, "previous_orb", "this_orb")
        data += _command_orb(orb[: t.login.orb_size], t.login)
        return replace(packet, length=len(data), data=data)
    elif t.register in _POINTERS or to_old_register:
        data = _pointer(data) if len(data) == _POINTER_SIZE else data
    elif role is Role.OTHER and (t.request is None or t.request.tcode in READS):
        data = bytes(len(data))  # such as an ORB that came too late to be recognised
    if role not in (Role.REGISTER, Role.ROM) and not to_old_register:
        offset = 0
    return replace(packet, offset=offset, data=data)


def _pointer(data: bytes) -> bytes:
    return (int.from_bytes(data) & ~POINTER_MASK).to_bytes(len(data))


def _clear(data: bytes, form: type[Wire], *names: str, pointers: bool = False) -> bytes:
    """Set fields to zero in the bytes of a format, and leave its reserved bits as they are."""
    if len(data) < form.SIZE:
        return bytes(len(data))
    value = int.from_bytes(data[: form.SIZE])
    for field in form.FIELDS:
        if field.name in names:
            mask = POINTER_MASK if pointers else (1 << field.width) - 1
            value &= ~(mask << 8 * form.SIZE - field.position - field.width)
    return value.to_bytes(form.SIZE) + data[form.SIZE :]


def _command_orb(data: bytes, login: TrackedLogin | None) -> bytes:
    if len(data) < CommandOrb.SIZE or login is None:
        return bytes(len(data))
    orb, cdb = CommandOrb.unpack(data), data[CommandOrb.SIZE :]
    if orb.rq_fmt == RequestFormat.DUMMY:
        return CommandOrb(notify=orb.notify, rq_fmt=orb.rq_fmt).pack() + bytes(len(cdb))
    info = describe_cdb(cdb, login.settings, login.device_type)
    used = cdb if info.fields is None else cdb[: info.length]
    data = bytes(NextOrb.SIZE) + data[NextOrb.SIZE : CommandOrb.SIZE] + used.ljust(len(cdb), b"\0")
    unused = () if orb.data_size else ("data_node_id", "data_offset")
    data = _clear(data, CommandOrb, "page_table_present", "data_size", *unused)
    return _clear(data, CommandOrb, "data_offset", pointers=True)


def _management_orb(data: bytes) -> bytes:
    if len(data) < ManagementOrb.SIZE:
        return bytes(len(data))
    orb, names = ManagementOrb.unpack(data), ["response", "status_fifo"]
    takes_password = orb.function in (Function.LOGIN, Function.SET_PASSWORD)
    if orb.password_length or not takes_password:  # so it is no password itself
        names.append("argument")
    return _clear(data, ManagementOrb, *names, pointers=True)


def _status(data: bytes) -> bytes:
    if len(data) < StatusHeader.SIZE:
        return data[:2].ljust(len(data), b"\0")
    if StatusHeader.unpack(data).src >= Src.UNSOLICITED:
        return data
    return _clear(_clear(data, StatusHeader, "src"), StatusHeader, "orb_offset", pointers=True)
