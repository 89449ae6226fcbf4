"""The folder that holds a report, with the traces and pages of its failures."""

import gzip
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sbp2sim import events
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike
from sbp2sim.testing.case import Case
from sbp2sim.testing.points import FAULTS, Point
from sbp2sim.testing.results import CaseResult
from sbp2sim.trace import read_trace
from sbp2sim.trace.format.file import holds_trace

DEFAULT_FOLDER = "sbp2sim-report"
#: Every HTML file that sbp2sim writes has this near its start.
GENERATOR = '<meta name="generator" content="sbp2sim">'
_TRACE, _PAGE = ".jsonl.gz", ".html"


class ReportFolder:
    """A folder with index.html and a subfolder `cases`. Only sbp2sim's own files are replaced."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.index = self.path / "index.html"
        #: The flags that name this folder on a command line.
        self.flags = [] if self.path == Path(DEFAULT_FOLDER) else [f"--report={self.path}"]
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: the report needs a folder, and this is a file")
        _check_replaceable(self.index)

    def clear(self, but: Path | None) -> None:
        """Delete the traces and pages of an earlier run, and check that the folder can be made."""
        self.path.mkdir(parents=True, exist_ok=True)
        for path in [self.index, *self.path.glob("cases/*")]:
            if path != but and path.name.endswith((_TRACE, _PAGE)) and _is_ours(path):
                path.unlink(missing_ok=True)

    def keep_trace(self, case: str, trace: Path) -> Path:
        """Store a compressed copy of a case's trace."""
        kept = self._file(case, _TRACE)
        with (
            _replacing(kept) as file,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed,
            trace.open("rb") as source,
        ):
            shutil.copyfileobj(source, packed)
        return kept

    def add_page(self, result: CaseResult) -> None:
        """Make the interactive page of a result that has a trace."""
        from sbp2sim.view.page import Page  # slow to import, and only failures need it

        if result.trace is None:
            return
        page = Page(result.case)
        for event in read_trace(result.trace, page.warn):
            page.feed(event)
        result.page = result.trace.with_name(result.trace.name.removesuffix(_TRACE) + _PAGE)
        with _replacing(result.page) as file:
            file.write(page.html().encode())

    def write_index(self, html: str) -> None:
        with _replacing(self.index) as file:
            file.write(html.encode())

    def recorded_case(self, name: str) -> Case | None:
        """The case that puts a fault at a point, as it was when its trace was kept."""
        trace, fault = self._file(name, _TRACE), FAULTS.get(name.partition("/")[0])
        if fault and _is_ours(trace):
            for event in read_trace(trace, lambda warning: None):
                if isinstance(event, events.FaultAdded) and "packet" in event.options:
                    return Point(event.options["packet"], name, "a packet").case(name, fault)
        return None

    def _file(self, case: str, suffix: str) -> Path:
        return self.path / "cases" / (case.replace("/", ".") + suffix)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.suffix != _PAGE:
        return holds_trace(os.fspath(path))
    with path.open("rb") as file:
        return GENERATOR.encode() in file.read(4096)


def _check_replaceable(path: Path) -> None:
    if path.exists() and not _is_ours(path):
        raise InputError(f"{path}: sbp2sim did not write this file, so it is not replaced")


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file whole or not at all."""
    _check_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
