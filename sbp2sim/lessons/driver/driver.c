/* Complete this SBP-2 driver. It is to copy the disk's first 128 KiB to the 128 KiB that follow.
 * Four parts are missing, each marked EDIT. After each one, build the driver and test it:
 *
 *     cc -Wall -o driver driver.c
 *     sbp2sim test --only plain -- ./driver             passes after parts 1 and 2
 *     sbp2sim test --only bus-reset/ -- ./driver        passes after part 3
 *     sbp2sim test --only power-cut/ -- ./driver        passes after part 4
 *
 * Without --only, the test also has unusual disks. Passing those is a further exercise.
 * To watch a run: sbp2sim serve --virtual-time --describe -- ./driver
 */
#include <stdbool.h>
#include <stdio.h>

#include "sbp2sim.h"

enum { LOGIN = 0, RECONNECT = 3, LOGOUT = 7 };
enum { AGENT_RESET = 0x04, ORB_POINTER = 0x08 };
enum { READ_CAPACITY = 0x25, READ_10 = 0x28, WRITE_10 = 0x2a, SYNCHRONIZE_CACHE = 0x35 };
enum { NOT_READY = 2, UNIT_ATTENTION = 6, CHECK_CONDITION = 2, POWER_ON = 0x29, UNSOLICITED = 2 };
enum { JOB_SIZE = 128 * 1024, PIECE = 32 * 1024, ORB_COUNT = 16, TRIES = 500 };
#define PAUSE (200 * SBP2SIM_MILLISECOND)

/* The target sees this memory from address BASE on. */
static struct {
    uint8_t orbs[ORB_COUNT][32], login_response[16], capacity[8], data[JOB_SIZE];
} memory;
enum { STATUS_FIFO = 0x1000, BASE = 0x10000 };

static sbp2sim_bus *bus;
static sbp2sim_unit disk; /* disk.route has its node ID, which a bus reset can change. */
static uint64_t management_agent, fetch_agent;
static unsigned login_id;
static int logins; /* How many LOGINs have succeeded. */
static int losses; /* How often the disk may have lost its cache. */
static bool connected, agent_needs_reset;

static uint8_t *orb;       /* The ORB that is under way, */
static uint8_t status[32]; /* and its status block. */
static bool has_status;

static uint64_t address_of(const uint8_t *place)
{
    return BASE + (uint64_t)(place - (const uint8_t *)&memory);
}

static bool bus_was_reset(void)
{
    return disk.route.generation != sbp2sim_generation(bus);
}

/* The library calls this when the target writes to the Status_FIFO. */
static int take_status(void *context, sbp2sim_access *access)
{
    (void)context;
    if (access->length >= 8 && access->data[0] >> 6 != UNSOLICITED &&
        sbp2sim_get(access->data + 2, 6) == address_of(orb)) {
        memset(status, 0, sizeof status);
        memcpy(status, access->data, access->length);
        has_status = true;
    }
    return SBP2SIM_OK;
}

/* Each request has an ORB at a new address, so that a late status is not taken for its own. */
static void begin_orb(void)
{
    static unsigned count;
    orb = (uint8_t *)memset(memory.orbs[count++ % ORB_COUNT], 0, 32);
}

/* Writes the ORB's address to a register. True if a status block comes that is no transport
 * failure. Even a write that seems to fail may have started the ORB, so it waits in any case. */
static bool send_orb(uint64_t agent_register, uint64_t seconds)
{
    uint8_t pointer[8];
    sbp2sim_put(pointer, 8, address_of(orb));
    has_status = false;
    bool failed = sbp2sim_write(bus, disk.route, agent_register, pointer, 8);
    uint64_t deadline = sbp2sim_now(bus) + (failed ? 1 : seconds) * SBP2SIM_SECOND;
    while (!has_status && !bus_was_reset() && !sbp2sim_run_once(bus, deadline))
        continue;
    return has_status && (status[0] >> 4 & 3) != 1;
}

enum answer { DONE, REFUSED, NO_ANSWER };

/* Sends a management ORB: LOGIN, RECONNECT or LOGOUT. */
static enum answer manage(uint32_t function)
{
    const uint32_t notify = 0x80000000, hold_for_4_seconds = 2 << 20;
    begin_orb();
    if (function == LOGIN) {
        sbp2sim_put(orb + 8, 8, address_of(memory.login_response));
        sbp2sim_put(orb + 16, 4, notify | hold_for_4_seconds); /* LUN 0 */
        sbp2sim_put(orb + 22, 2, sizeof memory.login_response);
    } else {
        sbp2sim_put(orb + 16, 4, notify | function << 16 | login_id);
    }
    sbp2sim_put(orb + 24, 8, STATUS_FIFO);
    if (!send_orb(management_agent, function == LOGIN ? 30 : 2))
        return NO_ANSWER;
    return status[0] >> 4 & 3 || status[1] ? REFUSED : DONE; /* resp and sbp_status */
}

static bool find_disk(void)
{
    if (sbp2sim_find_unit(bus, 0x00609e, 0x010483, disk.rom.eui64, &disk))
        return false;
    int32_t offset = sbp2sim_rom_entry(&disk.rom, disk.directory, 0x54, 0);
    management_agent = SBP2SIM_CSR_BASE + 4 * (uint64_t)offset;
    return true;
}

static bool log_in(void)
{
    if (manage(LOGIN) != DONE)
        return false;
    login_id = (unsigned)sbp2sim_get(memory.login_response + 2, 2);
    fetch_agent = sbp2sim_get(memory.login_response + 6, 6);
    logins++;
    losses++;
    return true;
}

/* Makes one attempt to get a login that works in this generation, and says whether it has. */
static bool connect_to_disk(void)
{
    if (!find_disk())
        return false;
    if (!logins)
        return log_in();
    /* EDIT 3: We had a login before the bus was reset. Ask for it back with manage(RECONNECT). If
     * the target refuses, the login is gone, and you need a new one. (Lesson 7) */
    // solution
    enum answer answer = manage(RECONNECT);
    if (answer == REFUSED)
        return log_in();
    if (answer == DONE)
        return true;
    // end
    return false;
}

/* Runs a SCSI command, as often as it takes. `length` is the CDB's number of blocks. */
static bool command(uint8_t opcode, uint32_t lba, uint32_t length, uint8_t *buffer, uint32_t size)
{
    for (int tries = 0; tries < TRIES; tries++) {
        if (tries && sbp2sim_sleep(bus, PAUSE))
            return false;
        if ((!connected || bus_was_reset()) && !(connected = connect_to_disk()))
            continue;
        /* EDIT 1: If agent_needs_reset is set, the fetch agent is dead or stuck. Use sbp2sim_write
         * to write any four bytes to its register at fetch_agent + AGENT_RESET. If that write
         * fails, go on to the next try. (Lesson 5) */
        // solution
        const uint8_t zero[4] = {0};
        if (agent_needs_reset && sbp2sim_write(bus, disk.route, fetch_agent + AGENT_RESET, zero, 4))
            continue;
        // end
        uint32_t speed = (uint32_t)disk.route.speed, max_payload = speed + 7;
        uint32_t notify = 1u << 31, direction = opcode == WRITE_10 ? 0 : 1 << 27;
        begin_orb();
        sbp2sim_put(orb, 8, UINT64_C(1) << 63); /* next_ORB is null */
        sbp2sim_put(orb + 8, 8, (uint64_t)sbp2sim_node_id(bus) << 48 | address_of(buffer));
        sbp2sim_put(orb + 16, 4, notify | direction | speed << 24 | max_payload << 20 | size);
        orb[20] = opcode;
        sbp2sim_put(orb + 22, 4, lba);
        sbp2sim_put(orb + 27, 2, length);
        bool answered = send_orb(fetch_agent + ORB_POINTER, 5);
        agent_needs_reset = !answered || status[0] & 8; /* the dead bit */
        if (!answered)
            continue;
        unsigned scsi_status = status[8] & 0x3f, key = status[9] & 0x0f;
        if (!scsi_status)
            return !(status[0] >> 4 & 3 || status[1]);
        if (key == UNIT_ATTENTION && status[10] == POWER_ON)
            losses++;
        if (scsi_status == CHECK_CONDITION && key != UNIT_ATTENTION && key != NOT_READY)
            return false;
    }
    return false;
}

/* Reads or writes all of memory.data, beginning at a byte of the disk. */
static bool transfer(uint8_t opcode, uint32_t start)
{
    uint32_t block = (uint32_t)sbp2sim_get(memory.capacity + 4, 4);
    for (uint32_t at = 0; block && at < JOB_SIZE; at += PIECE)
        if (!command(opcode, (start + at) / block, PIECE / block, memory.data + at, PIECE))
            return false;
    return block != 0;
}

static bool write_copy(void)
{
    if (!transfer(WRITE_10, JOB_SIZE))
        return false;
    /* EDIT 2: So far the copy is only in the disk's cache. Send SYNCHRONIZE_CACHE, with zeros for
     * its numbers and memory.data for its unused buffer. Return false if it fails. (Lesson 8) */
    // solution
    if (!command(SYNCHRONIZE_CACHE, 0, 0, memory.data, 0))
        return false;
    // end
    return true;
}

static bool copy(void)
{
    if (!command(READ_CAPACITY, 0, 0, memory.capacity, 8) || !transfer(READ_10, 0))
        return false;
    /* EDIT 4: If the disk loses power during write_copy(), it loses the WRITEs in its cache too.
     * Repeat write_copy() until `losses` has not changed meanwhile. (Lesson 8) */
    // solution
    for (int before = losses; write_copy(); before = losses)
        if (losses == before)
            return true;
    return false;
    // instead
    return write_copy();
    // end
}

int main(void)
{
    if (!(bus = sbp2sim_open(NULL, 0))) {
        perror("run this under 'sbp2sim test' or 'sbp2sim serve'");
        return 1;
    }
    sbp2sim_map(bus, BASE, &memory, sizeof memory,
                SBP2SIM_READABLE | SBP2SIM_WRITABLE | SBP2SIM_POSTED | SBP2SIM_QUIET);
    sbp2sim_map_handler(bus, STATUS_FIFO, sizeof status, take_status, NULL, 0);
    begin_orb();
    bool copied = copy();
    for (int tries = 0; logins && tries < 5; tries++)
        if ((!bus_was_reset() || find_disk()) && manage(LOGOUT) != NO_ANSWER)
            break;
    sbp2sim_close(bus);
    return copied ? 0 : 1;
}
