"""The `wait-for command` steps of a recording, which decide the order within an instant.

No event shows that a unit has begun a command. Yet the step after such a wait comes after that
beginning, where any other step of the same instant comes before it.
"""

import re
from contextlib import suppress

from sbp2sim.errors import InputError
from sbp2sim.events import Step
from sbp2sim.scenario import parse_scenario
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.steps.waiting import wait_for
from sbp2sim.simulation import Simulation

#: Each wait slows every command, so no more than this many are followed at once.
MAX_WAITS = 16
#: One line and no other step, since the text is from a file and other steps can name files.
_WAIT = re.compile(r"wait[-_]for( [^\n]*)? command( [^\n]*)?", re.IGNORECASE)


class CommandWaits:
    """Runs the recorded waits again, beside the new targets."""

    def __init__(self, simulation: Simulation) -> None:
        self._context, self._timeline = StepContext(simulation, "", {}), simulation.timeline
        self._waiting = 0
        self._ended_at = -1

    def before(self, step: Step) -> None:
        """Let the command begin that this step has waited for, if that is due now."""
        timeline, now = self._timeline, self._timeline.now
        while self._waiting and self._ended_at != now and not timeline.run(now, 1):
            pass
        if _WAIT.fullmatch(step.text) and self._waiting < MAX_WAITS:
            self._waiting += 1
            timeline.spawn(self._wait(step.text))

    async def _wait(self, text: str) -> None:
        with suppress(InputError):
            await wait_for(self._context, **parse_scenario(text).steps[0].values)
        self._waiting, self._ended_at = self._waiting - 1, self._timeline.now
