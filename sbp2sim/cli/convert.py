"""Convert a trace or capture to a scenario, a trace, a nosy-dump log, or pcapng for Wireshark."""

import argparse
import gzip
import mimetypes
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, TextIO

from busmodel import Event
from sbp2sim.cli import complain
from sbp2sim.cli.flags import protect_inputs
from sbp2sim.cli.reading import read_with_progress
from sbp2sim.errors import InputError
from sbp2sim.files import replacing
from sbp2sim.trace import TraceWriter
from sbp2sim.trace.captures import nosy, pcapng
from sbp2sim.trace.captures.events import HIDDEN, Capture
from sbp2sim.trace.captures.export import NosyWriter
from sbp2sim.trace.format.file import holds_trace, start_of
from sbp2sim.trace.streams import source_name

#: The formats, by the ending of a file's name. Wireshark goes by content.
_ENDINGS = {
    ".sbp2": "scenario",
    **dict.fromkeys((".jsonl", ".json", ".ndjson", ".trace", ""), "trace"),
    **dict.fromkeys((".nosy", ".bin"), "nosy"),
    **dict.fromkeys((".pcapng", ".pcap"), "pcapng"),
}
_FORMATS = {
    "scenario": "a scenario",
    "trace": "a trace",
    "nosy": "a nosy-dump log",
    "pcapng": "a pcapng file from sbp2sim",
}
#: Endings that promise another format, beside those that Python knows.
_MISLEADING = re.compile(
    r"\.(sb\w*|scn|scenario|md|mmd|yaml|yml|toml|img|iso|rom|data|zst|lz4|7z|cap)"
)
_OTHER_COMMANDS = {".html": "view", ".htm": "view", ".svg": "show --svg", ".txt": "show"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a trace or capture of any format, or -")
    parser.add_argument(
        "output",
        metavar="OUT",
        help="the file to write, compressed if its name ends in .gz; - is standard output",
    )
    parser.add_argument(
        "--to",
        choices=_FORMATS,
        help="the format of OUT, if its ending (.sbp2, .jsonl, .nosy, .pcapng) does not say",
    )


def run(args: argparse.Namespace) -> int:
    output: str = args.output
    form = _format(output, args.to)
    _check_output(args.input, output, form)
    if form == "scenario":
        return _write_scenario(args.input, output)
    notes: list[str] = []
    events = _noting(read_with_progress(args.input, "convert"), notes)
    with replacing(output) as path:
        if form == "trace":
            _write_trace(events, path)
        else:
            notes += _write_binary(events, path, form)
    for note in notes:
        complain(note)
    return 0


def _format(output: str, chosen: str | None) -> str:
    """The format to write. A name that promises another is refused."""
    ending = os.path.splitext(output.lower().rstrip(". ").removesuffix(".gz"))[1]
    ending = ".sbp2" if os.path.basename(output).lower() == ".sbp2" else ending
    named = _ENDINGS.get(ending)
    if chosen and named == "scenario" != chosen:
        raise InputError(f"{output}: this is the name of a scenario, not of {_FORMATS[chosen]}")
    if form := chosen or named:
        return form
    known = mimetypes.MimeTypes()
    promising = *known.types_map[True], *known.encodings_map, *known.suffix_map
    if ending in promising or _MISLEADING.fullmatch(ending):
        other = _OTHER_COMMANDS.get(ending)
        hint = (
            f"'sbp2sim {other}' does" if other else "use .sbp2, .jsonl, .nosy or .pcapng, or --to"
        )
        raise InputError(f"{output}: convert does not write {ending} files; {hint}")
    complain(f"note: the ending {ending} names no format, so {output} will be a trace; see --to")
    return "trace"


def _write_scenario(source: str, path: str) -> int:
    from sbp2sim.scripting.conversion import convert
    from sbp2sim.scripting.output import ScenarioOutput

    output = ScenarioOutput(path)
    protect_inputs(output.data_path, [source])
    name = os.path.basename(source_name(source))
    converted = convert(read_with_progress(source, "convert"), name, output.data_name)
    files = output.write(converted.text, converted.data)
    if len(files) > 1:
        complain(f"note: keep {files[1]} beside the scenario; it holds the longer data")
    if converted.difference:
        complain(f"the scenario is written, but does not run as recorded: {converted.difference}")
    return int(converted.difference is not None)


def _noting(events: Iterable[Event], notes: list[str]) -> Iterator[Event]:
    for event in events:
        if isinstance(event, Capture) and not notes:
            hidden = "; ".join(HIDDEN.get(name, name) for name in event.hidden)
            notes.append(f"note: the {event.format} does not show: {hidden}")
            notes.append("note: not kept, if it has any: isochronous, cycle start and PHY packets")
        yield event


def _write_trace(events: Iterable[Event], path: str) -> None:
    with TraceWriter(path) as writer:
        for event in events:
            writer.write(event)
        writer.begin()


def _write_binary(events: Iterable[Event], path: str, form: str) -> list[str]:
    """Write a nosy-dump log or a pcapng file, and return a note on each thing that is lost."""
    with ExitStack() as files:
        stream: Any = sys.stdout.buffer if path == "-" else files.enter_context(open(path, "wb"))
        if path.lower().endswith(".gz"):
            stream = files.enter_context(gzip.GzipFile("", "wb", 1, stream, mtime=0))
        if form == "pcapng":
            from sbp2sim.wireshark.export import write_pcapng

            write_pcapng(events, stream.write)
            return []
        writer = NosyWriter(stream.write)
        for event in events:
            writer.write(event)
    return [f"lost: {phrase}: {number}" for phrase, number in writer.lost.items()]


def _check_output(source: str, output: str, form: str) -> None:
    if output == "-":
        if form in ("nosy", "pcapng") and sys.stdout.isatty():
            raise InputError(f"{_FORMATS[form]} is binary; send it to a file or a pipe")
        if source != "-" and _is_file(sys.stdout, source):
            raise InputError(f"standard output is the input {source}")
        return
    protect_inputs(output, [] if source == "-" else [source])
    if source == "-" and _is_file(sys.stdin, output):
        raise InputError(f"{output}: writing this would destroy the input")
    if form == "scenario":
        return  # ScenarioOutput knows which files may be replaced
    if os.path.isdir(output):
        raise InputError(f"{output}: cannot write there: it is a folder")
    if not os.path.isdir(os.path.dirname(output) or "."):
        raise InputError(f"{output}: cannot write there: its folder does not exist")
    if os.path.isfile(output) and os.path.getsize(output) and not _holds(output, form):
        raise InputError(f"{output}: this file is not {_FORMATS[form]}, so it is not replaced")


def _is_file(stream: TextIO, path: str) -> bool:
    with suppress(OSError, ValueError):
        same = os.path.samestat(os.fstat(stream.fileno()), os.stat(path))
        return same and os.path.isfile(path)
    return False


def _holds(path: str, form: str) -> bool:
    if form == "trace":
        return holds_trace(path)
    head = start_of(path)
    return pcapng.holds_our_frames(head) if form == "pcapng" else nosy.byte_order(head) is not None
