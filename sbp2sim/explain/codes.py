"""The meanings of the kernel messages that carry codes: result codes, status, sense and CDBs."""

import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from sbp2sim.explain import rcodes, symptoms
from sbp2sim.explain.symptoms import Symptom
from sbp2sim.protocol import Resp, SbpStatus, Status
from sbp2sim.scsi import ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.additional_sense import NAMES, additional_sense_name
from sbp2sim.text import display_name
from sbp2sim.units import describe_cdb

Found = re.Match[str]


class Meaning(NamedTuple):
    """What one message means, and the symptom that it shows, if it is one.

    `revised` is what the message before turns out to have shown.
    """

    text: str
    symptom: Symptom | None = None
    revised: Symptom | None = None


@dataclass
class Context:
    """What the lines before have shown. Times are in seconds, and None in a log without them."""

    now: float | None = None
    #: When the log last showed a bus reset.
    reset_at: float | None = None
    #: The symptom of the message before.
    last: Symptom | None = None
    #: How the last packet failed, as one of Linux's result codes.
    rcode: int | None = None
    #: Linux gives the sense key on one line and the additional sense on the next.
    key: int | None = None
    #: The device type of the unit that the present line is about, if the log has shown it.
    device_type: int | None = None

    def take_key(self) -> int | None:
        key, self.key = self.key, None
        return key

    def just_after(self, time: float | None) -> bool:
        return self.now is not None and time is not None and 0 <= self.now - time < _SOON


#: Linux reads a ROM half a second after a reset, and again every 3 s.
_SOON = 3
#: The names of sense keys in lower case. FreeBSD has one of its own.
SENSE_KEYS = {key.name.replace("_", " ").lower(): key for key in SenseKey} | {
    "hardware failure": SenseKey.HARDWARE_ERROR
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
CDB_LENGTHS = (6, 10, 12, 16)


def orb_timeout(found: Found, _: Context) -> Meaning:
    if not int(found[1], 16):
        return Meaning(
            "rcode 00h is complete, so the management request did not time out. Linux prints this"
            " when it has to cancel another ORB at that point, and counts the request as failed.",
            symptoms.RESET_DURING_COMMAND,
        )
    text = "Linux sent a management request (login, reconnect or logout) and got no status for it."
    rcode = int(found[1], 16)
    failed = rcode in rcodes.NAMES and rcode != 0x11
    symptom = rcodes.write_failure(rcode) if failed else symptoms.MANAGEMENT_TIMEOUT
    return Meaning(f"{text} {rcodes.meaning(rcode)}", symptom)


def management_write(found: Found, _: Context) -> Meaning:
    text = (
        "The write that gives the device a management request (login, reconnect or logout) failed."
    )
    return Meaning(
        f"{text} {rcodes.meaning(rcode := int(found[1], 16))}", rcodes.write_failure(rcode)
    )


def rom_failure(found: Found, context: Context) -> Meaning:
    text, rcode = "Linux gave up reading this node's configuration ROM.", rcodes.named(found[1])
    symptom = rcodes.rom_symptom(rcode, context.just_after(context.reset_at))
    return Meaning(
        text if rcode is None else f"{text} The last read's {rcodes.meaning(rcode)}", symptom
    )


def transaction_failed(found: Found, _: Context) -> Meaning:
    text, rcode = "A request of a driver for sound or video failed.", rcodes.named(found[1])
    return Meaning(
        text if rcode is None else f"{text} Its {rcodes.meaning(rcode)}",
        rcodes.request_symptom(rcode),
    )


def phy_config(found: Found, context: Context) -> Meaning:
    context.reset_at = context.now
    return Meaning(
        f"The host, as bus manager, made node {found[1]} the root and set the gap count to"
        f" {found[2]}. This resets the bus, and is normal after a change of cabling."
    )


def reconnect_failed(_: Found, context: Context) -> Meaning:
    text, symptom = (
        "After a bus reset the host could not reconnect, so it logs in anew.",
        symptoms.RECONNECT_FAILED,
    )
    if context.last is symptoms.MANAGEMENT_TIMEOUT:
        return Meaning(text, revised=symptoms.RECONNECT_TIMEOUT)
    # Where the line before gives the reason, there is nothing more to guess.
    return Meaning(text, symptom._replace(causes=()) if context.last else symptom)


def released(_: Found, context: Context) -> Meaning:
    revised = symptoms.LOGOUT_TIMEOUT if context.last is symptoms.MANAGEMENT_TIMEOUT else None
    text = "The device was unplugged, or the driver was unloaded."
    return Meaning(text, symptoms.DEVICE_GONE, revised)


def status(resp: int, sbp_status: int, codes: str) -> Meaning:
    """The meaning of a status block. `codes` is the subject of the sentence."""
    block = Status(resp=resp & 3, sbp_status=sbp_status & 0xFF)
    if not (block.resp or block.sbp_status):
        return Meaning(f"{codes} is no error of SBP-2's.")
    detail = _SBP_STATUS.get(sbp_status) if resp == Resp.REQUEST_COMPLETE else None
    text = f"{codes} is {str(block).lower()}{f': {detail}' if detail else ''}."
    return Meaning(text, symptoms.status_symptom(block))


def error_status(found: Found, _: Context) -> Meaning:
    text, symptom = status(int(found[1]), int(found[2]), f"{found[1]}:{found[2]}")[:2]
    lead = (
        "The device refused a management request. The numbers are resp and sbp_status, in decimal."
    )
    return Meaning(f"{lead} {text}", symptom)


def command_status(found: Found, _: Context) -> Meaning:
    resp, sbp_status = int(found["resp"], 16), int(found["status"], 16)
    text, symptom = status(resp, sbp_status, f"resp {resp} with sbp_status {sbp_status:02X}h")[:2]
    dead = " The fetch agent is dead, and the driver resets it." * (
        found.groupdict().get("dead") == "1"
    )
    return Meaning(f"The device sent a status block. {text}{dead}", symptom)


def workarounds(found: Found, _: Context) -> Meaning:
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


def command_result(found: Found, _: Context) -> Meaning:
    name, host = _host_byte(found[1])
    text = f"A command failed. The host byte {name} means that {host.text}."
    return Meaning(text, host.symptom or symptoms.COMMAND_FAILED)


def return_code(found: Found, _: Context) -> Meaning:
    value = int(found[1], 16)
    name, host = _host_byte(hex(value >> 16 & 0xFF))
    scsi = display_name(ScsiStatus, value & 0xFF)
    return Meaning(
        f"A command failed with SCSI status {scsi}. The host byte {name} means that {host.text}.",
        host.symptom or symptoms.COMMAND_FAILED,
    )


def _key(word: str) -> int:
    return SENSE_KEYS[word.lower()] if word.lower() in SENSE_KEYS else int(word, 16) & 15


def sense_key(found: Found, context: Context) -> Meaning:
    earlier = context.take_key()
    context.key = key = _key(found[1])
    text = f"The device's reason is sense key {key:X}h, {display_name(SenseKey, key)}."
    return Meaning(text, symptom_of_key(earlier))


@cache
def _additional_senses() -> dict[str, tuple[int, int]]:
    return {_letters(name): code for code, name in NAMES.items()}


def _letters(text: str) -> str:
    return re.sub("[^a-z0-9]", "", text.lower())


def symptom_of_key(key: int | None, detail: str = "") -> Symptom | None:
    """The symptom that a sense key shows when no additional sense code is known for it."""
    if key is None or symptoms.is_routine(Sense(key)):
        return None
    return symptoms.sense_symptom(Sense(key), key_only=True, detail=detail)


def _symptom_of(sense: Sense) -> Symptom | None:
    """The symptom that a sense shows, unless drivers meet it in normal work."""
    if (sense.key, sense.asc) == (SenseKey.UNIT_ATTENTION, 0x29):
        return symptoms.POWER_ON
    return None if symptoms.is_routine(sense) else symptoms.sense_symptom(sense)


def _additional_sense(key: int | None, asc: int, ascq: int) -> Meaning:
    name = additional_sense_name(asc, ascq)
    text = f"The detail is ASC {asc:02X}h with ASCQ {ascq:02X}h{f', {name}' if name else ''}."
    return Meaning(text, None if key is None else _symptom_of(Sense(key, asc, ascq)))


def sense_code(found: Found, context: Context) -> Meaning:
    return _additional_sense(context.take_key(), int(found[1], 16), int(found[2], 16))


def sense_name(found: Found, context: Context) -> Meaning:
    """Many names begin with a shorter one that has another code, so only a whole name counts."""
    key = context.take_key()
    if code := _additional_senses().get(_letters(found[1])):
        return _additional_sense(key, *code)
    text = "This is the detail of the device's reason. sbp2sim does not know its code."
    return Meaning(text, symptom_of_key(key, found[1]))


def whole_sense(found: Found, _: Context) -> Meaning:
    sense = Sense(_key(found[1]), int(found[2], 16), int(found[3], 16))
    return Meaning(f"The device's reason is {sense}.", _symptom_of(sense))


def cdb(found: Found, context: Context) -> Meaning:
    data = bytes(int(word, 16) for word in found["bytes"].split())
    if (name := found.groupdict().get("name")) and len(data) + 1 in CDB_LENGTHS:
        if name.lower() not in OPCODES:
            return Meaning(f"The command was {name.upper()}.")
        data = bytes([OPCODES[name.lower()]]) + data
    info = describe_cdb(data, device_type=context.device_type)
    return Meaning(f"The command was {f'{info.name} {info.summary}'.strip()}.")
