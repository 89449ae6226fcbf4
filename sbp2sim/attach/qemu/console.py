"""The guest's console, and the reports in it by which the kernel says that it has a bug."""

import re
from collections.abc import Callable, Sequence
from typing import BinaryIO

from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.trace.kernel_reports import KernelReport, report_of

CONSOLE_KEPT = 1 << 20
CONSOLE_SHOWN = 40
MAX_LINE = 4096
MAX_REPORTS = 20

# With console_msg_format=syslog, a line begins with its facility and level.
_LINE = re.compile(r"<(\d+)>(\[ *(\d+\.\d+)\](?:\[ *[TC]\d+\])? ?(.*))")
#: scripts/init prints this, after whatever the kernel had to say of the module.
_NOT_LOADED = re.compile(r"^sbp2sim cannot load (\S+): ?(.*)", re.MULTILINE)
_WHY_NOT_LOADED = re.compile("Unknown symbol|disagrees about|version magic|Invalid ELF")


class GuestError(Sbp2SimError):
    """An error of the guest: it is stuck, has died or has no disk.

    The message ends with the last lines of its console.
    """


class KernelError(GuestError):
    """An oops, BUG, WARN, lockdep or KASAN report, or a hung task, in the guest's kernel."""

    def __init__(self, headline: str, reports: Sequence[str]) -> None:
        super().__init__(f"the kernel reported {headline}{_indented(''.join(reports))}")
        #: The line that says what the first report is about.
        self.headline = headline
        #: The whole text of each report.
        self.reports = list(reports)


class KernelConsole:
    """A reader of the console's bytes.

    `echo` gets a copy of each line. A report that matches one of `ignore` does not count.
    """

    def __init__(self, echo: BinaryIO | None = None, ignore: Sequence[str] = ()) -> None:
        #: Is called with the time stamp, level and text of each of the kernel's messages.
        self.on_message: Callable[[float, int, str], object] = lambda *_: None
        try:
            self._ignore = [re.compile(pattern) for pattern in ignore]
        except re.error as error:
            raise InputError(f"{error.pattern!r} is not a regular expression: {error}") from None
        self._echo = echo
        self._text = bytearray()
        self._partial = b""
        self._reports: list[KernelReport] = []

    @property
    def text(self) -> str:
        return (self._text + self._partial).decode(errors="replace")

    def feed(self, data: bytes) -> None:
        *lines, rest = (self._partial + data.replace(b"\r", b"")).split(b"\n")
        self._partial = rest[-MAX_LINE:]
        for raw in lines:
            line = raw.decode(errors="replace")
            if match := _LINE.fullmatch(line):
                priority, line, stamp, text = int(match[1]), match[2], float(match[3]), match[4]
                self.on_message(stamp, priority & 7, text)
                if priority < 8:  # what a program writes to /dev/kmsg has another facility
                    self._look_for_report(stamp, text, line)
            self._text += (shown := f"{line}\n".encode())
            if self._echo is not None:
                self._echo.write(shown)
                self._echo.flush()
        del self._text[:-CONSOLE_KEPT]

    def _look_for_report(self, stamp: float, text: str, line: str) -> None:
        last = self._reports[-1] if self._reports else None
        if (report := report_of(last, stamp, text, line)) and report is not last:
            self._reports = [*self._counted()[: MAX_REPORTS - 1], report]

    def _counted(self) -> list[KernelReport]:
        return [
            report
            for report in self._reports
            if report.headline and not any(p.search(report.text) for p in self._ignore)
        ]

    @property
    def has_report(self) -> bool:
        return bool(self._counted())

    def check(self) -> None:
        """Raise KernelError for the reports that have come since the last time that it did."""
        if reports := self._counted():
            self._reports = []
            raise KernelError(reports[0].headline, [report.text for report in reports])

    def check_modules(self) -> None:
        """Raise InputError if a module was not loaded at boot, unless it crashed the kernel."""
        if not self.has_report and (found := _NOT_LOADED.search(self.text)):
            name, lines = found[1], self.text[: found.start()].splitlines()
            said = "\n".join(
                [line for line in lines if _WHY_NOT_LOADED.search(line)][-CONSOLE_SHOWN:]
            )
            raise InputError(
                f"the guest cannot load the module {name}: {found[2]}{_indented(said)}"
            )

    def error(self, what: str) -> GuestError:
        tail = "\n".join(self.text.splitlines()[-CONSOLE_SHOWN:])
        return GuestError(
            f"{what}; its console {'ends:' + _indented(tail) if tail else 'is empty'}"
        )


def _indented(text: str) -> str:
    return "".join(f"\n  {line.expandtabs()}" for line in text.splitlines())
