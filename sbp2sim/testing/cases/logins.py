"""The cases that vary the login response, and the status of management ORBs."""

from collections.abc import Iterator

from sbp2sim.protocol.status import Resp, SbpStatus
from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.cases.common import AFTER_RESET, GIVE_UP, IN_COPY, THREE_DRIVERS, Family
from sbp2sim.text import display_name, kebab_name

RESET, POWER_CUT = f"bus-reset {IN_COPY}", f"power-cut {IN_COPY}"
_AND_RESET = "The bus is reset during a WRITE."
_AND_POWER_CUT = "It loses power for a moment during a WRITE."


def _responses() -> Iterator[Case]:
    response = Family(
        "login",
        "Take all 16 bits of login_ID and all 48 of command_block_agent from each login response.",
        f"{THREE_DRIVERS} use these fields whole, from the latest response.",
    )
    for number in 0x0001, 0x0100, 0x8000, 0xFFFF:
        device = f"The login_ID is {number:04X}h. {_AND_RESET}"
        yield response.case(f"id/{number:04x}", device, f"first-login-id={number}", RESET)
    for address in "fffff0100000", "fffff0008000", "ffff00000004", "8001fffffff4":
        device = f"The fetch agent is at {address}. {_AND_RESET}"
        yield response.case(f"agent/{address}", device, f"agent-address={address}", RESET)
    fresh = "The disk gives each login another login_ID and fetch agent."
    yield response.case(
        "fresh/power-cut", f"{fresh} {_AND_POWER_CUT}", "fresh-logins=yes", POWER_CUT
    )
    yield response.case(
        "fresh/expired",
        f"{fresh} After a bus reset it takes 1.5 s over RECONNECT, and refuses it as too late.",
        "fresh-logins=yes first-login-id=255 max-reconnect=1",
        RESET,
        "delay function=reconnect time=1500ms",
        outage=1.5,
    )
    yield response.case(
        "fresh/reset-after-power-cut",
        f"{fresh} {_AND_POWER_CUT} The bus is reset during the next WRITE.",
        "fresh-logins=yes",
        POWER_CUT,
        f"{RESET} after=power-cut",
    )
    yield response.case(
        "short-response",
        f"The login response has 12 bytes, so the login is held for 1 s. {_AND_RESET}",
        "login-response=short",
        RESET,
        advice="Take a login response without reconnect_hold to mean a hold of 1 s.",
        basis="Apple's driver has code for this length, and Linux's does not look at the length.",
    )
    yield response.case(
        "no-node-id",
        f"The node_ID in the login response is zero. {_AND_RESET}",
        "login-response=no-node-id",
        RESET,
        advice="Reach the fetch agent through the disk's present node ID, not that in the"
        " response.",
        basis=f"{THREE_DRIVERS} ignore the field.",
    )


def _refusals() -> Iterator[Case]:
    refusal = Family(
        "rejected",
        "A management ORB has worked only if both resp and sbp_status are 0. Try a LOGIN again a"
        " few"
        " times, with pauses.",
        "Linux's and Apple's drivers need both fields to be 0, and repeat a LOGIN that fails.",
        Recovery.OPTIONAL,
    )
    yield refusal.case(
        "login/access-denied",
        "The disk denies the first LOGIN, with the dead bit set as FreeBSD's target does.",
        "",
        "reject function=login sbp-status=04 dead=yes",
    )
    for code in (
        SbpStatus.LOGICAL_UNIT_NOT_SUPPORTED,
        SbpStatus.FUNCTION_REJECTED,
        SbpStatus.UNSPECIFIED_ERROR,
    ):
        device = f"The disk answers the first LOGIN with {display_name(SbpStatus, code)}."
        fault = f"reject function=login sbp-status={code:02x}"
        yield refusal.case(f"login/{kebab_name(code)}", device, "", fault)
    for function, before in ("login", ()), ("reconnect", (RESET,)):
        for resp in Resp.TRANSPORT_FAILURE, Resp.ILLEGAL_REQUEST, Resp.VENDOR_DEPENDENT:
            yield refusal.case(
                f"{function}/{kebab_name(resp)}",
                f"The disk does not carry out the first {function.upper()}, and answers with resp"
                f" {resp} ({display_name(Resp, resp)}) and sbp_status 0."
                f" {_AND_RESET * len(before)}".strip(),
                "",
                *before,
                f"reject function={function} resp={resp} sbp-status=00",
                recovery=Recovery.REQUIRED if resp == Resp.TRANSPORT_FAILURE else Recovery.OPTIONAL,
            )
    for answer in "function-rejected", "access-denied":
        yield refusal.case(
            f"reconnect/{answer}",
            f"The disk loses power for a moment during a WRITE, and answers RECONNECT for the lost"
            f" login with {answer.replace('-', ' ').upper()}.",
            f"late-reconnect={answer}",
            POWER_CUT,
            advice="When RECONNECT is refused, with whatever code, log in again.",
            basis="Linux's driver expects 09h, and the targets of Linux and FreeBSD answer 04h.",
            recovery=Recovery.REQUIRED,
        )
    yield refusal.case(
        "login/password",
        "The disk has a password, and denies every LOGIN.",
        "password=secret",
        advice=GIVE_UP,
        basis="RBC requires that a disk can have a password.",
        recovery=Recovery.IMPOSSIBLE,
    )
    yield refusal.case(
        "busy-timeout",
        "The disk refuses each write to BUSY_TIMEOUT with a type error.",
        "retry-limit=15",
        "rcode rcode=type-error address=fffff0000210 times=0",
        advice="Go on when the write to BUSY_TIMEOUT fails.",
        basis="Linux's driver says that SBP-3 makes the register read-only, and goes on.",
        recovery=Recovery.REQUIRED,
    )


def _resets() -> Iterator[Case]:
    resets = Family("resets", AFTER_RESET, f"{THREE_DRIVERS} reconnect after every reset.")
    yield resets.case(
        "three-in-write",
        "The bus is reset at the first data packet of a WRITE, three times in a row.",
        "reconnect-grace=990ms",
        f"{RESET} times=3",
    )
    yield resets.case(
        "read-write-flush",
        "The bus is reset during a READ, during a WRITE, and right after the status of a flush.",
        "reconnect-grace=990ms",
        "bus-reset kind=data command=read",
        RESET,
        "bus-reset kind=status command=flush",
    )
    yield resets.case(
        "after-many-commands",
        "For 1 s from the first WRITE, every WRITE ends with 02/04/01. Then the disk loses power"
        " for"
        " a moment during a WRITE.",
        "",
        "check command=write sense=02/04/01 duration=1s start=first-match",
        POWER_CUT,
        advice="Clear an ORB, and forget its old status, before you use it again.",
        outage=1,
    )
    yield resets.case(
        "short-hold",
        f"The disk holds a login for only 1 s, whatever is asked for. {_AND_RESET}",
        "max-reconnect=1",
        RESET,
        basis="Initio's and Prolific's bridges grant no more.",
    )


def login_cases() -> Iterator[Case]:
    for group in _responses, _refusals, _resets:
        yield from group()
