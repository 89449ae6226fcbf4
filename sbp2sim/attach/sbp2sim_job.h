/* sbp2sim_job.h: the job of `sbp2sim test`, for a driver that only transports commands.
 *
 * You give a function that runs one CDB. The job does what an operating system's disk driver
 * would: it examines the disk, makes the copy, flushes the cache, and repeats what has failed.
 * Logging in and out, reconnecting, and resetting the fetch agent are left to you.
 */
#ifndef SBP2SIM_JOB_H
#define SBP2SIM_JOB_H

#include <stdio.h>

#include "sbp2sim.h"

enum { SBP2SIM_NO_DATA, SBP2SIM_DATA_IN, SBP2SIM_DATA_OUT };

typedef struct {
    uint8_t cdb[16]; /* The bytes after `cdb_length` are 0. */
    size_t cdb_length;
    int direction;
    void *data; /* It stays valid until the program ends. */
    size_t length;
    uint64_t timeout; /* How long to wait for the status. */
    int timeouts;     /* How often in a row you have answered SBP2SIM_TIMEOUT to this command. */

    /* Your answer: the SCSI status, and with CHECK CONDITION the sense. All start as 0. */
    uint8_t status, key, asc, ascq;
    int deferred; /* The sense is that of an earlier command. */
} sbp2sim_command;

/* Sets the sense of the answer from sense data in the fixed or the descriptor format. */
SBP2SIM_API void sbp2sim_set_sense(sbp2sim_command *command, const void *sense, size_t length);

/* Runs a command once, and blocks until it has ended. Returns SBP2SIM_OK if the unit gave a SCSI
 * status, even a bad one. Otherwise it returns any error, such as SBP2SIM_TIMEOUT, SBP2SIM_STALE
 * or SBP2SIM_FAILED, and must leave no ORB behind that the unit may still carry out. */
typedef int sbp2sim_transport(void *context, sbp2sim_command *command);

/* Blocks while it does the job, and returns the exit status for it: 0 if the copy is safe, and 1 if
 * it gave up. No command moves more than `max_transfer` bytes, or one block; 0 stands for 32 KiB.
 * The trace gets each command and each answer. SBP2SIM_JOB=far-end chooses that job. */
SBP2SIM_API int sbp2sim_run_job(sbp2sim_bus *bus, sbp2sim_transport *transport, void *context,
                                size_t max_transfer);

/* ================================================================================================
 * The implementation.
 */

enum { S2S_JOB_SIZE = 128 << 10, S2S_PAGE = 4096 };
/* A command is given up after so many refusals, or errors and timeouts, and the copy after so many
 * losses. A unit that is busy, not ready or out of reach has S2S_PATIENCE. */
enum { S2S_MAX_REFUSALS = 2, S2S_MAX_ERRORS = 6, S2S_MAX_COPIES = 16 };
#define S2S_PATIENCE (120 * SBP2SIM_SECOND)
#define S2S_COMMAND_TIMEOUT (30 * SBP2SIM_SECOND)

enum { S2S_ASKS, S2S_ANSWER, S2S_AGAIN, S2S_DONE, S2S_GAVE_UP };
enum { S2S_REQUEST_SENSE = 0x03, S2S_INQUIRY = 0x12, S2S_START_STOP_UNIT = 0x1b };
enum { S2S_READ_CAPACITY = 0x25, S2S_READ_10 = 0x28, S2S_WRITE_10 = 0x2a, S2S_FLUSH = 0x35 };
enum { S2S_MODE_SENSE_10 = 0x5a, S2S_TO_16_BYTES = 0x60, S2S_READ_CAPACITY_16 = 0x9e, S2S_FUA = 8 };
enum { S2S_CHECK_CONDITION = 2 };
enum { S2S_RECOVERED_ERROR = 1, S2S_NOT_READY, S2S_ILLEGAL_REQUEST = 5, S2S_UNIT_ATTENTION };
enum { S2S_DATA_PROTECT = 7 };

typedef struct {
    sbp2sim_bus *bus;
    sbp2sim_transport *transport;
    void *context;
    size_t max_transfer, block_size;
    uint64_t blocks;
    uint8_t *data, *reply;
    sbp2sim_command last; /* with its answer */
    const char *loss;     /* Why blocks that were written may be lost, or NULL. */
    char failure[200];
} s2s_disk;

SBP2SIM_API void s2s_report(s2s_disk *disk, int what, int has_status, const char *text)
{
    const sbp2sim_command *last = &disk->last;
    uint8_t body[22 + sizeof disk->failure] = {(uint8_t)what, 0xff, last->key, last->asc,
                                               last->ascq};
    size_t length = strlen(text);
    if (has_status)
        body[1] = last->status;
    if (what <= S2S_ANSWER) {
        body[5] = (uint8_t)last->cdb_length;
        memcpy(body + 6, last->cdb, sizeof last->cdb);
    }
    memcpy(body + 22, text, length);
    s2s_frame(disk->bus, S2S_JOB, 0, 0, 0, body, 22 + length);
    s2s_flush(disk->bus); /* The transport may crash. */
}

SBP2SIM_API int s2s_fail(s2s_disk *disk, const char *why)
{
    snprintf(disk->failure, sizeof disk->failure, "%s", why);
    return 0;
}

/* ---- One command ---- */

SBP2SIM_API sbp2sim_command s2s_command(int opcode, int direction, void *data, size_t length)
{
    sbp2sim_command command;
    memset(&command, 0, sizeof command);
    command.cdb[0] = (uint8_t)opcode;
    command.cdb_length = opcode < 0x20 ? 6 : opcode < 0x80 ? 10 : 16;
    command.direction = direction;
    command.data = data;
    command.length = length;
    command.timeout = S2S_COMMAND_TIMEOUT;
    return command;
}

SBP2SIM_API const char *s2s_command_name(int opcode)
{
    switch (opcode) {
    case S2S_INQUIRY: return "INQUIRY";
    case S2S_START_STOP_UNIT: return "START STOP UNIT";
    case S2S_READ_CAPACITY: case S2S_READ_CAPACITY_16: return "READ CAPACITY";
    case S2S_READ_10: case S2S_READ_10 + S2S_TO_16_BYTES: return "READ";
    case S2S_WRITE_10: case S2S_WRITE_10 + S2S_TO_16_BYTES: return "WRITE";
    case S2S_FLUSH: return "SYNCHRONIZE CACHE";
    default: return "MODE SENSE";
    }
}

/* Gives a command to the transport once. Its answer is then in disk->last. */
SBP2SIM_API int s2s_ask_transport(s2s_disk *disk, sbp2sim_command command)
{
    disk->last = command;
    if (command.direction == SBP2SIM_DATA_IN)
        memset(command.data, 0, command.length);
    s2s_report(disk, S2S_ASKS, 0, "");
    int result = disk->transport(disk->context, &command);
    if (!result)
        disk->last.status = command.status;
    if (!result && command.status == S2S_CHECK_CONDITION) {
        disk->last.key = command.key;
        disk->last.asc = command.asc;
        disk->last.ascq = command.ascq;
        disk->last.deferred = command.deferred;
    }
    s2s_report(disk, S2S_ANSWER, !result, result ? sbp2sim_result_text(result) : "");
    return result;
}

SBP2SIM_API void sbp2sim_set_sense(sbp2sim_command *command, const void *sense, size_t length)
{
    uint8_t bytes[14] = {0};
    if (length)
        memcpy(bytes, sense, length < sizeof bytes ? length : sizeof bytes);
    int descriptor_format = (bytes[0] & 0x7e) == 0x72;
    command->key = bytes[descriptor_format ? 1 : 2] & 15;
    command->asc = bytes[descriptor_format ? 2 : 12];
    command->ascq = bytes[descriptor_format ? 3 : 13];
    command->deferred = (bytes[0] & 0x7d) == 0x71;
}

/* Fetches the sense of a CHECK CONDITION that came without any. */
SBP2SIM_API void s2s_request_sense(s2s_disk *disk)
{
    uint8_t *sense = disk->reply + S2S_PAGE;
    sbp2sim_command failed = disk->last;
    sbp2sim_command ask = s2s_command(S2S_REQUEST_SENSE, SBP2SIM_DATA_IN, sense, 18);
    ask.cdb[4] = 18;
    if (!s2s_ask_transport(disk, ask) && !disk->last.status)
        sbp2sim_set_sense(&failed, sense, 18);
    disk->last = failed;
}

enum { S2S_GOOD, S2S_PASSES, S2S_ERROR, S2S_REFUSAL };

/* Whether an answer is good, shows a state that passes, or is an error or a refusal. */
SBP2SIM_API int s2s_judge(s2s_disk *disk, int result)
{
    const sbp2sim_command *last = &disk->last;
    if (result)
        return result == SBP2SIM_TIMEOUT ? S2S_ERROR : S2S_PASSES;
    if (last->status != S2S_CHECK_CONDITION)
        return last->status ? S2S_PASSES : S2S_GOOD;
    if (last->deferred) {
        if (last->key != S2S_RECOVERED_ERROR)
            disk->loss = "the unit reported a deferred error";
        return S2S_ERROR;
    }
    if (last->key == S2S_NOT_READY)
        return last->asc == 0x3a ? S2S_REFUSAL : S2S_PASSES; /* 3Ah: there is no medium */
    if (last->key == S2S_UNIT_ATTENTION) {
        if (last->asc == 0x28 || last->asc == 0x29)
            disk->loss = "the unit reported a reset, a power cut or a change of medium";
        return S2S_PASSES;
    }
    if (last->key == S2S_ILLEGAL_REQUEST || last->key == S2S_DATA_PROTECT)
        return S2S_REFUSAL;
    if (last->key != S2S_RECOVERED_ERROR) /* The transport may not tell of deferred errors. */
        disk->loss = "the unit reported an error, which may concern an earlier WRITE";
    return S2S_ERROR;
}

SBP2SIM_API int s2s_give_up_command(s2s_disk *disk, int tries, int result)
{
    const sbp2sim_command *last = &disk->last;
    char answer[80];
    if (result)
        snprintf(answer, sizeof answer, "no SCSI status (%s)", sbp2sim_result_text(result));
    else if (last->status == S2S_CHECK_CONDITION)
        snprintf(answer, sizeof answer, "the sense %02X/%02X/%02X", last->key, last->asc,
                 last->ascq);
    else
        snprintf(answer, sizeof answer, "the SCSI status %02Xh", last->status);
    snprintf(disk->failure, sizeof disk->failure, "%s failed %d times, the last time with %s",
             s2s_command_name(last->cdb[0]), tries, answer);
    return 0;
}

/* Runs a command with all its retries, and says whether it has worked. */
SBP2SIM_API int s2s_run(s2s_disk *disk, sbp2sim_command command)
{
    const sbp2sim_command *last = &disk->last;
    const uint64_t end = s2s_after(disk->bus, S2S_PATIENCE);
    uint64_t pause = SBP2SIM_MILLISECOND;
    for (int tries = 1, errors = 0, refusals = 0, recoveries = 0;; tries++) {
        int result = s2s_ask_transport(disk, command);
        if (last->status == S2S_CHECK_CONDITION && !last->key && !last->asc)
            s2s_request_sense(disk);
        int verdict = s2s_judge(disk, result);
        /* A recovered error is a success. The first is repeated, in case it was deferred. */
        if (verdict == S2S_GOOD ||
            (last->key == S2S_RECOVERED_ERROR && !last->deferred && recoveries++))
            return 1;
        errors += verdict == S2S_ERROR;
        refusals += verdict == S2S_REFUSAL;
        if (disk->bus->closed || refusals == S2S_MAX_REFUSALS || errors == S2S_MAX_ERRORS ||
            (verdict == S2S_PASSES && disk->bus->now >= end && tries >= S2S_MAX_ERRORS))
            return s2s_give_up_command(disk, tries, result);
        command.timeouts = result == SBP2SIM_TIMEOUT ? command.timeouts + 1 : 0;
        int stopped = last->key == S2S_NOT_READY && last->asc == 0x04 && last->ascq == 0x02;
        if (stopped && command.cdb[0] != S2S_START_STOP_UNIT) {
            sbp2sim_command start = s2s_command(S2S_START_STOP_UNIT, SBP2SIM_NO_DATA, NULL, 0);
            start.cdb[4] = 1;
            if (!s2s_run(disk, start))
                return 0;
        }
        sbp2sim_sleep(disk->bus, pause);
        pause += pause < SBP2SIM_SECOND / 2 ? pause : 0;
    }
}

/* ---- The job ---- */

/* Finds the size of a block and their number. Only with `exactly` must the number be complete. */
SBP2SIM_API int s2s_read_capacity(s2s_disk *disk, int exactly)
{
    uint8_t *reply = disk->reply;
    if (s2s_run(disk, s2s_command(S2S_READ_CAPACITY, SBP2SIM_DATA_IN, reply, 8))) {
        disk->blocks = sbp2sim_get(reply, 4) + 1;
        disk->block_size = (size_t)sbp2sim_get(reply + 4, 4);
        if (!exactly || !(disk->blocks >> 32))
            return 1;
        sbp2sim_command longer = s2s_command(S2S_READ_CAPACITY_16, SBP2SIM_DATA_IN, reply, 32);
        longer.cdb[1] = 0x10;
        longer.cdb[13] = 32;
        if (!s2s_run(disk, longer))
            return 0;
        disk->blocks = sbp2sim_get(reply, 8) + 1;
        return 1;
    }
    if (disk->last.key != S2S_ILLEGAL_REQUEST)
        return 0;
    /* RBC's draft has the sizes in a mode page, and no READ CAPACITY. */
    sbp2sim_command page = s2s_command(S2S_MODE_SENSE_10, SBP2SIM_DATA_IN, reply, 18);
    sbp2sim_put(page.cdb + 1, 2, 0x083e);
    page.cdb[8] = 18;
    if (!s2s_run(disk, page))
        return 0;
    disk->block_size = (size_t)sbp2sim_get(reply + 11, 2);
    disk->blocks = sbp2sim_get(reply + 13, 5);
    return 1;
}

SBP2SIM_API int s2s_examine(s2s_disk *disk, int far_end)
{
    sbp2sim_command inquiry = s2s_command(S2S_INQUIRY, SBP2SIM_DATA_IN, disk->reply, 36);
    inquiry.cdb[4] = 36; /* Some bridges fail any other length. */
    if (!s2s_run(disk, inquiry))
        return 0;
    if (disk->reply[0] != 0x00 && disk->reply[0] != 0x0e)
        return s2s_fail(disk, "the INQUIRY data is not that of a disk");
    if (!s2s_read_capacity(disk, far_end))
        return 0;
    if (!disk->block_size || S2S_JOB_SIZE % disk->block_size)
        return s2s_fail(disk, "the capacity data has a block size that does not suit the job");
    if (disk->blocks < 2 * S2S_JOB_SIZE / disk->block_size)
        return s2s_fail(disk, "the capacity data has too few blocks for the job");
    return 1;
}

/* Moves the job's data from or to the blocks that begin at `first`. */
SBP2SIM_API int s2s_transfer(s2s_disk *disk, int opcode, int flags, uint64_t first)
{
    const size_t size = disk->block_size, total = S2S_JOB_SIZE / size;
    const size_t most = disk->max_transfer < size ? 1 : disk->max_transfer / size;
    for (size_t done = 0, count; done < total; done += count) {
        count = total - done < most ? total - done : most;
        int wide = (first + done + count - 1) >> 32 != 0;
        sbp2sim_command command =
            s2s_command(opcode + wide * S2S_TO_16_BYTES,
                        opcode == S2S_READ_10 ? SBP2SIM_DATA_IN : SBP2SIM_DATA_OUT,
                        disk->data + done * size, count * size);
        command.cdb[1] = (uint8_t)flags;
        sbp2sim_put(command.cdb + 2, wide ? 8 : 4, first + done);
        sbp2sim_put(command.cdb + (wide ? 12 : 7), 2, count);
        if (!s2s_run(disk, command))
            return 0;
    }
    return 1;
}

/* A WRITE with good status may be only in the cache. So the copy is safe only if nothing hinted at
 * a loss from the first WRITE to the end of the flush. A power cut also resets the bus. */
SBP2SIM_API int s2s_write_safely(s2s_disk *disk, uint64_t first)
{
    for (int copies = 1, flags = 0; copies <= S2S_MAX_COPIES; copies++) {
        const uint32_t generation = disk->bus->generation;
        disk->loss = NULL;
        if (!s2s_transfer(disk, S2S_WRITE_10, flags, first))
            return 0;
        if (!flags && !s2s_run(disk, s2s_command(S2S_FLUSH, SBP2SIM_NO_DATA, NULL, 0))) {
            if (disk->last.key != S2S_ILLEGAL_REQUEST)
                return 0;
            flags = S2S_FUA;
            disk->loss = "the unit refuses SYNCHRONIZE CACHE, so the WRITEs get FUA";
        }
        if (!disk->loss && disk->bus->generation != generation)
            disk->loss = "the bus was reset, perhaps by a power cut";
        if (!disk->loss)
            return 1;
        if (copies < S2S_MAX_COPIES)
            s2s_report(disk, S2S_AGAIN, 0, disk->loss);
    }
    snprintf(disk->failure, sizeof disk->failure, "the copy was written %d times, and still %s",
             S2S_MAX_COPIES, disk->loss);
    return 0;
}

SBP2SIM_API int s2s_copy_blocks(s2s_disk *disk)
{
    const char *job = getenv("SBP2SIM_JOB");
    const int far_end = job && !strcmp(job, "far-end");
    if (job && *job && !far_end && strcmp(job, "copy"))
        return s2s_fail(disk, "SBP2SIM_JOB names neither 'copy' nor 'far-end'");
    if (!s2s_examine(disk, far_end))
        return 0;
    const uint64_t count = S2S_JOB_SIZE / disk->block_size;
    const uint64_t source = far_end ? disk->blocks - 2 * count : 0;
    return s2s_transfer(disk, S2S_READ_10, 0, source) && s2s_write_safely(disk, source + count);
}

SBP2SIM_API int sbp2sim_run_job(sbp2sim_bus *bus, sbp2sim_transport *transport, void *context,
                                size_t max_transfer)
{
    static uint8_t memory[S2S_JOB_SIZE + 3 * S2S_PAGE];
    s2s_disk disk;
    memset(&disk, 0, sizeof disk);
    disk.bus = bus;
    disk.transport = transport;
    disk.context = context;
    disk.max_transfer = max_transfer ? max_transfer : 32 << 10;
    disk.data = memory + (S2S_PAGE - (uintptr_t)memory % S2S_PAGE) % S2S_PAGE;
    disk.reply = disk.data + S2S_JOB_SIZE;
    int done = s2s_copy_blocks(&disk);
    s2s_report(&disk, done ? S2S_DONE : S2S_GAVE_UP, 0, done ? "" : disk.failure);
    if (!done)
        fprintf(stderr, "sbp2sim: the job gives up: %s\n", disk.failure);
    return !done;
}

#endif
