"""Recording, reading and decoding traces. See docs/traces.md."""

from sbp2sim.trace.decoder import Decoder, decode
from sbp2sim.trace.file import TraceWarning, TraceWriter, read_trace
from sbp2sim.trace.report import to_json
from sbp2sim.trace.source import read_events

__all__ = [
    "Decoder",
    "TraceWarning",
    "TraceWriter",
    "decode",
    "read_events",
    "read_trace",
    "to_json",
]
