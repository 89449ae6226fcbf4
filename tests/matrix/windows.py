"""tests/other_systems.py with Windows' own Python, under Wine.

It needs Debian's wine and wine64, and micromamba to fetch conda-forge's build of Python.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib

from tests.commandline import ROOT
from tests.matrix.packages import filling, output

PYTHON = "3.12"
#: What trio needs on Windows alone. pip judges such conditions by the system that it runs on.
WINDOWS_ONLY = ["cffi"]


def fetch_python(folder):
    root = folder / "windows-python"
    if not root.exists():
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        with filling(root) as scratch:
            scratch.rmdir()
            create = "micromamba", "create", "--yes", "--prefix", scratch, "--platform", "win-64"
            output("env", "CONDA_OVERRIDE_WIN=10", *create, "-c", "conda-forge", f"python={PYTHON}")
            (scratch / "DLLs/_wmi.pyd").unlink(missing_ok=True)  # Wine 8 cannot serve it
            install = sys.executable, "-m", "pip", "install", "--only-binary=:all:"
            where = "--platform=win_amd64", f"--python-version={PYTHON}"
            packages = *project["dependencies"], *WINDOWS_ONLY
            output(*install, *where, f"--target={scratch}/Lib/site-packages", *packages)
            # Wine 8 lacks this ioctl. Without layered socket providers the other gives the same.
            io = scratch / "Lib/site-packages/trio/_core/_io_windows.py"
            io.write_text(io.read_text().replace("s.SIO_BSP_HANDLE_SELECT", "s.SIO_BASE_HANDLE"))
    return root / "python.exe"


def try_windows(folder):
    """Whether all works there, with the traces that this system gives."""
    if missing := [program for program in ("wine", "micromamba") if not shutil.which(program)]:
        sys.exit(f"the run with Windows' Python needs {' and '.join(missing)}")
    python = fetch_python(folder)
    wine = {
        "WINEPREFIX": str(folder / "wine"),
        "WINEDEBUG": "-all",
        "WINEPATH": f"Z:{python.parent}/Library/bin",
        "PYTHONPATH": f"Z:{ROOT}",
        "PYTHONPYCACHEPREFIX": f"Z:{folder}/windows-pycache",
    }
    digests = []
    for command, variables in ([sys.executable], {}), (["wine", python], wine):
        with tempfile.TemporaryDirectory() as scratch:
            done = subprocess.run(
                [*command, ROOT / "tests/other_systems.py"],
                cwd=scratch,
                env=os.environ | variables,
                input="",
                capture_output=True,  # Python under Wine cannot start with a file as a stream
                text=True,
            )
        if done.returncode:
            print(f"FAILED with {command[-1]}:\n{done.stderr}")
            return False
        digests.append(done.stdout)
    same = digests[0] == digests[1]
    print(f"Windows' Python {PYTHON}: all works, with {'the same' if same else 'OTHER'} traces")
    return same
