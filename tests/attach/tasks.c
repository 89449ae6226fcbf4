/* Tests of sbp2sim_tasks.h and of polling. The argument names one, which prints what it sees. */
#define _POSIX_C_SOURCE 200809L
#include <poll.h>
#include <stdio.h>

#include "sbp2sim_tasks.h"

#define US UINT64_C(1000)
#define MS SBP2SIM_MILLISECOND
#define IS(name) !strcmp(argv[1], name)

static sbp2sim_bus *bus;
static sbp2sim_unit unit;
static int channel, mutex, flag;

static void say(const char *who)
{
    printf("%s@%llu ", who, (unsigned long long)(sbp2sim_now(bus) / MS));
    fflush(stdout);
}

static void start(sbp2sim_task_function *function, const char *name)
{
    sbp2sim_start_task(bus, function, (void *)(uintptr_t)name);
}

static void sleeper(void *name)
{
    for (int i = 0; i < 2; i++) {
        sbp2sim_sleep(bus, (uint64_t)atoi((char *)name) * MS);
        say((char *)name);
    }
}

static void waiter(void *name)
{
    say(sbp2sim_wait(bus, &channel, 50 * MS) ? "late" : (char *)name);
}

static void holder(void *name)
{
    sbp2sim_acquire(bus, &mutex);
    say((char *)name);
    sbp2sim_sleep(bus, 10 * MS);
    sbp2sim_release(bus, &mutex);
}

static void setter(void *name)
{
    sbp2sim_sleep(bus, 3 * MS);
    say((char *)name);
    flag = 1;
}

static void asker(void *line)
{
    say(strstr(sbp2sim_step(bus, (char *)line), "\"ok\": true") ? "ok" : "wrong");
}

static void finder(void *name)
{
    sbp2sim_unit found;
    say(sbp2sim_find_unit(bus, 0x00609e, 0x010483, 0, &found) ? "lost" : (char *)name);
}

static void holding_callback(void *name, int result)
{
    (void)result;
    finder(name);
    holder(name);
}

static void closed(void *name, int result)
{
    say(result == SBP2SIM_CLOSED ? (char *)name : "wrong");
}

static void closer(void *name)
{
    say((char *)name);
    sbp2sim_close(bus);
    exit(0);
}

static void followed(void *context, int result)
{
    (void)context;
    if (result)
        printf("%s\n", sbp2sim_result_text(result));
    else
        printf("%llx is %x at %d\n", (unsigned long long)unit.rom.eui64, unit.route.node,
               unit.route.speed);
}

static void note_result(void *context, int result)
{
    *(int *)context = result + 1;
}

/* Looks at its memory every 50 us, through a late answer, a timer, a reset and a long silence. */
static void poller(void *context)
{
    static uint8_t watched[4];
    uint8_t quadlet[4];
    int result = 0, timer = 0;
    (void)context;
    sbp2sim_map(bus, 0x100, watched, 4, SBP2SIM_WATCH);
    sbp2sim_step(bus, "fault delay kind=rom response=yes time=70ms");
    sbp2sim_request(bus, sbp2sim_route_to(bus, 0xffc0), SBP2SIM_READ_QUADLET, SBP2SIM_CONFIG_ROM,
                    quadlet, 4, note_result, &result);
    sbp2sim_timer(bus, 90 * MS + 7, note_result, &timer);
    for (int i = 1; i <= 3000; i++) {
        sbp2sim_sleep(bus, 50 * US);
        watched[0] = (uint8_t)(i / 700);
        watched[1] = (uint8_t)result;
        watched[2] = (uint8_t)timer;
        watched[3] = (uint8_t)sbp2sim_generation(bus);
    }
    flag = 1;
}

int main(int argc, char **argv)
{
    if (argc < 2 || !(bus = sbp2sim_open(NULL, 0)))
        return 2;
    if (IS("sleep")) {
        start(sleeper, "4");
        start(sleeper, "2");
        sbp2sim_sleep(bus, 10 * MS);
    } else if (IS("wake")) {
        for (int i = 0; i < 3; i++)
            start(waiter, &"a\0b\0c"[2 * i]);
        sbp2sim_sleep(bus, MS);
        sbp2sim_wake_one(bus, &channel);
        sbp2sim_wake(bus, &mutex);
        sbp2sim_sleep(bus, MS);
        sbp2sim_wake(bus, &channel);
        waiter(NULL);
    } else if (IS("condition")) {
        start(holder, "first");
        sbp2sim_acquire(bus, &mutex);
        say(sbp2sim_wait_with(bus, &channel, &mutex, MS) == SBP2SIM_TIMEOUT ? "late" : "wrong");
        start(holder, "never");
        sbp2sim_sleep(bus, MS);
    } else if (IS("flag")) {
        start(setter, "set");
        sbp2sim_run_until(bus, &flag, SBP2SIM_NEVER);
    } else if (IS("callback")) { /* The callback needs a mutex that this task holds. */
        start(finder, "task");
        sbp2sim_timer(bus, 0, holding_callback, (void *)(uintptr_t) "callback");
        holder((void *)(uintptr_t) "main");
        sbp2sim_sleep(bus, 20 * MS);
    } else if (IS("steps")) {
        start(asker, "wait 2ms");
        start(asker, "wait 3ms");
        sbp2sim_sleep(bus, 9 * MS);
    } else if (IS("own-loop")) {
        start(setter, "set");
        while (!flag && !sbp2sim_prepare_wait(bus, SBP2SIM_NEVER)) {
            struct pollfd input = {sbp2sim_fd(bus), POLLIN, 0};
            poll(&input, 1, -1);
            sbp2sim_run_once(bus, SBP2SIM_NEVER);
        }
    } else if (IS("lost")) {
        start(sleeper, "1");
        sbp2sim_timer(bus, 50 * MS, closed, (void *)(uintptr_t) "timer");
        shutdown(sbp2sim_fd(bus), SHUT_RDWR);
        closed((void *)(uintptr_t) "wait", sbp2sim_wait(bus, &channel, SBP2SIM_NEVER));
    } else if (IS("close")) {
        start(waiter, "never");
        start(closer, "closer");
        sbp2sim_sleep(bus, MS);
    } else if (IS("follow")) {
        sbp2sim_follow_unit(bus, 0x00609e, 0x010483, &unit, followed, NULL);
        for (int i = 2; i < argc; i++) {
            sbp2sim_step(bus, argv[i]);
            if (sbp2sim_await_unit(bus, &unit, sbp2sim_now(bus) + 60 * SBP2SIM_SECOND))
                puts("late");
        }
    } else if (IS("disk")) {
        sbp2sim_follow_disk(bus, &unit, NULL, NULL);
        sbp2sim_await_unit(bus, &unit, SBP2SIM_SECOND);
        printf("%llx ", (unsigned long long)unit.rom.eui64);
    } else if (IS("poll-in-task")) {
        start(poller, NULL);
        sbp2sim_run_until(bus, &flag, SBP2SIM_NEVER);
    } else {
        poller(NULL);
        if (IS("poll-and-exit"))
            exit(0);
        if (IS("poll-and-abort"))
            abort();
    }
    say("end");
    sbp2sim_close(bus);
    return 0;
}
