/* A client that ends, or fails to end, in the way that its argument names. */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <stdio.h>

#include "sbp2sim.h"

#define IS(name) !strcmp(argv[1], name)

int main(int argc, char **argv)
{
    const int never = 0;
    if (argc < 2 || IS("stays-away"))
        return 4;
    sbp2sim_bus *bus = sbp2sim_open(NULL, 0);
    printf("%ld\n", (long)getpid());
    fflush(stdout);
    if (IS("leaves-a-child")) {
        pid_t child = fork();
        if (!child)
            pause();
        printf("%ld\n", (long)child);
    }
    if (IS("crashes"))
        raise(SIGSEGV);
    if (IS("waits"))
        sbp2sim_run_until(bus, &never, SBP2SIM_NEVER);
    if (IS("sleeps"))
        pause();
    if (IS("sends-rubbish") && write(sbp2sim_fd(bus), "\x63\0\0\0", 4))
        sbp2sim_sleep(bus, 1);
    while (IS("computes"))
        continue;
    while (IS("prints"))
        puts("more");
    while (IS("polls"))
        sbp2sim_run_once(bus, 0);
    while (IS("ticks"))
        sbp2sim_sleep(bus, SBP2SIM_SECOND);
    return 3;
}
