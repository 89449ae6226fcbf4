"""The `fault` steps of a converted scenario.

A scenario does not send the same number of packets as the driver did. So a fault that chose its
packet by counting is set again just before each step that it struck, and names the packet's kind.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

from busmodel import Link, TCode
from sbp2sim.errors import InputError
from sbp2sim.events import FaultAdded, FaultHit
from sbp2sim.faults.fault import ACTIONS, BY_COMMAND, BY_PACKET, KINDS, Fault, FaultOptions
from sbp2sim.faults.selection import RequestInfo, matches_packet
from sbp2sim.protocol.roles import Role
from sbp2sim.scripting.facts import Item, Sent, SetFault
from sbp2sim.scripting.hits import hit_packet
from sbp2sim.scripting.recording import RecordedFacts
from sbp2sim.scripting.text import options, spelled
from sbp2sim.text import kebab_name

_COUNTING = {"packet", "skip", "chance", "address"}
_CHOOSING = {
    *BY_PACKET,
    *BY_COMMAND,
    "function",
    "after",
    "start",
    "skip",
    "chance",
    "seed",
    "times",
}
_VAGUE_KINDS = (Role.ROM, *map(kebab_name, TCode))


def counts_packets(fault: SetFault) -> bool:
    """Whether the fault would strike elsewhere in a run with other packets."""
    given, action = fault.event.options, ACTIONS.get(fault.event.action)
    if action is None or not (fault.hits or "packet" in given):
        return False
    if "faster_than" in given:
        return bool(given.keys() & _COUNTING)
    kind = given.get("kind") or action.kinds
    return bool(given.keys() & _COUNTING) or not kind or kind in _VAGUE_KINDS


def fault_step(recording: RecordedFacts, action: str, given: dict[str, Any]) -> str:
    words: dict[str, str | None] = {}
    for field in FaultOptions.declared():
        if (value := given.get(field.name)) is not None:
            value = recording.nodes.name(value) if field.name in ("sender", "target") else value
            words[field.name] = spelled(field.metadata["kind"], value)
    return f"fault {action}{options(words)}"


def as_recorded(recording: RecordedFacts, event: FaultAdded) -> str:
    given = dict(event.options)
    several = any(added and len(added.units) > 1 for added in recording.nodes.targets.values())
    if event.action == "hang" and several and given.keys() & set(BY_COMMAND):
        given.setdefault("scope", "commands")  # a trace leaves out what is elsewhere the default
    return fault_step(recording, event.action, given)


def placed_faults(recording: RecordedFacts, steps: Sequence[Item]) -> dict[Item, list[str]]:
    """The `fault` steps that go before each of `steps`, for the faults that count packets."""
    starts, times = [item.start for item in steps], [x.packet.time for x in recording.sent]
    found: defaultdict[Item, list[tuple[str, dict[str, Any]]]] = defaultdict(list)
    for fault in filter(counts_packets, recording.faults):
        action = fault.event.action
        for hit, early in fault.hits:
            number = hit.packet or 1
            # A fault knows the kind of a response only if it has seen the request.
            time = hit.time if early else _asked_at(recording.sent[number - 1]) - 1
            if (index := bisect_right(starts, time) - 1) < 0:
                continue
            given = _selection(recording, fault, hit)
            before = recording.sent[bisect_left(times, starts[index] + 1) : number - 1]
            before = [sent for sent in before if _asked_at(sent) > starts[index]]
            try:
                selector = Fault(action, {k: v for k, v in given.items() if k != "target"})
            except InputError:
                continue
            target = given.get("target") and recording.nodes.name(given["target"])
            skip = sum(map(partial(_matches, selector, target), before))
            _add(found[steps[index]], action, given, skip)
    return {
        item: [fault_step(recording, *fault) for fault in faults] for item, faults in found.items()
    }


def _asked_at(sent: Sent) -> int:
    return (sent.request or sent.packet).time


def _add(
    faults: list[tuple[str, dict[str, Any]]], action: str, given: dict[str, Any], skip: int
) -> None:
    """Add a fault for one packet, or have the last one strike once more."""
    if faults and faults[-1][0] == action:
        last = faults[-1][1]
        times = last.get("times") or 1
        alike = {k: v for k, v in last.items() if k not in ("skip", "times")} == given
        if alike and (last["skip"] or 0) + times == skip:
            last["times"] = times + 1
            return
    faults.append((action, given | {"skip": skip or None}))


def _selection(recording: RecordedFacts, fault: SetFault, hit: FaultHit) -> dict[str, Any]:
    """The options of a fault that selects packets like the one that was hit."""
    action = fault.event.action
    dropped = _CHOOSING | (set() if action == "hang" else {"duration", "lun"})
    dropped |= set() if "time" in ACTIONS[action].own else {"time"}
    given = {name: value for name, value in fault.event.options.items() if name not in dropped}
    if hit.sender is None:
        sent = recording.sent[(hit.packet or 1) - 1]
        tcode, kind, sender = (
            kebab_name(sent.packet.tcode),
            sent.kind and str(sent.kind),
            sent.sender,
        )
    else:
        (tcode, kind), sender = hit_packet(hit), recording.nodes.name(hit.sender)
    if kind not in KINDS or kind == Role.ROM:
        given["sender"] = sender
    if kind not in KINDS:
        return given | {"kind": tcode}
    is_response = tcode.endswith("response") and action != "status-first"
    return given | {"kind": kind} | ({"response": True} if is_response else {})


def _matches(fault: Fault, target: str | None, sent: Sent) -> bool:
    request = sent.request or sent.packet
    info = RequestInfo(request.offset, request.length, sent.kind, fault.options.lun)
    sender = cast(Link, SimpleNamespace(name=sent.sender))
    concerned = target in (None, sent.sender, sent.receiver)
    return concerned and matches_packet({}, sender, sent.packet, info, fault)
