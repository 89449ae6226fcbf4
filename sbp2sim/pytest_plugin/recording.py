"""One test's trace: shown when the test fails, and compared with a golden trace."""

import io
import shutil
from collections import deque
from pathlib import Path

import pytest

from sbp2sim.pytest_plugin import RECORDING
from sbp2sim.simulation import Simulation
from sbp2sim.trace import TraceWriter, read_trace
from sbp2sim.view.terminal import Terminal

SHOWN_LINES = 200


class _Tail(io.StringIO):
    """A stream that keeps the last lines that are written to it."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[str] = deque(maxlen=SHOWN_LINES)

    def write(self, text: str) -> int:
        self.lines.append(text)
        return len(text)


class Recording:
    """One test's trace, in a folder of its own so that parallel workers never meet."""

    def __init__(self, item: pytest.Item, folder: Path) -> None:
        self.path = folder / "trace.jsonl"
        self.golden: Path | None = None
        self.simulation: Simulation | None = None
        self._update = bool(item.config.getoption("--sbp2-update"))
        item.stash[RECORDING] = self

    def add_to(self, report: pytest.TestReport) -> None:
        """Put the end of the decoded trace into a failure's report, or else delete the trace."""
        if not self.path.exists():
            return
        if not report.failed:
            shutil.rmtree(self.path.parent, ignore_errors=True)
            return
        tail = _Tail()
        terminal = Terminal(tail)
        for event in read_trace(self.path, warn=lambda message: None):
            terminal.show(event)
        terminal.finish()
        text = f"{''.join(tail.lines)}\nThe whole trace: {self.path}"
        report.sections.append(("sbp2sim trace", text))

    def compare(self) -> None:
        """Compare the trace with the golden one, or replace that with --sbp2-update."""
        if self.golden is None:
            return
        from sbp2sim.diff import diff_traces

        if self.simulation is not None:
            self.simulation.close()
        if not self.path.exists():
            pytest.fail("sbp2_golden has no trace to compare: the test used no sbp2_bus", False)
        if self._update:
            self.golden.parent.mkdir(parents=True, exist_ok=True)
            with TraceWriter(self.golden) as writer:
                for event in read_trace(self.path):
                    writer.write(event)
        elif not self.golden.exists():
            pytest.fail(f"there is no {self.golden}; --sbp2-update records it", pytrace=False)
        elif difference := diff_traces(self.golden, self.path):
            advice = "If the change is meant, --sbp2-update records it."
            pytest.fail(f"the trace differs from {self.golden}\n{difference}\n{advice}", False)
