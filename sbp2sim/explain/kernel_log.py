"""The explanation of a kernel log: finds the known messages among its lines, and sums them up."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate

from sbp2sim.explain import messages, symptoms
from sbp2sim.explain.codes import Found, SenseSoFar, symptom_of_key
from sbp2sim.explain.messages import Message
from sbp2sim.explain.result import ExplainedLine, Explanation, Problem
from sbp2sim.explain.symptoms import Symptom
from sbp2sim.explain.systems import ON_A_SNOOPER
from sbp2sim.text import count
from sbp2sim.trace.captures.pasted import LogLine
from sbp2sim.trace.captures.text import CAPTURE_WORDS, READERS

#: How many different messages, symptoms and unknown lines are listed.
MAX_LINES = 60
MAX_SYMPTOMS = 20
MAX_UNKNOWN = 5
_MAX_WRAPPED = 5
_MAX_LENGTH = 1000
_MAX_NAMES = 1000
#: Mailers break lines before this column.
_TERMINAL_WIDTH = 80

_STACKS = {
    "Linux": r"firewire[_-](?:core|ohci|sbp2)|fw_(?:core|ohci|sbp2)",
    "Linux's old ieee1394 stack": r"ieee1394|ohci1394(?:_[0-9])?|sbp2",
    "FreeBSD": r"(?:sbp|fwohci|firewire)[0-9]{1,3}",
}
_FIREWIRE = re.compile(
    r"(?<!\w)(?:{})(?: \S{{1,20}})?:".format("|".join(f"({names})" for names in _STACKS.values())),
    re.IGNORECASE,
)
_SCSI = re.compile(
    r"\b(?:s[dr] [0-9]+:|scsi|sd[a-z]{1,2}[0-9]*\b|sr[0-9]|sense|asc=|cdb:|hostbyte)"
    r"|\bcommand: |i/o error: dev|\bsns ="
    r"|\([a-z]+[0-9]+:[a-z-]+[0-9]+:",
    re.IGNORECASE,
)
#: A quick test on lower case without spaces, which most lines of a system's log fail.
_DISK_WORDS = re.compile(
    r"1394|firewire|fw[_o]|sbp|scsi|s[dr][0-9]|\[sd|sd[a-z]{1,2}[0-9]*[:,]|sense|asc=|cdb:|hostbyte"
    r"|command:|sns=|i/oerror|:[0-9]+\):|lastmessage"
)
#: In a log without time stamps, a driver's name starts a message. These words only look like one.
_NOT_A_DRIVER = r"sbp2|sbp_\w+|fwohci_\w+|fw[0-9.]+|cdb|status|sense|result|error|config|[a-z]+ed"
_STARTS_MESSAGE = re.compile(
    rf"\s*(?:<[0-9]>|kernel: |\([a-z]+[0-9]+:|(?!(?:{_NOT_A_DRIVER}): )"
    r"[a-z][\w-]{1,20}(?: [0-9:.]{7,13}| fw[0-9.]+| host[0-9]+)?: )",
    re.IGNORECASE,
)
_REPEATED = re.compile(r"last message repeated ([0-9]{1,9}) times?")
_HOST_DRIVER = re.compile(r"\bscsi(?: host)?([0-9]{1,6}) ?: (?!\S+ error)(.{1,60})", re.IGNORECASE)
_HOST = re.compile(
    r"\b(?:s[dr]|scsi) ([0-9]{1,6}):[0-9]+:[0-9]+:[0-9]+:(?: \[(\w{1,9})\])?", re.IGNORECASE
)
_DISK = re.compile(
    r"\bdev(?:ice)? ([a-z]{2,9})[0-9]*,|\([a-z]+[0-9]+:([a-z-]+)[0-9]+:", re.IGNORECASE
)
_OTHER_DRIVERS = re.compile(r"ahci|[ps]?ata_|usb|uas|mpt|megaraid|virtio|iscsi", re.IGNORECASE)
#: Lines of a packet log, which the capture readers deal with.
_DEBUG = re.compile(r"selfid [0n]:|\birq [0-9a-f]{8}|\ba[rt] \S+ ?, (?:phy|async)")

_ON_LINUX = [
    "# Linux 6.10 or later: start this, repeat the failure, and press Ctrl-C",
    "sudo trace-cmd record -e firewire; trace-cmd report > better.txt",
    "# Linux before 6.18: the same, with the driver's debug log",
    "echo 3 | sudo tee /sys/module/firewire_ohci/parameters/debug; sudo dmesg -w > better.txt",
]
_ON_FREEBSD = [
    "# FreeBSD: run this, repeat the failure, and save the log",
    "sysctl debug.sbp_debug=1 debug.firewire_debug=1",
    "dmesg > better.txt",
]
_ON_OLD_LINUX = [
    "# The old stack logs packets only if it was built with CONFIG_IEEE1394_VERBOSEDEBUG"
]
_BETTER_LOG = dict(zip(_STACKS, (_ON_LINUX, _ON_OLD_LINUX, _ON_FREEBSD), strict=True))


@cache
def _compiled(table: tuple[Message, ...]) -> list[tuple[re.Pattern[str], Message]]:
    return [(re.compile(message.pattern, re.IGNORECASE), message) for message in table]


_FIREWIRE_MESSAGES = messages.LINUX + messages.OLD_LINUX + messages.FREEBSD


@cache
def _bare_message() -> re.Pattern[str]:
    """Matches a FireWire message that was pasted without its driver's name."""
    patterns = (re.sub(r"\?P<\w+>", "?:", message.pattern) for message in _FIREWIRE_MESSAGES)
    return re.compile(rf"(?:\[[ 0-9.]+\] )?(?:{'|'.join(patterns)})", re.IGNORECASE)


def _may_be_bare(record: list[LogLine]) -> bool:
    """Whether the record may hold a FireWire message without its driver's name."""
    return len(record) > 1 or bool(_bare_message().match(" ".join(record[0].text.split())))


def _matched(found: list[tuple[Found, Message]]) -> int:
    """How many characters other than spaces the messages cover."""
    return sum(len(match[0].replace(" ", "")) for match, _ in found)


def _records(lines: Iterable[LogLine]) -> Iterator[list[LogLine]]:
    """Each line that starts a message, with the lines after it that may continue it."""
    record: list[LogLine] = []
    for line in lines:
        if not line.text.strip():
            continue
        starts = line.stamped or (
            record and not record[0].stamped and _STARTS_MESSAGE.match(line.text)
        )
        if record and (starts or len(record) == _MAX_WRAPPED):
            yield record
            record = []
        record.append(line)
    if record:
        yield record


def _matches(text: str, tables: Iterable[tuple[Message, ...]]) -> list[tuple[Found, Message]]:
    """The messages in a text, in order. Of two that overlap, the first in the tables counts."""
    found: list[tuple[Found, Message]] = []
    for pattern, message in (entry for table in tables for entry in _compiled(table)):
        for match in pattern.finditer(text):
            if all(
                match.end() <= other.start() or other.end() <= match.start() for other, _ in found
            ):
                found.append((match, message))
    return sorted(found, key=lambda pair: pair[0].start())


class KernelLog:
    """The reading of one log. Give it lines with `read`, and then call `finish`."""

    def __init__(self) -> None:
        #: False if the lines cannot hold a packet log, which then need not be looked for.
        self.may_have_packets = False
        self._stacks: dict[str, None] = {}
        self._lines: dict[tuple[Message, str], ExplainedLine] = {}
        self._problems: dict[Symptom, Problem] = {}
        self._sequences: dict[tuple[Symptom, Symptom], Symptom] = {}
        self._unknown: list[int] = []
        self._sense = SenseSoFar()
        self._other_disks: set[str] = set()  # SCSI host numbers and disk names
        self._counted: list[ExplainedLine | Problem] = []  # those of the last message
        self._after_abort = False
        self._last_line = self._unknown_count = self._other_count = self._unlisted = 0

    def read(self, lines: Iterable[LogLine]) -> None:
        for record in _records(lines):
            letters = "".join(line.text for line in record).replace(" ", "").replace("\t", "")
            letters = letters.lower()
            self.may_have_packets = self.may_have_packets or bool(CAPTURE_WORDS.search(letters))
            if self._after_abort or _DISK_WORDS.search(letters) or _may_be_bare(record):
                self._read_record(record)
            else:
                self._counted = []

    def _read_record(self, record: list[LogLine]) -> None:
        texts = [" ".join(line.text[:_MAX_LENGTH].split()) for line in record]
        text = " ".join(texts)
        if repeated := _REPEATED.search(texts[0]):
            for counted in self._counted:
                counted.count += int(repeated[1])
        else:
            self._counted = []
        found = self._find(text, texts)
        if len(record) > 1:  # a terminal breaks lines inside words
            glued = " ".join("".join(line.text[:_MAX_LENGTH] for line in record).split())
            other = self._find(glued, [glued])
            by_terminal = len(record[0].text) >= _TERMINAL_WIDTH
            if _matched(other) + by_terminal > _matched(found):
                found, text = other, glued
        if source := _FIREWIRE.search(text):
            self._stacks[list(_STACKS)[(source.lastindex or 1) - 1]] = None
        elif self._is_about_another_disk(text):
            self._other_count += bool(found)
            return
        self._after_abort = False
        starts = list(accumulate(len(part) + 1 for part in texts[:-1]))
        for match, message in found:
            self._add(record[bisect_right(starts, match.start())].number, match, message)
        if source and not found and not _is_packet_log(text):
            self._unknown_count += 1
            self._unknown = [*self._unknown, record[0].number][:MAX_UNKNOWN]

    def _find(self, text: str, lines: list[str]) -> list[tuple[Found, Message]]:
        tables: list[tuple[Message, ...]] = []
        if _FIREWIRE.search(text) or any(map(_bare_message().match, [text, *lines[1:]])):
            tables.append(_FIREWIRE_MESSAGES)
        if _SCSI.search(text):
            tables.append(messages.SCSI)
        if self._after_abort or "aborting sbp2" in text.lower():
            tables.append(messages.ABORTED_COMMAND)
        return _matches(text, tables) if tables else []

    def _is_about_another_disk(self, text: str) -> bool:
        """Whether the log has shown that this line's disk is on SATA, USB or the like."""
        others, name = self._other_disks, None
        if found := _HOST_DRIVER.search(text):
            name, other = found[1], bool(_OTHER_DRIVERS.match(found[2]) or "USB" in found[2])
        elif found := _HOST.search(text):
            name, other = found[2], found[1] in others
        elif found := _DISK.search(text):
            other = found[1] in others if found[1] else found[2].lower() != "sbp"
        else:
            return False
        if name and not other:
            others.discard(name)
        elif name and len(others) < _MAX_NAMES:
            others.add(name)
        return other

    def _add(self, number: int, match: Found, message: Message) -> None:
        meaning, symptom = message.explain(match, self._sense)
        self._last_line, self._after_abort = number, symptom is symptoms.COMMAND_TIMEOUT
        # The commands that failed differ in their block addresses, and would fill the list.
        key = message, meaning.partition(" lba ")[0]
        if line := self._lines.get(key):
            line.count += 1
        elif len(self._lines) < MAX_LINES:
            line = self._lines[key] = ExplainedLine(number, match[0].strip(), meaning)
        else:
            self._unlisted += 1
        self._counted += [line] if line else []
        if symptom:
            self._add_symptom(symptom, number)

    def _add_symptom(self, symptom: Symptom, number: int) -> None:
        for (first, then), both in symptoms.SEQUENCES.items():
            if then is symptom and first in self._problems:
                self._sequences[first, then] = both
        if problem := self._problems.get(symptom):
            problem.count += 1
        elif len(self._problems) < MAX_SYMPTOMS:
            problem = self._problems[symptom] = Problem(symptom.shows, symptom.causes, line=number)
        self._counted += [problem] if problem else []

    def finish(self, result: Explanation) -> bool:
        """Add what was found to `result`, and say whether this was a kernel log at all."""
        if last := symptom_of_key(self._sense.take()):
            self._add_symptom(last, self._last_line)
        self._problems.pop(symptoms.POWER_ON, None)
        result.lines += self._lines.values()
        for symptom, problem in self._problems.items():
            for (first, _), both in self._sequences.items():
                if first is symptom:
                    result.problems.append(Problem(both.shows, both.causes, line=problem.line))
            result.problems.append(problem)
        if self._lines and not self._stacks:
            result.notes.append(
                "No line names a FireWire driver, so these may be about another kind of disk."
            )
        if self._unknown:
            numbers = ", ".join(map(str, self._unknown)) + ", ..." * (
                self._unknown_count > MAX_UNKNOWN
            )
            result.notes.append(
                f"Not known to sbp2sim: {count(self._unknown_count, 'line')} from a FireWire"
                f" driver ({numbers})."
            )
        if self._other_count:
            result.notes.append(
                f"Left out: {count(self._other_count, 'line')} about disks that are not on"
                " FireWire."
            )
        if self._unlisted:
            result.notes.append(f"Left out of the list: {count(self._unlisted, 'later message')}.")
        if not all(symptom.decided for symptom in self._problems):
            stack = next((stack for stack in _STACKS if stack in self._stacks), "Linux")
            result.record = _BETTER_LOG[stack] + ON_A_SNOOPER
        if self._lines or self._stacks:
            stacks = f" from {' and '.join(self._stacks)}" if self._stacks else ""
            result.form = f"a kernel log{stacks}"
        return bool(result.form)


def _is_packet_log(text: str) -> bool:
    lower = text.lower()
    return bool(_DEBUG.search(lower)) or any(cls.SIGNATURE.search(lower) for cls in READERS)
