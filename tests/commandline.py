"""Running the command line, in this process or as a user would."""

import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from sbp2sim.cli import main

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
COMMAND = [sys.executable, "-m", "sbp2sim"]


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]


def cli(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Ran(status, out.getvalue(), err.getvalue())


def user_environment():
    """An environment without hypothesis, which users may lack and which is slow to load."""
    path = filter(None, [str(ROOT / "tests/without_hypothesis"), os.environ.get("PYTHONPATH")])
    hidden = {"PYTHONPATH": os.pathsep.join(path), "PYTEST_ADDOPTS": "-p no:hypothesispytest"}
    return os.environ | hidden


def process(*command, **options):
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=300, **options
    )
    return Ran(done.returncode, done.stdout, done.stderr)
