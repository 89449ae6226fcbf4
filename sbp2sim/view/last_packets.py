"""The end of a report that is fit to mail: the last packets before a crash, and the command."""

from collections import deque
from collections.abc import Iterable

from busmodel import Event
from sbp2sim.events import KernelMessage
from sbp2sim.text import printable
from sbp2sim.trace import Decoder
from sbp2sim.trace.kernel_reports import HEADLINE
from sbp2sim.view.describe import LineStyle, describe

LINES = 20
#: Most events are changes of state, which are left out.
_KEPT = 10 * LINES


class LastPackets:
    """The decoded events of a run, up to the kernel's message that a report quotes first.

    Give `feed` each event, and then call `complete`.
    """

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._decoder = Decoder()
        self._recent: deque[Event] = deque(maxlen=_KEPT)
        self._at_headline: dict[str, list[Event]] = {}
        for event in events:
            self.feed(event)

    def feed(self, event: Event) -> None:
        if not isinstance(event, KernelMessage):
            self._recent.extend(self._decoder.feed(event))
        elif HEADLINE.match(event.text) and len(self._at_headline) < LINES:
            self._at_headline.setdefault(printable(event.text), list(self._recent))

    def complete(self, report: str, command: str) -> str:
        """The report, followed by the last packets and the command that repeats the run."""
        first_line = report.partition("\n")[0]
        found = (events for text, events in self._at_headline.items() if text in first_line)
        described = ((event, describe(event)) for event in next(found, self._recent))
        lines = [
            f"  {event.time / 1e6:10.3f} ms  {printable(str(line))}\n"
            for event, line in described
            if not line.minor and line.style is not LineStyle.STATE
        ]
        packets = "".join(lines[-LINES:]) or "  There were none.\n"
        return f"{report}\nThe last packets before it:\n{packets}\nTo repeat it:\n  {command}\n"
