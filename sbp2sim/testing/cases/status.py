"""The cases that vary a command's status block: its header, its SCSI status and its sense.

Where a command fails here, it is not run. So a driver that takes the failure for success spoils the
copy, whether or not it would have been allowed to give up.
"""

from collections.abc import Iterator
from typing import Any

from sbp2sim.protocol.status import FailedObject, Resp, SbpStatus, SerialBusError, Status
from sbp2sim.scsi import ScsiStatus, Sense, SenseKey
from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import GIVE_UP, THREE_DRIVERS, WAIT_WHILE_NOT_READY, Family
from sbp2sim.text import display_name, kebab_name

#: How a fault selects a command of the copy, and its name. Drivers read block 0 for other reasons.
_COMMANDS = {
    "read": ("command=read lba=100", "The READ of block 100"),
    "write": ("command=write lba=400", "The WRITE of block 400"),
    "flush": ("command=flush", "The first SYNCHRONIZE CACHE"),
    "capacity": ("command=read-capacity", "The first READ CAPACITY"),
}
_COPY = "read write flush"
_BLOCKS = "block-size=512"
_ONLY_GOOD = (
    "A command has worked only if resp and sbp_status are 0, and its SCSI status is absent, GOOD,"
    " or CHECK CONDITION with a current RECOVERED ERROR. Otherwise repeat it, or give up."
)
_REPEAT = "Pause, and send the command again."
_NO_DEVICE = "No device is known to answer a disk command so."


def _once(
    family: Family, name: str, commands: str, answer: str, options: str, **own: Any
) -> Iterator[Case]:
    """For each of the commands, a case in which it is not run and gets this answer."""
    settings = f"{_BLOCKS} {own.pop('settings', '')}".strip()
    how = own.pop("how", "is not run")
    for command in commands.split():
        selection, subject = _COMMANDS[command]
        device = f"{subject} {how}, and gets {answer}."
        fault = f"answer {selection} {options}"
        yield family.case(f"{name}/{command}", device, settings, fault, **own)


def _sense(code: str) -> str:
    return f"the sense {Sense(*bytes.fromhex(code.replace('/', '')))}"


def _sbp_statuses() -> Iterator[Case]:
    family = Family(
        "sbp-status",
        _ONLY_GOOD,
        "SBP-2's table of codes, as the sources of FreeBSD and Solaris give it. Linux's target"
        " answers commands with 01h, and Oxford's OXFW911 with 09h.",
        Recovery.OPTIONAL,
    )
    everywhere = SbpStatus.REQUEST_TYPE_NOT_SUPPORTED, SbpStatus.FUNCTION_REJECTED
    unconfirmed = (
        SbpStatus.SPEED_NOT_SUPPORTED,
        SbpStatus.PAGE_SIZE_NOT_SUPPORTED,
        SbpStatus.MAXIMUM_PAYLOAD_TOO_SMALL,
        SbpStatus.ACCESS_DENIED,
        SbpStatus.LOGICAL_UNIT_NOT_SUPPORTED,
        SbpStatus.LOGIN_ID_NOT_RECOGNIZED,
        SbpStatus.DUMMY_ORB_COMPLETED,
    )
    for code in filter(None, SbpStatus):
        answer = f"resp 0, sbp_status {code:02X}h ({display_name(SbpStatus, code)}) and no sense"
        commands = _COPY if code in everywhere else "write"
        own = {"basis": _NO_DEVICE, "recovery": Recovery.UNCONFIRMED} if code in unconfirmed else {}
        yield from _once(
            family, kebab_name(code), commands, answer, f"sbp-status={code:02x}", **own
        )
    answer = "resp 0, sbp_status 09h (FUNCTION REJECTED) and no sense, with the dead bit clear"
    yield from _once(family, "agent-alive", _COPY, answer, "sbp-status=09 dead=no")


def _resps() -> Iterator[Case]:
    failure = Family(
        "resp/transport-failure",
        "With resp 1 the command has failed, whatever sbp_status holds. Send it again.",
        f"{THREE_DRIVERS} take resp 1 for a failure, with any detail.",
    )
    for number, error in enumerate(SerialBusError):
        detail = list(FailedObject)[number % len(FailedObject)] << 6 | error
        answer = (
            f"{Status(resp=Resp.TRANSPORT_FAILURE, sbp_status=detail)} (sbp_status {detail:02X}h)"
        )
        commands = "write" if detail else _COPY
        yield from _once(
            failure, f"{detail:02x}", commands, answer, f"resp=1 sbp-status={detail:02x}"
        )
    yield from _once(
        failure,
        "agent-alive",
        "read write",
        "TRANSPORT FAILURE with sbp_status FFh, and with the dead bit clear",
        "resp=1 sbp-status=ff dead=no run=half",
        how="moves at most half of its data",
        basis="Linux's target answers so.",
    )
    other = Family(
        "resp", _ONLY_GOOD, f"{THREE_DRIVERS} take any resp but 0 for a failure.", Recovery.OPTIONAL
    )
    for resp in Resp.ILLEGAL_REQUEST, Resp.VENDOR_DEPENDENT:
        answer = f"resp {resp} ({display_name(Resp, resp)}) with sbp_status 0"
        yield from _once(other, kebab_name(resp), _COPY, answer, f"resp={resp}")


def _lengths_and_dead_bit() -> Iterator[Case]:
    length = Family(
        "status-length",
        "Take a status block of any length from 8 to 32 bytes, and what it leaves out for zeros.",
        "Linux's and Apple's drivers take what a block leaves out for zeros.",
    )
    nikon = "Nikon's LS-9000 sends 32 bytes, by its interface specification."
    for size in 12, 16, 20, 32:
        yield length.case(
            f"sense/{size}",
            f"Each status block with a SCSI status has {size} bytes. A WRITE is not run, and gets"
            " the unit attention 06/2A/01.",
            f"status-size={size}",
            "check command=write sense=06/2a/01",
            basis=nikon if size == 32 else length.basis,
        )
    yield length.case(
        "every-field",
        "A WRITE is not run, and gets the unit attention 06/2A/01 in a block of 32 bytes. Every bit"
        " after the sense code is set.",
        "",
        "check command=write sense=06/2a/01",
        f"set-status kind=status command=write data=02062a01{'ff' * 20}",
        basis="Nikon's LS-9000 uses the later fields, and Linux and FreeBSD pass them on.",
    )
    for size in 12, 32:
        yield length.case(
            f"good/{size}",
            f"Each command that works gets a status block of {size} bytes, with SCSI status GOOD.",
            f"status-size={size}",
            "answer run=yes status=good times=0",
            advice="A long status block need not be an error: go by its SCSI status.",
            basis="Solaris's driver says that some devices do this, and Linux's accepts it too.",
        )
    dead = Family(
        "dead",
        "Write AGENT_RESET after any status block with the dead bit set.",
        "By a T10 posting of August 2001, dead does not depend on the outcome. Linux's and"
        " FreeBSD's drivers test the bit in every status block.",
    )
    yield from _once(
        dead,
        "good",
        "read write",
        "good status with the dead bit set",
        "run=yes dead=yes",
        how="is run",
    )
    yield from _once(
        dead,
        "clear",
        _COPY,
        "the unit attention 06/2A/01 with the dead bit clear",
        "sense=06/2a/01 dead=no",
        advice=_ONLY_GOOD,
        basis="The targets of Linux and FreeBSD leave the bit clear.",
    )


def _strays() -> Iterator[Case]:
    stray = Family(
        "stray-status",
        "Take a status block for a command's only if its src is not 2, and all 48 bits of its ORB"
        " offset are that command's.",
        f"{THREE_DRIVERS} compare the whole offset, and drop any other block.",
    )
    for name, options, names in (
        ("zero", "", "the address 0"),
        ("near", "shift=4", "an address 4 bytes into its ORB"),
        ("far", "shift=40000000", "an address 1 GiB above its ORB"),
        ("high", "shift=100000000", "an address 4 GiB above its ORB"),
    ):
        for kind, sense, what in ("good", "", "a good"), ("error", "sense=03/11/00", "a failing"):
            device = (
                f"20 ms before each command is run comes {what} status block that names {names}."
            )
            fault = " ".join(f"stray-status {options} {sense} time=20ms times=0".split())
            yield stray.case(f"{name}/{kind}", device, "", fault)
    for name, options, offset in ("zero", "", "0"), ("own-orb", "shift=0 ", "that command's"):
        yield stray.case(
            f"unsolicited/{name}",
            "20 ms before each command is run comes unsolicited status with the sense 01/5D/00,"
            f" even if the driver has not enabled that. Its ORB offset is {offset}.",
            "",
            f"stray-status unsolicited=yes {options}sense=01/5d/00 time=20ms times=0",
            basis="The drivers of Linux, FreeBSD and Solaris never enable it, yet test src first.",
        )
    yield stray.case(
        "unsolicited/not-ready",
        "20 ms before each command is run comes unsolicited status with the sense 02/04/02, even if"
        " the driver has not enabled that. Its ORB offset is that command's.",
        "",
        "stray-status unsolicited=yes shift=0 sense=02/04/02 time=20ms times=0",
        basis="The drivers of Linux, FreeBSD and Solaris never enable it, yet test src first.",
    )


def _scsi_statuses() -> Iterator[Case]:
    status = Family(
        "scsi-status",
        _ONLY_GOOD,
        "SCSI defines the status, and the drivers of Linux and Solaris take it for a failure.",
        Recovery.OPTIONAL,
    )
    yield from _once(
        status,
        "busy",
        f"{_COPY} capacity",
        "the status BUSY",
        "status=busy",
        advice=_REPEAT,
        basis="RBC has a disk answer BUSY, and Linux's and FreeBSD's drivers pass it on for a"
        " retry.",
        recovery=Recovery.REQUIRED,
    )
    for name, code in (
        ("reservation-conflict", ScsiStatus.RESERVATION_CONFLICT),
        ("command-terminated", ScsiStatus.COMMAND_TERMINATED),
        ("task-set-full", 0x28),
        ("aca-active", 0x30),
    ):
        answer = f"the status {code:02X}h ({name.replace('-', ' ').upper()})"
        yield from _once(status, name, "read write", answer, f"status={code:02x}")
    yield from _once(
        status,
        "condition-met",
        "read",
        "the status CONDITION MET",
        "status=condition-met run=yes",
        how="is run",
        basis=_NO_DEVICE,
        recovery=Recovery.UNCONFIRMED,
    )
    yield from _once(
        status,
        "check-without-sense",
        "read write",
        "CHECK CONDITION with no sense data",
        "status=check-condition",
        basis=_NO_DEVICE,
        recovery=Recovery.UNCONFIRMED,
    )


def _senses() -> Iterator[Case]:
    failure = Family(
        "sense",
        _ONLY_GOOD,
        "SCSI defines the sense key as a failure, and Linux and FreeBSD take it for one.",
        Recovery.OPTIONAL,
    )
    for code, commands in (
        ("02/04/00", "read write"),
        ("02/04/02", _COPY),
        ("02/3a/00", "write"),
        ("03/11/00", "read"),
        ("03/0c/00", "write flush"),
        ("04/44/00", _COPY),
        ("05/24/00", "read write"),
        ("07/27/00", "write"),
        ("08/00/00", "read"),
        ("09/80/00", "write"),
        ("0a/00/00", "write"),
        ("0d/00/00", "write"),
        ("0e/1d/00", "write"),
    ):
        yield from _once(failure, code.replace("/", "-"), commands, _sense(code), f"sense={code}")
    unconfirmed: dict[str, Any] = {"basis": _NO_DEVICE, "recovery": Recovery.UNCONFIRMED}
    for code in "0c/00/00", "0f/00/00":
        name, answer = code.replace("/", "-"), f"the reserved sense key {code[1].upper()}h"
        yield from _once(failure, name, "write", answer, f"sense={code}", **unconfirmed)
    passing = Family("sense", _REPEAT, "Linux and FreeBSD repeat a command after this sense.")
    for code, commands in (
        ("02/04/01", f"{_COPY} capacity"),
        ("06/2a/01", "read flush capacity"),
        ("06/28/00", "capacity"),
        ("06/2f/00", "write"),
        ("06/3f/01", "write"),
        ("06/00/00", "write"),
        ("0b/00/00", _COPY),
        ("0b/47/00", "write"),
    ):
        yield from _once(passing, code.replace("/", "-"), commands, _sense(code), f"sense={code}")
    yield from _once(
        passing,
        "information",
        "read",
        "the unit attention 06/2A/01 with the valid bit set, and FFFFFFFFh as information",
        "sense=06/2a/01 information=ffffffff",
        advice="The sense key is the low four bits of its byte. " + _REPEAT,
        basis="RBC's events are unit attentions with information.",
    )
    for bit in "filemark", "eom", "ili":
        answer = f"the unit attention 06/2A/01 with the bit {bit} set"
        yield from _once(
            passing, bit, "read", answer, f"sense=06/2a/01 sense-bits={bit}", **unconfirmed
        )
    yield from _once(
        failure,
        "residue",
        "read write",
        "the key NO SENSE with the bit ili set, and the number of missing bytes as information",
        "sense=00/00/00 sense-bits=ili run=half",
        how="moves at most half of its data",
        basis="SCSI defines ili so, and Linux then repeats the command.",
    )
    yield from _once(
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
        yield from _once(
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
        yield from _once(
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
        yield from _once(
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
    yield from _once(
        late,
        "recovered",
        _COPY,
        "the deferred error 01/0C/01 of an earlier write that was recovered",
        "sense=01/0c/01 sfmt=1",
        advice="With sfmt 1 this command has not run, whatever the sense key. Send it again.",
        basis="Linux and FreeBSD repeat a command that reports a deferred error.",
    )
    for code in "03/0c/00", "04/44/00", "0b/00/00":
        yield from _once(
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
        f"{_BLOCKS} write-back=1us",
        setup=("mark-bad 260",),
        recovery=Recovery.IMPOSSIBLE,
    )
    for code in "06/29/00", "06/29/01":
        yield from _once(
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
        device = f"No WRITE is run, and each gets {answer}."
        yield endless.case(name, device, "", f"answer command=write {options} times=0")
    yield endless.case(
        "start-fails",
        "Every READ ends with 02/04/02, and every START STOP UNIT with a hardware error.",
        "",
        "check command=read sense=02/04/02 times=0",
        "check opcode=1b sense=04/44/00 times=0 after=check",
    )
    yield endless.case(
        "cache-lost",
        "At every flush the disk loses its cache, and reports the unit attention 06/29/00.",
        "",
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


def status_cases() -> Iterator[Case]:
    yield from _sbp_statuses()
    for group in _resps, _lengths_and_dead_bit, _strays, _scsi_statuses, _senses, _late_errors:
        yield from group()
    yield from _endless()
