"""The meanings of the kernel messages that carry codes: result codes, status, sense and CDBs."""

import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from busmodel import Ack
from sbp2sim.explain import symptoms
from sbp2sim.explain.symptoms import Symptom
from sbp2sim.protocol import Resp, SbpStatus, Status
from sbp2sim.scsi import ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.additional_sense import additional_sense_name
from sbp2sim.text import display_name
from sbp2sim.units import describe_cdb

Found = re.Match[str]


class Meaning(NamedTuple):
    """What one message means, and the symptom that it shows, if it is one."""

    text: str
    symptom: Symptom | None = None


@dataclass
class SenseSoFar:
    """The sense key of the lines before. Linux gives the additional sense on a line of its own."""

    key: int | None = None

    def take(self) -> int | None:
        key, self.key = self.key, None
        return key


#: The result of a transaction in Linux. From 10h on they are Linux's own, and never on the bus.
_RCODES = {
    0x00: "complete",
    0x04: "conflict error: the node could not take the request just then",
    0x05: "data error: the packet arrived damaged",
    0x06: "type error: the node does not allow this kind of access there",
    0x07: "address error: the node has nothing at that address",
    0x10: "send error: the controller could not send the packet",
    0x11: "cancelled: Linux stopped waiting",
    0x12: "busy: the node answered every attempt with a busy ack",
    0x13: "bus reset: the request was made for an earlier generation of the bus",
    0x14: "no ack: no node acknowledged the packet",
}
_SBP_STATUS: dict[int, str] = {
    SbpStatus.ACCESS_DENIED: "the device will not let this host log in or use that login",
    SbpStatus.RESOURCES_UNAVAILABLE: "the device has no room for another login",
    SbpStatus.FUNCTION_REJECTED: "bridges answer so to a reconnect of a login that they have ended",
    SbpStatus.LOGIN_ID_NOT_RECOGNIZED: "the device has no such login any more",
}
#: The SCSI layer's host byte, in the order of its values, and what the SBP-2 drivers mean by it.
_HOST_BYTES = {
    "OK": Meaning("the transport did its part"),
    "NO_CONNECT": Meaning("the device was gone", symptoms.DEVICE_GONE),
    "BUS_BUSY": Meaning(
        "the command's address did not reach the device, the device reported a transport"
        " failure, or the driver cancelled the command",
        symptoms.TRANSPORT_FAILURE,
    ),
    "TIME_OUT": Meaning("no status came in time", symptoms.COMMAND_TIMEOUT),
    "BAD_TARGET": Meaning("the device had been removed or taken offline"),
    "ABORT": Meaning("the command was aborted", symptoms.COMMAND_TIMEOUT),
    "PARITY": Meaning("data was damaged"),
    "ERROR": Meaning("the status block was an error of SBP-2's own", symptoms.ILLEGAL_ORB),
}
#: The SCSI layer sets these itself, after it has read the device's status and sense.
_HOST_BYTES_FROM_SENSE = {
    0x10: "TARGET_FAILURE",
    0x11: "NEXUS_FAILURE",
    0x12: "ALLOC_FAILURE",
    0x13: "MEDIUM_ERROR",
}
_WORKAROUNDS = {
    0x01: "transfers of at most 128 KiB (the quirk max-128k)",
    0x02: "INQUIRY of 36 bytes only (inquiry-36)",
    0x04: "no request for mode page 08h (page-8-hangs)",
    0x08: "one block less than the device claims (capacity-plus-one)",
    0x10: "a pause between login and INQUIRY",
    0x20: "a power condition in START STOP UNIT (ignores-stop, stop-hangs)",
}
#: Linux 2.4 and early 2.6 print a command's name in place of its first byte.
OPCODES = {
    "test unit ready": 0x00,
    "request sense": 0x03,
    "read (6)": 0x08,
    "write (6)": 0x0A,
    "inquiry": 0x12,
    "read capacity": 0x25,
    "read (10)": 0x28,
    "write (10)": 0x2A,
}
_CDB_LENGTHS = (6, 10, 12, 16)


def _rcode(value: int) -> str:
    return f"rcode {value:02X}h is {_RCODES.get(value, 'not a known code')}."


def orb_timeout(found: Found, _: SenseSoFar) -> Meaning:
    if not int(found[1], 16):
        return Meaning(
            "rcode 00h is complete, so the management request did not time out. Linux prints this"
            " when it has to cancel another ORB at that point, and counts the request as failed.",
            symptoms.RESET_DURING_COMMAND,
        )
    text = "Linux sent a management request (login, reconnect or logout) and got no status for it."
    return Meaning(f"{text} {_rcode(int(found[1], 16))}", symptoms.MANAGEMENT_TIMEOUT)


def management_write(found: Found, _: SenseSoFar) -> Meaning:
    text = (
        "The write that gives the device a management request (login, reconnect or logout) failed."
    )
    return Meaning(f"{text} {_rcode(rcode := int(found[1], 16))}", symptoms.write_failure(rcode))


def rom_failure(found: Found, _: SenseSoFar) -> Meaning:
    text = "Linux tried for about 30 s to read this node's configuration ROM, and gave up."
    reason = (found[1] or "").lower().replace("timeout", "cancelled")
    last = next((code for code, name in _RCODES.items() if name.startswith(f"{reason}:")), None)
    return Meaning(
        text if last is None else f"{text} The last {_rcode(last)}", symptoms.ROM_UNREADABLE
    )


def _status(resp: int, sbp_status: int, codes: str) -> Meaning:
    status = Status(resp=resp & 3, sbp_status=sbp_status & 0xFF)
    if not (status.resp or status.sbp_status):
        return Meaning(f"{codes} is no error of SBP-2's.")
    detail = _SBP_STATUS.get(sbp_status) if resp == Resp.REQUEST_COMPLETE else None
    text = f"{codes} is {str(status).lower()}{f': {detail}' if detail else ''}."
    return Meaning(text, symptoms.status_symptom(status))


def error_status(found: Found, _: SenseSoFar) -> Meaning:
    text, symptom = _status(int(found[1]), int(found[2]), f"{found[1]}:{found[2]}")
    lead = (
        "The device refused a management request. The numbers are resp and sbp_status, in decimal."
    )
    return Meaning(f"{lead} {text}", symptom)


def command_status(found: Found, _: SenseSoFar) -> Meaning:
    resp, sbp_status = int(found["resp"], 16), int(found["status"], 16)
    text, symptom = _status(resp, sbp_status, f"resp {resp} with sbp_status {sbp_status:02X}h")
    dead = " The fetch agent is dead, and the driver resets it." * (
        found.groupdict().get("dead") == "1"
    )
    return Meaning(f"The device sent a status block. {text}{dead}", symptom)


def workarounds(found: Found, _: SenseSoFar) -> Meaning:
    used = "; ".join(text for bit, text in _WORKAROUNDS.items() if int(found[1], 16) & bit)
    return Meaning(f"Linux works around known faults of this bridge, with {used or 'nothing'}.")


def _host_byte(word: str) -> tuple[str, Meaning]:
    name = word.upper().removeprefix("DID_")
    if name.startswith("0X"):
        code = int(name, 16)
        name = (dict(enumerate(_HOST_BYTES)) | _HOST_BYTES_FROM_SENSE).get(code, f"{code:02X}h")
    if name in _HOST_BYTES_FROM_SENSE.values():
        return name, Meaning("the device's own answer made a retry pointless")
    return name, _HOST_BYTES.get(name, Meaning("something other than an SBP-2 driver failed it"))


def command_result(found: Found, _: SenseSoFar) -> Meaning:
    name, (text, symptom) = _host_byte(found[1])
    return Meaning(f"A command failed. The host byte {name} means that {text}.", symptom)


def return_code(found: Found, _: SenseSoFar) -> Meaning:
    value = int(found[1], 16)
    name, (text, symptom) = _host_byte(hex(value >> 16 & 0xFF))
    status = display_name(ScsiStatus, value & 0xFF)
    return Meaning(
        f"A command failed with SCSI status {status}. The host byte {name} means that {text}.",
        symptom,
    )


def sense_key(found: Found, sense: SenseSoFar) -> Meaning:
    name = "_".join(found[1].upper().split())
    earlier = sense.take()
    sense.key = SenseKey[name] if name in SenseKey.__members__ else int(name, 16) & 15
    text = f"The device's reason is sense key {sense.key:X}h, {display_name(SenseKey, sense.key)}."
    return Meaning(text, symptom_of_key(earlier))


@cache
def _additional_senses() -> dict[str, tuple[int, int]]:
    codes = ((asc, ascq) for asc in reversed(range(0x80)) for ascq in reversed(range(0x20)))
    return {_letters(additional_sense_name(*code) or ""): code for code in codes}


def _letters(text: str) -> str:
    return re.sub("[^a-z]", "", text.lower())


def symptom_of_key(key: int | None) -> Symptom | None:
    """The symptom that a sense key shows when the log gives no additional sense for it."""
    if key is None or symptoms.is_routine(Sense(key)):
        return None
    return symptoms.sense_symptom(Sense(key), key_only=True)


def _symptom_of(sense: Sense) -> Symptom | None:
    """The symptom that a sense shows, unless drivers meet it in normal work."""
    if (sense.key, sense.asc) == (SenseKey.UNIT_ATTENTION, 0x29):
        return symptoms.POWER_ON
    return None if symptoms.is_routine(sense) else symptoms.sense_symptom(sense)


def _additional_sense(key: int | None, asc: int, ascq: int) -> Meaning:
    name = additional_sense_name(asc, ascq)
    text = f"The detail is ASC {asc:02X}h with ASCQ {ascq:02X}h{f', {name}' if name else ''}."
    return Meaning(text, None if key is None else _symptom_of(Sense(key, asc, ascq)))


def sense_code(found: Found, sense: SenseSoFar) -> Meaning:
    return _additional_sense(sense.take(), int(found[1], 16), int(found[2], 16))


def sense_name(found: Found, sense: SenseSoFar) -> Meaning:
    words, known = _letters(found[1]), _additional_senses()
    if name := max((name for name in known if words.startswith(name)), key=len, default=""):
        return _additional_sense(sense.take(), *known[name])
    return Meaning("This is the detail of the device's reason.")


def freebsd_sense(found: Found, _: SenseSoFar) -> Meaning:
    key = found[1].upper().replace(" ", "_")
    code = SenseKey[key] if key in SenseKey.__members__ else int(key, 16)
    sense = Sense(code, int(found[2], 16), int(found[3], 16))
    return Meaning(f"The device's reason is {sense}.", _symptom_of(sense))


def cdb(found: Found, _: SenseSoFar) -> Meaning:
    data = bytes(int(word, 16) for word in found["bytes"].split())
    if (name := found.groupdict().get("name")) and len(data) + 1 in _CDB_LENGTHS:
        if name.lower() not in OPCODES:
            return Meaning(f"The command was {name.upper()}.")
        data = bytes([OPCODES[name.lower()]]) + data
    info = describe_cdb(data)
    return Meaning(f"The command was {f'{info.name} {info.summary}'.strip()}.")


def transmit_error(found: Found, _: SenseSoFar) -> Meaning:
    code = int(found[1], 16)
    if code == 0x0F:
        return Meaning("A packet was not sent, because the bus had been reset.")
    ack = Ack.MISSING if code == 3 else code & 15 if code >> 4 else None
    if ack is None:
        return Meaning(
            f"The controller failed to send a packet, with event {code:02X}h.", symptoms.CONTROLLER
        )
    got = f"the ack {display_name(Ack, ack)}" if ack else "no ack"
    shows = f"A packet from the host got {got}."
    busy = Ack.BUSY_X <= ack <= Ack.TARDY
    rcode = 0x12 if busy else {0: 0x14, 0xC: 4, 0xD: 5, 0xE: 6}.get(ack, 7)
    return Meaning(shows, Symptom(shows, symptoms.write_failure(rcode).causes))
