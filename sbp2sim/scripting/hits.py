"""The faults of a recording, and which of them each hit belongs to."""

import re
from collections import deque
from typing import Any

from busmodel import Packet
from busmodel.timeline import nanoseconds
from sbp2sim import events
from sbp2sim.faults.fault import ACTIONS, DELAY_FAULTS, RESET_FAULTS
from sbp2sim.protocol.roles import Role
from sbp2sim.scripting.facts import SetFault
from sbp2sim.scripting.nodes import ScenarioNodes
from sbp2sim.text import kebab_name


def hit_packet(hit: events.FaultHit) -> tuple[str, str | None]:
    """The tcode and the kind of the packet that a fault struck, as its text gives them."""
    kind = re.search(r"\(([\w-]+)\)$", hit.text)
    return hit.text.split(" ")[0], kind and kind[1]


class Hits:
    """The faults that have been set so far, with their hits."""

    def __init__(self, nodes: ScenarioNodes) -> None:
        self._nodes = nodes
        self.faults: list[SetFault] = []
        #: The times at which a fault or a quirk may reset the bus or switch the power.
        self.reset_times: set[int] = set()
        self._active_faults: list[SetFault] = []
        #: The hits that have delayed a packet which is yet to be sent, and when it is due.
        self._held_back: deque[tuple[events.FaultHit, int]] = deque(maxlen=256)

    def add(self, event: events.FaultAdded) -> None:
        self.faults.append(SetFault(event))
        self._active_faults.append(self.faults[-1])

    def clear(self) -> None:
        self._active_faults = []

    def bus_reset(self) -> None:
        self._held_back.clear()

    def take(self, hit: events.FaultHit, early: bool) -> dict[str, Any]:
        """Note a hit, which is `early` if its packet is still unsent. Return its options."""
        fault = self._fault_of(hit) if hit.packet is not None else None
        options = fault.event.options if fault else {}
        later = hit.time + nanoseconds(options.get("time") or 0)
        if hit.action in RESET_FAULTS or hit.action not in ACTIONS:
            self.reset_times |= {hit.time, later}
        if fault:
            fault.hits.append((hit, early))
            if hit.action in DELAY_FAULTS:
                self._held_back.append((hit, later))
        return options

    def held_since(self, packet: Packet, sender: str, kind: Role | None, asked: int) -> int | None:
        """When a packet was ready, if a fault has delayed it. That was not before `asked`."""
        for hit, due in self._held_back:
            alike = hit_packet(hit) == (kebab_name(packet.tcode), kind)
            in_time = asked <= hit.time and due <= packet.time
            if alike and in_time and self._nodes.name(hit.sender or "") == sender:
                self._held_back.remove((hit, due))
                return hit.time
        return None

    def _fault_of(self, hit: events.FaultHit) -> SetFault | None:
        """The fault that a hit belongs to, which a trace does not say."""
        kinds = (None, *hit_packet(hit)) if hit.sender else None
        for fault in sorted(self._active_faults, key=lambda f: f.event.options.get("skip", 0)):
            options = fault.event.options
            endless = options.keys() & {"chance", "duration", "faster_than"} or (
                "time" in options and "time" not in getattr(ACTIONS.get(hit.action), "own", ())
            )
            if (
                fault.event.action == hit.action
                and options.get("packet", hit.packet) == hit.packet
                and (kinds is None or options.get("kind") in kinds)
                and not 0 < options.get("times", 0 if endless else 1) <= len(fault.hits)
            ):
                return fault
        return None
