"""One side of a comparison: each event with what the decoder knows of it."""

from collections import deque
from dataclasses import dataclass

from busmodel import Ack, BusReset, Event, Packet
from busmodel.codes import RESPONSE_TO
from configrom.wire import Wire
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.decoding.decoded import (
    Access,
    CommandFetched,
    Failed,
    ManagementFetched,
    PacketSeen,
)
from sbp2sim.trace.decoding.decoder import Decoder

HEARD = (Ack.COMPLETE, Ack.PENDING)
REMEMBERED = 256
MAX_COMMANDS = 4096


@dataclass(slots=True)
class Command:
    """A fetched ORB, and how much of its data has moved."""

    name: str
    fields: Wire | None
    moved: int = 0


@dataclass(slots=True)
class Entry:
    """The event at `index` (from 0). The rest is for packets: `request` is a request itself,
    or what a response answers, and `position` is where data lies in its command's transfer."""

    event: Event
    index: int
    seen: PacketSeen | None = None
    request: Packet | None = None
    command: Command | None = None
    position: int | None = None
    register: str | None = None


class Annotator:
    """Feed it every event of one trace. It remembers the last few that were decoded."""

    def __init__(self) -> None:
        self._decoder = Decoder(packets=True)
        self._index = -1
        self._asked: dict[tuple[int, int, int], Packet] = {}
        self._commands: dict[int | None, Command] = {}
        self._recent: deque[tuple[int, Event]] = deque(maxlen=REMEMBERED)

    def feed(self, event: Event) -> Entry:
        self._index = index = self._index + 1
        seen = register = None
        for item in self._decoder.feed(event):
            if type(item) is PacketSeen:
                seen = item
                continue
            # What the decoder only now concludes lies before this packet.
            self._recent.append((index if seen or item is event else index - 1, item))
            if isinstance(item, CommandFetched):
                name = f"{item.info.name} {item.info.summary}".strip()
                self._fetched(item.address, Command(name, item.info.fields))
            elif isinstance(item, ManagementFetched):
                self._fetched(item.address, Command(item.name, item.orb))
            elif isinstance(item, Access | Failed):
                register = item.register
        if seen is None:
            if isinstance(event, BusReset):
                self._asked.clear()
            return Entry(event, index)
        packet = seen.packet
        request: Packet | None = packet
        if packet.tcode in RESPONSE_TO:
            self._asked[packet.source, packet.destination, packet.tlabel] = packet
        else:
            request = self._asked.get((packet.destination, packet.source, packet.tlabel))
        command, position = self._commands.get(seen.orb), None
        if command and seen.role is Role.DATA and packet.ack in HEARD and not packet.rcode:
            position = command.moved
            command.moved += packet.length if packet.data else 0
        return Entry(event, index, seen, request, command, position, register)

    def _fetched(self, address: int, command: Command) -> None:
        self._commands.pop(address, None)
        self._commands[address] = command
        if len(self._commands) > MAX_COMMANDS:
            del self._commands[next(iter(self._commands))]

    def before(self, entry: Entry | None) -> list[Event]:
        """What was decoded shortly before `entry`, or before the end."""
        return [item for index, item in self._recent if entry is None or index < entry.index]
