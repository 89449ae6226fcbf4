"""What the readers of a Linux host's own logs share: time stamps, and several controllers."""

import re
from collections import deque
from collections.abc import Callable

from busmodel import Event
from busmodel.timeline import SECOND
from sbp2sim.trace.captures.events import Gap
from sbp2sim.trace.captures.reader import LineReader, fields

#: At most this many events are delayed while a packet waits for its request or its ack.
WINDOW = 64
_UPTIME = re.compile(r"(?<![\w.:])([0-9]{1,12})\.([0-9]{3,9})[\]:]")
_CLOCK = re.compile(r"(?<![0-9:])([0-9]{2}):([0-9]{2}):([0-9]{2})(?:[.,]([0-9]{1,9}))?(?![0-9.])")


class HostLog(LineReader):
    """The base of the readers of a host's own log, whose events may need to be reordered."""

    _card: str | None = None
    _other_card = False

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._delayed: deque[Event] = deque()

    def end(self) -> None:
        super().end()
        self.out += self._delayed

    def _clock(self, prefix: str) -> frozenset[str]:
        """Take the time from a line's prefix. The result names it as unknown if it has none."""
        if found := _UPTIME.search(prefix):
            self.tick(int(found[1]) * SECOND + int(found[2].ljust(9, "0")))
        elif found := _CLOCK.search(prefix):
            seconds = (int(found[1]) * 60 + int(found[2])) * 60 + int(found[3])
            self.tick(seconds * SECOND + int((found[4] or "").ljust(9, "0")), 86400 * SECOND)
        return fields() if self.note_time(found is not None) else fields("time")

    def _reads_controller(self, card: str | None, is_packet: bool) -> bool:
        """Each controller has a bus of its own. The first with a packet is the one to read."""
        if card is None or self._card in (None, card):
            if is_packet and card:
                self._card = card
            return True
        if not self._other_card:
            self._other_card = True
            self.warn(
                f"{self.name}:{self.number}: only controller {self._card} is read;"
                f" to read {card}, give its lines alone"
            )
        return False

    def _unsent(self, why: str) -> Gap:
        return Gap(0, f"the host gave up a packet without sending it ({why})", time=self.now)
