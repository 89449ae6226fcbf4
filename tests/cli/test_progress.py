import os
import subprocess

import pytest

from tests.commandline import COMMAND, cli

pty = pytest.importorskip("pty")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    (folder / "short.sbp2").write_text("login recover=yes")
    (folder / "long.sbp2").write_text("login\nready\nrepeat 1200\nread 0\nend")
    cli("run", "-q", folder / "long.sbp2", "--trace", folder / "t")
    return folder


@pytest.mark.parametrize(
    "line", ["check t", "convert t u", "diff t t", "replay t", "sweep short.sbp2"]
)
def test_a_long_job_shows_a_bar_on_a_terminal(folder, line):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    command = [*COMMAND, *line.split()]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=theirs, env=environment
    ) as running:
        os.close(theirs)
        shown = b""
        try:
            while more := os.read(ours, 65536):
                shown += more
        except OSError:  # how Linux says that the other side has closed
            pass
    os.close(ours)
    assert running.returncode == 0
    assert line.split()[0].replace("sweep", "bus-reset") in shown.decode()
