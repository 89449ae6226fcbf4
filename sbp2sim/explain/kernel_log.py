"""The explanation of a kernel log: finds the known messages among its lines, and sums them up."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from functools import cache
from itertools import accumulate

from sbp2sim.explain import symptoms, systems
from sbp2sim.explain.codes import Context, Found, symptom_of_key
from sbp2sim.explain.device_types import DeviceTypes
from sbp2sim.explain.log_lines import messages_of
from sbp2sim.explain.messages import freebsd, old_linux, scsi
from sbp2sim.explain.messages.common import Message
from sbp2sim.explain.oops import Oopses
from sbp2sim.explain.other_disks import OtherDisks
from sbp2sim.explain.result import ExplainedLine, Explanation, Problem, UnknownLine
from sbp2sim.explain.symptoms import Symptom
from sbp2sim.explain.systems import System, driver_in
from sbp2sim.text import count
from sbp2sim.trace.captures.pasted import LogLine
from sbp2sim.trace.captures.text import CAPTURE_WORDS, READERS

#: How many different messages, symptoms and unknown lines are listed.
MAX_LINES = 60
MAX_SYMPTOMS = 20
MAX_UNKNOWN = 20
_MAX_LENGTH, _MAX_SHOWN = 1000, 200
#: Mailers break lines before this column.
_TERMINAL_WIDTH = 80

Table = tuple[Message, ...]
Matches = list[tuple[Found, Message]]

_DISK_MESSAGES = scsi.SCSI + freebsd.CAM
_FIREWIRE_MESSAGES = systems.LINUX.messages + systems.OLD_LINUX.messages + systems.FREEBSD.messages
#: The start of a message that is about one disk or its host adapter.
_DISK = re.compile(
    r"\b(?:(?:s[drt]|ch|scsi) [0-9]+:[0-9]+:[0-9]+:[0-9]+:(?: \[\w+\])?|scsi(?: host)?[0-9]+ ?:"
    r"|(?<![/\w])(?:sd[a-z]{1,2}|sr[0-9]+|da[0-9]+): )|\([a-z]+[0-9]+:[a-z-]+[0-9]+:[0-9:]*\):"
)
#: Any other kernel line counts if it mentions a disk or FireWire, and has a word of failure.
_MENTION = re.compile(
    r"\b(?:sd[a-z][0-9]*|(?:sr|st|ch|da)[0-9]+|firewire|1394|sbp-?2)\b", re.IGNORECASE
)
_FAILURE = re.compile(
    r"fail|error(?!s=)|abort|unable|cannot|timed? ?out|invalid|corrupt", re.IGNORECASE
)
_MAY_BE_SCSI = re.compile(
    r"\b(?:scsi|sd[a-z]{1,2}[0-9]*\b|sr[0-9]|sense|asc=|cdb:|hostbyte|g_vfs_done)"
    r"|\bcommand: |i/o error(?:: dev| on dev|, dev)|\bsns =|[0-9] at sbp|not responding\.\.\.",
    re.IGNORECASE,
)
_UNIT = re.compile(r"sbp[0-9]+:[0-9]+:[0-9]++(?!:)")
_REPEATED = re.compile(r"last message repeated ([0-9]{1,9}) times?")
_UPTIME = re.compile(r"\[ *([0-9]{1,12}\.[0-9]{3,6})\]")
_CLOCK = re.compile(r".{0,12}?\b([0-9]{2}):([0-9]{2}):([0-9]{2})\b")
_STAMP = re.compile(r"^.{0,70}?(?:\[ *[0-9]+\.[0-9]{3,6}\]|kernel(?:\[0\])?:(?! \[ *[0-9])) ")
#: Lines of a packet log, which the capture readers deal with.
_DEBUG = re.compile(r"selfid [0n]:|\birq [0-9a-f]{8}|\ba[rt] \S+ ?, (?:phy|async)")


@cache
def _compiled(table: Table) -> list[tuple[re.Pattern[str], Message]]:
    return [(re.compile(message.pattern, re.IGNORECASE), message) for message in table]


@cache
def _bare_message() -> re.Pattern[str]:
    """Matches a FireWire message that was pasted without its driver's name."""
    patterns = (re.sub(r"\?P<\w+>", "?:", message.pattern) for message in _FIREWIRE_MESSAGES)
    return re.compile("|".join(patterns), re.IGNORECASE)


def _matched(found: Matches) -> int:
    """How many characters other than spaces the messages cover."""
    return sum(len(match[0].replace(" ", "")) for match, _ in found)


def _matches(text: str, tables: Iterable[Table]) -> Matches:
    """The messages in a text, in order. Of two that overlap, the first in the tables counts."""
    found: Matches = []
    for pattern, message in (entry for table in tables for entry in _compiled(table)):
        for match in pattern.finditer(text):
            if all(
                match.end() <= other.start() or other.end() <= match.start() for other, _ in found
            ):
                found.append((match, message))
    return sorted(found, key=lambda pair: pair[0].start())


def _seconds(text: str) -> float | None:
    if found := _UPTIME.search(text):
        return float(found[1])
    if found := _CLOCK.match(text):
        return 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3])
    return None


class KernelLog:
    """The reading of one log. Give it lines with `read`, and then call `finish`."""

    def __init__(self) -> None:
        #: Whether a line of a packet log has been seen.
        self.has_packets = False
        self.oopses = Oopses()
        self._systems: dict[System, None] = {}
        self._lines: dict[tuple[Message, str], ExplainedLine] = {}
        self._problems: dict[Symptom, Problem] = {}
        self._sequences: dict[str, Symptom] = {}  # by what the first of the two symptoms shows
        self._unknown: dict[tuple[System | None, str], UnknownLine] = {}
        self._context, self._types, self._other_disks = Context(), DeviceTypes(), OtherDisks()
        self._counted: list[ExplainedLine | Problem | UnknownLine] = []  # of the last message
        self._expected: Table = ()  # what may follow the last message without a driver's name
        self._last_line = self._other_count = self._unlisted = 0

    def read(self, lines: Iterable[LogLine], time: int | None = None) -> None:
        """Take lines that follow one another. `time` is theirs if they come from a trace."""
        for message in messages_of(lines):
            texts = [" ".join(line.text[:_MAX_LENGTH].split()) for line in message]
            self._context.now = now = _seconds(texts[0]) if time is None else time / 1e9
            for line, text in zip(message, texts, strict=True):
                self.oopses.feed(line.number, text, now, time)
            if repeated := _REPEATED.search(texts[0]):
                for counted in self._counted:
                    counted.count += int(repeated[1])
            else:
                self._counted = []
            self._read_message(message, texts)

    def _read_message(self, message: list[LogLine], texts: list[str]) -> None:
        text = " ".join(texts)
        self._context.device_type = self._types.read(text)
        found = self._find(text, texts)
        if len(message) > 1:  # a terminal breaks lines inside words
            glued = " ".join("".join(line.text[:_MAX_LENGTH] for line in message).split())
            other = self._find(glued, [glued])
            by_terminal = len(message[0].text) >= _TERMINAL_WIDTH
            if _matched(other) + by_terminal > _matched(found) and (other or not found):
                found, text, texts = other, glued, [glued]
        is_packet = _is_packet_log(text) or (len(texts) > 1 and _is_packet_log("".join(texts)))
        self.has_packets |= is_packet
        system, _ = driver_in(text) or (None, 0)
        if system and (found or system is not systems.FIREWIRE0):
            self._systems[systems.FREEBSD if system is systems.FIREWIRE0 else system] = None
        if self._other_disks.read(text) and not system:
            self._other_count += any(
                message.symptom or callable(message.meaning) for _, message in found
            )
            return
        self._expected = freebsd.UNIT_STATUS if _UNIT.search(text) and not found else ()
        starts = [0, *accumulate(len(part) + 1 for part in texts[:-1])]
        for match, known in found:
            self._add(message[bisect_right(starts, match.start()) - 1].number, match, known)
        if not (is_packet or text.startswith("Subject:")):
            self._note_unknown(message, text, starts, found)

    def _find(self, text: str, lines: list[str]) -> Matches:
        named = dict.fromkeys(found[0] for line in (text, *lines[1:]) if (found := driver_in(line)))
        tables = [system.messages for system in named]
        if not named and any(
            _bare_message().match(_STAMP.sub("", line)) for line in (text, *lines[1:])
        ):
            tables.append(_FIREWIRE_MESSAGES)
        if _DISK.search(text) or _MAY_BE_SCSI.search(text):
            tables.append(_DISK_MESSAGES)
        if "aborting sbp2" in text.lower():
            tables.append(old_linux.ABORTED_COMMAND)
        tables.append(freebsd.UNIT_STATUS if _UNIT.search(text) else self._expected)
        return _matches(text, tables)

    def _note_unknown(
        self, message: list[LogLine], text: str, starts: list[int], found: Matches
    ) -> None:
        """List each line that names a driver or disk, if nothing is known up to the next such."""
        named: list[tuple[int, int, int, System | None]] = []
        for line, start, end in zip(message, starts, [*starts[1:], len(text)], strict=False):
            if driver := driver_in(text[start:end]):
                named.append((line.number, start, start + driver[1], driver[0]))
            elif disk := _DISK.search(text, start, end):
                named.append((line.number, start, disk.end(), None))
        from_kernel = message[0].stamped or re.match(r"[\w-]+(?: \(\w+\))?: ", text)
        if not named and from_kernel and _MENTION.search(text) and _FAILURE.search(text):
            named.append((message[0].number, 0, 0, None))
        for index, (number, start, after, system) in enumerate(named):
            end = named[index + 1][1] if index + 1 < len(named) else len(text)
            if any(start < match.end() and match.start() < end for match, _ in found):
                continue
            # Besides its unit's name, FreeBSD may print nothing, or only a function's name.
            if not re.search(
                r"[a-z]{2}", _UNIT.sub("", re.sub(r"sbp_\w+|sbp2:|^0:", "", text[after:end]))
            ):
                continue
            shown = _STAMP.sub("", text[start:end].strip())[:_MAX_SHOWN]
            key = system, re.sub(r"(?:0x)?[0-9a-f]*[0-9][0-9a-f]*", "0", shown)
            if unknown := self._unknown.get(key):
                unknown.count += 1
            elif len(self._unknown) < 10 * MAX_UNKNOWN:
                unknown = self._unknown[key] = UnknownLine(number, shown)
            self._counted += [unknown] if unknown else []

    def _add(self, number: int, match: Found, message: Message) -> None:
        context, before = self._context, self._last_line
        meaning, symptom, revised = message.explain(match, context)
        if revised and context.last:
            self._withdraw(context.last)
            self._add_symptom(revised, before)
        self._last_line, context.last = number, symptom
        self._expected = old_linux.ABORTED_COMMAND if symptom is symptoms.COMMAND_TIMEOUT else ()
        # The commands that failed differ in their block addresses, and would fill the list.
        key = message, meaning.partition(" lba ")[0]
        if message.symptom and message.symptom.decided:  # each wording is a fault of its own
            key = message, re.sub("[^g-z]", "", match[0].lower())
        if line := self._lines.get(key):
            line.count += 1
        elif len(self._lines) < MAX_LINES:
            line = self._lines[key] = ExplainedLine(number, match[0].strip(), meaning)
        else:
            self._unlisted += 1
        self._counted += [line] if line else []
        if symptom:
            self._add_symptom(symptom, number)

    def _withdraw(self, symptom: Symptom) -> None:
        if problem := self._problems.get(symptom):
            problem.count -= 1
            if not problem.count:
                del self._problems[symptom]

    def _add_symptom(self, symptom: Symptom, number: int) -> None:
        for (first, then), both in symptoms.SEQUENCES.items():
            if then is symptom and any(seen.shows == first.shows for seen in self._problems):
                self._sequences[first.shows] = both
        if problem := self._problems.get(symptom):
            problem.count += 1
        elif len(self._problems) < MAX_SYMPTOMS:
            problem = self._problems[symptom] = Problem(symptom.shows, symptom.causes, line=number)
        self._counted += [problem] if problem else []

    def finish(self, result: Explanation) -> None:
        """Add what was found to `result`, but for the oopses. It gets a form if this was a log."""
        if last := symptom_of_key(self._context.take_key()):
            self._add_symptom(last, self._last_line)
        self._problems.pop(symptoms.POWER_ON, None)
        found = {s: p for s, p in self._problems.items() if not s.minor} or self._problems
        for symptom, problem in found.items():
            if both := self._sequences.pop(symptom.shows, None):
                result.problems.append(Problem(both.shows, both.causes, line=problem.line))
            result.problems.append(problem)
        if systems.NETBSD in self._systems:  # whose later drivers come from FreeBSD
            self._systems.pop(systems.FREEBSD, None)
        result.lines += self._lines.values()
        is_bsd = {systems.FREEBSD, systems.NETBSD} & self._systems.keys()
        unknown = [u for (s, _), u in self._unknown.items() if is_bsd or s is not systems.FIREWIRE0]
        if not (self._lines or self._systems):
            return
        names = " and ".join(system.name for system in self._systems)
        result.form = f"a kernel log from {names}" if names else "a kernel log"
        result.unknown += unknown[:MAX_UNKNOWN]
        result.understood = not (unknown or any(system.limit for system in self._systems))
        result.notes += self._notes(len(unknown) - MAX_UNKNOWN)
        if not all(symptom.decided for symptom in found):
            record = next(iter(self._systems), systems.LINUX).record
            result.record = [*record, *systems.ON_A_SNOOPER]

    def _notes(self, unknown_left_out: int) -> Iterable[str]:
        yield from (system.limit for system in self._systems if system.limit)
        if not self._systems:
            yield "No line names a FireWire driver, so these may be about another kind of disk."
        if self._other_count:
            yield f"Left out: {count(self._other_count, 'line')} about disks not on FireWire."
        if later := self._unlisted + max(unknown_left_out, 0):
            yield f"Left out of the lists: {count(later, 'later message')}."


def _is_packet_log(text: str) -> bool:
    lower = text.lower()
    if _DEBUG.search(lower):
        return True
    may_be = CAPTURE_WORDS.search(lower.replace(" ", ""))
    return bool(may_be) and any(cls.SIGNATURE.search(lower) for cls in READERS)
