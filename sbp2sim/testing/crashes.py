"""Telling a program's crash from its giving up, where both would exit with 1."""

import os
import re

from sbp2sim.testing.driver import Ending, Outcome

_SANITIZERS = "ASAN", "LSAN", "MSAN", "TSAN", "UBSAN"
_SANITIZER_SUMMARY = re.compile(r"(?m)^SUMMARY: (\w+Sanitizer: .*)$")
#: Only the exceptions that mean a mistake in the program. With any other it may mean to give up.
_PYTHON_MISTAKE = re.compile(
    r"(?:AssertionError|AttributeError|IndexError|KeyError|NameError|RecursionError|TypeError"
    r"|UnboundLocalError|ZeroDivisionError|struct\.error)(?=:|$)"
)


def sanitizer_options() -> dict[str, str]:
    """Variables that make a sanitizer abort the program. The user's own options override them."""
    names = [f"{sanitizer}_OPTIONS" for sanitizer in _SANITIZERS]
    return {name: f"abort_on_error=1:{os.environ.get(name, '')}" for name in names}


def reported_crash(output: str) -> Outcome | None:
    """The crash that the output of a program which has failed describes, if it describes one."""
    if summary := _SANITIZER_SUMMARY.search(output):
        # What follows the summary is a dump of shadow memory and its legend.
        return Outcome(Ending.CRASH, f"was ended by {summary[1]}", output[: summary.end()])
    last_line = output.rstrip().rpartition("\n")[2]
    mistake = _PYTHON_MISTAKE.match(last_line)
    if mistake and "Traceback (most recent call last):" in output:
        return Outcome(Ending.CRASH, f"raised {mistake[0]}", output)
    return None
