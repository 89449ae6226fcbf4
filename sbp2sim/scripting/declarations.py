"""The lines at the top of a converted scenario: the targets, the initiators and the media."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

from busmodel import CONFIG_ROM, Ack, Speed
from busmodel.codes import WRITES
from sbp2sim.errors import InputError
from sbp2sim.events import MediumContent, TargetAdded
from sbp2sim.faults import quirks
from sbp2sim.protocol.roles import Role
from sbp2sim.scenario.parser import DEFAULT_INITIATOR
from sbp2sim.scenario.responder import POSTED
from sbp2sim.scripting.memory import buffer_of, gather
from sbp2sim.scripting.recording import RecordedFacts
from sbp2sim.scripting.text import DataFile, ScriptLine, options, spelled
from sbp2sim.scsi.settings import DEFAULT_BLOCKS, PROFILES
from sbp2sim.simulation import Simulation
from sbp2sim.target import TargetSettings
from sbp2sim.target.settings import lun_setting

_EUI64 = (CONFIG_ROM + 12, CONFIG_ROM + 16)


class Declarations:
    """The nodes of the scenario. `settings` are those that each target will have."""

    def __init__(self, recording: RecordedFacts) -> None:
        self._recording, self._nodes = recording, recording.nodes
        self.settings: dict[str, TargetSettings] = {}
        self.roms: dict[str, bytes] = {}
        #: Whether each initiator ends a status write with its ack, and whether any other write.
        self.posted = {name: self._posted(name) for name in self._nodes.initiators}
        self.eui64s = {name: self._eui64(name) for name in self._nodes.initiators}
        self._given: dict[str, dict[str, Any]] = {}
        self._default_eui64s: dict[str, int] = {}
        with Simulation() as simulation, warnings.catch_warnings(action="ignore"):
            for name, added in self._nodes.targets.items():
                given = self._given[name] = _fewest_settings(simulation, added) if added else {}
                target = simulation.add_target(name, **given)
                self.settings[name], self.roms[name] = target.settings, target.node.rom
            for name in self._nodes.initiators:
                self._default_eui64s[name] = simulation.add_initiator(name).eui64

    def speed(self, initiator: str, target: str) -> Speed:
        """The speed at which steps send, unless they are given another."""
        settings = self.settings.get(target)
        top = Speed[(settings.link_speed or settings.speed).upper()] if settings else max(Speed)
        return min(self._nodes.initiators[initiator], self._nodes.initiators.get(target, top))

    def lines(self, data: DataFile, trace_stores: bool) -> Iterator[ScriptLine]:
        for name, given in self._given.items():
            by_lun: dict[int | None, dict[str, str | None]] = {None: {}}
            named = len(self._given) > 1 or name != "disk"
            by_lun[None]["name"] = name if named else None
            for setting, value in given.items():
                lun, own = lun_setting(setting) or (None, setting)
                text = _setting(own, value, data)
                by_lun.setdefault(lun, {})[own] = text
            for lun, values in by_lun.items():
                if words := options(values):
                    yield ScriptLine(("target" if lun is None else f"lun {lun}") + words)
        for name, speed in self._nodes.initiators.items():
            eui64 = self.eui64s[name]
            posted = next(word for word, value in POSTED.items() if value == self.posted[name])
            words = options(
                {
                    "eui64": None
                    if eui64 in (None, self._default_eui64s[name])
                    else f"{eui64:016x}",
                    "speed": None if speed is Speed.S400 else speed.name.lower(),
                    "posted": None if posted == "all" else posted,
                    "retry_limit": "0" if name in self._recording.own_retries else None,
                    "trace_stores": None if trace_stores else "no",
                }
            )
            if words or name != DEFAULT_INITIATOR or len(self._nodes.initiators) > 1:
                yield ScriptLine(f"initiator {name}{words}")

    def _posted(self, name: str) -> tuple[bool, bool]:
        votes: Counter[bool] = Counter()
        for served in self._recording.served if self._nodes.simulated else ():
            request, response = served.packet, served.response
            if served.who == name and request.tcode in WRITES and response and not response.rcode:
                votes[is_status(served.kind)] -= 1
            elif served.who == name and request.ack == Ack.COMPLETE:
                votes[is_status(served.kind)] += 1
        return votes[True] >= 0, votes[False] >= 0

    def _eui64(self, name: str) -> int | None:
        halves: dict[int, bytes] = {}
        for served in self._recording.served:
            good = served.response and not served.response.rcode and len(served.data) == 4
            if good and served.who == name and served.packet.offset in _EUI64:
                halves.setdefault(served.packet.offset, served.data)
        return int.from_bytes(b"".join(halves[at] for at in _EUI64)) if len(halves) == 2 else None

    def unit_options(self, target: str, lun: int | None) -> str:
        first = target == next(iter(self.settings))
        return options({"target": None if first else target, "lun": str(lun) if lun else None})

    def medium_lines(
        self, data: DataFile, target: str, lun: int, number: int
    ) -> Iterator[ScriptLine]:
        """The `fill` steps for the `number`th medium of a unit."""
        size = self.settings[target].for_lun(lun).block_size
        runs: list[tuple[int, bytearray]] = []
        for content in sorted(self._contents(target, lun, number), key=lambda each: each.offset):
            if not runs or content.offset >= runs[-1][0] + len(runs[-1][1]) + size:
                runs.append((content.offset - content.offset % size, bytearray()))
            start, run = runs[-1]
            run += bytes(max(content.offset - start - len(run), 0))
            run[content.offset - start :] = content.data
        for start, run in runs:
            run += bytes(-len(run) % size)
            text = data.spell(bytes(run))
            blocks = options({"blocks": str(len(run) // size) if text.endswith("...") else None})
            yield ScriptLine(f"fill {start // size} {text}{blocks}{self.unit_options(target, lun)}")

    def _contents(self, target: str, lun: int, number: int) -> Iterator[MediumContent]:
        name = self._nodes.name
        for each in self._recording.medium:
            if (name(each.node), each.lun, each.medium, each.objects) == (
                target,
                lun,
                number,
                False,
            ):
                yield each
        if self._nodes.simulated or lun or number:
            return
        # What a real device gave for blocks that had not been written was on its medium.
        settings, seen = self.settings[target].unit, set[int]()
        for command in self._recording.commands.values():
            info, segments = command.fetched.info, buffer_of(command)
            lba, blocks = getattr(info.fields, "lba", 0), getattr(info.fields, "blocks", 0)
            if not (command.start and command.start.peer == target and segments):
                continue
            content, moved = gather(command, segments)
            size, span = settings.block_size, range(lba, lba + blocks)
            if moved != blocks * size or span.stop > (settings.blocks or DEFAULT_BLOCKS):
                continue
            for at, block in enumerate(span):
                found = content[at * size : (at + 1) * size]
                if info.name.startswith("READ(") and block not in seen and any(found):
                    yield MediumContent(target, 0, 0, False, block * size, found)
            seen.update(span)


def is_status(kind: Role | None) -> bool:
    return kind is not None and kind.general is Role.STATUS


def _setting(name: str, value: object, data: DataFile) -> str:
    if name == "rom":
        text = data.spell(bytes.fromhex(str(value)), pattern=False)
        return text if text.startswith("@") else str(value)
    kind = next(field for field in TargetSettings.declared() if field.name == name).metadata["kind"]
    return spelled(kind, value)


def _recorded_settings(added: TargetAdded) -> dict[str, Any]:
    """All the settings of a recorded target, with what it took from its images."""
    given = dict(added.settings)
    if given.get("rom") is not None:
        given["rom"] = added.rom.hex()  # never the name of a file
        given.setdefault("obey_rom", False)  # only release 0.1.0 leaves it out
    # What a trace leaves out was at its default, whatever its quirks imply today.
    implied = quirks.settings_for(TargetSettings.from_mapping(given).quirks)
    given = {name: getattr(TargetSettings(), name) for name in implied} | given
    for lun, unit in enumerate(added.units):
        own = {f"lun{lun}.{name}": value for name, value in unit.get("settings", {}).items()}
        settings = TargetSettings.from_mapping(given := own | given).for_lun(lun)
        prefix = f"lun{lun}." if len(added.units) > 1 else ""
        if unit.get("blocks", settings.blocks) != (settings.blocks or DEFAULT_BLOCKS):
            given[f"{prefix}blocks"] = unit.get("blocks")
        if unit.get("read_only") and not PROFILES[settings.profile].read_only:
            given[f"{prefix}write_protect"] = True
    return given


def _fewest_settings(simulation: Simulation, added: TargetAdded) -> dict[str, Any]:
    """Those of a target's settings that do not follow from the others and from the defaults."""
    given = _recorded_settings(added)

    def resolved(settings: dict[str, Any]) -> TargetSettings | None:
        try:
            return simulation.resolve_settings(settings, 0)
        except InputError:
            return None

    wanted = simulation.resolve_settings(given, 0)
    for name in [*given, *given]:  # one that goes may free another
        fewer = {other: value for other, value in given.items() if other != name}
        if resolved(fewer) == wanted:
            given = fewer
    return {name: value for name, value in given.items() if value is not None}
