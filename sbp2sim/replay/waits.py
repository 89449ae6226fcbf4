"""The `wait-for command` steps of a recording, which decide the order within an instant.

No event shows that a unit has begun a command. Yet the step after such a wait comes after that
beginning, where any other step of the same instant comes before it.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from busmodel.timeline import FOREVER, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.events import Step
from sbp2sim.scenario import parse_scenario
from sbp2sim.scsi import LogicalUnit
from sbp2sim.simulation import Simulation
from sbp2sim.target.hooks import Execute, OrbTask

MAX_WAITS = 64


@dataclass(slots=True, eq=False)
class _Wait:
    target: str | None
    opcode: int | None
    left: int  # commands
    until: int


class CommandWaits:
    """The waits that are under way, counted down by the commands of the new targets."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._timeline = simulation, simulation.timeline
        self._waits: list[_Wait] = []
        self._watched: set[str] = set()
        self._ended_at = -1

    def before(self, step: Step) -> None:
        """Let the command begin that this step has waited for, if that is due now."""
        timeline, now = self._timeline, self._timeline.now
        self._waits = [wait for wait in self._waits[-MAX_WAITS:] if wait.until > now]
        while self._waits and self._ended_at != now and not timeline.run(now, 1):
            pass
        if step.text.startswith("wait-for"):
            with suppress(InputError):  # a trace is not bound to hold a step of this release
                self._begin(**parse_scenario(step.text).steps[0].values)

    def _begin(
        self, what: str, opcode: int | None, count: int, timeout: float | None, target: str | None
    ) -> None:
        if what != "command":
            return
        until = FOREVER if timeout is None else self._timeline.now + nanoseconds(timeout)
        self._waits.append(_Wait(target, opcode, count, until))
        for name, each in self._simulation.targets.items():
            if name not in self._watched:
                self._watched.add(name)
                each.hooks.wrap(partial(self._execute, name))

    async def _execute(self, name: str, proceed: Execute, unit: LogicalUnit, task: OrbTask) -> None:
        for wait in self._waits[:]:
            wait.left -= wait.target in (None, name) and wait.opcode in (None, task.cdb[0])
            if not wait.left:
                self._waits.remove(wait)
                self._ended_at = self._timeline.now
        await proceed(unit, task)
