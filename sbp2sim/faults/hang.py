"""A target whose firmware is stuck: its registers still answer, but nothing comes of it."""

from busmodel import Register
from busmodel.timeline import Signal
from sbp2sim.events import FaultHit
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import Target
from sbp2sim.target.data_transfer import DataMover
from sbp2sim.target.hooks import RESETS, Execute


class Hang:
    def __init__(self, target: Target) -> None:
        self._target = target
        #: For each part that is stuck, the least reset that frees it.
        self._cures: dict[str, int] = {}
        self._freed = Signal(target.node.timeline)
        target._logins.hooks.wrap(self._execute)
        target._logins.hooks.on_reset.append(self._was_reset)

    def begin(self, cure: str, scope: str = "commands") -> None:
        for part in ("commands", "management") if scope == "all" else (scope,):
            self._cures[part] = max(RESETS.index(cure), self._cures.get(part, 0))
        if "management" in self._cures:
            address = self._target.management_agent
            self._target.node.space.add(Register(address, 8, read=lambda _: 0, write=lambda *_: 0))

    @property
    def cure(self) -> str | None:
        return RESETS[max(self._cures.values())] if self._cures else None

    async def outlast(self) -> None:
        while "commands" in self._cures:
            await self._freed.wait()

    def end(self) -> None:
        self._was_reset(RESETS[-1], tell=False)

    async def _execute(self, proceed: Execute, unit: LogicalUnit, task: DataMover) -> None:
        await self.outlast()
        await proceed(unit, task)
        await self.outlast()  # the hang may have begun in the middle of this command

    def _was_reset(self, how: str, tell: bool = True) -> None:
        cured = [part for part, cure in self._cures.items() if cure <= RESETS.index(how)]
        for part in cured:
            del self._cures[part]
        if "management" in cured:
            self._target.node.space.add(self._target._management.register)
        self._freed.notify()
        if cured and tell:
            text = f"{self._target.name} is cured by the {how.replace('-', ' ')}"
            self._target.node.bus.emit(FaultHit("hang", None, text))
