"""The words for the events that the decoder derives from packets. `describe` calls this."""

from functools import singledispatch

from busmodel import Ack, Lock, RCode, Speed, TCode
from configrom import RomError, parse_rom
from configrom.wire import code_name
from sbp2sim.protocol import AgentState, Function, RequestFormat, Src
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.registers import OFFSET_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.scsi.describe import flags
from sbp2sim.text import count
from sbp2sim.trace.captures.events import unknown
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import UNKNOWN_ADDRESS
from sbp2sim.trace.decoding.wording import duration
from sbp2sim.view.line import SHOWN_BYTES, Line, LineStyle, some_bytes

SHOWN_SEGMENTS = 3
_TCODES = {tcode: tcode.name.lower() for tcode in TCode}
_TRIGGERS = (
    RegisterName.DOORBELL,
    RegisterName.AGENT_RESET,
    RegisterName.UNSOLICITED_STATUS_ENABLE,
)
_WAIT_ENDS = {
    "timeout": "after",
    "bus reset": "at the bus reset, after",
    "label reuse": "when its label is used again, after",
    "end": "at the end, after",
}


def _at(address: int) -> str:
    return "(address not captured)" if address == UNKNOWN_ADDRESS else f"{address:08x}"


def _place(event: decoded.RequestProblem) -> str:
    role = "" if event.role is Role.OTHER else f" ({event.role.replace('-', ' ')})"
    return event.register or f"{event.address:012x}{role}"


def _line(event: decoded.Decoded, text: str, style: LineStyle = LineStyle.PLAIN) -> Line:
    inferred = event.transaction.inferred
    return Line(event.actor, event.peer, f"{text} [inferred]" if inferred else text, style)


@singledispatch
def describe_decoded(event: decoded.Decoded) -> Line:
    return _line(event, event.kind)


@describe_decoded.register
def _(event: decoded.PacketSeen) -> Line:
    p, hidden = event.packet, unknown(event.packet)
    parts = [f"#{event.number} {_TCODES[p.tcode]}", f"tl {p.tlabel}"]
    if "speed" not in hidden:
        parts.append(code_name(Speed, p.speed))
    if p.is_request:
        parts.append(f"at {p.offset:012x}")
    else:
        parts.append("rcode unknown" if "rcode" in hidden else code_name(RCode, p.rcode).lower())
    if p.tcode is TCode.LOCK_REQUEST and "extended_tcode" not in hidden:
        parts.append(code_name(Lock, p.extended_tcode).lower())
    if p.length > 4 or p.tcode is TCode.READ_BLOCK_REQUEST:
        parts.append(count(p.length, "byte"))
    if "ack" in hidden:
        parts.append("ack unknown")
    else:
        parts.append(f"ack_{code_name(Ack, p.ack).lower()}" if p.ack else "no ack")
    text = ", ".join(parts) + (f": {some_bytes(p.data, p.length)}" if p.data else "")
    return Line(event.actor, event.peer, text, LineStyle.QUIET)


@describe_decoded.register
def _(event: decoded.RomRead) -> Line:
    image = decoded.rom_image(event.quadlets)
    text = f"reads {count(len(event.quadlets), 'quadlet')} of the ROM"
    if {12, 16} <= event.quadlets.keys():
        text = f"reads the EUI-64: {image[12:20].hex()}"
    if len(event.quadlets) > 5 and {0, 12, 16} <= event.quadlets.keys():
        try:
            rom = parse_rom(image)
        except RomError:
            return _line(event, text)
        name = " ".join(filter(None, (rom.vendor_name, rom.model_name)))
        text = f"reads the ROM: {name}{', ' if name else ''}EUI-64 {rom.eui64:016x}"
    return _line(event, text)


@describe_decoded.register
def _(event: decoded.Access) -> Line:
    text = f"{event.operation}s " + (event.register or f"{event.address:012x}")
    if event.register in _TRIGGERS:
        return _line(event, text, LineStyle.REQUEST)
    value = int.from_bytes(event.data[:8])
    if event.length and not event.data:
        text += f" ({count(event.length, 'byte')}, not captured)"
    elif event.register == RegisterName.STATUS_FIFO:
        text += (
            f": {count(event.length, 'byte')}, which is no status block: {some_bytes(event.data)}"
        )
        return _line(event, text, LineStyle.BAD)
    elif (
        event.register in (RegisterName.ORB_POINTER, RegisterName.MANAGEMENT_AGENT)
        and len(event.data) == 8
    ):
        text += f" = {value & OFFSET_MASK:08x}"
    elif event.register is RegisterName.FAST_START and len(event.data) >= FastStartHeader.SIZE:
        header = FastStartHeader.unpack(event.data)
        after = "" if header.null else f" after {header.previous_orb:08x}"
        text += f" = {header.this_orb:08x}{after} ({count(event.length, 'byte')})"
    elif event.register == RegisterName.AGENT_STATE and event.operation == "read":
        text += f" = {AgentState(value & 3).name}"
    else:
        text += f" = {some_bytes(event.data, event.length) or 'nothing'}"
        if event.length > SHOWN_BYTES:
            text += f" ({event.length} bytes)"
    return _line(event, text, LineStyle.REQUEST)


@describe_decoded.register
def _(event: decoded.Failed) -> Line:
    return _line(event, f"fails to {event.operation} {_place(event)}: {event.error}", LineStyle.BAD)


@describe_decoded.register
def _(event: decoded.Unanswered) -> Line:
    text = f"gets no response to its {event.operation} of {_place(event)}"
    waited = f"unanswered {_WAIT_ENDS[event.until]} {duration(event.waited)}"
    return _line(event, f"{text}: {waited}", LineStyle.BAD)


@describe_decoded.register
def _(event: decoded.LateResponse) -> Line:
    text = f"sends a late response to the {event.operation} of {_place(event)}"
    waited = f"after {duration(event.waited)}, past a split timeout of {duration(event.timeout)}"
    return _line(event, f"{text}: {waited}", LineStyle.BAD)


@describe_decoded.register
def _(event: decoded.ManagementFetched) -> Line:
    orb = event.orb
    parts = [f"{'lun' if orb.function <= Function.QUERY_LOGINS else 'login'} {orb.id}"]
    if orb.function == Function.LOGIN:
        parts += ["exclusive" if orb.exclusive else "shared", f"hold {1 << orb.reconnect} s"]
        parts += ["with a password"] if orb.argument or orb.password_length else []
    elif orb.function == Function.ABORT_TASK:
        parts.append(f"ORB {orb.argument & OFFSET_MASK:08x}")
    text = f"fetches ORB {event.address:08x}: {event.name} {', '.join(parts)}"
    return _line(event, text)


@describe_decoded.register
def _(event: decoded.LoginStored) -> Line:
    r = event.response
    text = f"responds: login {r.login_id}, fetch agent at {r.command_block_agent:012x}"
    return _line(event, f"{text}, hold {r.reconnect_hold + 1} s")


@describe_decoded.register
def _(event: decoded.LoginsListed) -> Line:
    who = "".join(f", {entry.eui64:016x}" for entry in event.logins)
    text = f"responds: {len(event.logins)} of {count(event.max_logins, 'login')} in use{who}"
    return _line(event, text)


@describe_decoded.register
def _(event: decoded.CommandFetched) -> Line:
    orb, info = event.orb, event.info
    what = f"{info.name} {info.summary}".strip()
    if info.fields is None and event.cdb:
        what += f" [{event.cdb.hex(' ')}]"
    if orb.rq_fmt and orb.rq_fmt != RequestFormat.DUMMY:
        what += f", rq_fmt {orb.rq_fmt}"
    if not orb.notify:
        what += ", no notify"
    link = "end of list" if orb.null else f"next {orb.next_orb:08x}"
    if event.late:
        link = "too late, its tasks were dropped"
    at = _at(event.address)
    how = f"takes ORB {at} from FAST_START" if event.fast_start else f"fetches ORB {at}"
    return _line(event, f"{how}: {what}; {link}")


@describe_decoded.register
def _(event: decoded.LinkRead) -> Line:
    link = "still null" if event.link.null else f"{event.link.next_orb:08x}"
    return _line(event, f"reads next_ORB of {_at(event.address)} again: {link}")


@describe_decoded.register
def _(event: decoded.PageTableFetched) -> Line:
    segments = event.segments
    shown = ", ".join(f"{length} at {base:08x}" for base, length in segments[:SHOWN_SEGMENTS])
    more = ", ..." if len(segments) > SHOWN_SEGMENTS else ""
    if event.missing:
        more += f" ({event.missing} not captured)"
    size = count(len(segments) + event.missing, "segment")
    verb = "takes" if event.transaction.role is Role.REGISTER else "fetches"
    text = f"{verb} a page table of {size}: {shown}{more}"
    return _line(event, text)


@describe_decoded.register
def _(event: decoded.DataMoved) -> Line:
    verb = "sends" if event.direction == "in" else "takes"
    amount = count(event.length, "byte")
    if event.packets > 1:
        amount += f" in {event.packets} packets"
    if event.missing:
        amount += f" ({event.missing} not captured)"
    return _line(event, f"{verb} {amount}: {some_bytes(event.head, event.length)}")


@describe_decoded.register
def _(event: decoded.StatusStored) -> Line:
    status = event.status
    if status.src == Src.UNSOLICITED:
        return _line(event, f"unsolicited status: {status.sense or status}", LineStyle.BUS)
    good = status.good
    plain = good and not (status.sbp_status or status.sense)
    outcome = "done" if event.management and good else "GOOD" if plain else str(status)
    if (sense := status.sense) and (bits := flags(sense, "filemark", "eom", "ili")):
        residue = [f"information {sense.information}"] * (sense.information is not None)
        outcome += f" ({', '.join(bits + residue)})"
    subject = f"{status.orb:08x} {event.request}" if event.request else f"{status.orb:08x}"
    text = f"status for {subject}: {outcome}{'; agent dead' if status.dead else ''}"
    return _line(event, text, LineStyle.GOOD if good else LineStyle.BAD)
