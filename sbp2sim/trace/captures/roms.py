"""Configuration ROMs, put together again from the reads in a trace or capture."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from busmodel import BusReset, Event
from configrom import Rom, RomError, parse_rom
from sbp2sim.events import TargetAdded
from sbp2sim.trace.decoding.decoded import RomRead, rom_image
from sbp2sim.trace.decoding.decoder import decode
from sbp2sim.trace.decoding.nodes import MAX_NODES

_NEEDED = {0, 8, 12, 16}  # the header and the bus information block, but for the bus name


@dataclass(frozen=True)
class FoundRom:
    """A ROM found in a capture, with the node's name or ID and the offsets that nobody read."""

    node: str
    rom: Rom
    unread: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.rom.image) - 4 * len(self.unread)


def find_roms(events: Iterable[Event]) -> list[FoundRom]:
    """The fullest reading of each EUI-64's ROM, the later of equals.

    Reads on both sides of a bus reset are never mixed, since a reset can change a ROM.
    """
    best: dict[int, FoundRom] = {}
    for node, quadlets in _readings(events):
        if not quadlets.keys() >= _NEEDED:
            continue
        image = rom_image(quadlets)
        try:
            rom = parse_rom(image)
        except RomError:
            continue
        found = FoundRom(
            node, rom, tuple(at for at in range(0, len(image), 4) if at not in quadlets)
        )
        other = best.get(rom.eui64)
        if found.size >= other.size if other else len(best) < MAX_NODES:
            best[rom.eui64] = found
    return list(best.values())


def _readings(events: Iterable[Event]) -> Iterator[tuple[str, dict[int, bytes]]]:
    read: dict[str, dict[int, bytes]] = {}
    for event in decode(events):
        if isinstance(event, BusReset) or len(read) > MAX_NODES:
            yield from read.items()
            read = {}
        if isinstance(event, RomRead):
            read.setdefault(event.peer, {}).update(event.quadlets)
        elif isinstance(event, TargetAdded):
            image = event.rom[:1024]
            yield event.node, {at: image[at : at + 4] for at in range(0, len(image), 4)}
    yield from read.items()
