"""A target whose firmware is stuck: its registers still answer, but it does no work."""

from busmodel import Packet
from busmodel.codes import READS
from busmodel.timeline import Signal
from sbp2sim.events import FaultHit
from sbp2sim.protocol.roles import Role
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import Target
from sbp2sim.target.hooks import RESETS, Execute, OrbTask, RequestTag


class Hang:
    """The parts of one target that are stuck, if any."""

    def __init__(self, target: Target) -> None:
        self._target = target
        # For each part that is stuck, the mildest reset that ends that, as an index of RESETS.
        self._cures: dict[str, int] = {}
        self._cleared = Signal(target.node.timeline)
        target.hooks.wrap(self._execute)
        target.hooks.before_register.append(self._before_register)
        target.hooks.after_reset.append(self._after_reset)

    @property
    def cure(self) -> str | None:
        """The mildest reset that ends all of the hang."""
        return RESETS[max(self._cures.values())] if self._cures else None

    def begin(self, cure: str, scope: str = "commands") -> None:
        for part in ("commands", "management") if scope == "all" else (scope,):
            self._cures[part] = max(RESETS.index(cure), self._cures.get(part, 0))

    def end(self) -> None:
        self._cures.clear()
        self._cleared.notify()

    async def wait_until_cleared(self) -> None:
        while "commands" in self._cures:
            await self._cleared.wait()

    async def _execute(self, proceed: Execute, unit: LogicalUnit, task: OrbTask) -> None:
        await self.wait_until_cleared()
        await proceed(unit, task)
        await self.wait_until_cleared()  # the hang may have begun during this command

    def _before_register(self, request: Packet, tag: RequestTag, _: object) -> bytes | None:
        if (
            "management" in self._cures
            and tag.role is Role.MANAGEMENT_AGENT
            and request.length == 8
        ):
            return bytes(8) if request.tcode in READS else b""
        return None

    def _after_reset(self, how: str, lun: int | None) -> None:
        left = {part: cure for part, cure in self._cures.items() if cure > RESETS.index(how)}
        self._cleared.notify()
        if left != self._cures:
            self._cures = left
            text = f"{self._target.name} is cured by the {how.replace('-', ' ')}"
            self._target.node.bus.emit(FaultHit("hang", None, text))
