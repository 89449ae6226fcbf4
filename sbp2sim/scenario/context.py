"""What a step's handler works with: the simulation, and one initiator's place in the scenario."""

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property

from busmodel import Link
from busmodel.timeline import Future
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.initiator import Command, Initiator, Request, Session
from sbp2sim.protocol import ManagementOrb
from sbp2sim.scenario.responder import Responder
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
        #: The address of the ORB that the driver sent last.
        self.last_orb: int | None = None
        #: The ORBs that steps have stored, by address. None stands for a command ORB.
        self.hand_built: dict[int, ManagementOrb | None] = {}
        #: The target and the fetch agent of a hand-built login that is newer than `current`.
        self.hand_built_login: tuple[Target | OtherTarget, int] | None = None
        #: The target to whose MANAGEMENT_AGENT a raw step wrote last.
        self.managed: Target | OtherTarget | None = None
        #: Requests that were sent with `wait=no`, and await `response`.
        self.unanswered: deque[Future[bytes | None]] = deque()
        self.next_lba = 0
        self.trace_stores = True

    @cached_property
    def responder(self) -> Responder:
        return Responder(self.simulation, self.initiator)

    def store(self, address: int, data: bytes) -> None:
        self.initiator.raw.poke(address, data, traced=self.trace_stores)

    def use(self, session: Session) -> None:
        self.current, self.hand_built_login = session, None

    @property
    def fetch_agent(self) -> int:
        """The address of the current login's registers."""
        if self.hand_built_login:
            return self.hand_built_login[1]
        return self.session.command_block_agent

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
        if self.hand_built_login:
            return self.hand_built_login[0]
        eui64 = self.current.unit.eui64 if self.current else None
        targets: list[Target | OtherTarget] = [*self.simulation.targets.values()]
        targets += self.other_targets.values()
        if not targets:
            raise NotLoggedIn(f"{self.name} has not logged in")
        for target in targets:
            if target.eui64 == eui64:
                return target
        return targets[0]
