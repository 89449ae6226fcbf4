"""Explaining a file of any kind: a kernel log, a mail, an archive, a capture or a trace."""

import io
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any

from busmodel import Event
from configrom import RomError, parse_rom, read_rom
from configrom.dumps import MAX_FILE_SIZE
from configrom.files.archives import list_files
from configrom.files.text import decode_text, open_text, strip_markup
from configrom.tool_output import gscanbus_summary
from sbp2sim.errors import InputError
from sbp2sim.events import KernelMessage
from sbp2sim.explain.diagnosis import Diagnosis
from sbp2sim.explain.kernel_log import KernelLog
from sbp2sim.explain.log_lines import NotALog, relevant_runs
from sbp2sim.explain.oops import SourceLines
from sbp2sim.explain.result import Explanation
from sbp2sim.trace.captures.pasted import LogLine, LongLine
from sbp2sim.trace.captures.text import NoCapture
from sbp2sim.trace.reader import Warn, is_text_log, parse_events
from sbp2sim.trace.streams import HEAD, TRACE_AFTER_TEXT, TRACE_START, contents, is_cut, unpacked

#: A text of fewer bytes is always searched for packets, however its lines were broken.
_SMALL = 1 << 16


class NothingToExplain(InputError):
    """The error for a file that holds no kernel message, packet or ROM that we know."""


def explain(
    raw: Any, name: str, warn: Warn, source_lines: SourceLines | None = None
) -> list[Explanation]:
    """An explanation of a binary stream, or of each file in it if it is an archive or a mail.

    Raises InputError if there is nothing to explain.
    """
    content = contents(raw, name)
    if not isinstance(content, dict):
        return [_explain_stream(content, name, warn, source_lines)]
    results, others = [], {}
    for member, data in content.items():
        try:
            results.append(
                _explain_stream(
                    unpacked(io.BytesIO(data)), f"{name} ({member})", warn, source_lines
                )
            )
        except NothingToExplain:
            others[member] = data
        except InputError as error:
            warn(f"{member} is left out: {error}")
    if not results:
        raise NothingToExplain(f"{name}: there is nothing to explain in {list_files(content)}")
    if others:
        warn(f"{name}: there is nothing to explain in {list_files(others)}")
    return results


class _Copying(io.RawIOBase):
    """A stream that writes all that is read from it to a file."""

    def __init__(self, stream: io.BufferedReader, copy: IO[bytes]) -> None:
        self._stream, self._copy = stream, copy

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._copy.write(memoryview(buffer)[: self._stream.readinto(buffer)])


def _explain_stream(
    stream: io.BufferedReader, name: str, warn: Warn, source_lines: SourceLines | None
) -> Explanation:
    result, log = Explanation(name), KernelLog()
    if is_text_log(stream.peek(HEAD)):
        _explain_text(stream, log, result, warn, source_lines)
    else:
        _explain_trace(parse_events(stream, name, warn), log, result)
        log.oopses.finish(result, source_lines)
    return result


def _explain_text(
    stream: io.BufferedReader,
    log: KernelLog,
    result: Explanation,
    warn: Warn,
    source_lines: SourceLines | None,
) -> None:
    """A text may hold both kernel messages and packets, and is then read twice."""
    name = result.name
    with tempfile.SpooledTemporaryFile(MAX_FILE_SIZE) as copy:
        try:
            for run in relevant_runs(open_text(io.BufferedReader(_Copying(stream, copy)))):
                log.read(run)
        except (NotALog, LongLine) as error:
            raise NothingToExplain(f"{name}: this is not a log: {error}") from None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if is_cut(stream):
            warn(f"{name}: the compressed data is cut short; what comes before the cut is read")
        log.finish(result)
        if log.has_packets or copy.tell() < _SMALL:
            copy.seek(0)
            diagnosis = Diagnosis()
            with suppress(NoCapture):
                for event in parse_events(unpacked(copy), name, warn):
                    diagnosis.feed(event)
                diagnosis.finish(result)
        log.oopses.finish(result, source_lines)
        copy.seek(0)
        result.form = result.form or _describe_rom(copy.read(MAX_FILE_SIZE + 1), result)


def _explain_trace(events: Iterable[Event], log: KernelLog, result: Explanation) -> None:
    diagnosis, number = Diagnosis(), 0
    for event in events:
        diagnosis.feed(event)
        if isinstance(event, KernelMessage):
            log.read([LogLine(number := number + 1, event.text)], event.time)
    diagnosis.finish(result)
    log.finish(logged := Explanation(result.name))
    result.lines, result.unknown = logged.lines, logged.unknown
    result.understood &= logged.understood
    result.problems = result.problems or logged.problems  # the packets leave less to guess
    if number:
        result.notes.append("Line numbers count the kernel's messages in the trace.")


def _describe_rom(data: bytes, result: Explanation) -> str:
    """What a file is that holds neither kernel messages nor packets."""
    text, result.understood = strip_markup(decode_text(data)), False
    if TRACE_START in text:
        raise InputError(f"{result.name}: {TRACE_AFTER_TEXT}")
    if summary := gscanbus_summary(text):
        result.notes.append(
            "The node's ROM could be read. The summary shows nothing of its later work."
        )
        return summary
    try:
        rom = parse_rom(read_rom(data))
    except RomError:
        why = "it has no known kernel message about FireWire, and is not a capture or trace"
        raise NothingToExplain(
            f"{result.name}: {why if data.strip() else 'the file is empty'}"
        ) from None
    result.notes.append("'sbp2sim rom' decodes it, and lists any damage.")
    return f"the configuration ROM of the node with EUI-64 {rom.eui64:016x}"
