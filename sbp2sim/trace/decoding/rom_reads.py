"""The gathering of single reads from a configuration ROM into one event for each run of them."""

from collections.abc import Callable

from busmodel.codes import CONFIG_ROM, CONFIG_ROM_SIZE
from sbp2sim.trace.decoding.decoded import RomRead
from sbp2sim.trace.decoding.tracked import TrackedTransaction

MAX_RUNS = 256


class RomReads:
    """The runs of ROM reads that are under way. `ended` is called with each one as it ends."""

    def __init__(self, ended: Callable[[RomRead], None]) -> None:
        self._ended = ended
        #: By the reader, and then by the ROM's owner.
        self.runs: dict[str, dict[str, RomRead]] = {}

    def add(self, t: TrackedTransaction, address: int, data: bytes, time: int) -> None:
        """Add what a read has brought to its run, which takes the time of its last response."""
        reader, owner, offset = t.requester, t.responder, address - CONFIG_ROM
        if owner not in self.runs.get(reader, ()):
            if sum(map(len, self.runs.values())) >= MAX_RUNS:
                self.end_all()
            self.runs.setdefault(reader, {})[owner] = RomRead(reader, owner, t)
        run = self.runs[reader][owner]
        run.time, run.transaction = time, t
        for start in range(0, min(len(data), CONFIG_ROM_SIZE - offset) - 3, 4):
            run.quadlets[offset + start] = data[start : start + 4]

    def end(self, reader: str) -> None:
        for run in self.runs.pop(reader, {}).values():
            self._ended(run)

    def end_all(self) -> None:
        for reader in list(self.runs):
            self.end(reader)
