"""The messages of firewire-ohci, firewire-core and firewire-sbp2, since Linux 2.6.22."""

from sbp2sim.explain import codes, symptoms
from sbp2sim.explain.messages import common
from sbp2sim.explain.messages.common import Message

_RCODE_NAME = r"(no ack|busy|timeout|cancelled|bus reset|\w+ error)"

LINUX = (
    Message(rf"orb reply timed out, rcode[ =]0x{common.BYTE}", codes.orb_timeout),
    Message(rf"management write failed, rcode 0x{common.BYTE}", codes.management_write),
    Message(r"error status: ([0-9]):([0-9]{1,3})\b", codes.error_status),
    Message(r"(?<= )sbp2_scsi_abort|^sbp2_scsi_abort", common.ABORT, symptoms.COMMAND_TIMEOUT),
    Message(
        r"logged in to (?:sbp2 unit )?(?:fw[0-9.]+ )?(?:lun \w{4} )?\([0-9]+ retries\)",
        common.LOGGED_IN,
    ),
    Message(
        r"reconnected to (?:unit )?(?:fw[0-9.]+ )?(?:lun \w{4} )?\([0-9]+ retries\)",
        common.RECONNECTED,
        symptoms.RECONNECTED,
    ),
    Message(r"failed to reconnect(?: to fw[0-9.]+)?", codes.reconnect_failed),
    Message(
        r"failed to login(?: to(?: fw[0-9.]+)?(?: lun \w{4})?)?",
        "Linux gave up after six attempts to log in.",
        symptoms.LOGIN_FAILED,
    ),
    Message(r"status write for unknown orb", common.UNKNOWN_ORB, symptoms.UNKNOWN_STATUS),
    Message(r"non-orb related status write, not handled", common.UNSOLICITED),
    Message(
        r"workarounds (?:for \S+(?: \S+:)? )?0x([0-9a-f]{1,3})\b(?: \(firm[\w ,]{1,80}\))?",
        codes.workarounds,
    ),
    Message(
        r"[0-9]+s (?:mgt_orb_timeout limited|management orb timeout, limiting) to [0-9]+s",
        "The ROM asks for more time to log in than Linux will wait.",
    ),
    Message(
        r"released (?:fw[0-9.]+,? )?target [0-9:]+|released fw[0-9.]+|removed sbp2 unit",
        codes.released,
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
        rf"(?:: {_RCODE_NAME})?",
        codes.rom_failure,
    ),
    Message(
        r"skipped (?:invalid|unsupported) rom (?:block|entry) \w+ at \w+",
        "The ROM has a pointer or length that leads outside it. Linux reads the rest.",
        symptoms.ROM_MALFORMED,
    ),
    Message(
        r"phy config: (?:card [0-9]+, )?new root=(\w+), gap_count=([0-9]+)",
        codes.phy_config,
    ),
    Message(
        r"bm lock failed(?: \([\w ]{1,20}\))?, making local node \(\w+\) root",
        "The request to become bus manager failed, and the host took over as root.",
        symptoms.NO_BUS_MANAGER,
    ),
    Message(
        r"irm (?:has link off|is not 1394a compliant), making local node \(\w+\) root",
        "The node that should manage the bus did not do so, and the host took over. This resets"
        " the bus.",
    ),
    Message(
        r"unsolicited response \(source \w+, tlabel \w+\)|(?<=: )unsolicited response",
        common.STRAY_RESPONSE,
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
        r"|bad self id\b|self id receive error|no self ids|malconfigured bus"
        r"|bad selfidsize|ignoring spurious self ids|could not construct local self id",
        common.BAD_SELF_IDS,
        symptoms.BAD_TOPOLOGY,
    ),
    Message(
        r"node id not valid, new bus reset in progress"
        r"|(?:new bus reset|bus reset detected), discarding self ids",
        "Another bus reset began before the last was handled. Once is normal while plugging.",
    ),
    Message(
        r"isochronous cycle (?:inconsistent|too long)",
        "The bus's clock jumped, as when the root changes. Disks do not use that clock.",
    ),
    Message(
        r"register access failure|pci posted write error|dma context \w+ has stopped"
        r"|dma context still active|ar error: [\w ]{1,30}; dma stopped"
        r"|failed to (?:(?:read|write) phy reg|reset ohci card|set link power status)"
        r"|failed to set phy reg|swap not done|context_stop: still active|tried to stop context",
        common.CONTROLLER_FAULT,
        symptoms.CONTROLLER,
    ),
    Message(
        r"added (?:ohci v[0-9.]+ device|fw-ohci device)|overriding isoxmitintmask"
        r"|enabling device(?= \()|(?:local|no) tsb41ba3d"
        r"|debug parameter is super[sc]eded|created new fw device",
        "The driver found the host's FireWire controller.",
    ),
    Message(
        r"ip(?:v4)? over (?:ieee 1394|firewire)",
        "Linux offers a network interface on FireWire. That has nothing to do with disks.",
    ),
    Message(
        r"(?:_agent_|status write )address: 0x\w+", "The driver lists the addresses of a login."
    ),
    Message(r"remov(?:ed|ing) fw-ohci device", "The driver let go of the host's controller."),
    Message(
        r"failed to enable ohci hardware|mmio resource|pinnacle movieboard is not"
        r"|(?<=: )(?:failed to (?:remap registers|allocate (?:shared )?interrupt)"
        r"|pci_(?:enable_device|save_state|set_power_state) failed)"
        r"|probe (?:with driver firewire_ohci|of [0-9a-f:.]{12}) failed with error -[0-9]+",
        common.NO_CONTROLLER,
        symptoms.CONTROLLER,
    ),
    Message(
        r"event logged \[io_page_fault",
        "The IOMMU stopped the controller from reaching memory that was not mapped for it.",
        symptoms.CONTROLLER,
    ),
    Message(r"corrupt request received", common.BAD_PACKET, symptoms.BAD_PACKET),
    Message(
        r"(?:failed to allocate|allocate) broadcast channel|(?:read|write) broadcast channel \w+"
        r"|isochronous i/o is not yet implemented|cameras, audio devices etc",
        common.ISOCHRONOUS,
        symptoms.STREAM_FAILED,
    ),
    Message(
        r"(?<=: )(?:out of memory|failed to alloc(?:ate memory| orb)|page table overflow"
        r"|could not malloc|failed to register (?:card|char) device)",
        common.NO_MEMORY,
        symptoms.NO_RESOURCES,
    ),
    Message(
        r"(?<=: )failed to (?:add device|(?:add|register) scsi (?:host|device))"
        r"|probe (?:with driver firewire_sbp2|of fw[0-9.]+) failed with error -[0-9]+",
        common.NO_DISK,
        symptoms.NO_DISK,
    ),
    Message(
        r"can(?:'t|not) handle (?:dma_)?bidirectional",
        "A program sent a command that moves data both ways, which SBP-2 cannot carry.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"please notify linux1394-devel\S* if you need",
        "Workarounds were chosen by a module parameter. This is no failure.",
    ),
    Message(rf"(?<=[0-9]: )transaction failed: {_RCODE_NAME}", codes.transaction_failed),
)
