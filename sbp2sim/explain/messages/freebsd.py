"""The messages of FreeBSD's fwohci, firewire and sbp, and of its SCSI layer, CAM."""

import re
from collections.abc import Iterable

from busmodel import Ack
from sbp2sim.explain import codes, rcodes, symptoms
from sbp2sim.explain.codes import Context, Found, Meaning
from sbp2sim.explain.messages import common
from sbp2sim.explain.messages.common import Message
from sbp2sim.protocol import Resp, SbpStatus
from sbp2sim.protocol.status import FailedObject, SerialBusError
from sbp2sim.text import display_name

#: Linux's result code for each ack, since the symptoms go by those.
_RCODE_OF_ACK = {Ack.MISSING: 0x14, 0xC: 4, 0xD: 5, 0xE: 6, 0xF: 7}
#: The same for EBUSY and ETIMEDOUT, which are the errors of a request that say what happened.
_RCODE_OF_ERRNO = {16: 0x12, 60: 0x11}
_FAILED_OBJECTS = ("operation request block", "data buffer", "page table", "unable to specify")
_BUS_ERRORS = {
    "missing acknowledge": SerialBusError.MISSING_ACK,
    "time-out error": SerialBusError.TIMEOUT,
    "busy retry limit exceeded(x)": SerialBusError.BUSY_X,
    "busy retry limit exceeded(a)": SerialBusError.BUSY_A,
    "busy retry limit exceeded(b)": SerialBusError.BUSY_B,
    "tardy retry limit exceeded": SerialBusError.TARDY,
    "conflict error": SerialBusError.CONFLICT_ERROR,
    "data error": SerialBusError.DATA_ERROR,
    "type error": SerialBusError.TYPE_ERROR,
    "address error": SerialBusError.ADDRESS_ERROR,
}
#: The driver prints a status block as one of these names, or as an object and a bus error.
_STATUSES: dict[str, tuple[int, int]] = {
    **{display_name(SbpStatus, code).lower(): (Resp.REQUEST_COMPLETE, code) for code in SbpStatus},
    "no additional information to report": (Resp.REQUEST_COMPLETE, 0),
    "illegal request": (Resp.ILLEGAL_REQUEST, 0xFF),
    "vendor dependent": (Resp.VENDOR_DEPENDENT, 0xFF),
}


def _transmit_error(found: Found, context: Context) -> Meaning:
    event = int(found[1], 16)
    if event == 0x0F:
        return Meaning("A packet was not sent, because the bus had been reset.")
    ack = Ack.MISSING if event == 3 else event & 15 if event >> 4 else None
    if ack is None:
        text = f"The controller failed to send a packet, with event {event:02X}h."
        return Meaning(text, symptoms.CONTROLLER)
    text = f"A packet from the host got {f'the ack {display_name(Ack, ack)}' if ack else 'no ack'}."
    context.rcode = _RCODE_OF_ACK.get(ack, 0x12)
    return Meaning(text, symptoms.Symptom(text, rcodes.request_causes(context.rcode, "")))


def _failed_request(text: str, errno: str, context: Context, rom: bool) -> Meaning:
    """A request that failed, whose ack the line before may have given."""
    ack_given = context.last and context.last.shows.startswith("A packet from the host got")
    rcode = context.rcode if ack_given else _RCODE_OF_ERRNO.get(int(errno))
    symptom = rcodes.rom_symptom(rcode) if rom else rcodes.request_symptom(rcode)
    if ack_given:
        return Meaning(f"{text} That is the packet of the line before.", revised=symptom)
    return Meaning(text, symptom)


def _rom_read_failed(found: Found, context: Context) -> Meaning:
    node, address, errno = (*found.groups(), "", "0")[:3]
    at = f" at {address}" if address else ""
    text = f"The read of the configuration ROM of node {node}{at} failed."
    return _failed_request(text, errno, context, rom=True)


def _request_failed(found: Found, context: Context) -> Meaning:
    text = f"A write to one of the device's registers failed, with error number {found[1]}."
    return _failed_request(text, found[1], context, rom=False)


def _status_in_words(found: Found, context: Context) -> Meaning:
    if found.re.groups == 1:
        resp, code = _STATUSES[found[1].lower()]
    else:
        failed = FailedObject(_FAILED_OBJECTS.index(found[1].lower()))
        resp, code = Resp.TRANSPORT_FAILURE, failed << 6 | _BUS_ERRORS[found[2].lower()]
    if not (resp or code):
        return Meaning("The device ended a command with an error. Its sense data gives the reason.")
    text, symptom, _ = codes.status(resp, code, "This")
    # With debugging on, the line before gave the same status in numbers.
    return Meaning(
        f"The device sent a status block. {text}", None if symptom == context.last else symptom
    )


def _any_of(names: Iterable[str]) -> str:
    return f"({'|'.join(map(re.escape, names))})"


_TRANSPORT_FAILURE = Message(
    rf"obj: {_any_of(_FAILED_OBJECTS)}(?: \(orb\))?, error: {_any_of(_BUS_ERRORS)}",
    _status_in_words,
)

FREEBSD = (
    _TRANSPORT_FAILURE,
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
        rf"scsi status \w+ sfmt [0-3] valid [01] key ([0-9a-f])"
        rf" code {common.BYTE} qlfr {common.BYTE}",
        codes.whole_sense,
    ),
    Message(r"login: len [0-9]+, id [0-9]+, cmd \w+, recon_hold [0-9]+", common.LOGGED_IN),
    Message(r"reconnect: len [0-9]+, id [0-9]+, cmd \w+", common.RECONNECTED, symptoms.RECONNECTED),
    Message(
        r"(?<=[0-9] )login failed",
        "The device refused the login. The driver tries again only after a bus reset.",
        symptoms.LOGIN_FAILED,
    ),
    Message(r"(?<=[0-9] )reconnect failed", codes.reconnect_failed),
    Message(r"no ocb\(\w+\) on the queue", common.UNKNOWN_ORB, symptoms.UNKNOWN_STATUS),
    Message(r"unsolicit status received", common.UNSOLICITED),
    Message(
        r"lost target|removing missing device id:\w+",
        "The device was missing after a bus reset.",
        symptoms.DEVICE_GONE,
    ),
    Message(
        r"split transaction timeout",
        "A node accepted a request and did not respond in time.",
        symptoms.SPLIT_TIMEOUT,
    ),
    Message(rf"xpt_scsi_io: cmd: {common.CDB}", codes.cdb),
    Message(
        r"phydma_enable must be 1",
        "The controller may not answer the device's reads of memory, so no login can work. Set"
        " hw.firewire.phydma_enable to 1.",
        symptoms.NO_DISK,
    ),
    Message(
        r"new (s[0-9]+) device id:(\w{16})",
        "FreeBSD read the ROM of the node with EUI-64 {2}, and talks to it at {1}.",
    ),
    Message(
        r"node_id=0x\w{8}, (?:gen|selfid count)=[0-9]+|[0-9]+ nodes, maxhop <= [0-9]+"
        r"|(?<=[0-9]: )bus manager [0-9]+|root_node=-?[0-9]+ gap_count=|crom unchanged"
        r"|root node is not cycle master capable|pre 1394a-2000 detected|bus_explore done",
        "The driver describes the bus after a reset. This is normal.",
    ),
    Message(rf"txd err= ?{common.BYTE}", _transmit_error),
    Message(
        r"(?:(?<=[0-9]: )|(?<=core: ))(?:initiate )?bus reset\b(?! failure)",
        "The bus was reset. This is normal at start-up and when a cable is plugged.",
    ),
    Message(r"bus_explore node=([0-9]+) addr=0x(\w{1,12}) resp=([0-9]{1,3})", _rom_read_failed),
    Message(r"node ?([0-9]+): (?:explore_read_quads failure|error reading 0x04)", _rom_read_failed),
    Message(
        r"wrong bus info len|invalid bus name|explore csrblock failed|probe failed for node",
        common.ROM_UNREADABLE,
        rcodes.ROM_UNREADABLE,
    ),
    Message(r"node[0-9]+: link down", "This node's link is off, so FreeBSD passes over it."),
    Message(
        r"decremented due to negotiation",
        "The node did not answer at the speed of its self-ID, so FreeBSD uses a lower one.",
    ),
    Message(
        r"bus manager election failed",
        "The node that keeps the bus manager's register did not answer. Disks work without it.",
        symptoms.NO_BUS_MANAGER,
    ),
    Message(
        r"(?<=: )sid error|invalid sid len|bus reset failure|invalid self-id packet",
        common.BAD_SELF_IDS,
        symptoms.BAD_TOPOLOGY,
    ),
    Message(
        r"(?<=: )(?:unrecoverable error|posted write error|device physically ejected)"
        r"|force reset at fifo|fwphy_rddata: failed|start at dma status|dma\([0-9]+\) not active",
        common.CONTROLLER_FAULT,
        symptoms.CONTROLLER,
    ),
    Message(
        r"invalid ohci version|(?:fwohci_init|probe_and_attach) failed|i.link \(cxd1947\) not"
        r"|(?<=: )(?:could not (?:map memory|allocate irq|setup irq)|invalid irq"
        r"|please switch pnp-os)|(?<=: )fwohci[0-9]+ attach returned [0-9]+",
        common.NO_CONTROLLER,
        symptoms.CONTROLLER,
    ),
    Message(
        r"async dma receive error|(?<=: )(?:invalid packet length|unknown tcode)"
        r"|rcv buffer\([0-9]+\) is [0-9]+ bytes short|invalid response tcode|ar dma status=",
        common.BAD_PACKET,
        symptoms.BAD_PACKET,
    ),
    Message(
        r"(?<=: )unknown response|the xfer is not in the queue",
        common.STRAY_RESPONSE,
        symptoms.UNEXPECTED_RESPONSE,
    ),
    Message(
        r"unknown service addr",
        "A node sent a request to an address at which the host has nothing.",
        symptoms.BAD_PACKET,
    ),
    Message(
        r"unknown (?:scsi status|sbp_status->src)|sbp_recv1: invalid (?:target|lun)"
        r"|sbp_recv: (?:xfer->|tcode)",
        common.BAD_STATUS,
        symptoms.BAD_STATUS,
    ),
    Message(r"(?:xfer->resp = |failed: resp=)([0-9]{1,3})\b", _request_failed),
    Message(
        r"sbp_cam_scan_lun: ?sbp[0-9:]+ failed|(?<=[0-9] )sbp_cam_scan_lun failed",
        "The login worked, but the SCSI layer found no usable unit, so there is no disk.",
        symptoms.INQUIRY_FAILED,
    ),
    Message(
        r"no lun found|null management address|too large lun|increase sbp_num_targets",
        "The device's ROM lacks an entry that SBP-2 needs, or lists more than the driver takes.",
        symptoms.NO_DISK,
    ),
    Message(
        r"(?<=: )(?:(?:m|re)alloc fail|m_getcl failed|no memory|dma space allocation failed"
        r"|\w+ alloc failed|discard a packet)|ocb shortage|no more xfer for this target"
        r"|no free tlabel|lack of db_trq|fw_xfer_alloc_buf failed|bus_dmamap_load error",
        common.NO_MEMORY,
        symptoms.NO_RESOURCES,
    ),
    Message(
        r"isochronous (?:transmit|receive) err|\bi[rt] dma (?:underrun|overrun|no free chunk)"
        r"|too many cycles? lost",
        common.ISOCHRONOUS,
        symptoms.STREAM_FAILED,
    ),
    Message(
        r"(?<=[0-9]: )(?:<[^>]{1,80}>|\[(?:filter|ithread|mpsafe|giant-locked)\]|phy int$"
        r"|ohci version [0-9.]+|eui64 [0-9a-f:]{23}|link \w+, max_rec|max_rec [0-9]+ ->)"
        r"|no\. of isochronous channels? is|phy 1394a? (?:available|only)|enable 1394a enh"
        r"|resetting ohci|latency timer [0-9]+ ->|cache size [0-9]+ ->|fwohci_pci_suspend"
        r"|physicalupperbound|(?<=[0-9]: )vendor=\w+, dev=|invalid speed [0-9]+ \(fixed"
        r"|ordered:[01] type:[0-9]+ eui:\w+|(?<=[0-9] )'[^']*' '[^']*' '[^']*'",
        common.STARTING,
    ),
)

#: What sbp prints after the name of a unit, on the same line or the next.
UNIT_STATUS = (
    _TRANSPORT_FAILURE,
    Message(rf"{_any_of(_STATUSES)}(?! (?:asc|info))", _status_in_words),
)

#: CAM prints these for disks of any kind.
CAM = (
    Message(
        r"cam status: command timeout", "A command got no status in time.", symptoms.COMMAND_TIMEOUT
    ),
    Message(
        r"cam status: (?:scsi bus reset sent/received|unconditionally re-queue request)",
        "A command met a bus reset or a full queue, and is to be sent again.",
    ),
    Message(
        r"cam status: scsi status error|scsi status: check condition",
        "The device ended a command with an error. Its sense data gives the reason.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"cam status: (?:ccb request completed with an error)?|got cam status \w+"
        r"|scsi status: (?:busy|command terminated|queue full|aca active|task aborted)"
        r"|synchronize cache failed|aborting dump due to i/o error",
        "A command failed. Any lines of the driver before it give the cause.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"retrying command|attempting to start unit|(?:polling|testing) device for readiness",
        "The SCSI layer tries again.",
    ),
    Message(
        r"retries exhausted|unretryable error|retry was blocked|periph was invalidated"
        r"|g_vfs_done\(\):\S+\[offset=[^\]]{1,50}\] ?error = [0-9]+",
        "The SCSI layer gave a command up, so the file system or program gets an error.",
        symptoms.IO_ERROR,
    ),
    Message(
        r"(?<=: )(?:lost device|invalidating pack|removing device entry|periph destroyed)",
        "The SCSI layer stopped using the disk.",
        symptoms.DEVICE_GONE,
    ),
    Message(
        r"fatal error, failed to attach to device|unable to retrieve capacity data"
        r"|unsupportable block size|attempt to query device size failed",
        "FreeBSD could not learn the disk's size, so it cannot use the disk.",
        symptoms.NO_CAPACITY,
    ),
    Message(
        r"(?:medium removal|cache\(10\)|write\(6\)) not supported",
        "The device lacks a command, which FreeBSD then does without.",
    ),
    Message(
        r"[a-z]+[0-9]+ at sbp[0-9]+ bus|(?<=: )<[^>]{1,60}> (?:fixed|removable) |serial number "
        r"|[0-9.]+mb/s transfers|[0-9]+mb \([0-9]+ [0-9]+ byte sectors|(?<=: )quirks=0x",
        "The SCSI layer describes the disk. This is normal.",
    ),
)
