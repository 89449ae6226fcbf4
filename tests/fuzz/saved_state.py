"""Fuzz the reader of saved state, with a target built on it and some commands behind it.

    pip install atheris
    python -m tests.fuzz.saved_state CORPUS_FOLDER -max_total_time=600

An input is a byte of options, then text. The text is the file itself, or its `values`, which get a
right checksum. An empty folder is given the seeds. Only InputError may be raised, a refused file
must stay as it was, and what the target saves must be readable again.
"""

import json
import random
import sys
import tempfile
import zlib
from pathlib import Path

FIXTURE = Path(__file__).parent.parent / "rbc" / "saved-v1" / "disk.img.sbp2sim-state"
WHOLE_FILE, DRAFT, REMOVABLE, TRACED = 1, 2, 4, 8
BLOCKS = 16
HOST = 0xAAAA
VALUES = {
    "password": "00",
    "microcode": {"crc32": 1, "length": 9, "revision": "CBF4"},
    "mode": {"wcd": 1, "performance": 3, "blocks": 9, "idle": 1, "idle_timer": 2, "standby": 1},
    "reservations": {"holder": HOST, "keys": [[HOST, 5], [7, 6]], "type": 3},
    "objects": {
        "block_size": 512,
        "blocks": BLOCKS,
        "next_id": 9,
        "list": [
            {"id": 7, "foreign": False, "runs": [[0, 2], [5, 1]]},
            {"id": 8, "foreign": True, "runs": [[2, 3]]},
        ],
    },
}
ODD = json.loads(
    '[null, true, false, -1, 0, 1, 2, 5, 7, 8, 15, 16, 17, 255, 256, 43690, 1.0, 3.0, 0.5, "", "1",'
    ' "zz", "\\ud800", "\\u001b", [], {}, [[]], [0, 1], [[0, 1]], [[0, 16]], NaN, Infinity,'
    " 4294967294, 4294967295, 4294967296, 1099511627776, 18446744073709551616]"
)
#: CDB, and the size of the incoming buffer or the outgoing data.
COMMANDS = [
    ("12 00 00 00 24 00", 36),
    ("1a 08 ff 00 ff 00", 255),
    ("5a 08 3f 00 00 00 00 00 ff 00", 255),
    ("5e 00 00 00 00 00 00 04 00 00", 1024),
    ("5e 01 00 00 00 00 00 00 18 00", 24),
    ("5f 06 00 00 00 00 00 00 18 00", bytes(15) + b"\5" + bytes(4) + b"\1" + bytes(3)),
    ("28 00 00 00 00 00 00 00 01 00", 512),
    ("c2 00 00 00 00 00 00 00 00 00", 12),
    ("c1 00 0000000000000000 00000001 00000007 00", bytes(512)),
    ("c3 ffffffff 00000000ffffffff 00", 12),
    ("c4 00000007 0000000000000001 00", 0),
    ("3b 05 00 00 00 00 00 00 01 00", b"x"),
]


def sealed(values):
    """A state file with a right checksum."""
    crc = zlib.crc32(json.dumps(values, sort_keys=True).encode())
    document = {"format": "sbp2sim saved state", "version": 1, "crc32": f"{crc:08x}"}
    return json.dumps(document | {"values": values}).encode()


def exercise(data):
    """Say whether the state was accepted."""
    from sbp2sim import Simulation
    from sbp2sim.errors import InputError

    options, text = int.from_bytes(data[:1]), data[1:]
    if not options & WHOLE_FILE:
        try:
            text = sealed(json.loads(text))
        except (ValueError, RecursionError):
            return False
    with tempfile.TemporaryDirectory() as folder:
        image, state = Path(folder, "disk.img"), Path(folder, "disk.img.sbp2sim-state")
        image.write_bytes(bytes(512 * BLOCKS))
        state.write_bytes(text)
        Path(folder, "disk.img.sbp2sim-objects").write_bytes(bytes(512 * BLOCKS))
        settings = {
            "image": image,
            "blocks": BLOCKS,
            "enable": "objects,sbc3-power",
            "profile": "rbc-1997" if options & DRAFT else "rbc",
            "removable": bool(options & REMOVABLE),
            "serial": "master",
        }
        with Simulation(Path(folder, "trace") if options & TRACED else None) as sim:
            try:
                sim.add_target(**settings)
            except InputError:
                assert state.read_bytes() == text
                return False
            sim.complete(_use(sim.add_initiator(eui64=HOST)))
        with Simulation() as sim:
            sim.add_target(**settings)
    return True


async def _use(initiator):
    disk = await initiator.login(password="master")
    for cdb, data in [("00 00 00 00 00 00", 0)] * 3 + COMMANDS:
        buffer = {"data_in": data} if isinstance(data, int) else {"data_out": data}
        await disk.command(bytes.fromhex(cdb), **buffer)


def seeds():
    values = json.dumps(VALUES).encode()
    return [bytes([WHOLE_FILE]) + FIXTURE.read_bytes(), *(bytes([n]) + values for n in (0, 2, 12))]


def with_odd_value(values, choose):
    """Replace, repeat or remove one part of `values`, so that it stays JSON."""
    places, waiting = [], [values]
    while waiting:
        part = waiting.pop()
        if isinstance(part, dict | list):
            keys = list(part) if isinstance(part, dict) else range(len(part))
            places += [(part, key) for key in keys]
            waiting += [part[key] for key in keys]
    part, key = choose(places)
    how = choose(["replace"] * 5 + ["repeat", "remove", "nest"])
    if how == "remove":
        del part[key]
    elif how == "repeat" and isinstance(part, list):
        part += [part[key]] * choose([1, 1, 70])
    elif how == "nest":
        depth = choose([1, 20, 600])
        part[key] = json.loads("[" * depth + "]" * depth)
    else:
        part[key] = choose(ODD)
    return values


def main():
    import atheris

    def mutate(data, limit, seed):
        chance = random.Random(seed)
        if chance.random() < 0.5:
            try:
                values = with_odd_value(json.loads(data[1:]), chance.choice)
                return (data[:1] + json.dumps(values).encode())[:limit]
            except (ValueError, IndexError, RecursionError):
                pass
        return atheris.Mutate(data, limit)

    # Only the unit is instrumented: the bus is the same for every input, and would be slow.
    with atheris.instrument_imports(include=["sbp2sim.storage", "sbp2sim.target.passwords"]):
        for seed in seeds():
            exercise(seed)
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    if not any(corpus.iterdir()):
        for number, seed in enumerate(seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, exercise, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
