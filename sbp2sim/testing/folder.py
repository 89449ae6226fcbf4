"""The folder that holds a report, with the traces and pages of its cases."""

import gzip
import hashlib
import itertools
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sbp2sim import events
from sbp2sim.errors import InputError
from sbp2sim.files import write_file
from sbp2sim.locks import take_lock
from sbp2sim.simulation import PathLike
from sbp2sim.testing.case import Case
from sbp2sim.testing.points import FAULTS, Point
from sbp2sim.testing.results import CaseResult, heading
from sbp2sim.trace import read_trace

DEFAULT_FOLDER = "sbp2sim-report"
#: Every HTML file that sbp2sim writes has this near its start, and a report this title too.
GENERATOR = '<meta name="generator" content="sbp2sim">'
TITLE_END = " - sbp2sim test</title>"
#: The list of what was written here. Each line has a file's SHA-256 hash and its name.
MANIFEST = ".sbp2sim-files"
_TRACE, _PAGE, _TEXT = ".jsonl.gz", ".html", ".txt"
_CASES, _REPEATED = "cases", "repeated"


class ReportFolder:
    """A folder with index.html, and with the files of the cases in the subfolder `part`.

    A case's file is replaced or deleted only if the manifest shows that it is as it was written.
    """

    def __init__(self, path: PathLike, part: str = _CASES) -> None:
        self.path, self._part = Path(path), part
        self.index = self.path / "index.html"
        #: The flags that name this folder on a command line.
        self.flags = [] if self.path == Path(DEFAULT_FOLDER) else [f"--report={self.path}"]
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: the report needs a folder, and this is a file")
        if part == _CASES:
            self._check_index()

    def for_repeats(self) -> "ReportFolder":
        """The place for repeated cases, which must not replace what the report shows."""
        return ReportFolder(self.path, _REPEATED)

    def keep(self, case: Case, result: CaseResult, trace: Path) -> None:
        """Store a compressed copy of a case's trace, and the text to mail if there is one."""
        packed = gzip.compress(trace.read_bytes(), compresslevel=1, mtime=0)
        result.trace = self._store(case.name, _TRACE, packed)
        if result.report:
            from sbp2sim.view.last_packets import LastPackets

            last = LastPackets(read_trace(trace, lambda warning: None))
            text = last.complete(result.report, _shortest(result.repeat))
            result.report = os.fspath(self._store(case.name, _TEXT, text.encode()))

    def add_page(self, result: CaseResult, *, in_report: bool = False) -> None:
        """Make the interactive page of a result that has a trace. It opens at the failure."""
        from sbp2sim.view.page import Page  # slow to import, and only failures need it

        if result.trace is None:
            return
        page = Page(result.case)
        for event in read_trace(result.trace, page.warn):
            page.feed(event)
        details = [entry for entry in result.details() if entry[0] not in ("trace", "page")]
        back = f"../index.html#{anchor(result.case)}" if in_report else None
        page.verdict(f"{heading(result)} {result.case}", details, result.packets, back)
        result.page = self._store(result.case, _PAGE, page.html().encode(), result.trace.parent)

    def clear(self, cases: Iterable[Case], but: Path | None) -> None:
        """Delete what an earlier test has kept of these cases, and nothing else."""
        written, stems = self._written(), {_stem(case.name) for case in cases}
        for path in sorted(self.path.glob(f"{_CASES}/*")):
            stem = re.sub(r"(~\d+)?\.(jsonl\.gz|html|txt)$", "", path.name)
            if stem in stems and path != but and self._is_ours(path, written):
                path.unlink()

    def write_index(self, html: str) -> None:
        self._check_index()
        write_file(self.index, html)

    def recorded_case(self, name: str) -> Case | None:
        """The case that puts a fault at a point, as it was when its trace was kept."""
        fault = FAULTS.get(name.partition("/")[0])
        traces = [self.path / part / (_stem(name) + _TRACE) for part in (_REPEATED, _CASES)]
        for trace in (
            sorted(filter(Path.is_file, traces), key=os.path.getmtime)[-1:] if fault else ()
        ):
            for event in read_trace(trace, lambda warning: None):
                if fault and isinstance(event, events.FaultAdded) and "packet" in event.options:
                    return Point(event.options["packet"], name, "a packet").case(name, fault)
        return None

    def _check_index(self) -> None:
        if not self.index.exists():
            return
        start = b""
        with suppress(IsADirectoryError), self.index.open("rb") as file:
            start = file.read(1 << 16)
        if not (GENERATOR.encode() in start and TITLE_END.encode() in start):
            raise InputError(f"{self.index}: this is no report of ours, so it is not replaced")

    def _store(self, case: str, suffix: str, content: bytes, folder: Path | None = None) -> Path:
        """Write a case's file. If its name is taken by a file of the user's, it gets a number."""
        folder = folder or self.path / self._part
        folder.mkdir(parents=True, exist_ok=True)
        names = (_stem(case) + f"~{n}" * (n > 1) + suffix for n in itertools.count(1))
        paths = (folder / name for name in names)
        path = next(p for p in paths if not os.path.lexists(p) or self._is_ours(p, self._written()))
        try:
            with (self.path / MANIFEST).open("a", encoding="utf-8") as manifest:
                manifest.write(f"{hashlib.sha256(content).hexdigest()} {folder.name}/{path.name}\n")
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(self.path / MANIFEST)) from None
        write_file(path, content)
        return path

    def _written(self) -> set[tuple[str, str]]:
        try:
            lines = (self.path / MANIFEST).read_text("utf-8", "replace").splitlines()
        except FileNotFoundError:
            return set()
        return {(line[:64], line[65:]) for line in lines}

    def _is_ours(self, path: Path, written: set[tuple[str, str]]) -> bool:
        if path.is_symlink() or not path.is_file():
            return False
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return (digest, f"{path.parent.name}/{path.name}") in written


@contextmanager
def claimed(path: PathLike) -> Iterator[Path]:
    """A folder for one test alone: this one, or a subfolder if another test is using it."""
    for number in itertools.count(1):
        folder = Path(path, f"test-{number}") if number > 1 else Path(path)
        ReportFolder(folder)  # which says what is wrong with the place
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / MANIFEST).open("a") as manifest:
            if take_lock(manifest.fileno()):
                yield folder
                return


def anchor(case: str) -> str:
    """The name of a case's place in the report."""
    return "case-" + _stem(case)


def _stem(case: str) -> str:
    return "".join(c if c.isalnum() or c in "-_" else "." for c in case)


def _shortest(repeat: str | None) -> str:
    """The command that runs a case with nothing that only its report needs."""
    words = shlex.split((repeat or "").replace(" --repeat ", " --only ", 1))
    return shlex.join(
        w for w in words if not w.startswith("--report=") and w != "--max-reconnect=1"
    )
