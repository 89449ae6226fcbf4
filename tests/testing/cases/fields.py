"""For each field that a target sends, the cases that vary it, or why none does.

The rows come from the wire declarations. `python -m tests.testing.cases.fields` prints the table.
"""

from busmodel.topology import SelfId
from configrom.formats import BlockHeader, BusInfo, DescriptorHeader, Key, RomHeader
from sbp2sim.protocol.fast_start import FastStartEntry
from sbp2sim.protocol.orb import LoginEntry, LoginResponse, QueryLoginsHeader
from sbp2sim.protocol.registers import LogicalUnitNumber, UnitCharacteristics
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.rbc.draft import DraftDevicePage
from sbp2sim.rbc.standard import DevicePage
from sbp2sim.sbc.read_write import CapacityData, CapacityData16
from sbp2sim.sbc.unit import BlockDescriptor, BlockLimits, CachingPage
from sbp2sim.scsi.sense import FixedSense
from sbp2sim.spc.inquiry import DesignatorHeader, StandardData, VpdHeader
from sbp2sim.spc.mode import ModeHeader6, ModeHeader10
from tests.docs.reference import table


class Fixed(str):
    """The reason why no case varies a field."""


ONE_VALUE = Fixed("The protocol allows only one value.")
NOT_NEEDED = Fixed("The job does not need it, so a wrong reading could cost nothing.")
BUS_ROLE = Fixed("It offers a role in managing the bus, which a simulated target cannot take.")
AS_IN_STATUS = Fixed("Sense comes in the status block, where it is varied.")
NO_QUERY = Fixed("QUERY LOGINS is no part of the job. A driver learns the same from its LOGIN.")

#: For each format, the names of some of its fields, and patterns for the cases that vary those.
FIELDS = {
    SelfId: {
        "phy_id gap_count p1 p2": "bus/many-nodes",
        "p0": Fixed("Each node's first cable is in this port, to its parent or to a child."),
        "link_active": "away/power-off",
        "sp": "speed/s*",
        "initiated_reset": NOT_NEEDED,
        "identifier": ONE_VALUE,
        "contender": BUS_ROLE,
        "pwr": NOT_NEEDED,
        "more_packets": Fixed("The simulated PHY has three ports, which fit in one packet."),
    },
    RomHeader: {
        "info_length": Fixed("No real ROM has another value, and Linux takes it for 4."),
        "crc_length": "rom/whole-crc",
        "crc": "rom/wrong-crc",
    },
    BusInfo: {
        "bus_name": ONE_VALUE,
        "irmc cmc isc bmc pmc cyc_clk_acc": BUS_ROLE,
        "max_rec": "rom/quadlet-reads rom/smallest-max-rec speed/s100",
        "max_rom": "rom/quadlet-reads rom/64-byte-reads",
        "generation": "rom/1394-1995",
        "link_spd": "speed/s*00 speed/slow-link rom/1394-1995",
        "eui64": "rom/eui64/* bus/second-disk-joins/*",
    },
    BlockHeader: {"length": "rom/extra-entries rom/fewest-entries", "crc": "rom/wrong-crc"},
    Key: {
        "VENDOR": "rom/eui64/*",
        "HARDWARE_VERSION EUI_64": "rom/extra-entries",
        "NODE_CAPABILITIES": ONE_VALUE,
        "SPECIFIER_ID VERSION": "rom/other-unit-first",
        "LOGICAL_UNIT_NUMBER": "lun/*",
        "MODEL FIRMWARE_REVISION": "rom/fewest-entries device/ipod",
        "REVISION FAST_START": "target/fast-start",
        "COMMAND_SET_SPEC_ID COMMAND_SET": Fixed("Every known disk names the same command set."),
        "COMMAND_SET_REVISION DESCRIPTOR": "rom/fewest-entries",
        "UNIT_CHARACTERISTICS": "rom/no-unit-characteristics orb-size/*",
        "RECONNECT_TIMEOUT": "rom/fewest-entries device/oxford",
        "MANAGEMENT_AGENT": "management-agent/* lun/after-cd/units",
        "UNIT": "rom/padded rom/other-unit-first rom/reversed",
        "LOGICAL_UNIT_DIRECTORY": "lun/in-directory lun/after-cd/directories",
        "DIRECTORY_ID KEYWORD DESCRIPTOR_DIRECTORY VENDOR_DIRECTORY INSTANCE": Fixed(
            "A driver passes over it, as over the entries of rom/extra-entries."
        ),
    },
    DescriptorHeader: {"descriptor_type specifier_id width character_set language": NOT_NEEDED},
    UnitCharacteristics: {"mgt_orb_timeout": "login/slow-every-time/*", "orb_size": "orb-size/*"},
    LogicalUnitNumber: {
        "ordered": "target/unordered/0 lun/unordered-bit",
        "device_type": "profile/sbc lun/after-cd bus/cd-drive-first",
        "lun": "lun/[0-9]* lun/in-directory",
    },
    FastStartEntry: {"max_payload offset": Fixed("Only the iPod's values are known.")},
    LoginResponse: {
        "length": "login/short-response",
        "login_id": "login/id/* login/fresh/*",
        "node_id": "login/no-node-id bus/many-nodes",
        "command_block_agent": "login/agent/* login/fresh/* target/agent-offset",
        "reconnect_hold": Fixed(
            "It follows from what the driver asks for, up to the limit of resets/short-hold."
        ),
    },
    QueryLoginsHeader: {"length max_logins": NO_QUERY},
    LoginEntry: {"node_id login_id eui64": NO_QUERY},
    StatusHeader: {
        "src": "stray-status/unsolicited/*",
        "resp": "resp/*/write rejected/*/illegal-request",
        "dead": "dead/good/* dead/clear/* rejected/login/access-denied",
        "len": "status-length/*",
        "sbp_status": "sbp-status/*/write resp/transport-failure/*/write"
        " rejected/login/unspecified-error",
        "orb_offset": "stray-status/*/good",
    },
    CommandStatus: {
        "sfmt": "deferred/recovered/* sense/*-format/write",
        "status": "scsi-status/*/read status-length/good/*",
        "valid information": "sense/information/read sense/residue/*",
        "filemark": "sense/filemark/read",
        "eom": "sense/eom/read",
        "ili": "sense/ili/read sense/residue/*",
        "sense_key asc ascq": "sense/0[3-9a-f]-*/write sense/02-04-0[012]/write",
        "command_specific fru key_specific": "status-length/every-field",
    },
    FixedSense: {" ".join(field.name for field in FixedSense.FIELDS): AS_IN_STATUS},
    StandardData: {
        "device_type": "inquiry/type-0 profile/sbc",
        "rmb": "medium/removable",
        "version response_format": "inquiry/version-0",
        "aerc": "inquiry/version-0 profile/sbc",
        "length": "inquiry/length-*",
        "vendor product revision": "inquiry/*-text",
    },
    VpdHeader: {"device_type page length": NOT_NEEDED},
    DesignatorHeader: {"code_set type length": NOT_NEEDED},
    BlockLimits: {"granularity maximum": Fixed("The page is optional, so no driver may need it.")},
    CapacityData: {
        "last_lba": "capacity/* medium/largest profile/sbc/over-2-tib far-end/largest-rbc",
        "block_size": "block-size/[1-4]*",
    },
    CapacityData16: {"last_lba": "far-end/*2-to-the-[34][02]", "block_size": "far-end/4096/*"},
    ModeHeader6: {
        "length descriptors": "profile/sbc",
        "medium_type": ONE_VALUE,
        "device_specific": "profile/sbc mode/sbc/write-protected",
    },
    ModeHeader10: {
        "length descriptors": "profile/sbc",
        "medium_type": ONE_VALUE,
        "device_specific": "profile/sbc mode/sbc/write-protected",
    },
    BlockDescriptor: {"blocks": "profile/sbc/over-2-tib", "block_size": "block-size/4096/sbc"},
    CachingPage: {"code length": ONE_VALUE, "wce": "mode/sbc/no-cache"},
    DevicePage: {
        "code length": ONE_VALUE,
        "wcd": "medium/no-cache",
        "block_size": "block-size/[1-4]*[0-9]",
        "blocks": "capacity/2-to-the-* medium/largest",
        "performance formatd": NOT_NEEDED,
        "readd": "medium/absent",
        "writed": "medium/write-protected",
        "lockd": "medium/removable",
    },
    DraftDevicePage: {
        "code length": ONE_VALUE,
        "wcd": Fixed("The flush of the job works with or without a cache."),
        "block_size blocks": "mode/draft/4096 far-end/draft",
    },
}


def declared(form):
    """The names of a format's fields, or of the ROM's keys."""
    return list(Key.__members__) if form is Key else [field.name for field in form.FIELDS]


def entries(form):
    return {name: entry for names, entry in FIELDS[form].items() for name in names.split()}


if __name__ == "__main__":
    rows = [
        [f"{form.__name__}.{name}", entries(form)[name]]
        for form in FIELDS
        for name in declared(form)
    ]
    print(table(["Field", "The cases that vary it, or why none does"], rows))
