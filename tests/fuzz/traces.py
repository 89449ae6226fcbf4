"""Fuzz one reader of traces or captures, and the decoder, diagnosis and writers behind it.

    pip install atheris
    python -m tests.fuzz.traces FORMAT CORPUS_FOLDER -max_total_time=600

FORMAT is a key of `seeds()`. An empty folder is given that format's seed. Only InputError may be
raised, and what was read must read back equal from a trace.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

FIXTURE = Path(__file__).parent.parent / "trace" / "fixtures" / "v1.jsonl"


def exercise(data):
    from busmodel import Packet
    from sbp2sim.errors import InputError
    from sbp2sim.explain.diagnosis import Diagnosis
    from sbp2sim.explain.result import Explanation
    from sbp2sim.trace import decode, to_json
    from sbp2sim.trace.captures import PartialPacket
    from sbp2sim.trace.captures.export import NosyWriter
    from sbp2sim.trace.captures.roms import find_roms
    from sbp2sim.trace.format import jsonl
    from sbp2sim.trace.reader import events_in
    from sbp2sim.view.describe import describe
    from sbp2sim.wireshark.export import write_pcapng

    events = []
    with contextlib.suppress(InputError):
        for event in events_in(io.BytesIO(data), "file", lambda message: None):
            events.append(event)
    nosy = NosyWriter(len)
    for event in events:
        if isinstance(event, PartialPacket):
            line = jsonl.partial_line(event)
        elif isinstance(event, Packet):
            line = jsonl.packet_line(event)
        else:
            line = json.dumps(jsonl.to_record(event))
        assert jsonl.from_record(json.loads(line)) == event
        nosy.write(event)
    for event in decode(events, packets=True):
        describe(event)
        json.dumps(to_json(event), allow_nan=False)
    find_roms(events)
    diagnosis = Diagnosis()
    for event in events:
        diagnosis.feed(event)
    diagnosis.finish(Explanation("file"))
    with contextlib.suppress(InputError):
        write_pcapng(events, len)


def seeds():
    from sbp2sim.trace import read_trace
    from sbp2sim.trace.captures.export import NosyWriter
    from sbp2sim.wireshark.export import write_pcapng
    from tests.trace.captures import pastes
    from tests.trace.captures.texts import NOSY, OHCI, TEXTS
    from tests.trace.wire import parse

    log = io.BytesIO()
    writer = NosyWriter(log.write)
    for event in read_trace(FIXTURE):
        writer.write(event)
    write_pcapng(parse(NOSY), (pcapng := io.BytesIO()).write)
    mail = pastes.multipart("mixed", pastes.PASTES["flowed"](OHCI), pastes.attachment(b"x"))
    texts = TEXTS | {"mail": mail, "wrapped": pastes.PASTES["pre"](pastes.wrapped(OHCI, 60))}
    return {
        "trace": FIXTURE.read_bytes(),
        "nosy-log": log.getvalue(),
        "pcapng": pcapng.getvalue(),
        **{name: pastes.PACKINGS[name](OHCI.encode()) for name in ("xz", "bzip2", "zip", "tar")},
        **{name: text.encode() for name, text in texts.items()},
    }


def main():
    import atheris

    with atheris.instrument_imports(include=["busmodel", "configrom", "sbp2sim"]):
        seed = seeds()[sys.argv.pop(1)]
        exercise(seed)
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    if not any(corpus.iterdir()):
        (corpus / "seed").write_bytes(seed)
    atheris.Setup(sys.argv, exercise)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
