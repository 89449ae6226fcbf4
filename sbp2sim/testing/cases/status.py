"""The cases that vary the header and the SCSI status of a command's status block."""

from collections.abc import Iterator

from sbp2sim.protocol.status import FailedObject, Resp, SbpStatus, SerialBusError, Status
from sbp2sim.scsi import ScsiStatus
from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.answers import (
    COPY_COMMANDS,
    NO_DEVICE,
    ONLY_GOOD,
    REPEAT,
    once,
)
from sbp2sim.testing.cases.common import THREE_DRIVERS, Family
from sbp2sim.text import display_name, kebab_name


def _sbp_statuses() -> Iterator[Case]:
    family = Family(
        "sbp-status",
        ONLY_GOOD,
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
        commands = COPY_COMMANDS if code in everywhere else "write"
        own = {"basis": NO_DEVICE, "recovery": Recovery.UNCONFIRMED} if code in unconfirmed else {}
        yield from once(family, kebab_name(code), commands, answer, f"sbp-status={code:02x}", **own)
    answer = "resp 0, sbp_status 09h (FUNCTION REJECTED) and no sense, with the dead bit clear"
    yield from once(family, "agent-alive", COPY_COMMANDS, answer, "sbp-status=09 dead=no")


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
        commands = "write" if detail else COPY_COMMANDS
        yield from once(
            failure, f"{detail:02x}", commands, answer, f"resp=1 sbp-status={detail:02x}"
        )
    yield from once(
        failure,
        "agent-alive",
        "read write",
        "TRANSPORT FAILURE with sbp_status FFh, and with the dead bit clear",
        "resp=1 sbp-status=ff dead=no run=half",
        how="moves at most half of its data",
        basis="Linux's target answers so.",
    )
    other = Family(
        "resp", ONLY_GOOD, f"{THREE_DRIVERS} take any resp but 0 for a failure.", Recovery.OPTIONAL
    )
    for resp in Resp.ILLEGAL_REQUEST, Resp.VENDOR_DEPENDENT:
        answer = f"resp {resp} ({display_name(Resp, resp)}) with sbp_status 0"
        yield from once(other, kebab_name(resp), COPY_COMMANDS, answer, f"resp={resp}")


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
    yield from once(
        dead,
        "good",
        "read write",
        "good status with the dead bit set",
        "run=yes dead=yes",
        how="is run",
    )
    yield from once(
        dead,
        "clear",
        COPY_COMMANDS,
        "the unit attention 06/2A/01 with the dead bit clear",
        "sense=06/2a/01 dead=no",
        advice=ONLY_GOOD,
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
        ONLY_GOOD,
        "SCSI defines the status, and the drivers of Linux and Solaris take it for a failure.",
        Recovery.OPTIONAL,
    )
    yield from once(
        status,
        "busy",
        f"{COPY_COMMANDS} capacity",
        "the status BUSY",
        "status=busy",
        advice=REPEAT,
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
        yield from once(status, name, "read write", answer, f"status={code:02x}")
    yield from once(
        status,
        "condition-met",
        "read",
        "the status CONDITION MET",
        "status=condition-met run=yes",
        how="is run",
        basis=NO_DEVICE,
        recovery=Recovery.UNCONFIRMED,
    )
    yield from once(
        status,
        "check-without-sense",
        "read write",
        "CHECK CONDITION with no sense data",
        "status=check-condition",
        basis=NO_DEVICE,
        recovery=Recovery.UNCONFIRMED,
    )


def status_cases() -> Iterator[Case]:
    for group in _sbp_statuses, _resps, _lengths_and_dead_bit, _strays, _scsi_statuses:
        yield from group()
