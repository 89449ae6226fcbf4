"""The places where faults and quirks attach to a target, which itself knows none of them."""

from collections.abc import Awaitable, Callable
from functools import partial

from sbp2sim.scsi import LogicalUnit
from sbp2sim.target.data_transfer import DataMover

Execute = Callable[[LogicalUnit, DataMover], Awaitable[None]]
#: Stands in for executing a command; its first argument does that in the ordinary way.
Wrapper = Callable[[Execute, LogicalUnit, DataMover], Awaitable[None]]

#: From the mildest to the most thorough.
RESETS = ("agent-reset", "logical-unit-reset", "target-reset", "bus-reset", "power-cycle")


class Hooks:
    def __init__(self) -> None:
        self.execute: Execute = lambda unit, task: unit.execute(task)
        self.on_reset: list[Callable[[str], object]] = []

    def wrap(self, wrapper: Wrapper) -> None:
        self.execute = partial(wrapper, self.execute)

    def was_reset(self, how: str) -> None:
        for observer in self.on_reset:
            observer(how)
