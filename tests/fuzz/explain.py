"""Fuzz `explain`, or the hex reader and dissectors of `decode`.

    pip install atheris
    python -m tests.fuzz.explain log|hex CORPUS_FOLDER -max_total_time=600

An empty folder is given seeds. Only InputError may be raised, and all output must be printable.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["configrom", "sbp2sim"]):
    from sbp2sim.cli import decode, explain
    from sbp2sim.errors import InputError
    from tests.cli.test_decode import ORB
    from tests.explain.samples import SAMPLES


def one_log(data):
    with contextlib.suppress(InputError):
        for result in explain.explain(io.BytesIO(data), "file", lambda message: None):
            assert not set(explain.as_text(result)) & set("\0\r\x07\x1b\x9b\u202e")
            json.dumps(explain.as_json(result))


def one_hex(data):
    with contextlib.suppress(InputError):
        data = decode.parse_hex(data.decode("latin-1"))
    for dissect in decode.DISSECTORS.values():
        with contextlib.suppress(InputError):
            assert decode.as_text(dissect(data)).replace("\n", "").isprintable()


TARGETS = {"log": (one_log, [line for line, *_ in SAMPLES]), "hex": (one_hex, [ORB])}

if __name__ == "__main__":
    one_input, seeds = TARGETS[sys.argv.pop(1)]
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate([] if any(corpus.iterdir()) else seeds):
        (corpus / f"seed{number}").write_text(seed)
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
