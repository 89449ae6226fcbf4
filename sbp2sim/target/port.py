"""What the target does for each of its logical units."""

from collections.abc import Callable

from sbp2sim.events import OperatorAction, UnitChange
from sbp2sim.scsi import Nexus
from sbp2sim.target.login import LoginTable


class TargetPort:
    """The `TargetServices` that a target gives to one logical unit."""

    def __init__(
        self, logins: LoginTable, eui64: int, lun: int, on_error: Callable[[str], object]
    ) -> None:
        self.eui64, self.lun = eui64, lun
        self._logins, self._node, self._on_error = logins, logins.node, on_error
        self.sleep, self.call_after = self._node.timeline.sleep, self._node.timeline.call_after

    @property
    def now(self) -> int:
        return self._node.timeline.now

    @property
    def luns(self) -> list[int]:
        for directory in self._logins.directories:
            if self.lun in directory.luns.values():
                return sorted(directory.luns)
        return []

    def publish(self, nexus: Nexus, data: bytes) -> int:
        return self._logins.of(nexus).publish(bytes(data))

    def abort_tasks(self, nexus: Nexus) -> None:
        self._logins.of(nexus).abort_tasks()

    def report(self, topic: str, value: str | int) -> None:
        if topic == "host_error":
            self._on_error(str(value))
        if self._node.bus.listeners:
            self._node.bus.emit(UnitChange(self._node.name, self.lun, topic, value))

    def record_outside(self, action: str, **arguments: str | int | bool | None) -> None:
        self._node.bus.emit(OperatorAction(self._node.name, self.lun, action, arguments))
