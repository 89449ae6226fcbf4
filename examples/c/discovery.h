/* Finding the disk in the configuration ROMs of the bus. transport.h includes this. */
#include <stdbool.h>

#include "sbp2sim.h"

enum { SBP2_SPEC_ID = 0x00609e, SBP2_VERSION = 0x010483 };
enum { KEY_SPEC_ID = 0x12, KEY_VERSION = 0x13, KEY_LUN = 0x14, KEY_CHARACTERISTICS = 0x3a };
enum { KEY_MANAGEMENT = 0x54, KEY_UNIT = 0xd1, KEY_LUN_DIRECTORY = 0xd4 };
enum { SBC_DISK = 0x00, RBC_DISK = 0x0e }; /* device types */

/* What the ROM says of a logical unit, and the way to its node. */
struct unit {
    sbp2sim_route route; /* This is out of date after a bus reset. */
    uint64_t eui64, management_agent, management_timeout;
    unsigned lun;
};

/* The number of the first disk that a directory or its logical unit directories list, or -1. */
static int32_t disk_in(const sbp2sim_rom *rom, int directory)
{
    int32_t entry, lun = -1;

    for (int n = 0; (entry = sbp2sim_rom_entry(rom, directory, KEY_LUN, n)) >= 0; n++) {
        int type = entry >> 16 & 0x1f;
        if (type == SBC_DISK || type == RBC_DISK)
            return entry & 0xffff;
    }
    for (int n = 0; lun < 0; n++) {
        if ((entry = sbp2sim_rom_entry(rom, directory, KEY_LUN_DIRECTORY, n)) <= directory)
            break;
        lun = disk_in(rom, entry);
    }
    return lun;
}

static bool read_unit(const sbp2sim_rom *rom, int directory, struct unit *unit)
{
    int32_t agent = sbp2sim_rom_entry(rom, directory, KEY_MANAGEMENT, 0);
    int32_t traits = sbp2sim_rom_entry(rom, directory, KEY_CHARACTERISTICS, 0);
    int32_t lun = disk_in(rom, directory);

    if (sbp2sim_rom_entry(rom, directory, KEY_SPEC_ID, 0) != SBP2_SPEC_ID ||
        sbp2sim_rom_entry(rom, directory, KEY_VERSION, 0) != SBP2_VERSION || agent < 0 || lun < 0)
        return false;
    unsigned half_seconds = traits < 0 ? 0 : traits >> 8 & 0xff; /* mgt_ORB_timeout */
    unit->management_timeout = (half_seconds ? half_seconds : 60) * 500 * SBP2SIM_MILLISECOND;
    unit->management_agent = SBP2SIM_CSR_BASE + 4 * (uint64_t)agent;
    unit->lun = (unsigned)lun;
    unit->eui64 = rom->eui64;
    return true;
}

/* Looks for a disk in this generation. Once `unit` has an EUI-64, no other disk will do. */
static bool find_disk(sbp2sim_bus *bus, struct unit *unit)
{
    int nodes, directory;
    sbp2sim_rom rom;
    uint8_t quadlet[4];

    sbp2sim_self_ids(bus, &nodes);
    for (int phy = 0; phy < nodes; phy++) {
        sbp2sim_route route = sbp2sim_route_to(bus, (uint16_t)(0xffc0 | phy));
        if (route.node == sbp2sim_node_id(bus) || sbp2sim_read_rom(bus, route.node, &rom))
            continue;
        if (unit->eui64 && rom.eui64 != unit->eui64)
            continue;
        for (int n = 0; (directory = sbp2sim_rom_entry(&rom, rom.root, KEY_UNIT, n)) > 0; n++) {
            if (!read_unit(&rom, directory, unit))
                continue;
            /* A cable can be slower than the nodes at its ends. */
            while (route.speed > SBP2SIM_S100 &&
                   sbp2sim_read(bus, route, SBP2SIM_CONFIG_ROM, quadlet, 4) == SBP2SIM_NO_ACK)
                route.speed--;
            unit->route = route;
            return true;
        }
    }
    return false;
}
