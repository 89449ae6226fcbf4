"""The decoded events of a run, printed as they happen."""

import sys
import textwrap
from typing import TextIO

from busmodel import BusReset, Event, Packet
from sbp2sim.events import AgentChange, Note, Step, TargetAdded, UnitChange
from sbp2sim.text import printable
from sbp2sim.trace import Decoder
from sbp2sim.view.console import styled, text_width, wants_colour
from sbp2sim.view.describe import Line, LineStyle, describe

STYLES = {
    LineStyle.QUIET: "dim",
    LineStyle.REQUEST: "cyan",
    LineStyle.GOOD: "green",
    LineStyle.BAD: "bold red",
    LineStyle.STATE: "magenta",
    LineStyle.BUS: "yellow",
}
NOTE_WIDTH = 96
MIN_NAME_WIDTH = 4
#: Only these may wait, because others can hold megabytes.
_SMALL = frozenset({Packet, AgentChange, UnitChange, Step})


class Terminal:
    """A printer of a line for each decoded event. Give `show` each event of a run or trace.

    `verbose` adds the packets and minor changes, and `steps` the lines of the scenario. Up to
    `lag` lines may wait for `flush`, since printing them together is faster than one by one.
    """

    def __init__(
        self,
        stream: TextIO | None = None,
        *,
        verbose: bool = False,
        steps: bool = True,
        lag: int = 0,
    ) -> None:
        self._stream = stream = stream or sys.stdout
        self._verbose, self._steps = verbose, steps
        self._decoder = Decoder(packets=verbose)
        self._colour = wants_colour(stream)
        self._width = text_width(stream, NOTE_WIDTH)
        self._name_width = MIN_NAME_WIDTH
        self._blank = True
        self._lag, self._waiting = lag, list[Event]()

    def show(self, event: Event) -> None:
        self._waiting += self._decoder.feed(event)
        if len(self._waiting) > self._lag or type(event) not in _SMALL:
            self.flush()

    def finish(self) -> None:
        self._waiting += self._decoder.finish()
        self.flush()

    def flush(self) -> None:
        """Print the lines that wait."""
        events, self._waiting = self._waiting, []
        for event in events:
            if isinstance(event, (Note, Step)):
                self._print_heading(event)
                continue
            self._name_width = name_width(event, self._name_width)
            line = describe(event)
            if line.minor and not self._verbose:
                continue
            self._stream.write(format_line(event.time, line, self._name_width, self._colour) + "\n")
            self._blank = False

    def _print_heading(self, event: Note | Step) -> None:
        text = printable(describe(event).text)
        if isinstance(event, Note):
            paragraph = styled(self._colour, textwrap.fill(text, self._width), "bold")
            self._stream.write(f"{'' if self._blank else chr(10)}{paragraph}\n\n")
            self._blank = True
        elif self._steps:
            self._stream.write(styled(self._colour, text, "bold") + "\n")
            self._blank = False


def name_width(event: Event, width: int) -> int:
    """The room for a node's name from this event on, if it was `width` before."""
    if not isinstance(event, (BusReset, TargetAdded)):
        return width
    names = event.nodes if isinstance(event, BusReset) else [event.node]
    return max([width, *(min(len(name), 16) for name in names)])


def format_line(time: int, line: Line, name_width: int, colour: bool = False) -> str:
    """A line as `show` prints it."""
    when, text = f"{time / 1e6:10.3f} ms", printable(line.text)
    if colour:
        when, text = styled(True, when, "dim"), styled(True, text, STYLES.get(line.style))
    who = f"{line.actor:>{name_width}} {f'-> {line.peer}' if line.peer else ''}"
    return f"{when}  {printable(who.ljust(2 * name_width + 4))}  {text}"
