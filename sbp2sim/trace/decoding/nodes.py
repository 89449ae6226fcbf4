"""The names of the nodes on the bus, and what is known of each as a target."""

from busmodel import BusReset
from busmodel.codes import LOCAL_BUS
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.target import TargetSettings
from sbp2sim.target.settings import MAX_LUNS
from sbp2sim.trace.captures.events import Alias
from sbp2sim.trace.decoding.decoded import RomRead, rom_image
from sbp2sim.trace.decoding.state import TargetState
from sbp2sim.units import UnitSettings, has_profile

#: The oldest is forgotten beyond this. A real bus has 63 nodes.
MAX_NODES = 256


class _Names(dict[int, str]):
    """The names by node ID. A node that has no name is called by its ID."""

    def __missing__(self, node_id: int) -> str:
        return f"{node_id:04x}"


class Nodes(dict[str, TargetState]):
    """The state of each node that may be a target, by its name. Looking one up creates it."""

    def __init__(self) -> None:
        self.names = _Names()
        self._aliases: dict[int, str] = {}
        self._order: tuple[str, ...] = ()

    def __missing__(self, name: str) -> TargetState:
        if len(self) >= MAX_NODES:
            del self[min(self, key=lambda other: self[other].known)]
        self[name] = TargetState(name)
        return self[name]

    def holder(self, node_id: int, initiator: str) -> str:
        """The node that an ORB's buffer is in. If its initiator has no known ID, assume that."""
        unplaced = self._aliases and initiator in self._aliases.values()
        return initiator if unplaced else self.names[node_id]

    def add_alias(self, event: Alias) -> None:
        if len(self._aliases) < MAX_NODES:
            self._aliases[event.node_id] = self.names[event.node_id] = event.name

    def add_target(self, event: TargetAdded) -> None:
        target = self[event.node]
        target.learn_rom(event.rom)
        target.known = True
        try:
            target.settings = settings = TargetSettings.from_mapping(event.settings)
            target.units = {
                index: UnitSettings.from_mapping(own)
                if isinstance(own := unit.get("settings"), dict)
                else settings.for_lun(index)
                for index, unit in enumerate(event.units[:MAX_LUNS])
                if has_profile(unit)
            }
        except InputError:
            return  # they are from a later release, so CDBs are read with the defaults
        target.reset_split_timeout()

    def bus_reset(self, event: BusReset) -> None:
        names = {LOCAL_BUS | phy_id: name for phy_id, name in enumerate(event.nodes)}
        self.names = _Names(names | self._aliases)
        for target in self.values():
            target.rom.clear()
            if not target.known and not (event.nodes and event.nodes == self._order):
                target.sbp2 = None  # another node may have this ID now
        self._order = event.nodes

    def learn_rom(self, run: RomRead) -> None:
        if not (target := self[run.peer]).known:
            quadlets = target.rom | run.quadlets
            if {12, 16} <= quadlets.keys():
                target = self._identified(target, quadlets[12] + quadlets[16])
            target.rom = quadlets
            if len(quadlets) > 5:
                target.learn_rom(rom_image(quadlets))

    def _identified(self, target: TargetState, eui64: bytes) -> TargetState:
        """The state of the node with this EUI-64. A capture names a node by its ID, so if the
        ID has changed, what is known of the node moves to the new name."""
        name = target.name
        if target.eui64 == eui64:
            return target
        same = next((other for other in self.values() if other.eui64 == eui64), None)
        if same is None and target.eui64 is None:
            target.eui64 = eui64
            return target
        del self[name]
        if target.eui64 is not None:  # its own node may yet turn up under another ID
            target.name, target.rom = f"EUI-64 {target.eui64.hex()}", {}
            self[target.name] = target
        if same is None:
            same = self[name]
        else:
            del self[same.name]
            same.name, self[name] = name, same
        same.eui64 = eui64
        return same
