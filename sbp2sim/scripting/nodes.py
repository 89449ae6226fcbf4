"""The nodes of a recording: which are targets, which are initiators, and what to call them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from busmodel import BusReset, Event, Packet, Plug, Speed, Unplug
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.replay.from_capture import CaptureScan
from sbp2sim.scenario.parser import DEFAULT_INITIATOR
from sbp2sim.trace.captures import Capture
from sbp2sim.trace.decoding.decoded import CommandFetched, ManagementFetched
from sbp2sim.trace.decoding.decoder import decode


class ScenarioNodes:
    """The nodes, by the names that they have in the scenario.

    A capture names a node by its ID, which a reset may change. So `without_departure` must be
    iterated in step with the calls of `name`.
    """

    def __init__(self, recorded: Sequence[Event]) -> None:
        self.capture = next((e for e in recorded[:4] if isinstance(e, Capture)), None)
        added = [event for event in recorded if isinstance(event, TargetAdded)]
        #: The targets were simulated, so that a scenario can have the very same.
        self.simulated = bool(added) and self.capture is None
        #: The description of each target, if there is one.
        self.targets: dict[str, TargetAdded | None] = {}
        #: The top speed of each initiator.
        self.initiators: dict[str, Speed] = {}
        #: The event that first puts each node on the bus.
        self.plugs: dict[str, Plug] = {}
        self._generations: list[dict[str, str]] = []
        self._names: dict[str, str] = {}
        if self.capture is not None:
            self._name_captured(recorded)
        else:
            self._name_recorded(recorded, added)

    def name(self, recorded: str) -> str:
        return self._names.get(recorded, recorded)

    def is_first(self, plug: Plug) -> bool:
        return self.plugs.get(self.name(plug.node)) is plug

    def _name_recorded(self, recorded: Sequence[Event], added: list[TargetAdded]) -> None:
        described = {event.node: event for event in added}
        serving = set(described) if added else {target for _, target, _ in _fetches(recorded)}
        plugs: dict[str, Plug] = {}
        for event in recorded:
            if isinstance(event, Plug):
                plugs.setdefault(event.node, event)
        for node, plug in plugs.items():
            name = re.sub(r"^\W|[^\w.-]", "_", node.lower())[:28] or "node"
            if node not in serving and len(plugs.keys() - serving) == 1:
                name = DEFAULT_INITIATOR
            name += f"-{len(self.plugs)}" if name in self.plugs else ""
            self._names[node], self.plugs[name] = name, plug
            if node in serving:
                self.targets[name] = described.get(node)
            else:
                self.initiators[name] = Speed(min(max(plug.speed, 0), max(Speed)))

    def _name_captured(self, recorded: Sequence[Event]) -> None:
        """Between two resets, name the targets and the initiators in the order of their IDs."""
        seen: list[tuple[set[str], set[str]]] = [(set(), set())]
        seen += [(set(), set()) for event in recorded if isinstance(event, BusReset)]
        for generation, target, initiator in _fetches(recorded):
            seen[generation][0].add(target)
            seen[generation][1].add(initiator)
        for targets, initiators in seen:
            names = dict(self._generations[-1]) if self._generations and not targets else {}
            for stem, nodes in ("disk", targets), (DEFAULT_INITIATOR, initiators):
                names |= {x: f"{stem}{n if n > 1 else ''}" for n, x in enumerate(sorted(nodes), 1)}
            self._generations.append(names)
            self.targets |= dict.fromkeys(sorted(names[x] for x in targets - initiators))
            self.initiators |= dict.fromkeys(sorted(names[x] for x in initiators), Speed.S400)
        with suppress(InputError):  # only a whole capture tells what the device was
            for event in CaptureScan(recorded, measure=True).as_trace(()):
                if isinstance(event, TargetAdded) and event.node in self.targets:
                    self.targets[event.node] = event

    def without_departure(self, recorded: Sequence[Event]) -> Iterator[Event]:
        """The events, but for the unplugging of a driver that has ended."""
        end = len(recorded)
        for index in reversed(range(end)):
            event = recorded[index]
            if isinstance(event, Packet | Plug):
                break
            if isinstance(event, Unplug) and self.name(event.node) in self.initiators:
                end = index
        generations = iter(self._generations)
        self._names = next(generations, self._names)
        for event in recorded[:end]:
            yield event
            if isinstance(event, BusReset):
                self._names = next(generations, self._names)


def _fetches(recorded: Sequence[Event]) -> Iterator[tuple[int, str, str]]:
    """For each ORB that is fetched: how many resets came before, the target and the initiator."""
    resets = 0
    for event in decode(recorded):
        resets += isinstance(event, BusReset)
        if isinstance(event, CommandFetched | ManagementFetched):
            yield resets, event.actor, event.peer
