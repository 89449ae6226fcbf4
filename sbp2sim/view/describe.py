"""Each event in a line of plain words. Every view of a trace takes its wording from here."""

from dataclasses import dataclass
from enum import StrEnum
from functools import singledispatch

from busmodel import Ack, BusReset, Event, Lock, Plug, RCode, Speed, TCode, Unplug
from busmodel.codes import LOCAL_BUS
from busmodel.timeline import nanoseconds
from busmodel.topology import SelfId
from configrom import RomError, parse_rom
from configrom.wire import code_name
from sbp2sim import events
from sbp2sim.protocol import AgentState, Function, RequestFormat, Src
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.registers import OFFSET_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.scsi import ScsiStatus, Sense
from sbp2sim.scsi.describe import flags
from sbp2sim.text import count, display_name
from sbp2sim.trace.captures.events import HIDDEN, Alias, Capture, Gap, unknown
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import UNKNOWN_ADDRESS
from sbp2sim.trace.decoding.wording import duration
from sbp2sim.units import describe_cdb, has_profile

SHOWN_BYTES = 16
SHOWN_SEGMENTS = 3
_TCODES = {tcode: tcode.name.lower() for tcode in TCode}
_TRIGGERS = (
    RegisterName.DOORBELL,
    RegisterName.AGENT_RESET,
    RegisterName.UNSOLICITED_STATUS_ENABLE,
)
_WARNING = 4  # the syslog level
_JOB_WORDS = {
    "answer": "the transport fails",
    "again": "writes the copy again",
    "gave-up": "gives up",
}
_WAIT_ENDS = {
    "timeout": "after",
    "bus reset": "at the bus reset, after",
    "label reuse": "when its label is used again, after",
    "end": "at the end, after",
}


class LineStyle(StrEnum):
    """The kind of a line, by which a view chooses its colour."""

    PLAIN = "plain"
    QUIET = "quiet"
    REQUEST = "request"
    GOOD = "good"
    BAD = "bad"
    STATE = "state"
    BUS = "bus"


@dataclass(slots=True, unsafe_hash=True)  # not frozen, which would make each line slow to build
class Line:
    """An event in words. `text` is a phrase whose subject is `actor`.

    It may hold text from a file or a device.
    """

    actor: str
    peer: str | None
    text: str
    style: LineStyle = LineStyle.PLAIN
    #: Left out unless the reader asks for everything.
    minor: bool = False

    def __str__(self) -> str:
        who = f"{self.actor} -> {self.peer}" if self.peer else self.actor
        return f"{who} {self.text}".strip()


def some_bytes(data: bytes, total: int | None = None) -> str:
    shown = data[:SHOWN_BYTES]
    return shown.hex(" ", -4) + (" ..." if (total or len(data)) > len(shown) else "")


def _given(options: dict[str, object]) -> list[str]:
    return [f"{name}={value!s:.40}" for name, value in options.items() if value is not None]


def _at(address: int) -> str:
    return "(address not captured)" if address == UNKNOWN_ADDRESS else f"{address:08x}"


def _place(event: decoded.RequestProblem) -> str:
    role = "" if event.role is Role.OTHER else f" ({event.role.replace('-', ' ')})"
    return event.register or f"{event.address:012x}{role}"


def _line(event: decoded.Decoded, text: str, style: LineStyle = LineStyle.PLAIN) -> Line:
    inferred = event.transaction.inferred
    return Line(event.actor, event.peer, f"{text} [inferred]" if inferred else text, style)


@singledispatch
def describe(event: Event) -> Line:
    """The line for an event that came out of the decoder."""
    return Line("", None, event.kind, LineStyle.QUIET, minor=True)


@describe.register
def _(event: BusReset) -> Line:
    ids = (f"{LOCAL_BUS | phy_id:04x}" for phy_id in range(len(event.nodes)))
    pairs = zip(event.nodes, ids, strict=True)
    nodes = ", ".join(name if name == node_id else f"{name} {node_id}" for name, node_id in pairs)
    text = f"resets, generation {event.generation}"
    text += f": {nodes} (root)" if nodes else ""
    self_ids = [SelfId.unpack(value.to_bytes(4)) for value in event.self_ids]
    speeds, gaps = [Speed(node.sp).name for node in self_ids], [str(n.gap_count) for n in self_ids]
    if self_ids:
        text += f"; speeds {', '.join(speeds)}" if len(set(speeds)) > 1 else f"; {speeds[0]}"
        differ = len(set(gaps)) > 1
        text += (
            f"; the gap counts differ: {', '.join(gaps)}" if differ else f"; gap count {gaps[0]}"
        )
    return Line("bus", None, text, LineStyle.BAD if len(set(gaps)) > 1 else LineStyle.BUS)


@describe.register
def _(event: Plug) -> Line:
    text = f"is plugged in at {code_name(Speed, event.speed)}"
    return Line(event.node, None, text, LineStyle.BUS, minor=not event.time)


@describe.register
def _(event: Unplug) -> Line:
    return Line(event.node, None, "is unplugged", LineStyle.BUS)


@describe.register
def _(event: events.TargetAdded) -> Line:
    text = f"is a target, profile {event.settings.get('profile')}"
    for lun, unit in enumerate(event.units):
        own = unit.get("settings")
        settings = event.settings | own if isinstance(own, dict) else event.settings
        other = settings.get("profile") != event.settings.get("profile")
        parts = [f"{settings.get('profile')}"] if other else []
        if "blocks" in unit:
            parts.append(f"{unit['blocks']} blocks of {settings.get('block_size')} bytes")
        else:
            parts.append("a test picture" if has_profile(unit) else f"{unit.get('class')}")
        text += f"; LUN {lun}: {', '.join(parts)}"
    return Line(event.node, None, text)


@describe.register
def _(event: events.AgentChange) -> Line:
    old, new = event.old, event.new
    step = f"stays {new}" if old == new else f"{old} -> {new}"
    style = LineStyle.BAD if new == "DEAD" else LineStyle.STATE
    text = f"fetch agent {event.login_id}: {step} ({event.cause})"
    return Line(event.node, None, text, style, minor=old == new)


@describe.register
def _(event: events.LoginChange) -> Line:
    what = {"NONE": "has ended", "HELD": "awaits RECONNECT"}.get(event.new, "is connected")
    text = f"login {event.login_id} to LUN {event.lun} {what} ({event.cause})"
    return Line(event.node, None, text, LineStyle.STATE)


@describe.register
def _(event: events.PendingSenseChanged) -> Line:
    text = f"login {event.login_id} has pending sense: {'; '.join(event.pending) or 'none'}"
    return Line(event.node, None, text, LineStyle.STATE, minor=True)


@describe.register
def _(event: events.UnitChange) -> Line:
    value = event.value
    if event.topic == "cache" and isinstance(value, int):
        value = f"{count(value, 'block')} not yet on the medium" if value else "clean"
    text = f"LUN {event.lun} {event.topic.replace('_', ' ')}: {value}"
    style = LineStyle.BAD if event.topic == "host_error" else LineStyle.STATE
    return Line(event.node, None, text, style, minor=not event.time)


@describe.register
def _(event: events.OperatorAction) -> Line:
    text = " ".join(["operator:", event.action.replace("_", " "), *_given(event.arguments)])
    return Line(event.node, None, text, LineStyle.BUS)


@describe.register
def _(event: events.Poke) -> Line:
    text = f"stores {count(len(event.data), 'byte')} at {event.address:08x}"
    return Line(event.node, None, f"{text}: {some_bytes(event.data)}", LineStyle.QUIET, minor=True)


@describe.register
def _(event: events.MediumChange) -> Line:
    text = f"LUN {event.lun} has another medium in its tray, of {count(event.blocks, 'block')}"
    return Line(event.node, None, text, LineStyle.BUS)


@describe.register
def _(event: events.MediumContent) -> Line:
    place = f"byte {event.offset} of {'the objects' if event.objects else 'the medium'}"
    text = f"LUN {event.lun} finds {count(len(event.data), 'byte')} at {place}"
    return Line(event.node, None, f"{text}: {some_bytes(event.data)}", LineStyle.QUIET, minor=True)


@describe.register
def _(event: events.FaultAdded) -> Line:
    options = event.options | {
        name: duration(nanoseconds(value)).replace(" ", "")
        for name in ("time", "duration")
        if isinstance(value := event.options.get(name), float) and 0 <= value < 1e9
    }
    return Line("fault", None, " ".join(["is set:", event.action, *_given(options)]), LineStyle.BUS)


@describe.register
def _(event: events.FaultsCleared) -> Line:
    return Line("fault", None, "all are cleared", LineStyle.BUS)


@describe.register
def _(event: events.FaultHit) -> Line:
    where = "" if event.packet is None else f" at packet #{event.packet}"
    return Line("fault", None, f"{event.action}{where}: {event.text}", LineStyle.BAD)


@describe.register
def _(event: events.Note) -> Line:
    return Line("", None, event.text)


@describe.register
def _(event: events.Step) -> Line:
    return Line("", None, f"line {event.line}: {event.text}")


@describe.register
def _(event: events.KernelMessage) -> Line:
    style = LineStyle.BAD if event.level < _WARNING else LineStyle.BUS
    return Line(
        event.node,
        None,
        f"kernel: {event.text}",
        style if event.level <= _WARNING else LineStyle.PLAIN,
    )


@describe.register
def _(event: events.JobReport) -> Line:
    failed = event.what == "gave-up" or (event.what == "answer" and event.status != ScsiStatus.GOOD)
    if event.what == "command":
        info = describe_cdb(event.cdb)
        text = f"asks for {info.name} {info.summary}".strip()
    elif event.what == "answer" and event.status is not None:
        key, asc, ascq = event.sense[:3].ljust(3, b"\0")
        text = f"the transport answers {display_name(ScsiStatus, event.status)}"
        text += f" {Sense(key, asc, ascq)}" if key or asc else ""
    else:
        text = ": ".join(filter(None, (_JOB_WORDS.get(event.what, event.what), event.text)))
    return Line(event.node, None, f"job: {text}", LineStyle.BAD if failed else LineStyle.PLAIN)


@describe.register
def _(event: Capture) -> Line:
    hidden = "; ".join(HIDDEN.get(name, name) for name in event.hidden)
    text = f"is captured as {event.format}" + (f", which does not show: {hidden}" if hidden else "")
    return Line("bus", None, text, LineStyle.BUS)


@describe.register
def _(event: Gap) -> Line:
    missing = f"lacks {count(event.packets, 'packet')} here: " if event.packets else "gap: "
    return Line("log", None, missing + event.reason, LineStyle.BUS)


@describe.register
def _(event: Alias) -> Line:
    return Line("log", None, f"calls a node {event.name}, and does not give its ID", LineStyle.BUS)


@describe.register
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


@describe.register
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


@describe.register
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


@describe.register
def _(event: decoded.Failed) -> Line:
    return _line(event, f"fails to {event.operation} {_place(event)}: {event.error}", LineStyle.BAD)


@describe.register
def _(event: decoded.Unanswered) -> Line:
    text = f"gets no response to its {event.operation} of {_place(event)}"
    waited = f"unanswered {_WAIT_ENDS[event.until]} {duration(event.waited)}"
    return _line(event, f"{text}: {waited}", LineStyle.BAD)


@describe.register
def _(event: decoded.LateResponse) -> Line:
    text = f"sends a late response to the {event.operation} of {_place(event)}"
    waited = f"after {duration(event.waited)}, past a split timeout of {duration(event.timeout)}"
    return _line(event, f"{text}: {waited}", LineStyle.BAD)


@describe.register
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


@describe.register
def _(event: decoded.LoginStored) -> Line:
    r = event.response
    text = f"responds: login {r.login_id}, fetch agent at {r.command_block_agent:012x}"
    return _line(event, f"{text}, hold {r.reconnect_hold + 1} s")


@describe.register
def _(event: decoded.LoginsListed) -> Line:
    who = "".join(f", {entry.eui64:016x}" for entry in event.logins)
    text = f"responds: {len(event.logins)} of {count(event.max_logins, 'login')} in use{who}"
    return _line(event, text)


@describe.register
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


@describe.register
def _(event: decoded.LinkRead) -> Line:
    link = "still null" if event.link.null else f"{event.link.next_orb:08x}"
    return _line(event, f"reads next_ORB of {_at(event.address)} again: {link}")


@describe.register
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


@describe.register
def _(event: decoded.DataMoved) -> Line:
    verb = "sends" if event.direction == "in" else "takes"
    amount = count(event.length, "byte")
    if event.packets > 1:
        amount += f" in {event.packets} packets"
    if event.missing:
        amount += f" ({event.missing} not captured)"
    return _line(event, f"{verb} {amount}: {some_bytes(event.head, event.length)}")


@describe.register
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
