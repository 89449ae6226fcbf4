"""Convert a trace or capture to an sbp2sim trace, or to a nosy-dump log."""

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
from sbp2sim.cli.reading import read_with_progress, replacing
from sbp2sim.errors import InputError
from sbp2sim.trace import TraceWriter
from sbp2sim.trace.captures import nosy
from sbp2sim.trace.captures.events import HIDDEN, Capture
from sbp2sim.trace.captures.export import NosyWriter
from sbp2sim.trace.format.file import holds_trace
from sbp2sim.trace.streams import HEAD, open_binary

_NOSY_SUFFIXES = (".nosy", ".bin")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a trace or capture of any format, or -")
    parser.add_argument(
        "output", metavar="OUT", help="a name in .gz is gzipped; - is standard output"
    )
    parser.add_argument(
        "--to",
        choices=("trace", "nosy"),
        help="the format of OUT (default: nosy if its name ends in .nosy or .bin, else trace)",
    )


def run(args: argparse.Namespace) -> int:
    output: str = args.output
    named_nosy = output.lower().removesuffix(".gz").endswith(_NOSY_SUFFIXES)
    as_nosy = args.to == "nosy" if args.to else named_nosy
    _check_output(args.input, output, as_nosy)
    notes: list[str] = []
    events = read_with_progress(args.input, "convert")
    with replacing(output) as path:
        if as_nosy:
            notes += _write_nosy(_noting(events, notes), path)
        else:
            _write_trace(_noting(events, notes), path)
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


def _write_nosy(events: Iterable[Event], path: str) -> list[str]:
    with ExitStack() as files:
        stream: Any = sys.stdout.buffer if path == "-" else files.enter_context(open(path, "wb"))
        if path.lower().endswith(".gz"):
            stream = files.enter_context(gzip.GzipFile("", "wb", 1, stream, mtime=0))
        writer = NosyWriter(stream.write)
        for event in events:
            writer.write(event)
    return [f"lost: {phrase}: {number}" for phrase, number in writer.lost.items()]


def _check_output(source: str, output: str, as_nosy: bool) -> None:
    if output == "-":
        if as_nosy and sys.stdout.isatty():
            raise InputError("a nosy-dump log is binary; send it to a file or a pipe")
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
    holds, kind = (_holds_nosy, "a nosy-dump log") if as_nosy else (holds_trace, "a trace")
    if os.path.isfile(output) and os.path.getsize(output) and not holds(output):
        raise InputError(f"{output}: this file is not {kind}, so it is not replaced")


def _is_file(stream: TextIO, path: str) -> bool:
    with suppress(OSError, ValueError):
        same = os.path.samestat(os.fstat(stream.fileno()), os.stat(path))
        return same and os.path.isfile(path)
    return False


def _holds_nosy(path: str) -> bool:
    with suppress(InputError), open_binary(path) as stream:
        return nosy.byte_order(stream.peek(HEAD)) is not None
    return False
