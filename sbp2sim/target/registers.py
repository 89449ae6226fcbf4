"""The SBP-2 registers of a target, as its address space holds them."""

from collections.abc import Callable

from busmodel.packet import Packet
from busmodel.space import Region
from sbp2sim.protocol.states import AgentState
from sbp2sim.target.hooks import Hooks, RequestTag


class TargetRegister(Region):
    """A register that offers each access to the target's hooks before `serve` carries it out."""

    def __init__(
        self,
        address: int,
        tag: RequestTag,
        serve: Callable[[Packet], bytes],
        hooks: Hooks,
        agent_state: Callable[[], AgentState | None] = lambda: None,
    ) -> None:
        self.address, self.tag = address, tag
        self._serve, self._hooks, self._agent_state = serve, hooks, agent_state

    def handle(self, request: Packet) -> bytes:
        for hook in self._hooks.before_register:
            if (answer := hook(request, self.tag, self._agent_state())) is not None:
                return answer
        return self._serve(request)
