"""What must work without Unix, and what must name WSL. Run as a script, it tries all of that.

`make matrix ARGS=windows` runs it with Windows' own Python. With --hide-unix it first takes away
what that Python lacks, which is the quick form that tests/test_other_systems.py runs. It prints
a digest of each trace, to be compared with that of another system.
"""

import hashlib
import importlib
import io
import pkgutil
import shlex
import shutil
import socket
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

EXAMPLES = Path(__file__).parent.parent / "examples"
UNIX_MODULES = "fcntl grp pty pwd resource termios tty"
UNIX_NAMES = {
    "os": "fork getsid getuid killpg mkfifo pread pwrite sched_getaffinity sysconf wait4"
    " O_NONBLOCK SEEK_DATA SEEK_HOLE",
    "select": "poll POLLHUP POLLIN POLLOUT",
    "signal": "SIGALRM SIGHUP SIGKILL SIGPIPE SIGVTALRM pthread_sigmask setitimer",
    "socket": "AF_UNIX SO_PEERCRED",
}

DRIVERS = """
from sbp2sim.testing import drivers
drivers.MAX_COMPUTING = 0.2

async def spins(sim):
    while True:
        pass
"""
#: Command lines, each with its exit status and some words that it must print.
COMMANDS = [
    ("demo --trace demo.jsonl", 0, "LOGOUT: done"),
    ("run -q login.sbp2 --image disk.img --blocks 4000000 --trace image.jsonl.gz", 0, ""),
    ("run -q copy.sbp2 --check --trace copy.jsonl", 0, ""),
    ("show copy.jsonl", 0, "WRITE"),
    ("check copy.jsonl", 0, ""),
    ("explain copy.jsonl", 0, ""),
    ("replay copy.jsonl", 0, ""),
    ("diff copy.jsonl copy.jsonl", 0, ""),
    ("convert copy.jsonl copy.pcapng", 0, ""),
    ("view copy.jsonl -o copy.html", 0, ""),
    ("lesson", 0, "doorbell"),
    ("rom", 0, "SBP-2"),
    ("header job", 0, "sbp2sim_run_job"),
    ("sweep login.sbp2 --fault busy --jobs 2", 0, ""),
    ("test --reference --only speed/s[12]00 --jobs 2 --junit out.xml", 0, "2 passed"),
    ("test --python 'my driver.py:copy' --only speed/s[12]00 --jobs 2", 0, "2 passed"),
    ("test --python drivers.py:spins --only plain", 1, "computes for ever"),
]
NEED_UNIX = ["serve -- driver", "serve --socket bus", "test -- driver", "vm", "test --vm"]


def hide_unix():
    # These have their own ways on Windows, and on this system they need what is taken away.
    for name in "trio", "subprocess", "multiprocessing.connection", "getpass", "rich.console":
        importlib.import_module(name)
    socket.socketpair = partial(socket.socketpair, socket.AF_UNIX)
    sys.modules.update(dict.fromkeys(UNIX_MODULES.split()))
    for module, names in UNIX_NAMES.items():
        for name in names.split():
            vars(importlib.import_module(module)).pop(name, None)


def run(line, status, words):
    from sbp2sim import workers
    from sbp2sim.cli import main

    print("sbp2sim", line, file=sys.stderr, flush=True)
    spy = patch.object(workers, "_collect", wraps=workers._collect)
    with spy as collect, redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        got = main(shlex.split(line))
    assert (got, words in printed.getvalue()) == (status, True), f"{line}\n{printed.getvalue()}"
    assert collect.called or "--jobs 2" not in line, f"{line}: there were no workers"


def try_everything(unix):
    import sbp2sim

    for module in pkgutil.walk_packages(sbp2sim.__path__, "sbp2sim."):
        if "__main__" not in module.name and "pytest" not in module.name:
            importlib.import_module(module.name)
    shutil.copy(EXAMPLES / "basics/read-and-write.sbp2", "copy.sbp2")
    shutil.copy(EXAMPLES / "drivers/trio_driver.py", "my driver.py")
    Path("login.sbp2").write_text("login recover=yes\n")
    Path("drivers.py").write_text(DRIVERS)
    for command in COMMANDS:
        run(*command)
    for line in () if unix else NEED_UNIX:
        run(line, 2, "WSL")
    if "--hide-unix" not in sys.argv:
        with sbp2sim.Simulation("held.jsonl") as simulation:
            simulation.add_target(image="disk.img")
            simulation.complete(simulation.add_initiator().login())
            run("run copy.sbp2 --image disk.img", 2, "in use")
            run("run copy.sbp2 --trace held.jsonl", 2, "another run")
    for trace in "demo.jsonl", "copy.jsonl":
        print(trace, hashlib.sha256(Path(trace).read_bytes()).hexdigest())


if __name__ == "__main__":
    del sys.path[0]  # the tests' folders must not hide modules
    if "--hide-unix" in sys.argv:
        hide_unix()
    try_everything(unix=hasattr(socket, "AF_UNIX"))
