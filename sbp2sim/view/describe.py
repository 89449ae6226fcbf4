"""Each event in a line of plain words. Every view of a trace takes its wording from here."""

from functools import singledispatch

from busmodel import BusReset, Event, Plug, Speed, Unplug
from busmodel.codes import LOCAL_BUS
from busmodel.timeline import nanoseconds
from busmodel.topology import SelfId
from configrom.wire import code_name
from sbp2sim import events
from sbp2sim.scsi import ScsiStatus, Sense
from sbp2sim.text import count, display_name
from sbp2sim.trace.captures.events import HIDDEN, Alias, Capture, Gap
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.wording import duration
from sbp2sim.units import describe_cdb, has_profile
from sbp2sim.view.describe_decoded import describe_decoded
from sbp2sim.view.line import SHOWN_BYTES as SHOWN_BYTES
from sbp2sim.view.line import Line as Line
from sbp2sim.view.line import LineStyle as LineStyle
from sbp2sim.view.line import some_bytes as some_bytes

_WARNING = 4  # the syslog level
#: The options of a fault that a scenario gives in hex.
_HEX_OPTIONS = ("opcode", "address", "sbp_status", "status", "information", "shift")
_JOB_WORDS = {
    "answer": "the transport fails",
    "again": "writes the copy again",
    "gave-up": "gives up",
}


def _given(options: dict[str, object]) -> list[str]:
    return [f"{name}={value!s:.40}" for name, value in options.items() if value is not None]


@singledispatch
def describe(event: Event) -> Line:
    """The line for an event that came out of the decoder."""
    return Line("", None, event.kind, LineStyle.QUIET, minor=True)


describe.register(decoded.Decoded, describe_decoded)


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
    owns = (unit.get("settings") for unit in event.units)
    each = [event.settings | own if isinstance(own, dict) else event.settings for own in owns]
    profiles = {str(settings.get("profile")) for settings in each}
    shared = profiles.pop() if len(profiles) == 1 else str(event.settings.get("profile"))
    text = f"is a target, profile {shared}"
    for lun, (unit, settings) in enumerate(zip(event.units, each, strict=True)):
        parts = [profile] if (profile := str(settings.get("profile"))) != shared else []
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
    for name, value in event.options.items():
        if isinstance(value, list | tuple):
            options[name] = ",".join(map(str, value))
        elif name in _HEX_OPTIONS and isinstance(value, int):
            options[name] = f"{value:02x}"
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
