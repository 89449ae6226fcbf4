"""The time that the medium takes to seek and to transfer."""

from sbp2sim.storage.context import SECOND, UnitContext, nanoseconds


class Actuator:
    """The one head of a drive. Accesses queue for it, and each that is not sequential seeks."""

    def __init__(self, context: UnitContext) -> None:
        self._context = context
        self._seek = nanoseconds(context.settings.seek_time)
        self._rate = context.settings.transfer_rate
        self._position = 0
        #: The bus time at which the last access ends.
        self.busy_until = 0

    def access(self, start: int, end: int) -> None:
        """Queue a read or write of the blocks from `start` to `end`."""
        if (self._seek or self._rate) and start < end:
            size = (end - start) * self._context.settings.block_size
            cost = self._seek * (start != self._position)
            cost += size * SECOND // self._rate if self._rate else 0
            self.busy_until = max(self.busy_until, self._context.services.now) + cost
            self._position = end

    async def wait(self) -> None:
        """Wait for the accesses that are queued now."""
        if (left := self.busy_until - self._context.services.now) > 0:
            await self._context.services.sleep(left)
