/* A driver that only transports commands. The library's ready job chooses and repeats them.
 *
 *     cc -I"$(sbp2sim header --folder)" -o with_job examples/c/with_job.c
 *     sbp2sim test -- ./with_job
 *
 * transport.h has SBP-2, as it does for driver.c.
 */
#include "sbp2sim_job.h"
#include "transport.h"

enum { DATA = 0x100000 }; /* The address at which the target sees a command's data. */

static int run_command(void *context, sbp2sim_command *asked)
{
    struct command command = {
        .buffer = DATA,
        .size = (uint32_t)asked->length,
        .reads = asked->direction == SBP2SIM_DATA_IN,
    };
    (void)context;
    if (asked->cdb_length > sizeof command.cdb)
        return SBP2SIM_INVALID;
    memcpy(command.cdb, asked->cdb, asked->cdb_length);
    if (!is_connected())
        connect_to_disk();
    if (!is_connected())
        return SBP2SIM_NOT_FOUND;

    sbp2sim_map(bus, DATA, asked->data, asked->length,
                SBP2SIM_READABLE | SBP2SIM_WRITABLE | SBP2SIM_POSTED | SBP2SIM_QUIET);
    bool in_time = await_statuses(&command, 1, submit(&command, 1));
    if (!in_time)
        recover_from_timeout(asked->timeouts + 1);
    sbp2sim_unmap(bus, DATA);

    const struct status *status = &statuses[command.orb];
    if (!status->arrived)
        return in_time ? SBP2SIM_STALE : SBP2SIM_TIMEOUT;
    /* Some bridges set sbp_status beside valid sense, so the SCSI status comes first. */
    if (status->resp || (status->sbp_status && !status->scsi_status))
        return SBP2SIM_FAILED;
    if (status->sfmt > DEFERRED_ERROR) /* Nothing is known of such a format. */
        return SBP2SIM_FAILED;
    asked->deferred = status->sfmt == DEFERRED_ERROR;
    asked->status = (uint8_t)status->scsi_status;
    asked->key = (uint8_t)status->key;
    asked->asc = (uint8_t)status->asc;
    asked->ascq = (uint8_t)status->ascq;
    return SBP2SIM_OK;
}

int main(void)
{
    join_bus();
    int status = sbp2sim_run_job(bus, run_command, NULL, 0);
    log_out();
    sbp2sim_close(bus);
    return status;
}
