"""Recording, reading and decoding traces. See docs/traces.md."""

from sbp2sim.trace.decoding.decoded_json import to_json
from sbp2sim.trace.decoding.decoder import Decoder, decode
from sbp2sim.trace.format.file import TraceWarning, TraceWriter, read_trace
from sbp2sim.trace.reader import read_events

__all__ = [
    "Decoder",
    "TraceWarning",
    "TraceWriter",
    "decode",
    "read_events",
    "read_trace",
    "to_json",
]
