"""The checker: it decodes a stream of events and hands each to the rules."""

from collections.abc import Iterable

from busmodel import Event, Packet
from busmodel.codes import MAX_PAYLOAD
from sbp2sim.events import Step
from sbp2sim.trace.check.findings import Finding, Log, Place
from sbp2sim.trace.decoded import CommandFetched
from sbp2sim.trace.decoder import Decoder


class Checker:
    """Feed it a run's or trace's events in order, undecoded. `ignore` names rules to leave out."""

    def __init__(self, ignore: Iterable[str] = ()) -> None:
        self._log = Log(ignore)
        self._decoder = Decoder()
        self._step: Step | None = None
        self.packets = 0

    def feed(self, event: Event) -> list[Finding]:
        self.packets += type(event) is Packet
        for item in self._decoder.feed(event):
            if isinstance(item, Step):
                self._step = item
            elif isinstance(item, CommandFetched):
                orb, at = item.orb, Place(item, self.packets, self._step)
                if orb.null and orb.next_orb:
                    message = f"next_ORB is null, yet points to {orb.next_orb:08x}"
                    self._log.add("next-orb-node-id", item.peer, at, message)
                if orb.data_size and orb.payload_bytes > MAX_PAYLOAD[min(orb.spd, 5)]:
                    message = f"max_payload is {orb.payload_bytes} bytes"
                    self._log.add("payload-too-large", item.peer, at, message)
        return self._log.drain()

    def finish(self) -> list[Finding]:
        return self._log.close()
