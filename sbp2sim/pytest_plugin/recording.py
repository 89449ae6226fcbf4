"""One test's trace: shown when the test fails, and compared with a golden trace."""

import filecmp
import io
import shutil
from collections import deque
from pathlib import Path

import pytest

from sbp2sim.errors import InputError
from sbp2sim.files import replacing
from sbp2sim.pytest_plugin import RECORDING, UPDATE_SECTION
from sbp2sim.simulation import Simulation
from sbp2sim.text import count
from sbp2sim.trace import TraceWriter, read_trace
from sbp2sim.trace.format.file import holds_trace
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
        self._ignore_addresses = bool(item.config.getoption("--sbp2-ignore-addresses"))
        self._updated: str | None = None
        item.stash[RECORDING] = self

    def add_to(self, report: pytest.TestReport) -> None:
        """Put the end of the decoded trace into a failure's report, or else delete the trace."""
        if self._updated:
            report.sections.append((UPDATE_SECTION, self._updated))
        if not self.path.exists():
            return
        if not report.failed:
            shutil.rmtree(self.path.parent, ignore_errors=True)
            return
        text = f"{self._tail()}\nThe whole trace: {self.path}"
        report.sections.append(("sbp2sim trace", text))

    def compare(self) -> None:
        """Compare the trace with the golden one, or replace that with --sbp2-update."""
        if self.golden is None:
            return
        if self.simulation is not None:
            self.simulation.close()
        if not self.path.exists():
            pytest.fail("sbp2_golden has no trace to compare: the test used no sbp2_bus", False)
        if self._update:
            self._updated = self._replace(self.golden)
        elif not (self.golden.exists() and self.golden.stat().st_size):
            pytest.fail(f"{self.golden} has no trace yet; --sbp2-update records it", pytrace=False)
        elif change := self._change(self.golden):
            advice = "If the change is meant, --sbp2-update records it."
            pytest.fail(f"the trace differs from {self.golden}\n{change}\n{advice}", False)

    def _change(self, golden: Path) -> str | None:
        """What differs between the golden trace and this one, as `diff --all` lists it."""
        from sbp2sim.diff import all_differences
        from sbp2sim.diff.difference import listing

        differences = all_differences(golden, self.path, ignore_addresses=self._ignore_addresses)
        if not differences:
            return None
        *lines, total = listing(differences, flag="--sbp2-ignore-addresses").split("\n")
        if len(lines) > SHOWN_LINES:
            lines[SHOWN_LINES:] = [f"... and {count(len(lines) - SHOWN_LINES, 'more line')}"]
        return "\n".join([*lines, total])

    def _replace(self, golden: Path) -> str | None:
        """Write the golden trace, whole or not at all. Returns what changed, if the file did."""
        if golden.exists() and not holds_trace(str(golden)):
            raise InputError(f"{golden}: this file is not a trace, so it is not replaced")
        golden.parent.mkdir(parents=True, exist_ok=True)
        with replacing(golden) as draft:
            with TraceWriter(draft) as writer:
                for event in read_trace(self.path):
                    writer.write(event)
            if not (golden.exists() and golden.stat().st_size):
                return f"{golden} is new, and ends like this:\n{self._tail()}"
            if filecmp.cmp(golden, draft, shallow=False):
                return None
            try:
                change = self._change(golden) or "no difference in what is compared"
            except InputError as error:
                change = f"the old one cannot be compared: {error}"
            return f"{golden} is rewritten:\n{change}"

    def _tail(self) -> str:
        tail = _Tail()
        terminal = Terminal(tail)
        for event in read_trace(self.path, warn=lambda message: None):
            terminal.show(event)
        terminal.finish()
        return "".join(tail.lines)
