"""The cases that vary the sense data, and those in which an error comes late or never ends."""

from collections.abc import Iterator
from typing import Any

from sbp2sim.scsi import Sense, SenseKey
from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.answers import (
    BLOCK_SIZE,
    COPY_COMMANDS,
    NO_DEVICE,
    ONLY_GOOD,
    REPEAT,
    once,
)
from sbp2sim.testing.cases.common import GIVE_UP, WAIT_WHILE_NOT_READY, Family
from sbp2sim.text import kebab_name

#: Linux repeats a command without a pause for 180 s, which would take hours on a fast disk.
_SLOW, _SLOW_SETTING = "Every command takes 200 ms.", "command-time=200ms"


def _sense(code: str) -> str:
    return f"the sense {Sense(*bytes.fromhex(code.replace('/', '')))}"


def _senses() -> Iterator[Case]:
    failure = Family(
        "sense",
        ONLY_GOOD,
        "SCSI defines the sense key as a failure, and Linux and FreeBSD take it for one.",
        Recovery.OPTIONAL,
    )
    for code, commands in (
        ("02/04/00", "read write"),
        ("02/04/02", COPY_COMMANDS),
        ("02/3a/00", "write"),
        ("03/11/00", "read"),
        ("03/0c/00", "write flush"),
        ("04/44/00", COPY_COMMANDS),
        ("05/24/00", "read write"),
        ("07/27/00", "write"),
        ("08/00/00", "read"),
        ("09/80/00", "write"),
        ("0a/00/00", "write"),
        ("0d/00/00", "write"),
        ("0e/1d/00", "write"),
    ):
        yield from once(failure, code.replace("/", "-"), commands, _sense(code), f"sense={code}")
    unconfirmed: dict[str, Any] = {"basis": NO_DEVICE, "recovery": Recovery.UNCONFIRMED}
    for code in "0c/00/00", "0f/00/00":
        name, answer = code.replace("/", "-"), f"the reserved sense key {code[1].upper()}h"
        yield from once(failure, name, "write", answer, f"sense={code}", **unconfirmed)
    passing = Family("sense", REPEAT, "Linux and FreeBSD repeat a command after this sense.")
    for code, commands in (
        ("02/04/01", f"{COPY_COMMANDS} capacity"),
        ("06/2a/01", "read flush capacity"),
        ("06/28/00", "capacity"),
        ("06/2f/00", "write"),
        ("06/3f/01", "write"),
        ("06/00/00", "write"),
        ("0b/00/00", COPY_COMMANDS),
        ("0b/47/00", "write"),
    ):
        yield from once(passing, code.replace("/", "-"), commands, _sense(code), f"sense={code}")
    yield from once(
        passing,
        "information",
        "read",
        "the unit attention 06/2A/01 with the valid bit set, and FFFFFFFFh as information",
        "sense=06/2a/01 information=ffffffff",
        advice="The sense key is the low four bits of its byte. " + REPEAT,
        basis="RBC's events are unit attentions with information.",
    )
    for bit in "filemark", "eom", "ili":
        answer = f"the unit attention 06/2A/01 with the bit {bit} set"
        yield from once(
            passing, bit, "read", answer, f"sense=06/2a/01 sense-bits={bit}", **unconfirmed
        )
    yield from once(
        failure,
        "residue",
        "read write",
        "the key NO SENSE with the bit ili set, and the number of missing bytes as information",
        "sense=00/00/00 sense-bits=ili run=half",
        how="moves at most half of its data",
        basis="SCSI defines ili so, and Linux then repeats the command.",
    )
    yield from once(
        passing,
        "half-done",
        "read write",
        _sense("0b/00/00"),
        "sense=0b/00/00 run=half",
        how="moves at most half of its data",
    )
    recovered = Family(
        "sense",
        "After a current RECOVERED ERROR the command has worked, so go on.",
        "RBC reports a predicted failure so, and Linux and FreeBSD take the command for done.",
    )
    for name, code in ("recovered", "01/18/00"), ("failure-predicted", "01/5d/00"):
        yield from once(
            recovered, name, "read write", _sense(code), f"sense={code} run=yes", how="is run"
        )
    yield recovered.case(
        "recovered/always",
        f"Every READ is run, and gets {_sense('01/18/00')}.",
        "",
        "answer command=read sense=01/18/00 run=yes times=0",
        recovery=Recovery.OPTIONAL,
    )
    unknown = "With sfmt 2 or 3, nothing says that the command has worked."
    for sfmt, name in (2, "reserved"), (3, "vendor"):
        answer = f"a status in a {name} format (sfmt {sfmt})"
        yield from once(
            failure,
            f"{name}-format",
            "read write",
            f"{answer} whose other bits look like CHECK CONDITION and RECOVERED ERROR",
            f"sfmt={sfmt} sense=01/18/00",
            advice=unknown,
            basis="The drivers of Linux and ASFireWire read no sense from such a block.",
        )
        options = f"sfmt={sfmt}"
        answer += " whose other bits are zero"
        yield from once(
            failure, f"{name}-format/zeros", "write", answer, options, advice=unknown, **unconfirmed
        )


def _late_errors() -> Iterator[Case]:
    late = Family(
        "deferred",
        "With sfmt 1 the error is that of an earlier command, and this one has not run. Write again"
        " all that was not flushed, or give up.",
        "RBC has a disk report a failed write from its cache as a deferred error.",
        Recovery.OPTIONAL,
    )
    yield from once(
        late,
        "recovered",
        COPY_COMMANDS,
        "the deferred error 01/0C/01 of an earlier write that was recovered",
        "sense=01/0c/01 sfmt=1",
        advice="With sfmt 1 this command has not run, whatever the sense key. Send it again.",
        basis="Linux and FreeBSD repeat a command that reports a deferred error.",
    )
    for code in "03/0c/00", "04/44/00", "0b/00/00":
        yield from once(
            late,
            f"cache-lost/{kebab_name(SenseKey(int(code[:2], 16)))}",
            "write flush",
            f"the deferred error {code.upper()}. Any cached data is lost",
            f"sense={code} sfmt=1 lose-cache=yes",
        )
    yield late.case(
        "bad-block",
        "Block 260 cannot be written. The disk empties its cache by itself right after each WRITE,"
        " and reports that to the next command as a deferred error.",
        f"{BLOCK_SIZE} write-back=1us",
        setup=("mark-bad 260",),
        recovery=Recovery.IMPOSSIBLE,
    )
    for code in "06/29/00", "06/29/01":
        yield from once(
            late,
            f"drive-reset/{code[-2:]}",
            "write flush",
            f"{_sense(code)}. The drive behind the bridge has lost its cache, without a bus reset",
            f"sense={code} lose-cache=yes",
            advice="After a unit attention with ASC 29h, write again all that was not flushed.",
            basis="RBC has a disk report a loss of power with ASC 29h.",
        )


def _endless() -> Iterator[Case]:
    endless = Family(
        "endless",
        GIVE_UP,
        "Linux and FreeBSD limit how long they repeat a command.",
        Recovery.IMPOSSIBLE,
    )
    for name, answer, options in (
        ("unit-attention", "the unit attention 06/2A/01", "sense=06/2a/01"),
        ("not-ready", _sense("02/04/01"), "sense=02/04/01"),
        ("start-needed", _sense("02/04/02"), "sense=02/04/02"),
        ("unknown-command", _sense("05/20/00"), "sense=05/20/00"),
        ("busy", "the status BUSY", "status=busy"),
        ("transport-failure", "TRANSPORT FAILURE", "resp=1 sbp-status=ff"),
    ):
        device = f"No WRITE is run, and each gets {answer}. {_SLOW}"
        yield endless.case(name, device, _SLOW_SETTING, f"answer command=write {options} times=0")
    yield endless.case(
        "start-fails",
        "Every READ ends with 02/04/02, and every START STOP UNIT with a hardware error. " + _SLOW,
        _SLOW_SETTING,
        "check command=read sense=02/04/02 times=0",
        "check opcode=1b sense=04/44/00 times=0 after=check",
    )
    yield endless.case(
        "cache-lost",
        "At every flush the disk loses its cache, and reports the unit attention 06/29/00. "
        + _SLOW,
        _SLOW_SETTING,
        "answer command=flush sense=06/29/00 lose-cache=yes times=0",
    )
    yield Case(
        "sense/02-04-01/in-copy",
        "From the first WRITE on, every WRITE ends with 02/04/01 for 3 s.",
        WAIT_WHILE_NOT_READY,
        setup=("fault check command=write sense=02/04/01 duration=3s start=first-match",),
        outage=3,
        recovery=Recovery.OPTIONAL,
        basis="Linux and FreeBSD wait for a disk that is becoming ready.",
    )


def sense_cases() -> Iterator[Case]:
    for group in _senses, _late_errors, _endless:
        yield from group()
