"""What the readers of all capture formats share: time, resets, gaps and making packets."""

import re
from collections.abc import Callable
from typing import ClassVar

from busmodel import Ack, BusReset, Event, Speed, TCode
from busmodel.codes import LOCAL_BUS, MAX_NODES, READS, RESPONSE_TO
from busmodel.timeline import SECOND
from sbp2sim.trace.captures.events import Gap, PartialPacket

#: Hex as 0x2A, 2Ah or 2a, in a line that is in lower case.
HEX = r"(?:0x)?([0-9a-f]{1,16})h?"
#: After this many warnings about damage, it shows only as gaps in the events.
MAX_WARNINGS = 10

TCODES = {int(tcode): tcode for tcode in TCode}
QUADLET_DATA = frozenset({TCode.WRITE_QUADLET_REQUEST, TCode.READ_QUADLET_RESPONSE})
#: The length of the packets whose header has no data_length.
FIXED_LENGTH = dict.fromkeys((*QUADLET_DATA, TCode.READ_QUADLET_REQUEST), 4) | {
    TCode.WRITE_RESPONSE: 0
}
_EXTENDED_SELF_ID = 1 << 23


class DamagedRecord(ValueError):
    """The error for a line or record that is meant to be a packet but cannot be read as one."""


def fields(*names: str) -> frozenset[str]:
    return frozenset(names)


def make_packet(
    tcode: TCode,
    destination: int,
    source: int,
    tlabel: int,
    unknown: frozenset[str],
    *,
    offset: int = 0,
    length: int = 0,
    extended_tcode: int = 0,
    speed: int = Speed.S400,
    ack: int | None = None,
) -> PartialPacket:
    """A packet without its data. An `ack` of None is not known."""
    if (destination | source | length | extended_tcode) >> 16 or (
        tlabel >> 6 or offset >> 48 or speed > Speed.S3200 or (ack or 0) >> 4
    ):
        raise DamagedRecord("a value is too large for its field")
    request = tcode in RESPONSE_TO
    if ack is None:
        ack, unknown = Ack.PENDING if request else Ack.COMPLETE, unknown | {"ack"}
    if not request:
        offset = 0
    elif "rcode" in unknown:
        unknown -= {"rcode"}
    length = FIXED_LENGTH.get(tcode, length)
    packet = PartialPacket(tcode, destination, source, tlabel, offset, length, b"", speed)
    packet.extended_tcode, packet.ack, packet.unknown = extended_tcode, ack, unknown
    return packet


def from_header(
    header: tuple[int, ...] | list[int], unknown: frozenset[str], speed: int, ack: int | None
) -> PartialPacket:
    """A packet without its data, from four quadlets of header."""
    first, second, third, fourth = header
    if (tcode := TCODES.get(first >> 4 & 15)) is None:
        raise DamagedRecord(f"tcode {first >> 4 & 15:X}h is reserved")
    block = 0 if tcode in FIXED_LENGTH else fourth
    packet = make_packet(
        tcode,
        first >> 16,
        second >> 16,
        first >> 10 & 63,
        unknown,
        offset=(second & 0xFFFF) << 32 | third,
        length=block >> 16,
        extended_tcode=block & 0xFFFF,
        speed=speed,
        ack=ack,
    )
    packet.rt, packet.pri = first >> 8 & 3, first & 15
    if tcode not in RESPONSE_TO:
        packet.rcode = second >> 12 & 15
    return packet


def set_data(packet: PartialPacket, data: bytes) -> None:
    """Give a packet as much of its data as the capture has, padding or not."""
    if packet.tcode not in READS:
        packet.data = data[: packet.length]
        if len(data) < packet.length:
            packet.unknown |= {"data"}


def quadlet(text: str, base: int = 16) -> int:
    if (value := int(text, base)) >> 32:
        raise DamagedRecord("a quadlet has more than 32 bits")
    return value


class CaptureReader:
    """The base of all capture readers. It collects the events of a file's records in `out`."""

    FORMAT: ClassVar[str]
    HIDDEN: ClassVar[tuple[str, ...]]

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        self.out: list[Event] = []
        self.name, self.warn = name, warn
        self.now = 0
        self._stamp: int | None = None
        self._generation = 0
        self._reset: BusReset | None = None
        self._self_ids: dict[int, int | None] = {}
        self._warnings = 0

    def tick(self, stamp: int, period: int = 0) -> None:
        """Advance the time to a time stamp, in nanoseconds, of a clock that wraps at `period`."""
        step = 0 if self._stamp is None else stamp - self._stamp
        if step < 0 and period:
            step %= period
        elif -SECOND < step < 0:
            return  # the lines of two processors, slightly out of order
        elif step < 0:
            step = 0
            self.emit(Gap(None, "the clock goes back, as after a restart"))
        self._stamp = stamp
        self.now += step

    def emit(self, event: Event) -> None:
        if self._reset:
            self._end_reset()
        event.time = self.now
        self.put(event)

    def put(self, event: Event) -> None:
        self.out.append(event)

    def damaged(self, place: str, cause: object) -> None:
        self.emit(Gap(None, f"{place} cannot be read: {cause}"))
        self.warn_limited(f"{self.name}: {place} is left out: {cause}")

    def warn_limited(self, message: str) -> None:
        self._warnings += 1
        if self._warnings < MAX_WARNINGS:
            self.warn(message)
        elif self._warnings == MAX_WARNINGS:
            self.warn(f"{message} (no more such warnings are given)")

    def reset(self, generation: int | None = None) -> None:
        """Begin a bus reset. Its event is emitted once its self-IDs have been read."""
        self._end_reset()
        self._generation = self._generation + 1 if generation is None else generation
        self._reset = BusReset(self._generation, (), (), time=self.now)

    def awaits_self_ids(self, generation: int) -> bool:
        reset = self._reset
        return reset is not None and reset.generation == generation and not self._self_ids

    def self_id(self, value: int) -> None:
        if value >> 30 == 2 and not value & _EXTENDED_SELF_ID:
            self.node_seen(value >> 24 & 63, value)

    def node_seen(self, phy_id: int, self_id: int | None = None) -> None:
        if self._reset and phy_id < MAX_NODES:
            self._self_ids[phy_id] = self_id

    def _end_reset(self) -> None:
        reset, seen, self._reset, self._self_ids = self._reset, self._self_ids, None, {}
        if reset is None:
            return
        if sorted(seen) == list(range(len(seen))):
            reset.nodes = tuple(f"{LOCAL_BUS | phy_id:04x}" for phy_id in sorted(seen))
            known = tuple(value for _, value in sorted(seen.items()) if value is not None)
            reset.self_ids = known if len(known) == len(seen) else ()
        self.put(reset)

    def end(self) -> None:
        self._end_reset()


class LineReader(CaptureReader):
    """The base of the readers of text formats."""

    #: Found in a line of this format, and of no other. Lines come in lower case.
    SIGNATURE: ClassVar[re.Pattern[str]]
    #: The number of the line that is being read.
    number = 0
    _has_times: bool | None = None
    _warned_of_times = False

    def note_time(self, has_time: bool) -> bool:
        """Return `has_time`. Warn once if some records have a time stamp and others have none."""
        if self._has_times is None:
            self._has_times = has_time
        elif has_time != self._has_times and not self._warned_of_times:
            self._warned_of_times = True
            which = "has a time stamp" if has_time else "has no time stamp that can be read"
            self.warn(
                f"{self.name}:{self.number}: this line {which}, unlike those before it;"
                " the times of some packets are not known"
            )
        return has_time

    @staticmethod
    def is_whole(text: str) -> bool:
        """Whether a text that was joined from several lines ends with one complete record.

        The test is strict, since it chooses between joining with and without a space.
        """
        raise NotImplementedError

    def starts_record(self, text: str) -> bool:
        """Whether a line starts a record, and so does not continue a wrapped one."""
        return bool(self.SIGNATURE.search(text))

    def line(self, line: str) -> bool:
        """Read a line, and say whether it was of this format. Raises DamagedRecord."""
        raise NotImplementedError
