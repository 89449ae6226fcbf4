"""Telling a program's crash from its giving up, where both would exit with 1."""

import os
import re

import busmodel
import sbp2sim
from sbp2sim.testing.driver import Ending, Outcome

_OURS = busmodel, sbp2sim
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
        # Without symbols it has an address, which differs from run to run.
        what = re.sub(r"\b0x[0-9a-f]{9,}|\(BuildId: \w+\)", "", summary[1]).strip()
        report = output[max(output.rfind("==ERROR", 0, summary.end()), 0) : summary.end()]
        first_frames = "\n".join(
            report.splitlines()[:12] + [summary[0]] * (report.count("\n") > 11)
        )
        return Outcome(Ending.CRASH, f"was ended by {what}", first_frames)
    last_line = output.rstrip().rpartition("\n")[2]
    mistake = _PYTHON_MISTAKE.match(last_line)
    if mistake and "Traceback (most recent call last):" in output:
        return Outcome(Ending.CRASH, f"raised {mistake[0]}", output, place=python_place(output))
    return None


def python_place(traceback: str) -> str:
    """The innermost frame of a traceback that lies in the driver, and not in a library."""
    frames = re.findall(r'File "(.*)", line (\d+), in (.*)', traceback)
    library = os.path.dirname(os.__file__), *(os.path.dirname(m.__file__ or "") for m in _OURS)
    own = [f for f in frames if not f[0].startswith(library) and "site-packages" not in f[0]]
    if not (found := own or frames):
        return ""
    file, line, function = found[-1]
    return f"{function} ({os.path.basename(file)}:{line})"
