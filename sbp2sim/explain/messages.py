"""The kernel messages that we know, as patterns with their meanings.

Patterns are matched without regard to case, on text whose spaces are single. A meaning is a
sentence, in which {1} stands for the pattern's first group, or a function from codes.py.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from sbp2sim.explain import codes, symptoms
from sbp2sim.explain.codes import Found, Meaning, SenseSoFar
from sbp2sim.explain.symptoms import Symptom
from sbp2sim.scsi import SenseKey


class Message(NamedTuple):
    """One kind of kernel message."""

    pattern: str
    meaning: str | Callable[[Found, SenseSoFar], Meaning]
    symptom: Symptom | None = None

    def explain(self, found: Found, sense: SenseSoFar) -> Meaning:
        if callable(self.meaning):
            return self.meaning(found, sense)
        return Meaning(self.meaning.format("", *found.groups()), self.symptom)


_BYTE = r"([0-9a-f]{1,2})\b"
_KEYS = "|".join(key.name.replace("_", " ") for key in SenseKey)
_NODE = r"[0-9-]{1,8}:1023"
_NODE_AND_GUID = rf"(?:id:bus|node)\[{_NODE}\] guid\[(\w{{16}})\]"
_CDB = r"(?P<bytes>(?:[0-9a-f]{1,2} ){4,15}[0-9a-f]{1,2})\b"
_STARTING = "The driver describes itself or the controller as it starts. This is normal."
_LOGGED_IN = "The host logged in to the device."
_RECONNECTED = "After a bus reset, the host reconnected and kept its login."
_ABORT = "A command got no status in time, so the driver gave it up and reset the fetch agent."
_ROOT = "The host made another node the root of the bus. This resets the bus, and is normal."
_UNSOLICITED = "The device sent status unasked. The driver ignores such status."
_STRAY_RESPONSE = "A response came for which the host had no open request."
_BAD_SELF_IDS = "The self-IDs that describe the bus after a reset were damaged or incomplete."
_UNKNOWN_ORB = "The device sent status for an ORB that the driver is not waiting for."
_LOST_LOGIN = "After a bus reset the host could not reconnect, so it logs in anew."

#: firewire-ohci, firewire-core and firewire-sbp2, since Linux 2.6.22.
LINUX = (
    Message(rf"orb reply timed out, rcode[ =]0x{_BYTE}", codes.orb_timeout),
    Message(rf"management write failed, rcode 0x{_BYTE}", codes.management_write),
    Message(r"error status: ([0-9]):([0-9]{1,3})\b", codes.error_status),
    Message(r"(?<= )sbp2_scsi_abort|^sbp2_scsi_abort", _ABORT, symptoms.COMMAND_TIMEOUT),
    Message(
        r"logged in to (?:sbp2 unit )?(?:fw[0-9.]+ )?(?:lun \w{4} )?\([0-9]+ retries\)", _LOGGED_IN
    ),
    Message(
        r"reconnected to (?:unit )?(?:fw[0-9.]+ )?(?:lun \w{4} )?\([0-9]+ retries\)",
        _RECONNECTED,
        symptoms.RECONNECTED,
    ),
    Message(r"failed to reconnect(?: to fw[0-9.]+)?", _LOST_LOGIN, symptoms.RECONNECT_FAILED),
    Message(
        r"failed to login(?: to(?: fw[0-9.]+)?(?: lun \w{4})?)?",
        "Linux gave up after six attempts to log in.",
        symptoms.LOGIN_FAILED,
    ),
    Message(r"status write for unknown orb", _UNKNOWN_ORB, symptoms.UNKNOWN_STATUS),
    Message(r"non-orb related status write, not handled", _UNSOLICITED),
    Message(
        r"workarounds (?:for \S+(?: \S+:)? )?0x([0-9a-f]{1,3})\b(?: \(firm[\w ,]{1,80}\))?",
        codes.workarounds,
    ),
    Message(
        r"[0-9]+s mgt_orb_timeout limited to 40s",
        "The ROM asks for more time to log in than Linux will wait.",
    ),
    Message(
        r"released (?:fw[0-9.]+,? )?target [0-9:]+|removed sbp2 unit",
        "The device was unplugged, or the driver was unloaded.",
        symptoms.DEVICE_GONE,
    ),
    Message(
        r"created device (fw[0-9]+): guid (\w{16}), (s[0-9]+)",
        "Linux read the ROM of the node with EUI-64 {2}, and talks to it at {3}. The host's own"
        " controller gets such a line too.",
    ),
    Message(
        r"(?:rediscovered|refreshed) device fw[0-9]+",
        "A known node came back or changed its ROM, and Linux read the ROM again.",
    ),
    Message(
        r"giving up on (?:config rom for node id \w+|refresh of device \w+"
        r"|node \w+: reading config rom failed)"
        r"(?:: (no ack|busy|timeout|cancelled|bus reset|\w+ error))?",
        codes.rom_failure,
    ),
    Message(
        r"skipped (?:invalid|unsupported) rom (?:block|entry) \w+ at \w+",
        "The ROM has a pointer or length that leads outside it. Linux reads the rest.",
    ),
    Message(
        r"phy config: (?:card [0-9]+, )?new root=(\w+), gap_count=([0-9]+)",
        "The host, as bus manager, made node {1} the root and set the gap count to {2}. This"
        " resets the bus, and is normal after a change of cabling.",
    ),
    Message(
        r"(?:bm lock failed(?: \([\w ]{1,20}\))?|irm (?:has link off"
        r"|is not 1394a compliant)), making local node \(\w+\) root",
        "The node that should manage the bus did not do so, and the host took over. This resets"
        " the bus.",
    ),
    Message(
        r"unsolicited response \(source \w+, tlabel \w+\)",
        _STRAY_RESPONSE,
        symptoms.UNEXPECTED_RESPONSE,
    ),
    Message(
        r"skipped bus generations, destroying all nodes",
        "Bus resets came faster than Linux could follow, so it looks for all nodes again.",
        symptoms.RAPID_RESETS,
    ),
    Message(
        r"inconsistent (?:extended )?self ids|phy id mismatch in self id"
        r"|parent port inconsistency|topology (?:build failed|stack underflow)"
        r"|bad self id\b|self id receive error|no self ids|malconfigured bus",
        _BAD_SELF_IDS,
        symptoms.BAD_TOPOLOGY,
    ),
    Message(
        r"node id not valid, new bus reset in progress|new bus reset, discarding self ids",
        "Another bus reset began before the last was handled. Once is normal while plugging.",
    ),
    Message(
        r"isochronous cycle (?:inconsistent|too long)",
        "The bus's clock jumped, as when the root changes. Disks do not use that clock.",
    ),
    Message(
        r"register access failure|pci posted write error|dma context \w+ has stopped"
        r"|dma context still active|ar error: [\w ]{1,30}; dma stopped"
        r"|failed to (?:(?:read|write) phy reg|reset ohci card|set link power status)",
        "The controller did not do what its driver told it to.",
        symptoms.CONTROLLER,
    ),
    Message(
        r"added (?:ohci v[0-9.]+ device|fw-ohci device)|overriding isoxmitintmask"
        r"|enabling device(?= \()",
        "The driver found the host's FireWire controller.",
    ),
)

#: ohci1394, ieee1394 and sbp2, until Linux 2.6.36.
OLD_LINUX = (
    Message(r"aborting sbp2 command", _ABORT, symptoms.COMMAND_TIMEOUT),
    Message(r"logged into sbp-2 device", _LOGGED_IN),
    Message(r"logged out of sbp-2 device", "The host logged out."),
    Message(r"reconnected to sbp-2 device", _RECONNECTED, symptoms.RECONNECTED),
    Message(
        r"error (?:logging into|querying logins to) sbp-2 device - (?:login )?timed[- ]out",
        "The device sent no status for the login, or the query before it, in time.",
        symptoms.MANAGEMENT_TIMEOUT,
    ),
    Message(
        r"error logging into sbp-2 device - (?:login )?failed"
        r"|does not support any more concurrent logins",
        "The device refused the login. This driver does not print the device's reason.",
        symptoms.LOGIN_FAILED,
    ),
    Message(
        r"error reconnecting to sbp-2 device - (?:reconnect )?(?:timed[- ]out|failed)",
        _LOST_LOGIN,
        symptoms.RECONNECT_FAILED,
    ),
    Message(
        r"resp 0x(?P<resp>[0-3]), sbp_status 0x(?P<status>[0-9a-f]{1,2})\b", codes.command_status
    ),
    Message(
        r"sbp2util_node_write_no_wait failed|hpsb_node_write failed"
        r"|sbp2util_allocate_(?:request_packet - no packets|write_request_packet failed)",
        "The driver could not write to the device's fetch agent. That happens when it runs out of"
        " packets or transaction labels.",
        symptoms.REQUEST_NOT_SENT,
    ),
    Message(
        r"probe of \w{16}-[0-9]+ failed with error -[0-9]+",
        "The driver gave the device up, so there is no disk. The lines before give the cause.",
    ),
    Message(
        r"using 36byte inquiry workaround",
        "Linux asks this bridge for only 36 bytes of INQUIRY data (the quirk inquiry-36).",
    ),
    Message(
        r"at dma reset ctx=[0-9]+, aborting transmission",
        "The driver dropped the packets that were waiting to be sent, as it does at a bus reset.",
    ),
    Message(
        r"\$rev: [0-9]+ \$|ohci-1394 [0-9.]+ \(pci\)|initialized config rom entry"
        r"|/dev/raw1394 device initialized|driver forced to serialize i/o|try serialize_io=0",
        _STARTING,
    ),
    Message(
        r"bus reset in progress - rejecting command|completing command with busy \(bus reset\)",
        "A command met a bus reset, and will be tried again.",
    ),
    Message(
        r"(?<=sbp2: )reset requested|generating sbp2 fetch agent reset",
        "Aborting the command did not help, so the SCSI layer asked for a reset of the device.",
    ),
    Message(
        r"max speed \[(s[0-9]+)\] - max payload \[([0-9]+)\]",
        "The device is to move data at {1}, in packets of up to {2} bytes.",
    ),
    Message(
        rf"(?:node|host|device) (?:added|resumed): {_NODE_AND_GUID}",
        "Linux read the ROM of the node with EUI-64 {1}.",
    ),
    Message(
        rf"(?:node|device) (?:suspended|removed|paused): {_NODE_AND_GUID}",
        "The node with EUI-64 {1} was missing after a bus reset.",
        symptoms.DEVICE_GONE,
    ),
    Message(
        rf"node changed: {_NODE} -> {_NODE}",
        "A node has another number after a bus reset. This is normal.",
    ),
    Message(
        rf"error parsing configrom for node {_NODE}|configrom quadlet transaction error"
        r"|has non-standard rom format",
        "Linux could not read or understand this node's configuration ROM.",
        symptoms.ROM_UNREADABLE,
    ),
    Message(
        r"unsolicited response packet received(?: - no tlabel match)?",
        _STRAY_RESPONSE,
        symptoms.UNEXPECTED_RESPONSE,
    ),
    Message(r"root node is not cycle master capable|remote irm is not 1394a-2000 compliant", _ROOT),
    Message(
        r"selfid received, but nodeid invalid|error in (?:reception of )?selfid"
        r"|selfid is inconsistent|selfids failed|stopping out-of-control reset loop",
        _BAD_SELF_IDS,
        symptoms.BAD_TOPOLOGY,
    ),
)

#: fwohci, firewire and sbp.
FREEBSD = (
    Message(
        r"request timeout ?\(cmd orb:\w+\)(?: \.\.\. (?:agent|target) reset| \.\.\. reset start)?",
        "A command got no status in time. The driver resets the fetch agent at the first timeout,"
        " the target at the second, and the whole node at the third.",
        symptoms.COMMAND_TIMEOUT,
    ),
    Message(
        r"request timeout ?\(mgm orb:\w+\)",
        "A management request got no status within 5 s, so the driver resets the node.",
        symptoms.MANAGEMENT_TIMEOUT,
    ),
    Message(
        r"orb status src:[0-3] resp:(?P<resp>[0-3]) dead:(?P<dead>[01]) len:[0-7]"
        r" stat:(?P<status>[0-9a-f]{1,2})\b(?: orb:\w+)?",
        codes.command_status,
    ),
    Message(
        rf"scsi status \w+ sfmt [0-3] valid [01] key ([0-9a-f]) code {_BYTE} qlfr {_BYTE}",
        codes.freebsd_sense,
    ),
    Message(r"login: len [0-9]+, id [0-9]+, cmd \w+, recon_hold [0-9]+", _LOGGED_IN),
    Message(r"reconnect: len [0-9]+, id [0-9]+, cmd \w+", _RECONNECTED, symptoms.RECONNECTED),
    Message(
        r"(?<=[0-9] )login failed",
        "The device refused the login. The driver tries again only after a bus reset.",
        symptoms.LOGIN_FAILED,
    ),
    Message(r"(?<=[0-9] )reconnect failed", _LOST_LOGIN, symptoms.RECONNECT_FAILED),
    Message(r"no ocb\(\w+\) on the queue", _UNKNOWN_ORB, symptoms.UNKNOWN_STATUS),
    Message(r"unsolicit status received", _UNSOLICITED),
    Message(r"lost target", "The device was missing after a bus reset.", symptoms.DEVICE_GONE),
    Message(
        r"split transaction timeout",
        "A node accepted a request and did not respond in time.",
        symptoms.SPLIT_TIMEOUT,
    ),
    Message(rf"xpt_scsi_io: cmd: {_CDB}", codes.cdb),
    Message(
        r"phydma_enable must be 1",
        "The controller may not answer the device's reads of memory, so no login can work. Set"
        " hw.firewire.phydma_enable to 1.",
    ),
    Message(
        r"new (s[0-9]+) device id:(\w{16})",
        "FreeBSD read the ROM of the node with EUI-64 {2}, and talks to it at {1}.",
    ),
    Message(
        r"node_id=0x\w{8}, (?:gen|selfid count)=[0-9]+|[0-9]+ nodes, maxhop <= [0-9]+"
        r"|(?<=[0-9]: )bus manager [0-9]+",
        "The driver describes the bus after a reset. This is normal.",
    ),
    Message(rf"txd err= ?{_BYTE}", codes.transmit_error),
    Message(
        r"(?:(?<=[0-9]: )|(?<=core: ))(?:initiate )?bus reset\b",
        "The bus was reset. This is normal at start-up and when a cable is plugged.",
    ),
)

#: Linux's SCSI and block layers, and FreeBSD's CAM. They print these for disks of any kind.
SCSI = (
    Message(r"hostbyte=(did_\w{1,30}|0x[0-9a-f]{1,2}\b)", codes.command_result),
    Message(r"return code = (?:0x)?([0-9a-f]{1,8})\b", codes.return_code),
    Message(rf"sense key ?[:=]? ?(0x[0-9a-f]\b|{_KEYS})", codes.sense_key),
    Message(r"sns = [7f][01] ([0-9a-f]{1,2})\b", codes.sense_key),
    Message(rf"asc=(?:0x| )?{_BYTE} (?:<<vendor>> )?ascq=(?:0x| )?{_BYTE}", codes.sense_code),
    Message(r"(?:add\.|additional) sense(?::| indicates) ([a-z][a-z ,/-]{0,70})", codes.sense_name),
    Message(rf"({_KEYS}) (?:info:\w+ )?asc:{_BYTE},{_BYTE}", codes.freebsd_sense),
    Message(
        rf"(?:cdb|command): (?:0x|\S{{1,9}}=0x\w\w:? |(?P<name>[^:=]{{3,40}}?):? )??{_CDB}",
        codes.cdb,
    ),
    Message(
        r"timing out command, waited [0-9]+s",
        "The SCSI layer retried a command until all its time was used up.",
    ),
    Message(
        r"device offlined - not ready after error recovery|offlining disk",
        "The device did not recover, so the SCSI layer stopped using it.",
        symptoms.OFFLINE,
    ),
    Message(
        r"rejecting i/o to (?:offline|dead) device",
        "This follows from the device's having been taken offline or removed.",
    ),
    Message(
        r"(?:buffer i/o|i/o|critical \w+) error[,:]? (?:on )?dev(?:ice)? [\w:]+, (?:sector"
        r"|logical block) [0-9]+",
        "The failure of a command reached the file system or program. The lines before give the"
        " cause.",
    ),
    Message(
        r"power-on or device reset occurred",
        "The device says that it was switched on or reset. This is normal once after a login.",
        symptoms.POWER_ON,
    ),
    Message(
        r"asking for cache data failed|no caching mode page (?:found|present)"
        r"|missing header in mode_sense response|incomplete mode parameter data|got wrong page",
        "MODE SENSE did not give a usable page about the write cache.",
        symptoms.BAD_MODE_PAGE,
    ),
    Message(
        r"cache data unavailable",
        "The device has no mode page about its write cache, so Linux will not flush it. Many"
        " working disks get this line.",
    ),
    Message(
        r"[0-9]+ byte inquiry failed",
        "The device failed an INQUIRY of this length.",
        symptoms.BAD_INQUIRY,
    ),
    Message(
        r"reservation conflict",
        "The device refused a command because of a reservation.",
        symptoms.RESERVED,
    ),
    Message(
        r"spinning up disk", "The disk said that it was not ready, and Linux told it to start."
    ),
    Message(
        r"read capacity(?:\([0-9]+\))? failed",
        "Linux could not learn the disk's size, so it cannot use the disk.",
    ),
    Message(r"attached scsi (?:removable )?disk", "The disk is ready for use."),
    Message(
        r"cam status: command timeout", "A command got no status in time.", symptoms.COMMAND_TIMEOUT
    ),
)

#: What the old stack prints, with no prefix, on the line after an abort.
ABORTED_COMMAND = (
    Message(rf"\b0x{_CDB}", codes.cdb),
    Message(rf"(?P<name>{'|'.join(map(re.escape, codes.OPCODES))}) {_CDB}", codes.cdb),
)
