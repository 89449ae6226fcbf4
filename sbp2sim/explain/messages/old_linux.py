"""The messages of ohci1394, ieee1394 and sbp2, until Linux 2.6.36."""

import re

from sbp2sim.explain import codes, rcodes, symptoms
from sbp2sim.explain.messages import common
from sbp2sim.explain.messages.common import Message

_NODE = r"[0-9-]{1,8}:1023"
_NODE_AND_GUID = rf"(?:id:bus|node)\[{_NODE}\] guid\[(\w{{16}})\]"

OLD_LINUX = (
    Message(r"aborting sbp2 command", common.ABORT, symptoms.COMMAND_TIMEOUT),
    Message(r"logged into sbp-2 device", common.LOGGED_IN),
    Message(r"logged out of sbp-2 device", "The host logged out."),
    Message(r"reconnected to sbp-2 device", common.RECONNECTED, symptoms.RECONNECTED),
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
        r"error querying logins to sbp-2 device - failed",
        "The device refused the query that comes before a shared login.",
        symptoms.QUERY_FAILED,
    ),
    Message(
        r"error reconnecting to sbp-2 device - (?:reconnect )?timed[- ]out",
        common.LOST_LOGIN,
        symptoms.RECONNECT_TIMEOUT,
    ),
    Message(
        r"error reconnecting to sbp-2 device - (?:reconnect )?failed",
        common.LOST_LOGIN,
        symptoms.RECONNECT_FAILED,
    ),
    Message(
        r"failed to reconnect to sbp2 device|sbp2_reconnect_device failed",
        "After a bus reset the host could neither reconnect nor log in anew.",
        symptoms.LOGIN_FAILED,
    ),
    Message(
        r"resp 0x(?P<resp>[0-3]), sbp_status 0x(?P<status>[0-9a-f]{1,2})\b", codes.command_status
    ),
    Message(
        r"sbp2util_(?:node_write_no_wait|notify_fetch_agent) failed|hpsb_node_write failed"
        r"|no orbs available|error sending scsi command|sbp2_set_busy_timeout error"
        r"|sbp2util_allocate_(?:request_packet - no packets|write_request_packet failed)",
        "The driver could not write to the device's fetch agent. That happens when it runs out of"
        " packets or transaction labels.",
        symptoms.REQUEST_NOT_SENT,
    ),
    Message(
        r"probe of \w{16}-[0-9]+ failed with error -[0-9]+",
        common.NO_DISK,
        symptoms.GIVEN_UP,
    ),
    Message(
        r"scsi_add_device failed",
        "The login worked, but the SCSI layer found no usable unit, so there is no disk.",
        symptoms.INQUIRY_FAILED,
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
        r"\$rev(?:ision)?: [0-9.]+ \$|ohci-1394 [0-9.]+ \(pci\)|initialized config rom entry"
        r"|/dev/raw1394 device initialized|driver forced to serialize i/o|try serialize_io=0"
        r"|maximum concurrent logins supported|number of active logins|falling back to dma_none"
        r"|irm functionality disabled|serial eeprom has suspicious values|eeprom present: "
        r"|(?:unexpected )?pci resource length of \w+!|hotplug policy returned"
        r"|ipv4 over 1394 ethernet|installed video1394 module",
        common.STARTING,
    ),
    Message(
        r"bus reset in progress - rejecting command|completing command with busy \(bus reset\)",
        "A command met a bus reset, and will be tried again.",
    ),
    Message(
        r"(?<=sbp2: )reset request(?:ed)?|generating sbp2 fetch agent reset",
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
        rf"node changed: {_NODE} -> {_NODE}|node {_NODE} changed to {_NODE}",
        "A node has another number after a bus reset. This is normal.",
    ),
    Message(
        rf"error parsing configrom for node {_NODE}|configrom quadlet transaction error"
        r"|has non-standard rom format|has invalid busid magic",
        common.ROM_UNREADABLE,
        rcodes.ROM_UNREADABLE,
    ),
    Message(
        r"unsolicited response packet received(?: - no tlabel match)?",
        common.STRAY_RESPONSE,
        symptoms.UNEXPECTED_RESPONSE,
    ),
    Message(
        r"root node is not cycle master capable|remote irm is not 1394a-2000 compliant",
        "The host made another node the root of the bus. This resets the bus, and is normal.",
    ),
    Message(
        r"selfid received, but nodeid invalid|error in (?:reception of )?selfid"
        r"|selfid is inconsistent|selfids failed|stopping out-of-control reset loop"
        r"|too many errors on selfid|spurious selfid packet|stopping reset loop for irm sanity"
        r"|topology map and speed map will not be valid",
        common.BAD_SELF_IDS,
        symptoms.BAD_TOPOLOGY,
    ),
    Message(
        r"called while bus reset already in progress|running dma failed because node id",
        "Another bus reset began before the last was handled. Once is normal while plugging.",
    ),
    Message(r"isochronous cycle too long|wants to release broadcast channel", common.ISOCHRONOUS),
    Message(
        r"selfid (?:received|completion called) outside of bus reset",
        "Self-IDs came without the bus reset that the driver expects first. Many working"
        " computers log this once as they start.",
    ),
    Message(
        r"ieee 1394 device has rom crc error",
        "A checksum in a node's ROM is wrong. Linux uses the ROM all the same.",
        symptoms.ROM_MALFORMED,
    ),
    Message(
        r"reducing speed to (s[0-9]+)|bridge only supports 128kb max transfer size",
        "The driver notes a limit of the bridge or the cable. This is no failure.",
    ),
    Message(
        rf"workarounds for node {_NODE}: 0x([0-9a-f]{{1,3}})\b(?: \(firm[\w ,]{{1,80}}\))?",
        codes.workarounds,
    ),
    Message(
        r"wrong size of status block|(?:bad|unsupported) scsi status = \w+"
        r"|is null - (?:this is bad|device is gone)",
        common.BAD_STATUS,
        symptoms.BAD_STATUS,
    ),
    Message(
        r"sbp2_scsi_status_(?:busy|selection_timeout)",
        "The device was busy, or could not be reached, when it was to run a command.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"cannot handle dma_bidirectional",
        "A program sent a command that moves data both ways, which SBP-2 cannot carry.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"got invalid ack -?[0-9]+|impossible ack_\w+ from node|received reserved rcode"
        r"|got only half a packet|unexpected (?:packet size|tcode)",
        common.BAD_PACKET,
        symptoms.BAD_PACKET,
    ),
    Message(
        r"[gs]et phy reg timeout|(?<=: )unrecoverable error|async \w+ \w+ context died"
        r"|physical posted write error|runaway loop while stopping context|dma prg stopped"
        r"|unhandled interrupt\(s\)|ohci evt_\* error|waking dma ctx|packet size [0-9]+ is too big",
        common.CONTROLLER_FAULT,
        symptoms.CONTROLLER,
    ),
    Message(
        r"failed to enable ohci hardware|mmio resource|pci resource length of \w+ too small"
        r"|(?<=: )(?:failed to (?:remap registers|allocate (?:shared )?interrupt|register host)"
        r"|pci_(?:enable_device|save_state) failed)",
        common.NO_CONTROLLER,
        symptoms.CONTROLLER,
    ),
    Message(
        r"(?<=: )(?:out of memory|(?:failed to|unable to|could not) allocate|pci_pool_create)"
        r"|cannot start thread|failed to (?:start hpsbpkt|register protocol|\w+ sysfs attribute)"
        r"|(?:bus register|init csr|init nodemgr) failed",
        common.NO_MEMORY,
        symptoms.NO_RESOURCES,
    ),
    Message(
        r"(?<=: )failed to (?:create (?:node|unit|lu)\b|(?:add|register) scsi host"
        r"|register lower 4gb|get a reference)",
        common.NO_DISK,
        symptoms.NO_DISK,
    ),
    Message(
        r"\bi[rt] dma (?:error|\()|iso (?:xmit|recv) [0-9]+ context died",
        common.ISOCHRONOUS,
        symptoms.STREAM_FAILED,
    ),
)

#: What the old stack prints, with no prefix, on the line after an abort.
ABORTED_COMMAND = (
    Message(rf"\b0x{common.CDB}", codes.cdb),
    Message(rf"(?P<name>{'|'.join(map(re.escape, codes.OPCODES))}) {common.CDB}", codes.cdb),
)
