"""Writing events as a nosy-dump log, with an account of what that format cannot hold."""

from collections import Counter
from collections.abc import Callable

from busmodel import BusReset, Event, Packet
from busmodel.timeline import SECOND
from sbp2sim.trace.captures import nosy
from sbp2sim.trace.captures.events import Alias, Capture, Gap, unknown

_STAND_INS = {
    "ack": "packets whose ack is unknown, written as pending or complete",
    "rcode": "responses whose rcode is unknown, written as complete",
    "extended_tcode": "lock packets whose function is unknown, written as 0",
    "rt": "packets whose retry code and priority are unknown, written as retry_X and 0",
    "time": "packets whose time is unknown",
}


class NosyWriter:
    """A writer of nosy-dump logs. `lost` counts what the log cannot hold, by description."""

    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write
        self._time = 0
        self.lost: Counter[str] = Counter()

    def write(self, event: Event) -> None:
        if isinstance(event, Packet):
            self._packet(event)
        elif isinstance(event, BusReset):
            self._record(event, nosy.record(event.time))
            for self_id in event.self_ids:
                self._write(nosy.self_id_record(event.time, self_id))
            self.lost["resets' generation numbers and node names"] += 1
        elif isinstance(event, Gap):
            self.lost["marks of gaps in the capture"] += 1
        elif not isinstance(event, Capture | Alias):
            self.lost["events that are no packets, such as target settings and states"] += 1

    def _packet(self, packet: Packet) -> None:
        hidden = unknown(packet)
        if "data" in hidden:  # made-up bytes under a good CRC would pass for real ones
            self.lost["packets whose data is not whole, left out"] += 1
            return
        record = nosy.packet_record(packet)
        if len(record) - 4 > nosy.MAX_RECORD:
            self.lost["packets too long for a record, left out"] += 1
            return
        self._record(packet, record)
        if "speed" not in hidden:
            self.lost["packets' speeds"] += 1
        if hidden & {"source", "destination"}:
            self.lost["packets whose node IDs are unknown, numbered from 0000"] += 1
        self.lost.update(phrase for name, phrase in _STAND_INS.items() if name in hidden)

    def _record(self, event: Event, record: bytes) -> None:
        if event.time - self._time >= SECOND:
            self.lost["pauses of a second or more, cut to their fraction of a second"] += 1
        self._time = event.time
        self._write(record)
