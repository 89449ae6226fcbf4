/* A whole small SBP-2 disk driver, with recovery. It does the job of `sbp2sim test`: it finds the
 * disk, logs in, copies the first 128 KiB to the 128 KiB that follow, flushes and logs out.
 *
 *     sbp2sim header > sbp2sim.h
 *     cc -I. -o driver examples/c/driver.c
 *     sbp2sim test -- ./driver
 *
 * With SBP2SIM_JOB=far-end it makes the copy in the disk's last 256 KiB instead.
 *
 * This file has the SCSI commands and the job, transport.h has SBP-2, and discovery.h reads the
 * ROMs. Recovery is in three places: connect_to_disk() gets a login after each bus reset,
 * run_commands() repeats commands until each has good status, and copy() writes again what the
 * disk's cache may have lost.
 */
#include "transport.h"

#define PATIENCE (120 * SECOND) /* How long to go on trying. Some disks need over a minute. */

/* SCSI's numbers: operation codes, status codes and sense keys. */
enum { INQUIRY = 0x12, START_STOP_UNIT = 0x1b, READ_CAPACITY = 0x25, READ_10 = 0x28 };
enum { WRITE_10 = 0x2a, SYNCHRONIZE_CACHE = 0x35, MODE_SENSE_10 = 0x5a };
enum { READ_16 = 0x88, WRITE_16 = 0x8a, READ_CAPACITY_16 = 0x9e };
enum { CHECK_CONDITION = 2 };
enum { RECOVERED_ERROR = 1, NOT_READY = 2, ILLEGAL_REQUEST = 5, UNIT_ATTENTION = 6 };

enum { JOB_SIZE = 128 * 1024, PIECES = 8, PIECE_SIZE = JOB_SIZE / PIECES };

/* Our buffers, and the addresses at which the target sees them. */
static uint8_t reply[64], data[JOB_SIZE];
enum { REPLY = 0x20000, DATA = 0x100000 };

/* ---- SCSI commands ---- */

/* TRY_AGAIN is for what passes with time. An ERROR gets only a few more tries. */
enum verdict { GOOD, TRY_AGAIN, START_MOTOR, ERROR, UNSUPPORTED };

static enum verdict judge(const struct command *command)
{
    const struct status *status = &statuses[command->orb];

    if (!status->arrived || status->resp == 1)
        return TRY_AGAIN;
    /* A deferred error is that of an earlier WRITE, and this command has not run. */
    if (status->resp || status->sfmt != CURRENT_ERROR)
        return ERROR;
    /* Some bridges set sbp_status beside valid sense, so the SCSI status comes first. */
    if (status->scsi_status != CHECK_CONDITION)
        return status->scsi_status ? TRY_AGAIN : status->sbp_status ? ERROR : GOOD;
    switch (status->key) {
    case RECOVERED_ERROR:
        return GOOD;
    case UNIT_ATTENTION:
        if (status->asc == 0x29) /* power on or reset */
            disk.cache_losses++;
        return TRY_AGAIN;
    case NOT_READY:
        if (status->asc == 0x3a) /* no medium */
            return ERROR;
        return status->asc == 0x04 && status->ascq == 0x02 ? START_MOTOR : TRY_AGAIN;
    case ILLEGAL_REQUEST:
        if (status->asc == 0x20) /* A disk that does not know the flush has no cache. */
            return command->cdb[0] == SYNCHRONIZE_CACHE ? GOOD : UNSUPPORTED;
        return ERROR;
    default:
        return ERROR;
    }
}

static const char *failure; /* Why run_commands() last returned false. */

static bool fail(const char *why)
{
    failure = why;
    return false;
}

/* Runs commands, which must not depend on each other, until all are done or one has failed. */
static bool run_commands(struct command *commands, int count)
{
    uint64_t deadline = sbp2sim_now(bus) + PATIENCE, pause = 0;
    int left = count, timeouts = 0, errors = 0;

    for (; left; pause = pause < 2 * SECOND ? 2 * pause + MILLISECOND : pause) {
        bool stopped = false;
        if (pause)
            pause_for(pause);
        if (sbp2sim_now(bus) > deadline || timeouts > 4)
            return fail(is_connected() ? "a command never succeeds" : "there is no login");
        if (!is_connected())
            connect_to_disk();
        if (!is_connected())
            continue;
        bool in_time = await_statuses(commands, count, submit(commands, count));
        for (struct command *command = commands; command < commands + count; command++) {
            enum verdict verdict = command->done ? TRY_AGAIN : judge(command);
            if (verdict == ERROR) /* Cached data may be lost, and no later flush would tell. */
                disk.cache_losses++;
            if (verdict == UNSUPPORTED || (verdict == ERROR && ++errors > 3))
                return fail("the disk reports an error");
            stopped |= verdict == START_MOTOR && command->cdb[0] != START_STOP_UNIT;
            if (verdict == GOOD) {
                command->done = true;
                left--;
                timeouts = 0;
            }
        }
        if (!in_time)
            recover_from_timeout(++timeouts);
        struct command start = {.cdb = {START_STOP_UNIT, [4] = 1}};
        if (stopped && !run_commands(&start, 1))
            return false;
    }
    return true;
}

/* Runs a command whose data comes to `reply`. */
static bool ask(struct command command, uint32_t size)
{
    command.buffer = REPLY;
    command.size = size;
    command.reads = true;
    memset(reply, 0, sizeof reply);
    return run_commands(&command, 1);
}

static uint64_t blocks, block_size; /* examine_disk() finds them. */

/* Says whether this is a disk with room for the copy. Only the far end needs its whole size. */
static bool examine_disk(bool far_end)
{
    /* Some bridges fail an INQUIRY for any length but 36. */
    struct command inquiry = {.cdb = {INQUIRY}};
    inquiry.cdb[BUG == INQUIRY_LENGTH_IN_BYTE_3 ? 3 : 4] = 36;
    if (!ask(inquiry, 36))
        return false;
    if (reply[0] != SBC_DISK && reply[0] != RBC_DISK)
        return fail("the unit is not a disk");
    if (ask((struct command){.cdb = {READ_CAPACITY}}, 8)) {
        blocks = sbp2sim_get(reply, 4) + 1;
        block_size = sbp2sim_get(reply + 4, 4);
    } else if (ask((struct command){.cdb = {MODE_SENSE_10, 8, 0x3e, [8] = 18}}, 18)) {
        block_size = sbp2sim_get(reply + 11, 2); /* RBC's draft has this page, and no capacity. */
        blocks = sbp2sim_get(reply + 13, 5);
    } else {
        return false;
    }
    if (far_end && blocks > UINT32_MAX) { /* READ CAPACITY(10) can count no further. */
        if (!ask((struct command){.cdb = {READ_CAPACITY_16, 0x10, [13] = 12}}, 12))
            return false;
        blocks = sbp2sim_get(reply, 8) + 1;
    }
    if (!block_size || PIECE_SIZE % block_size || blocks < 2 * JOB_SIZE / block_size)
        return fail("the disk's size does not suit the job");
    return true;
}

/* Moves all of `data` from or to the disk, in one list of ORBs. */
static bool transfer(bool reads, uint64_t lba)
{
    struct command commands[PIECES];
    uint64_t count = PIECE_SIZE / block_size;

    for (uint32_t i = 0; i < PIECES; i++, lba += count) {
        uint8_t *cdb = commands[i].cdb;
        commands[i] = (struct command){
            .buffer = DATA + i * PIECE_SIZE,
            .size = PIECE_SIZE,
            .reads = reads,
        };
        if (lba + count > UINT32_MAX) {
            cdb[0] = reads ? READ_16 : WRITE_16;
            sbp2sim_put(cdb + 2, 8, lba);
            sbp2sim_put(cdb + 10, 4, count);
        } else {
            cdb[0] = reads ? READ_10 : WRITE_10;
            sbp2sim_put(cdb + 2, 4, lba);
            sbp2sim_put(cdb + 7, 2, count);
        }
    }
    return run_commands(commands, PIECES);
}

/* ---- The job ---- */

static bool copy(bool far_end)
{
    if (!examine_disk(far_end))
        return false;
    uint64_t count = JOB_SIZE / block_size, source = far_end ? blocks - 2 * count : 0;
    if (!transfer(true, source))
        return false;
    /* A WRITE with good status may be only in the disk's cache, which a power cut empties. So the
     * data is safe only if nothing hinted at a loss between the first WRITE and the flush's end. */
    for (int tries = 0; tries < 5; tries++) {
        struct command flush = {.cdb = {SYNCHRONIZE_CACHE}};
        unsigned losses = disk.cache_losses;
        if (!transfer(false, source + count) || !run_commands(&flush, 1))
            return false;
        if (disk.cache_losses == losses)
            return true;
    }
    return fail("the disk keeps losing its cache");
}

int main(void)
{
    const int flags = SBP2SIM_READABLE | SBP2SIM_WRITABLE | SBP2SIM_POSTED | SBP2SIM_QUIET;
    const char *job = getenv("SBP2SIM_JOB");

    join_bus();
    sbp2sim_map(bus, REPLY, reply, sizeof reply, flags);
    sbp2sim_map(bus, DATA, data, sizeof data, flags);
    bool copied = copy(job && !strcmp(job, "far-end"));
    log_out();
    if (!copied)
        give_up(failure);
    sbp2sim_close(bus);
    return 0;
}
