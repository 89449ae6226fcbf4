"""Outside programs that some tests compare against."""

import os
import shutil

import pytest


def need(program, package):
    """The path of `program`. Without it the test is skipped, except in CI, where it fails."""
    path = shutil.which(program, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    if path is None:
        stop = pytest.fail if os.environ.get("SBP2SIM_NO_SKIP") else pytest.skip
        stop(f"needs {program} (Debian package {package})")
    return path
