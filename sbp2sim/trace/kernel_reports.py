"""The reports by which a kernel says that it has a bug: an oops, a WARN, a hung task and so on."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_LINES = 200
#: A report that has no closing line ends with a silence of this many seconds.
GAP = 0.5

HEADLINE = re.compile(
    r"WARNING: |Badness (in|at) "  # WARN and lockdep
    r"|((NMI )?watchdog: )?BUG[: ]|[Kk]ernel BUG at "  # also KASAN, KFENCE, SLUB and soft lockups
    r"|Unable to handle kernel |Oops[:#]|Internal error: |Kernel panic|UBSAN: "
    r"|general protection fault|invalid op(code|erand): |divide error: "
    r"|INFO: (task .* blocked |trying to register non-static key)|rcu: INFO: .* stall"
    r"|[\w ]+: [0-9a-f]{4} \[#\d+\]"  # an oops under the name of any other trap
    r"|Fatal trap \d+: |panic: "  # FreeBSD
)
#: A headline that goes on from the one before it.
_SEQUEL = re.compile(r"Oops|Internal error: |invalid op|Kernel panic|panic: ")
_OPENING, _CLOSING = "------------[ cut here ]", "---[ end trace"
#: Old syslog daemons write the offset and the size in decimal. A "?" marks a stale frame.
_FRAME = re.compile(
    r"(\? )?\.?\b([A-Za-z_][\w.]{0,99})\+(0x[0-9a-f]{1,8}|[1-9]\d{0,6}|0)"
    r"/(0x[0-9a-f]{1,8}|[1-9]\d{0,6})\]?(?: \[(\w+)[\] ])?"
)
#: Lines and functions that belong to the making of a report, and not to the bug.
_REPORTING = re.compile(
    r"irqs last|(?<!\w)_*(?:dump_stack|show_stack|warn|panic|might_(?:sleep|resched)|kasan_"
    r"|print_report|ubsan_|schedule|switch_to)\w*\+"
)
_AT_THE_FAULT = re.compile(r"\b(?:[REN]?IP|PC|pc|WARNING|BUG)\b")


class StackFrame(NamedTuple):
    """A place in the kernel's code. `module` is None for the kernel itself.

    `is_call` says that the offset is where a call returns to, and not the instruction that failed.
    """

    function: str
    offset: int
    size: int
    module: str | None
    is_call: bool

    def __str__(self) -> str:
        module = f" [{self.module}]" if self.module else ""
        return f"{self.function}+{self.offset:#x}/{self.size:#x}{module}"


def frames_in(report: str) -> list[StackFrame]:
    """The places that a report names, each once, beginning with the innermost."""
    frames: dict[tuple[str, int], StackFrame] = {}
    for line in report.splitlines():
        if (found := _FRAME.search(line)) and not (found[1] or _REPORTING.search(line)):
            is_call = not _AT_THE_FAULT.search(line, 0, found.start())
            frame = StackFrame(found[2], int(found[3], 0), int(found[4], 0), found[5], is_call)
            frames.setdefault(frame[:2], frame)
    return list(frames.values())


def place_of(frames: list[StackFrame], source_lines: dict[StackFrame, list[str]]) -> str:
    """Where a report says that the bug is, with the nearest caller in a FireWire driver."""

    def name(frame: StackFrame) -> str:
        lines = source_lines.get(frame)
        return f"{frame.function} at {lines[-1]}" if lines else str(frame)

    driver = next(filter(in_firewire_driver, frames), None)
    if driver and driver != frames[0]:
        return f"{name(frames[0])}, called from {name(driver)}"
    return name(frames[0]) if frames else ""


def in_firewire_driver(frame: StackFrame) -> bool:
    return bool(re.search(r"firewire|1394|sbp|^fw_", frame.module or frame.function))


@dataclass
class KernelReport:
    """One report, which may still be growing. Its `headline` is empty until that line comes."""

    last_stamp: float
    headline: str = ""
    lines: list[str] = field(default_factory=list)
    closed: bool = False

    @property
    def text(self) -> str:
        return "".join(f"{line}\n" for line in self.lines)


def report_of(last: KernelReport | None, stamp: float, text: str, line: str) -> KernelReport | None:
    """Add a line to the report that it belongs to, and return that: `last`, a new one or None.

    `stamp` is the line's time in seconds, and `text` its message without any prefix.
    """
    is_headline, opens = HEADLINE.match(text), text.startswith(_OPENING)
    if last and last.headline and (opens or (is_headline and not _SEQUEL.match(text))):
        last.closed = True  # or one that is ignored could hide the next
    report = last
    if report is None or report.closed or stamp > report.last_stamp + GAP:
        if not (is_headline or opens):
            return None
        report = KernelReport(stamp)
    report.lines.append(line)
    report.last_stamp = stamp
    report.closed = text.startswith(_CLOSING) or len(report.lines) == MAX_LINES
    if is_headline and not report.headline:
        report.headline = text
    return report
