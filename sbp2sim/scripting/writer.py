"""From a plan to the lines of a scenario."""

from bisect import bisect_right
from functools import partial

from busmodel import BusReset, Plug, Unplug
from busmodel.timeline import SECOND
from sbp2sim import events
from sbp2sim.protocol.roles import Role
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scripting import faults
from sbp2sim.scripting.declarations import Declarations
from sbp2sim.scripting.driver import InitiatorWriter
from sbp2sim.scripting.facts import Arrival, Happening, Item, RecordedRequest, Store
from sbp2sim.scripting.plan import Care, Plan, Style, acts
from sbp2sim.scripting.recording import RecordedFacts
from sbp2sim.scripting.script import Script
from sbp2sim.scripting.text import DataFile, ScriptLine, duration, spelled

#: The steps and values whose names differ from those of a unit's methods and arguments.
_STEP_NAMES = {"set_write_protect": "write-protect", "register_foreign_object": "foreign-object"}
_VALUE_NAMES = {"duration": "time", "object_id": "id"}


class Writer:
    """The maker of one version of a scenario. `lines` does the work."""

    def __init__(
        self,
        recording: RecordedFacts,
        declarations: Declarations,
        plan: Plan,
        style: Style,
        data: DataFile,
    ) -> None:
        self._recording, self._declarations, self._plan = recording, declarations, plan
        self._script = Script(recording, plan, style, data)
        self._nodes = recording.nodes
        self._drivers = {
            name: InitiatorWriter(name, self._script, declarations)
            for name in self._nodes.initiators
        }
        #: When each initiator first read a ROM, until that is written.
        self._discoveries: dict[str, int] = {}
        for item in recording.items if style.care < Care.EXACT else ():
            if isinstance(item, RecordedRequest) and item.is_rom_read:
                self._discoveries.setdefault(item.who, item.start)
        self._media: dict[tuple[str, int], int] = {}
        self._new_media: dict[tuple[str, int], events.MediumChange] = {}

    def lines(self) -> list[ScriptLine]:
        script = self._script
        script.lines += self._declarations.lines(script.data, script.style.trace_stores)
        for target, settings in self._declarations.settings.items():
            for lun in range(settings.luns):
                script.lines += self._declarations.medium_lines(script.data, target, lun, 0)
        for name, plug in self._nodes.plugs.items():
            if plug.time > self._recording.first_packet:
                script.lines.append(ScriptLine(f"unplug {name}", comment="it joins the bus later"))
        if script.lines:
            script.lines.append(ScriptLine(""))
        for script.index, item in enumerate(self._plan.items):
            self._catch_up(item.start, item.busy)
            self._item(item)
        self._end()
        return script.lines

    def _catch_up(self, time: int, busy: bool) -> None:
        """Write the responses and the discoveries that came before this time."""
        for driver in self._drivers.values():
            while driver.unanswered and driver.unanswered[0].end <= time:
                driver.response()
        for name, start in list(self._discoveries.items()):
            if start < time:
                del self._discoveries[name]
                if not busy and start >= self._script.clock:
                    self._script.wait_until(start, False)
                    self._script.add(name, "discover")

    def _item(self, item: Item) -> None:
        script, driver = self._script, self._drivers.get(item.who)
        if isinstance(item, Happening):
            self._happening(item)
        elif driver is None:
            return
        elif item in driver.covered:
            self._set_up(item)
        elif isinstance(item, RecordedRequest):
            script.wait_until(item.start, item.busy)
            driver.request(item, partial(self._set_up, item))
        elif isinstance(item, Arrival):
            driver.arrival(item)
            self._set_up(item)
        elif isinstance(item, Store) and driver.needs(item):
            script.wait_until(item.start, item.busy)
            driver.store(item)

    def _set_up(self, item: Item) -> None:
        # A link comes last, as it does in a driver.
        for store in sorted(self._plan.stores.get(item, ()), key=lambda x: x.kind is Role.NEXT_ORB):
            if self._drivers[store.who].needs(store):
                self._drivers[store.who].store(store)
        for who, step in self._plan.set_up.get(item, ()):
            self._script.add(who, step)

    def _happening(self, item: Happening) -> None:
        script, event, name = self._script, item.event, self._nodes.name
        if isinstance(event, BusReset):
            for driver in self._drivers.values():
                driver.bus_reset()
        elif isinstance(event, events.Note):
            script.remark(event.text)
        elif isinstance(event, events.MediumChange):
            self._new_media[name(event.node), event.lun] = event
        if not acts(item):
            return
        script.wait_until(item.start, item.busy)
        self._set_up(item)
        match event:
            case BusReset():
                script.add(by if (by := name(event.by or "")) in self._drivers else "", "bus-reset")
            case Plug() | Unplug():
                script.add("", f"{event.kind} {name(event.node)}")
            case events.FaultAdded():
                script.add("", faults.as_recorded(self._recording, event))
            case events.FaultsCleared():
                script.add("", "clear-faults")
            case events.OperatorAction():
                self._operate(event)

    def _operate(self, event: events.OperatorAction) -> None:
        script, target, arguments = self._script, self._nodes.name(event.node), event.arguments
        verb = _STEP_NAMES.get(event.action, event.action.replace("_", "-"))
        where, unit = self._declarations.unit_options(target, event.lun), (target, event.lun or 0)
        if verb not in STEPS:
            script.remark(f"No step does what the program did here: {event.action}")
            return
        previous = self._plan.items[script.index - 1] if script.index else None
        at_once = isinstance(previous, Happening) and isinstance(previous.event, type(event))
        if verb == "power-on" and at_once and script.lines[-1].step == f"power-off{where}":
            script.lines[-1].step = f"power-cycle{where}"
            return
        change = self._new_media.pop(unit, None) if verb == "insert" else None
        if change:
            protect = arguments.get("write_protect") or change.medium.get("read_only")
            arguments = {
                "blocks": change.blocks if change.medium else None,
                "write_protect": protect,
            }
        given = {_VALUE_NAMES.get(name, name): value for name, value in arguments.items()}
        given.pop("image", None)  # a scenario never opens a file that a trace names
        definition, words = STEPS[verb], [verb]
        for param in (*definition.positional, *definition.options):
            value = given.get(param.identifier)
            if value is not None and value != param.default and value != "":
                text = spelled(param.kind, value)
                if isinstance(value, str) and value.endswith("ns"):
                    text = duration(int(value.removesuffix("ns")))
                words.append(text if param in definition.positional else f"{param.name}={text}")
        script.add("", " ".join(words) + where)
        if change and change.medium:
            number = self._media[unit] = self._media.get(unit, 0) + 1
            script.lines += self._declarations.medium_lines(script.data, *unit, number)

    def _end(self) -> None:
        """Let the target finish what the recording shows it doing."""
        script, recording = self._script, self._recording
        self._catch_up(recording.end + 1, False)
        needed = recording.outline.last_mark + 1 - script.clock
        rest = recording.end - script.clock
        rest -= rest % 10 ** max(len(str(rest)) - 2, 0)
        if self._nodes.simulated and (needed > 1 or rest >= 5 * SECOND):
            script.add("", f"wait {duration(max(needed, rest))}", comment="the recording ends")
        self._mark_findings()

    def _mark_findings(self) -> None:
        lines = [
            x for x in self._script.lines if x.time and x.step and not x.step.startswith("wait")
        ]
        times = [line.time for line in lines]
        for finding in self._recording.outline.errors:
            if (index := bisect_right(times, finding.time) - 1) >= 0:
                line, remark = lines[index], f"error: {finding.rule}"
                if remark not in line.comment:
                    line.comment = "; ".join(filter(None, [line.comment, remark]))
