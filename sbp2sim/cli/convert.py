"""Convert a trace or capture to an sbp2sim trace, a nosy-dump log, or pcapng for Wireshark."""

import argparse
import gzip
import os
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

#: The formats other than a trace, by the ending of a file's name. Wireshark goes by content.
_SUFFIXES = {".nosy": "nosy", ".bin": "nosy", ".pcapng": "pcapng", ".pcap": "pcapng"}
_FORMATS = {"trace": "a trace", "nosy": "a nosy-dump log", "pcapng": "a pcapng file from sbp2sim"}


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
        help="the format of OUT (default: by its ending, .pcapng, .nosy or .bin; else trace)",
    )


def run(args: argparse.Namespace) -> int:
    output: str = args.output
    suffix = os.path.splitext(output.lower().removesuffix(".gz"))[1]
    form: str = args.to or _SUFFIXES.get(suffix, "trace")
    _check_output(args.input, output, form)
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
        if form != "trace" and sys.stdout.isatty():
            raise InputError(f"{_FORMATS[form]} is binary; send it to a file or a pipe")
        if source != "-" and _is_file(sys.stdout, source):
            raise InputError(f"standard output is the input {source}")
        return
    protect_inputs(output, [] if source == "-" else [source])
    if source == "-" and _is_file(sys.stdin, output):
        raise InputError(f"{output}: writing this would destroy the input")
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
