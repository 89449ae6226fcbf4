/* The SBP-2 half of driver.c, which includes it. It knows nothing of what the commands mean.
 *
 * It reads from the bottom up: status blocks, the management agent, and the fetch agent. Each
 * function makes one attempt, and leaves it to run_commands() in driver.c to try again.
 */
#include <stdbool.h>
#include <stdio.h>

#include "bugs.h"
#include "discovery.h"
#include "sbp2sim.h"

#define MILLISECOND SBP2SIM_MILLISECOND
#define SECOND SBP2SIM_SECOND

/* SBP-2's numbers: management functions, and the registers of a fetch agent. */
enum { LOGIN = 0, RECONNECT = 3, LOGOUT = 7, LOGICAL_UNIT_RESET = 14, TARGET_RESET = 15 };
enum { AGENT_RESET = 0x04, ORB_POINTER = 0x08, DOORBELL = 0x10 };
#define BUSY_TIMEOUT (SBP2SIM_CSR_BASE + 0x210)
#define NOTIFY 0x80000000u
#define NULL_ORB (UINT64_C(1) << 63)

/* Our ORBs, and the addresses at which the target sees them and the Status_FIFO. */
enum { ORB_COUNT = 64, ORB_SIZE = 128, LOGIN_RESPONSE = 64 /* within a LOGIN ORB's 128 bytes */ };
enum { STATUS_FIFO = 0x1000, ORBS = 0x10000 };

/* The target may fetch up to 1020 bytes of an ORB, so spare ones follow the last. */
static uint8_t orbs[ORB_COUNT + 1024 / ORB_SIZE][ORB_SIZE];

struct status {
    bool arrived, dead;
    unsigned resp, sbp_status, sfmt, scsi_status, key, asc, ascq;
};
enum { CURRENT_ERROR, DEFERRED_ERROR }; /* The values of sfmt whose meaning is known. */
static struct status statuses[ORB_COUNT]; /* One for each ORB. */

static sbp2sim_bus *bus;

static struct {
    struct unit unit;

    bool has_login; /* The target may hold a login of ours, even if it is not connected. */
    bool connected; /* LOGIN or RECONNECT has succeeded in the generation of the route. */
    unsigned login_id;
    unsigned cache_losses; /* Counts each sign that the disk may have lost cached data. */

    uint64_t fetch_agent;
    enum { AGENT_IS_RESET, AGENT_HAS_LIST, AGENT_NEEDS_RESET } agent_state;
    int last_linked, last_completed; /* Indexes into `orbs`. */
    uint64_t command_timeout; /* It is short until one has run out, since the disk may be slow. */
} disk = {.command_timeout = 5 * SECOND};

static void give_up(const char *why)
{
    fprintf(stderr, "driver: giving up: %s\n", why);
    sbp2sim_close(bus);
    exit(1);
}

static void pause_for(uint64_t time)
{
    if (sbp2sim_sleep(bus, time))
        give_up("the bus is gone");
}

static bool bus_was_reset(void)
{
    return disk.unit.route.generation != sbp2sim_generation(bus);
}

/* ---- ORBs and status blocks ---- */

/* Every request gets a fresh ORB, and so does every retry. A status block names its ORB, so a late
 * one cannot be taken for that of a newer request. */
static int new_orb(void)
{
    static int last;
    last = (last + 1) % ORB_COUNT;
    memset(orbs[last], 0, ORB_SIZE);
    statuses[last].arrived = false;
    return last;
}

static uint64_t address_of(int orb)
{
    return ORBS + (uint64_t)orb * ORB_SIZE;
}

/* The library calls this for each write to our Status_FIFO. */
static int take_status(void *context, sbp2sim_access *access)
{
    uint8_t block[32] = {0}; /* What a short block leaves out counts as zero. */
    (void)context;
    if (access->tcode != SBP2SIM_WRITE_BLOCK || access->length < 8 || access->length > 32)
        return SBP2SIM_TYPE_ERROR;
    memcpy(block, access->data, access->length);
    uint64_t offset = sbp2sim_get(block + 2, 6) - ORBS, orb = offset / ORB_SIZE;
    if (block[0] >> 6 == 2 || offset % ORB_SIZE || orb >= ORB_COUNT)
        return SBP2SIM_OK; /* It is unsolicited, or names no ORB of ours. */
    statuses[orb] = (struct status){
        .arrived = true,
        .resp = block[0] >> 4 & 3,
        .dead = block[0] >> 3 & 1,
        .sbp_status = block[1],
        .sfmt = block[8] >> 6,
        .scsi_status = block[8] & 0x3f,
        .key = block[9] & 0x0f,
        .asc = block[10],
        .ascq = block[11],
    };
    if (statuses[orb].dead)
        disk.agent_state = AGENT_NEEDS_RESET;
    disk.last_completed = (int)orb;
    return SBP2SIM_OK;
}

static void join_bus(void)
{
    const int flags = SBP2SIM_READABLE | SBP2SIM_WRITABLE | SBP2SIM_POSTED | SBP2SIM_WATCH;

    if (!(bus = sbp2sim_open(NULL, 0))) {
        perror("driver: cannot join the bus in SBP2SIM_SOCKET");
        exit(1);
    }
    sbp2sim_map(bus, ORBS, orbs, sizeof orbs, flags);
    sbp2sim_map_handler(bus, STATUS_FIFO, 32, take_status, NULL, SBP2SIM_POSTED);
}

/* Waits until something happens. It is false at the deadline, and after a bus reset, which ends
 * every request without a status block. */
static bool keep_waiting(uint64_t deadline)
{
    return !bus_was_reset() && sbp2sim_run_once(bus, deadline) == SBP2SIM_OK;
}

/* Writes a register of the target, and is false only if that surely had no effect. A write whose
 * ack or response was lost is not `confirmed`, but it may have started an ORB all the same. */
static bool write_register(uint64_t address, int size, uint64_t value, bool *confirmed)
{
    uint8_t bytes[8];
    sbp2sim_put(bytes, size, value);
    int result = sbp2sim_write(bus, disk.unit.route, address, bytes, (size_t)size);
    *confirmed = result == SBP2SIM_OK;
    return *confirmed || result == SBP2SIM_NO_ACK || result == SBP2SIM_TIMEOUT;
}

/* ---- The management agent ---- */

enum answer { DONE, REFUSED, NO_ANSWER };

static enum answer send_management_orb(int orb, uint32_t options)
{
    const struct status *status = &statuses[orb];
    bool confirmed;

    sbp2sim_put(orbs[orb] + 16, 4, NOTIFY | options);
    sbp2sim_put(orbs[orb] + 24, 8, STATUS_FIFO);
    if (write_register(disk.unit.management_agent, 8, address_of(orb), &confirmed)) {
        uint64_t deadline = sbp2sim_now(bus) + (confirmed ? disk.unit.management_timeout : SECOND);
        while (!status->arrived && keep_waiting(deadline))
            continue;
    }
    if (!status->arrived || status->resp == 1) /* 1 is a transport failure. */
        return NO_ANSWER;
    return status->resp || status->sbp_status ? REFUSED : DONE;
}

static enum answer manage(uint32_t function)
{
    return send_management_orb(new_orb(), function << 16 | disk.login_id);
}

static enum answer log_in(void)
{
    const uint32_t reconnect = 2 << 20; /* Hold the login for 2^2 seconds after a bus reset. */
    int orb = new_orb();
    const uint8_t *response = orbs[orb] + LOGIN_RESPONSE;

    sbp2sim_put(orbs[orb] + 8, 8, address_of(orb) + LOGIN_RESPONSE);
    sbp2sim_put(orbs[orb] + 22, 2, 16); /* the room for the response */
    enum answer answer = send_management_orb(orb, reconnect | LOGIN << 16 | disk.unit.lun);
    /* The login may exist although its status block was lost. It would bar the next LOGIN. */
    if (answer != REFUSED && sbp2sim_get(response, 2)) {
        disk.has_login = true;
        disk.login_id = (unsigned)sbp2sim_get(response + 2, 2);
        disk.fetch_agent = sbp2sim_get(response + 6, 6);
        disk.cache_losses++;
    }
    return answer;
}

static bool is_connected(void)
{
    return disk.connected && !bus_was_reset();
}

/* Makes one attempt to have a connected login. */
static void connect_to_disk(void)
{
    static bool login_confirmed;
    enum answer answer = REFUSED;
    bool confirmed;

    disk.connected = false;
    if (!find_disk(bus, &disk.unit))
        return;
    if (BUG == LOGINS_INSIDE_RECONNECT_HOLD && login_confirmed) {
        for (int tries = 1; (answer = log_in()) != DONE; tries++, pause_for(100 * MILLISECOND))
            if (tries == 5)
                give_up("five LOGINs have failed");
    } else if (disk.has_login && login_confirmed) {
        answer = manage(RECONNECT);
        if (BUG == REFUSED_RECONNECT_IS_SUCCESS && answer == REFUSED)
            answer = DONE;
    }
    if (answer == REFUSED) {
        /* Some targets bar a new login until the old one is logged out, even if it has expired. */
        login_confirmed = false;
        if (disk.has_login && manage(LOGOUT) == NO_ANSWER)
            return;
        disk.has_login = false;
        answer = log_in();
        login_confirmed = answer == DONE;
        if (BUG == RESET_DURING_LOGIN_LOSES_DISK && answer != DONE && bus_was_reset())
            give_up("the login was lost");
    }
    if (answer != DONE)
        return;
    disk.connected = true;
    disk.agent_state = AGENT_IS_RESET;
    write_register(BUSY_TIMEOUT, 4, 15, &confirmed); /* Let the target retry when we are busy. */
}

static void log_out(void)
{
    /* A refusal means that the login is gone already, which is as good. */
    for (int tries = 0; tries < 5 && disk.has_login; tries++) {
        if ((!bus_was_reset() || find_disk(bus, &disk.unit)) && manage(LOGOUT) != NO_ANSWER)
            disk.has_login = false;
        else
            pause_for(100 * MILLISECOND);
    }
}

/* ---- The fetch agent ---- */

struct command {
    uint8_t cdb[16];
    uint32_t buffer, size;
    bool reads; /* The target writes the buffer. */
    bool done;
    int orb;
};

static void fill_orb(int orb, const struct command *command)
{
    uint32_t speed = (uint32_t)disk.unit.route.speed;
    uint32_t max_payload = speed < SBP2SIM_S800 ? speed + 7 : 10; /* 2^(n + 2) bytes */
    if (BUG == PAYLOAD_4096_AT_S400)
        max_payload = 10;
    uint32_t options = (uint32_t)command->reads << 27 | speed << 24 | max_payload << 20;

    /* Our node ID is part of the buffer's address, so an ORB is good for one generation. */
    sbp2sim_put(orbs[orb] + 8, 8, (uint64_t)sbp2sim_node_id(bus) << 48 | command->buffer);
    sbp2sim_put(orbs[orb] + 16, 4, NOTIFY | options | command->size);
    memcpy(orbs[orb] + 20, command->cdb, sizeof command->cdb);
}

/* Gives the agent an ORB for each command that is not done, and returns how long to wait. */
static uint64_t submit(struct command *commands, int count)
{
    int first = -1, last = -1;
    bool confirmed = true, sent;

    for (struct command *command = commands; command < commands + count; command++) {
        if (command->done)
            continue;
        int orb = command->orb = new_orb();
        fill_orb(orb, command);
        sbp2sim_put(orbs[orb], 8, NULL_ORB);
        if (first < 0)
            first = orb;
        else
            sbp2sim_put(orbs[last], 8, address_of(orb));
        last = orb;
    }
    if (disk.agent_state == AGENT_NEEDS_RESET && BUG != NEVER_RESETS_DEAD_AGENT) {
        write_register(disk.fetch_agent + AGENT_RESET, 4, 0, &confirmed);
        if (!confirmed)
            return 0;
    }
    /* An agent in its reset state must be shown the list. One that has come to the end of the list
     * reads the last ORB's next_ORB again when the doorbell is written. */
    bool has_list = disk.agent_state == AGENT_HAS_LIST;
    disk.agent_state = AGENT_HAS_LIST;
    if (has_list) {
        int end = BUG == LINKS_TO_LAST_COMPLETED_ORB ? disk.last_completed : disk.last_linked;
        sbp2sim_put(orbs[end], 8, address_of(first));
        sent = write_register(disk.fetch_agent + DOORBELL, 4, 0, &confirmed);
    } else {
        sent = write_register(disk.fetch_agent + ORB_POINTER, 8, address_of(first), &confirmed);
    }
    disk.last_linked = last;
    if (BUG == REWRITES_ORB_BEFORE_FETCH && count > 1)
        fill_orb(first, &commands[1]);
    return confirmed ? disk.command_timeout : sent ? SECOND : 0;
}

/* Waits for the status of each command. It is false if the time ran out. */
static bool await_statuses(const struct command *commands, int count, uint64_t timeout)
{
    if (BUG == TAKES_STALE_STATUS) {
        pause_for(10 * MILLISECOND);
        for (int i = 0; i < count; i++)
            if (!statuses[commands[i].orb].arrived)
                statuses[commands[i].orb] = statuses[disk.last_completed];
    }
    /* A dead agent has dropped the rest of the list, and a bus reset drops all of it. */
    for (int i = 0; i < count; i++) {
        const struct status *status = &statuses[commands[i].orb];
        uint64_t deadline = sbp2sim_now(bus) + timeout;
        while (!commands[i].done && !status->arrived && disk.agent_state == AGENT_HAS_LIST)
            if (!keep_waiting(deadline))
                return bus_was_reset();
    }
    return true;
}

/* The agent is reset after every timeout. If they go on, each brings a more thorough reset. */
static void recover_from_timeout(int timeouts_in_a_row)
{
    disk.command_timeout = 30 * SECOND;
    disk.agent_state = AGENT_NEEDS_RESET; /* The two functions below also leave the agent dead. */
    if (timeouts_in_a_row == 2) {
        if (manage(LOGICAL_UNIT_RESET) == DONE && BUG == NO_AGENT_RESET_AFTER_UNIT_RESET)
            disk.agent_state = AGENT_IS_RESET;
    } else if (timeouts_in_a_row == 3) {
        if (manage(TARGET_RESET) == DONE && BUG == NO_AGENT_RESET_AFTER_TARGET_RESET)
            disk.agent_state = AGENT_IS_RESET;
    } else if (timeouts_in_a_row == 4) {
        sbp2sim_reset(bus);
    }
}
