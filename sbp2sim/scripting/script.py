"""From a plan to the lines of a scenario, with the time that passes between its steps."""

from bisect import bisect_right
from collections.abc import Iterator

from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.protocol.roles import Role
from sbp2sim.scenario.parser import DEFAULT_INITIATOR
from sbp2sim.scripting.declarations import is_status
from sbp2sim.scripting.facts import Happening, Item
from sbp2sim.scripting.plan import Care, Plan, Style, acts
from sbp2sim.scripting.recording import RecordedFacts
from sbp2sim.scripting.text import DataFile, ScriptLine, duration

#: A shorter pause of an idle bus is left out, unless it is found to matter.
NOTABLE_PAUSE = 100 * MILLISECOND


class Script:
    """The lines so far, and the time of the recording at which the last of them is over."""

    def __init__(self, recording: RecordedFacts, plan: Plan, style: Style, data: DataFile) -> None:
        self.recording, self.plan, self.style, self.data = recording, plan, style, data
        self.lines: list[ScriptLine] = []
        self.clock = min((plug.time for plug in recording.nodes.plugs.values()), default=0)
        #: The item that is being written.
        self.index = 0
        self._begun = False
        self._packet_times = [sent.packet.time for sent in recording.sent]
        self._work_times = [
            sent.packet.time
            for sent in (recording.sent if recording.nodes.simulated else ())
            if sent.kind is not Role.ROM and (sent.packet.is_request or not is_status(sent.kind))
        ]
        self._work_times += [
            x.start for x in plan.items if isinstance(x, Happening) and x.automatic
        ]
        self._work_times.sort()

    def add(self, who: str, step: str, expect: str = "", comment: str = "", data: str = "") -> None:
        prefix = f"{who}: " if who not in ("", DEFAULT_INITIATOR) else ""
        time = self.plan.items[self.index].start if self.plan.items else 0
        self.lines.append(ScriptLine(prefix + step, expect, comment, time, data))

    def remark(self, text: str) -> None:
        self.add("", "", comment=text)

    def wait_until(self, time: int, busy: bool) -> None:
        """Let the time pass that the recording had before a step."""
        # What a target did since the last step ended must not be cut short.
        busy |= bisect_right(self._work_times, self.clock) < bisect_right(self._work_times, time)
        gap, self.clock = time - self.clock, max(self.clock, time)
        timed = self.style.at(time) >= Care.TIMED
        begun, self._begun = self._begun, self._begun or time >= self.recording.first_packet
        if gap <= 0 or not (timed or begun):
            return
        silence = time - self._last_packet_before(time)
        if timed or (busy and silence < MILLISECOND):
            self.add("", f"wait {duration(gap)}")
        elif busy or gap >= NOTABLE_PAUSE:
            self.add("", f"wait {duration(gap, 3 if busy or gap >= SECOND else 2)}")

    def _last_packet_before(self, time: int) -> int:
        index = bisect_right(self._packet_times, time)
        return self._packet_times[index - 1] if index else 0

    def following(self) -> Iterator[Item]:
        """The items after the present one."""
        items = self.plan.items
        return (items[index] for index in range(self.index + 1, len(items)))

    def undisturbed_until(self, time: int) -> bool:
        """Whether no other step has to do anything before then, so that this one may wait."""
        for item in self.following():
            if item.start >= time:
                break
            if acts(item) or any(x.cause is None for x in self.plan.stores.get(item, ())):
                return False
        return True
