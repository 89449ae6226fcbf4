/* A transport without a disk behind it. Each argument, OPCODE:ANSWER or OPCODE:ANSWER:TIMES in hex,
 * is an answer to a command: STATUS KEY ASC ASCQ, or ff and a result.
 * The top bit of KEY means deferred. Other commands work. */
#include "sbp2sim_job.h"

static struct {
    unsigned opcode, answer, times;
} script[16];

static int answer(void *bus, sbp2sim_command *command)
{
    const uint64_t last_block = strtoull(getenv("LAST_BLOCK"), NULL, 16);
    uint8_t *data = (uint8_t *)command->data;
    (void)bus;
    if (command->timeouts)
        printf("%d ", command->timeouts);
    for (int i = 0; i < 16; i++) {
        if (script[i].opcode == command->cdb[0] && script[i].times && script[i].times--) {
            command->status = (uint8_t)(script[i].answer >> 24);
            command->key = script[i].answer >> 16 & 15;
            command->deferred = script[i].answer >> 23 & 1;
            command->asc = (uint8_t)(script[i].answer >> 8);
            command->ascq = (uint8_t)script[i].answer;
            return command->status == 0xff ? command->ascq : SBP2SIM_OK;
        }
    }
    if (command->cdb[0] == 0x03)
        memcpy(data, "\x70\0\6\0\0\0\0\x0a\0\0\0\0\x29", 14);
    if (command->cdb[0] == 0x25)
        sbp2sim_put(data, 8, (last_block >> 32 ? 0xffffffff : last_block) << 32 | 512);
    if (command->cdb[0] == 0x9e)
        sbp2sim_put(data, 8, last_block);
    return SBP2SIM_OK;
}

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++)
        if (sscanf(argv[i], "%x:%x:%x", &script[i].opcode, &script[i].answer, &script[i].times) < 3)
            script[i].times = 1;
    sbp2sim_bus *bus = sbp2sim_open(NULL, 0);
    int status = sbp2sim_run_job(bus, answer, bus, 64 << 10);
    sbp2sim_close(bus);
    return status;
}
