/* A client that crashes in the way that its argument names. The tests look for the marked lines. */
#include <assert.h>

#include "sbp2sim_tasks.h"

#define IS(name) !strcmp(argv[1], name)

static sbp2sim_bus *bus;
static int *volatile nowhere;

static void store(void *context)
{
    *nowhere = !context; /* store */
}

static void on_timer(void *context, int result)
{
    store(context); /* on_timer */
    exit(result);
}

static int recurse(int depth) { return depth < 0 ? 0 : recurse(depth + 1) + 1; } /* recurse */

static void own_handler(int number)
{
    _exit(number == SIGSEGV ? 7 : 8);
}

int main(int argc, char **argv)
{
    if (argc > 1 && IS("own-handler"))
        signal(SIGSEGV, own_handler);
    bus = sbp2sim_open(NULL, 0);
    assert(!IS("assert")); /* assert */
    if (IS("overflow"))
        return recurse(0);
    if (IS("in-library"))
        sbp2sim_write(bus, sbp2sim_route_to(bus, 0xffc0), 0, nowhere + 1, 8); /* in-library */
    if (IS("task"))
        sbp2sim_start_task(bus, store, NULL);
    sbp2sim_timer(bus, 1, on_timer, NULL);
    return sbp2sim_sleep(bus, 2); /* sleep */
}
