"""The core registers of the CSR architecture, and those that IEEE 1394 adds."""

from collections.abc import Callable

from busmodel.codes import Csr
from busmodel.link import Link
from busmodel.packet import Packet
from busmodel.space import Register
from busmodel.timeline import SECOND

CYCLE = 125_000  # nanoseconds
CYCLES_PER_SECOND = 8000
TICKS_PER_CYCLE = 3072
MIN_SPLIT_CYCLES = 800

LOST = 1 << 7
DREQ = 1 << 6  # disable requests: the node sends none until the bit is cleared


def cycle_time(now: int) -> int:
    """The CYCLE_TIME register at `now` nanoseconds."""
    seconds, rest = divmod(now, SECOND)
    cycle, rest = divmod(rest, CYCLE)
    return seconds % 128 << 25 | cycle << 12 | rest * TICKS_PER_CYCLE // CYCLE


class CoreRegisters:
    """The values behind a node's registers. A write to RESET_START calls `on_command_reset`."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.on_command_reset: Callable[[], object] = lambda: None
        self.on_requests_enabled: Callable[[], object] = lambda: None
        self.power_reset()

    def power_reset(
        self, retry_limit: int = 0, split_timeout: int = MIN_SPLIT_CYCLES * CYCLE
    ) -> None:
        self.state = LOST
        self.split_seconds, self.split_cycles = divmod(split_timeout // CYCLE, CYCLES_PER_SECOND)
        self.retry_limit = retry_limit
        self.maint_utility = 0

    @property
    def split_timeout(self) -> int:
        """How long a response may take, in nanoseconds."""
        cycles = self.split_seconds * CYCLES_PER_SECOND + self.split_cycles
        return (cycles if cycles > MIN_SPLIT_CYCLES else MIN_SPLIT_CYCLES) * CYCLE

    def registers(self) -> list[Register]:
        link = self._link
        return [
            Register(Csr.STATE_CLEAR, read=lambda _: self.state, write=self._clear_state),
            Register(Csr.STATE_SET, read=lambda _: self.state, write=self._set_state),
            Register(Csr.NODE_IDS, read=lambda _: link.node_id << 16),
            Register(Csr.RESET_START, write=lambda *_: self.on_command_reset()),
            self._stored(Csr.SPLIT_TIMEOUT_HI, "split_seconds", 3),
            self._stored(Csr.SPLIT_TIMEOUT_LO, "split_cycles", 13, shift=19),
            Register(Csr.CYCLE_TIME, read=lambda _: cycle_time(link.timeline.now)),
            Register(Csr.BUS_TIME, read=lambda _: link.timeline.now // SECOND % 2**32),
            # Single-phase retry only, so the dual-phase limits read as zero.
            self._stored(Csr.BUSY_TIMEOUT, "retry_limit", 4),
            self._stored(Csr.MAINT_UTILITY, "maint_utility", 32),
        ]

    def _stored(self, address: int, name: str, width: int, shift: int = 0) -> Register:
        return Register(
            address,
            read=lambda _: getattr(self, name) << shift,
            write=lambda _, value: setattr(self, name, (value >> shift) % 2**width),
        )

    def _clear_state(self, request: Packet, value: int) -> None:
        self.state &= ~value
        if value & DREQ:
            self.on_requests_enabled()

    def _set_state(self, request: Packet, value: int) -> None:
        self.state |= value & DREQ
