"""Building the example driver with one change, and finding a case that it then fails."""

import subprocess
from pathlib import Path
from unittest.mock import patch

from sbp2sim.testing import Catalogue, execution
from tests.attach.c_programs import INCLUDE
from tests.commandline import EXAMPLES
from tests.mutation.changes import changes
from tests.tools import need

FILES = ("driver.c", "transport.h", "discovery.h")
SOURCES = {name: (EXAMPLES / "c" / name).read_text() for name in (*FILES, "bugs.h")}
NOTICED = Path(__file__).with_name("noticed.tsv")
#: Ends an endless loop sooner than `sbp2sim test` does. The example needs a fifth of it.
MAX_PACKETS = 20_000


def all_changes():
    return [change for file in FILES for change in changes(file, SOURCES[file])]


def noticed():
    """The case that noticed each change in the last run, by the change's name."""
    return dict(line.split("\t") for line in NOTICED.read_text("utf-8").splitlines())


def harmless():
    """The reason why each change of harmless.txt cannot fail a case, by the change's name."""
    reasons = {}
    for paragraph in Path(__file__).with_name("harmless.txt").read_text("utf-8").split("\n\n"):
        lines = paragraph.splitlines()
        reason = " ".join(line[2:] for line in lines if line.startswith("# "))
        reasons |= {line: reason for line in lines if not line.startswith("# ")}
    return reasons


class Builder:
    """A folder in which changed drivers are built. The library is compiled only once."""

    def __init__(self, folder):
        self._folder = Path(folder)
        header = (INCLUDE / "sbp2sim.h").read_text()
        header = header.replace("API static inline", "API __attribute__((weak))")
        declarations = header[: header.rindex("/*", 0, header.index("The implementation."))]
        (self._folder / "sbp2sim.h").write_text(declarations + "#endif\n")
        (self._folder / "library.c").write_text(header)
        self._compile("-c", "library.c").check_returncode()
        self._unchanged = self._build(SOURCES, "unchanged").read_bytes()

    def _compile(self, *arguments):
        command = [need("cc", "gcc"), "-std=c99", "-w", *arguments]
        return subprocess.run(command, cwd=self._folder, capture_output=True, check=False)

    def _build(self, sources, name):
        (folder := self._folder / name).mkdir(exist_ok=True)
        for file, text in sources.items():
            (folder / file).write_text(text)
        built = self._compile("-I.", "-o", f"{name}/driver", f"{name}/driver.c", "library.o")
        return None if built.returncode else folder / "driver"

    def build(self, change, name):
        """The changed program, or None if it does not compile or is the same as without."""
        program = self._build(SOURCES | {change.file: change.applied(SOURCES[change.file])}, name)
        return program if program and program.read_bytes() != self._unchanged else None


def first_failure(program, first, *, only=False):
    """The first case that the program fails, or None, and the cases that were skipped.

    The cases named in `first` are tried first, and with `only` no others are.
    """
    with patch.object(execution, "MAX_PACKETS", MAX_PACKETS):
        catalogue = Catalogue(["sh", "-c", 'ulimit -t 1; exec "$0"', program], job="far-end")
        cases = {case.name: case for case in catalogue.cases()}
        skipped = []
        for name in dict.fromkeys(["plain", *first, *([] if only else cases)]):
            verdict = catalogue.run_case(cases[name]).verdict if name in cases else None
            if verdict == "fail":
                return name, skipped
            skipped += [name] * (verdict == "skip")
    return None, skipped
