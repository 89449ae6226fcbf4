"""What the code of a quirk works with: its target, and the command that it intercepts."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sbp2sim.events import FaultHit
from sbp2sim.faults.injector import Injector
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import Target
from sbp2sim.target.hooks import Execute, OrbTask, TaskProxy


@dataclass(frozen=True)
class QuirkContext:
    """One quirk of one target."""

    quirk: str
    target: Target
    injector: Injector

    def report(self, text: str) -> None:
        """Put in the trace that the quirk has taken effect."""
        self.target.node.bus.emit(FaultHit(self.quirk, None, text))

    def report_hang(self, why: str, cure: str) -> None:
        self.report(f"{why}; {self.target.name} is stuck until: {cure.replace('-', ' ')}")

    async def hang(self, why: str, cure: str, scope: str = "commands") -> None:
        """Hang the target until the reset `cure`, and the present command with it."""
        self.report_hang(why, cure)
        self.injector.hang(self.target).begin(cure, scope)
        await self.injector.hang(self.target).wait_until_cleared()


class InterceptedCommand:
    """A command that has not run yet. The quirk decides whether it does."""

    def __init__(self, proceed: Execute, unit: LogicalUnit, task: OrbTask) -> None:
        self._proceed, self.unit, self.task, self.cdb = proceed, unit, task, task.cdb

    async def run(self, task: OrbTask | None = None) -> None:
        """Run the command in the ordinary way, or with a `TaskProxy` as its task."""
        await self._proceed(self.unit, task or self.task)

    async def capture(self, cdb: bytes) -> bytes:
        """Run `cdb` in the command's place, and return its data instead of sending it."""
        await self.run(task := _CapturingTask(self.task, cdb))
        return task.data


class _CapturingTask(TaskProxy):
    """A task whose data for the initiator is collected."""

    data = b""

    async def data_in_size(self) -> int:
        return 0xFFFF

    async def send(self, data: bytes) -> None:
        self.data += data


Installer = Callable[[QuirkContext], None]


def on_commands(
    handler: Callable[[QuirkContext, InterceptedCommand], Awaitable[None]],
) -> Installer:
    """Make a quirk's installer of a function that is to run in place of each command."""

    def install(device: QuirkContext) -> None:
        device.injector.hang(device.target)
        device.target.hooks.wrap(lambda *command: handler(device, InterceptedCommand(*command)))

    return install
