"""Where the tests, the benchmark and the README's picture find Pyodide."""

import os
from pathlib import Path

import pytest

#: Where .ci/browser-packages puts it.
USUAL = "/usr/local/share/sbp2sim-tests/node_modules/pyodide"
PYODIDE = Path(os.environ.get("SBP2SIM_PYODIDE", USUAL))


def need_pyodide():
    """Its folder. Without it the test is skipped, except in CI, where it fails."""
    if not PYODIDE.is_dir():
        stop = pytest.fail if os.environ.get("SBP2SIM_NO_SKIP") else pytest.skip
        stop("needs Pyodide: run .ci/browser-packages, or name its folder in SBP2SIM_PYODIDE")
    return PYODIDE


def wait_for_simulator(tab):
    tab.wait_for_selector("#loading:empty", state="attached")


def run(tab, text=None):
    """Put a text into the editor, run it, and return what the page says of it."""
    if text is not None:
        tab.fill("#text", text)
    tab.click("#run")
    tab.wait_for_selector("#run:enabled")
    return tab.text_content("#outcome")
