"""What a step's handler works with: the simulation, and one initiator's place in the scenario."""

from dataclasses import dataclass, field

from busmodel import Link
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.initiator import Command, Initiator, Request, Session
from sbp2sim.simulation import Simulation
from sbp2sim.target import Target, TargetSettings
from sbp2sim.values import quoted, suggestion


class NotLoggedIn(Sbp2SimError):
    """The step needs a login, and none has succeeded."""


@dataclass(frozen=True)
class OtherTarget:
    """A target that is not simulated here. Steps assume that it has the default block size."""

    name: str
    eui64: int
    node: Link
    settings: TargetSettings = field(default_factory=TargetSettings)


class StepContext:
    """One initiator's state in a scenario: its current login, and its queued commands."""

    def __init__(
        self, simulation: Simulation, name: str, contexts: dict[str, "StepContext"]
    ) -> None:
        self.simulation, self.name, self._contexts = simulation, name, contexts
        self.current: Session | None = None
        self.other_targets: dict[str, OtherTarget] = {}
        #: Commands of `queue` that await `submit`, and those submitted that await `collect`.
        self.queued: list[tuple[str | None, Command]] = []
        self.submitted: list[tuple[str | None, Command, Request]] = []

    @property
    def initiator(self) -> Initiator:
        return self.simulation.initiators[self.name]

    @property
    def session(self) -> Session:
        if self.current is None:
            raise NotLoggedIn(f"{self.name} has not logged in")
        return self.current

    def other(self, name: str) -> "StepContext":
        self.node(name)
        if name not in self._contexts:
            raise InputError(f"{quoted(name)} is not an initiator of this scenario")
        return self._contexts[name]

    def node(self, name: str) -> Initiator | Target:
        nodes: dict[str, Initiator | Target] = {**self.simulation.targets}
        nodes |= self.simulation.initiators
        if name not in nodes:
            raise InputError(f"there is no node named {quoted(name)}{suggestion(name, nodes)}")
        return nodes[name]

    def target(self, name: str | None = None) -> Target:
        """The target of that name, or else the first."""
        targets = self.simulation.targets
        if not targets:
            raise InputError("this step needs a simulated target")
        if name is None:
            return next(iter(targets.values()))
        if name not in targets:
            raise InputError(f"there is no target named {quoted(name)}{suggestion(name, targets)}")
        return targets[name]

    def own_target(self) -> Target | OtherTarget:
        """The target of the current login, or else the first."""
        eui64 = self.current.unit.eui64 if self.current else None
        targets: list[Target | OtherTarget] = [*self.simulation.targets.values()]
        targets += self.other_targets.values()
        if not targets:
            raise NotLoggedIn(f"{self.name} has not logged in")
        for target in targets:
            if target.eui64 == eui64:
                return target
        return targets[0]
