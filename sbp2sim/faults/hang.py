"""A target whose firmware is stuck: its registers still answer, but it does no work."""

from typing import NamedTuple

from busmodel import Packet
from busmodel.codes import READS
from busmodel.timeline import FOREVER, Signal
from sbp2sim.events import FaultHit
from sbp2sim.protocol.roles import Role
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import Target
from sbp2sim.target.hooks import RESETS, Execute, OrbTask, RequestTag

#: "management", "commands", or the LUN whose commands are stuck.
Part = str | int


class _Condition(NamedTuple):
    """What ends the hang of one part: a reset, as an index of RESETS, or a time."""

    cure: int
    until: int


class Hang:
    """The parts of one target that are stuck, if any."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._stuck: dict[Part, _Condition] = {}
        self._cleared = Signal(target.node.timeline)
        target.hooks.wrap(self._execute)
        target.hooks.before_register.append(self._before_register)
        target.hooks.after_reset.append(self._after_reset)

    @property
    def cure(self) -> str | None:
        """The mildest reset that ends all of the hang."""
        return RESETS[max(c.cure for c in self._stuck.values())] if self._stuck else None

    def begin(
        self, cure: str, scope: str = "commands", lun: int | None = None, until: int = FOREVER
    ) -> None:
        """Hang up to the reset `cure` or the time `until`. With `lun`, other units go on."""
        parts: list[Part] = [] if scope == "management" else ["commands" if lun is None else lun]
        for part in parts + ["management"] * (scope in ("management", "all")):
            old = self._stuck.get(part, _Condition(0, 0))
            self._stuck[part] = _Condition(max(RESETS.index(cure), old.cure), max(until, old.until))
        if until < FOREVER:
            timeline = self._target.node.timeline
            timeline.call_after(max(until - timeline.now, 0), self._time_is_up)

    def end(self) -> None:
        self._stuck.clear()
        self._cleared.notify()

    async def wait_until_cleared(self, lun: int | None = None) -> None:
        while "commands" in self._stuck or lun in self._stuck:
            await self._cleared.wait()

    async def _execute(self, proceed: Execute, unit: LogicalUnit, task: OrbTask) -> None:
        await self.wait_until_cleared(task.lun)
        await proceed(unit, task)
        await self.wait_until_cleared(task.lun)  # the hang may have begun during this command

    def _before_register(self, request: Packet, tag: RequestTag, _: object) -> bytes | None:
        stuck = "management" in self._stuck and tag.role is Role.MANAGEMENT_AGENT
        if stuck and request.length == 8:
            return bytes(8) if request.tcode in READS else b""
        return None

    def _after_reset(self, how: str, lun: int | None) -> None:
        cured = [
            part
            for part, condition in self._stuck.items()
            if condition.cure <= RESETS.index(how)
            and (isinstance(part, str) or lun in (None, part))
        ]
        self._clear(cured, f"is cured by the {how.replace('-', ' ')}")

    def _time_is_up(self) -> None:
        now = self._target.node.timeline.now
        self._clear([part for part, c in self._stuck.items() if c.until <= now], "works again")

    def _clear(self, parts: list[Part], text: str) -> None:
        for part in parts:
            del self._stuck[part]
        self._cleared.notify()
        if parts:
            self._target.node.bus.emit(FaultHit("hang", None, f"{self._target.name} {text}"))
