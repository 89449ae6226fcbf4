/* sbp2sim_tasks.h: tasks that block in bus time, and a unit that is followed across bus resets.
 *
 * Build with -pthread. Each task is a thread, but only one of them runs at a time, and it runs
 * until it blocks. Of the tasks that can then go on, the one that blocked first does. So every run
 * has the same order, and tasks need no locks between two calls that block.
 *
 * The caller of sbp2sim_open is a task too. Once another has been started, each call that is marked
 * "Blocks" in sbp2sim.h blocks only its own task, and a callback that blocks holds up no task.
 * sbp2sim_close does not wait for the other tasks; they never run again.
 */
#ifndef SBP2SIM_TASKS_H
#define SBP2SIM_TASKS_H

#include <pthread.h>

#include "sbp2sim.h"

/* ---- Tasks ---- */

typedef void sbp2sim_task_function(void *context);

/* Starts a task, which first runs when the caller blocks, and ends when its function returns. */
SBP2SIM_API int sbp2sim_start_task(sbp2sim_bus *bus, sbp2sim_task_function *function,
                                   void *context);
/* Blocks until `channel` is woken, or with the result SBP2SIM_TIMEOUT until the deadline. A channel
 * is any address, such as that of the driver's own condition variable. */
SBP2SIM_API int sbp2sim_wait(sbp2sim_bus *bus, const void *channel, uint64_t deadline);
/* These wake all tasks that wait on the channel, or the one that has waited longest. */
SBP2SIM_API void sbp2sim_wake(sbp2sim_bus *bus, const void *channel);
SBP2SIM_API void sbp2sim_wake_one(sbp2sim_bus *bus, const void *channel);
/* A mutex is an int that starts as 0. The first call blocks while another task holds it. */
SBP2SIM_API int sbp2sim_acquire(sbp2sim_bus *bus, int *mutex);
SBP2SIM_API void sbp2sim_release(sbp2sim_bus *bus, int *mutex);
/* As sbp2sim_wait, but releases a mutex meanwhile, as the wait on a condition variable does. */
SBP2SIM_API int sbp2sim_wait_with(sbp2sim_bus *bus, const void *channel, int *mutex,
                                  uint64_t deadline);

/* ---- Following a unit ---- */

/* Starts a task that finds the first unit with this Unit_Spec_ID and Unit_SW_Version, and finds its
 * node again after each bus reset. It keeps *unit up to date, with a speed that it has tried.
 *
 * The callback, if there is one, is called in that task and may block. It gets SBP2SIM_OK once in
 * each generation in which the unit is found, SBP2SIM_NOT_FOUND if the unit is not on the bus, and
 * another error if some ROM could not be read for 30 s. The search goes on after the next reset. */
SBP2SIM_API int sbp2sim_follow_unit(sbp2sim_bus *bus, uint32_t spec_id, uint32_t version,
                                    sbp2sim_unit *unit, sbp2sim_callback *callback, void *context);
/* The same for the first SBP-2 unit whose ROM lists a disk, or else for the first SBP-2 unit. */
SBP2SIM_API int sbp2sim_follow_disk(sbp2sim_bus *bus, sbp2sim_unit *unit,
                                    sbp2sim_callback *callback, void *context);
/* Blocks until the route of a followed unit is of this generation, or with the result
 * SBP2SIM_TIMEOUT until the deadline. */
SBP2SIM_API int sbp2sim_await_unit(sbp2sim_bus *bus, const sbp2sim_unit *unit, uint64_t deadline);

/* ================================================================================================
 * The implementation.
 *
 * When no task can go on, a task of the library's own, the dispatcher, serves the bus and calls the
 * callbacks. If one of those blocks, the dispatcher becomes an ordinary task, which ends once its
 * work is done, and a new one takes its place.
 */

enum { S2S_TASK_STACK = 8 << 20 };

typedef struct s2s_task {
    struct s2s_task *next;
    pthread_mutex_t mutex;
    pthread_cond_t turn;
    int has_turn, woken, dismissed;
    /* What it waits for. Without a flag, that is the end of the dispatcher's next round. */
    const int *flag;
    const void *channel;
    uint64_t deadline, round;
    sbp2sim_bus *bus;
    sbp2sim_task_function *function; /* A dispatcher has none. */
    void *context;
} s2s_task;

typedef struct {
    s2s_scheduler calls;
    s2s_task *running, *blocked, *dispatcher;
    uint64_t rounds;
} s2s_tasks;

SBP2SIM_API s2s_tasks *s2s_tasks_of(const sbp2sim_bus *bus)
{
    return (s2s_tasks *)(void *)bus->scheduler;
}

SBP2SIM_API void s2s_give_turn(s2s_task *task)
{
    pthread_mutex_lock(&task->mutex);
    task->has_turn = 1;
    pthread_cond_signal(&task->turn);
    pthread_mutex_unlock(&task->mutex);
}

SBP2SIM_API void s2s_await_turn(s2s_task *task)
{
    pthread_mutex_lock(&task->mutex);
    while (!task->has_turn)
        pthread_cond_wait(&task->turn, &task->mutex);
    task->has_turn = 0;
    pthread_mutex_unlock(&task->mutex);
}

SBP2SIM_API s2s_task *s2s_new_task(sbp2sim_bus *bus)
{
    s2s_task *task = (s2s_task *)s2s_allocate(bus, sizeof *task);
    if (task) {
        pthread_mutex_init(&task->mutex, NULL);
        pthread_cond_init(&task->turn, NULL);
        task->bus = bus;
    }
    return task;
}

SBP2SIM_API void s2s_free_task(s2s_task *task)
{
    pthread_mutex_destroy(&task->mutex);
    pthread_cond_destroy(&task->turn);
    free(task);
}

SBP2SIM_API void s2s_enqueue(s2s_tasks *tasks, s2s_task *task, const int *flag, uint64_t deadline)
{
    s2s_task **link = &tasks->blocked;
    while (*link)
        link = &(*link)->next;
    *link = task;
    task->next = NULL;
    task->flag = flag;
    task->deadline = deadline;
    task->round = tasks->rounds;
}

/* When a blocked task can go on, if nothing wakes it before. */
SBP2SIM_API uint64_t s2s_task_due(const sbp2sim_bus *bus, const s2s_task *task)
{
    int ready = task->flag ? *task->flag : task->round != s2s_tasks_of(bus)->rounds;
    return ready || bus->closed ? 0 : task->deadline;
}

SBP2SIM_API uint64_t s2s_next_due(const sbp2sim_bus *bus)
{
    uint64_t first = SBP2SIM_NEVER;
    for (const s2s_task *task = s2s_tasks_of(bus)->blocked; task; task = task->next)
        if (s2s_task_due(bus, task) < first)
            first = s2s_task_due(bus, task);
    return first;
}

/* Takes the first task that can go on out of the queue. One whose deadline had passed already
 * when it blocked waits for a round all the same, as it would without tasks. */
SBP2SIM_API s2s_task *s2s_take_ready(sbp2sim_bus *bus)
{
    s2s_tasks *tasks = s2s_tasks_of(bus);
    for (s2s_task **link = &tasks->blocked, *task; (task = *link); link = &task->next) {
        int timed_out = task->deadline <= bus->now && task->round != tasks->rounds;
        if (bus->closed || timed_out || (task->flag ? *task->flag : task->round != tasks->rounds)) {
            *link = task->next;
            return task;
        }
    }
    return NULL;
}

SBP2SIM_API s2s_task *s2s_start_thread(sbp2sim_bus *bus);

/* Chooses the task that runs next. */
SBP2SIM_API s2s_task *s2s_choose(sbp2sim_bus *bus)
{
    s2s_tasks *tasks = s2s_tasks_of(bus);
    /* A lost connection ends every wait at once, but the callbacks must learn of it first. */
    s2s_task *next = bus->closed && bus->jobs ? NULL : s2s_take_ready(bus);
    if (!next && !bus->closed) { /* A task that polls need not wake the dispatcher. */
        uint64_t due = s2s_next_due(bus);
        if (s2s_end_of_wait(bus, SBP2SIM_NEVER) > due && s2s_skip_wait(bus, due)) {
            tasks->rounds++;
            next = s2s_take_ready(bus);
        }
    }
    if (!next && !tasks->dispatcher && !(tasks->dispatcher = s2s_start_thread(bus)))
        next = s2s_take_ready(bus);
    return tasks->running = next ? next : tasks->dispatcher;
}

SBP2SIM_API void s2s_switch(sbp2sim_bus *bus, s2s_task *self)
{
    s2s_task *next = s2s_choose(bus);
    if (next != self) {
        s2s_give_turn(next);
        s2s_await_turn(self);
    }
}

SBP2SIM_API void *s2s_thread(void *context)
{
    s2s_task *self = (s2s_task *)context;
    sbp2sim_bus *bus = self->bus;
    char signal_stack[S2S_SIGNAL_STACK];
    s2s_await_turn(self);
    s2s_set_signal_stack(signal_stack);
    if (self->function)
        self->function(self->context);
    while (!self->function && !self->dismissed) {
        s2s_serve(bus, s2s_next_due(bus));
        s2s_tasks_of(bus)->rounds++;
        if (s2s_tasks_of(bus)->dispatcher != self)
            break;
        s2s_switch(bus, self);
    }
    if (!self->dismissed) /* or else the bus is gone */
        s2s_give_turn(s2s_choose(bus));
    s2s_free_task(self);
    return NULL;
}

SBP2SIM_API s2s_task *s2s_start_thread(sbp2sim_bus *bus)
{
    pthread_t thread;
    pthread_attr_t attributes;
    s2s_task *task = s2s_new_task(bus);
    if (!task)
        return NULL;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, S2S_TASK_STACK);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    if (pthread_create(&thread, &attributes, s2s_thread, task)) {
        s2s_complain(bus, "a task is not started: ", "the system allows no more threads");
        s2s_free_task(task);
        task = NULL;
        bus->closed = 1;
    }
    pthread_attr_destroy(&attributes);
    return task;
}

SBP2SIM_API int s2s_block(sbp2sim_bus *bus, const int *flag, uint64_t deadline)
{
    s2s_tasks *tasks = s2s_tasks_of(bus);
    s2s_task *self = tasks->running;
    if (self == tasks->dispatcher) {
        tasks->dispatcher = NULL;
        tasks->rounds++;
    }
    s2s_enqueue(tasks, self, flag, deadline);
    s2s_switch(bus, self);
    return s2s_result_of_wait(bus, deadline);
}

SBP2SIM_API void s2s_close_tasks(sbp2sim_bus *bus)
{
    s2s_tasks *tasks = s2s_tasks_of(bus);
    if (tasks->dispatcher && tasks->dispatcher != tasks->running) {
        tasks->dispatcher->dismissed = 1;
        s2s_give_turn(tasks->dispatcher);
    }
    if (tasks->running->function)
        tasks->running->dismissed = 1;
    else
        s2s_free_task(tasks->running);
    free(tasks);
    bus->scheduler = NULL;
}

/* The tasks of a bus. The first call makes one of its caller. */
SBP2SIM_API s2s_tasks *s2s_use_tasks(sbp2sim_bus *bus)
{
    if (bus->scheduler)
        return s2s_tasks_of(bus);
    s2s_tasks *tasks = (s2s_tasks *)s2s_allocate(bus, sizeof *tasks);
    if (!tasks || !(tasks->running = s2s_new_task(bus))) {
        free(tasks);
        return NULL;
    }
    tasks->calls.block = s2s_block;
    tasks->calls.next_due = s2s_next_due;
    tasks->calls.wake = sbp2sim_wake;
    tasks->calls.close = s2s_close_tasks;
    bus->scheduler = &tasks->calls;
    return tasks;
}

SBP2SIM_API int sbp2sim_start_task(sbp2sim_bus *bus, sbp2sim_task_function *function,
                                   void *context)
{
    if (!function)
        return SBP2SIM_INVALID;
    s2s_tasks *tasks = s2s_use_tasks(bus);
    s2s_task *task = tasks ? s2s_start_thread(bus) : NULL;
    if (!task)
        return SBP2SIM_CLOSED;
    task->function = function;
    task->context = context;
    task->woken = 1;
    s2s_enqueue(tasks, task, &task->woken, SBP2SIM_NEVER);
    return SBP2SIM_OK;
}

SBP2SIM_API int sbp2sim_wait(sbp2sim_bus *bus, const void *channel, uint64_t deadline)
{
    s2s_tasks *tasks = s2s_use_tasks(bus);
    if (!tasks)
        return SBP2SIM_CLOSED;
    s2s_task *self = tasks->running;
    self->channel = channel;
    self->woken = 0;
    int result = sbp2sim_run_until(bus, &self->woken, deadline);
    self->channel = NULL;
    return result;
}

/* Wakes the first task that waits on the channel, and says whether there was one. */
SBP2SIM_API int s2s_wake_first(sbp2sim_bus *bus, const void *channel)
{
    for (s2s_task *task = bus->scheduler ? s2s_tasks_of(bus)->blocked : NULL; task;
         task = task->next)
        if (task->flag == &task->woken && task->channel == channel && !task->woken)
            return task->woken = 1;
    return 0;
}

SBP2SIM_API void sbp2sim_wake_one(sbp2sim_bus *bus, const void *channel)
{
    s2s_wake_first(bus, channel);
}

SBP2SIM_API void sbp2sim_wake(sbp2sim_bus *bus, const void *channel)
{
    while (s2s_wake_first(bus, channel))
        continue;
}

SBP2SIM_API int sbp2sim_acquire(sbp2sim_bus *bus, int *mutex)
{
    while (*mutex)
        if (sbp2sim_wait(bus, mutex, SBP2SIM_NEVER))
            return SBP2SIM_CLOSED;
    *mutex = 1;
    return SBP2SIM_OK;
}

SBP2SIM_API void sbp2sim_release(sbp2sim_bus *bus, int *mutex)
{
    *mutex = 0;
    sbp2sim_wake(bus, mutex);
}

SBP2SIM_API int sbp2sim_wait_with(sbp2sim_bus *bus, const void *channel, int *mutex,
                                  uint64_t deadline)
{
    sbp2sim_release(bus, mutex);
    int result = sbp2sim_wait(bus, channel, deadline);
    return sbp2sim_acquire(bus, mutex) ? SBP2SIM_CLOSED : result;
}

/* ---- Following a unit ---- */

#define S2S_ROM_PATIENCE (30 * SBP2SIM_SECOND)

typedef struct {
    sbp2sim_bus *bus;
    uint32_t spec_id, version;
    int prefers_disks;
    sbp2sim_unit *unit;
    sbp2sim_callback *callback;
    void *context;
} s2s_follower;

/* Lowers a route's speed to one that works. A link or a cable can be slower than the PHYs. */
SBP2SIM_API int s2s_try_speeds(sbp2sim_bus *bus, sbp2sim_route *route)
{
    uint8_t quadlet[4];
    for (; route->speed > SBP2SIM_S100; route->speed--) {
        int result = sbp2sim_read(bus, *route, SBP2SIM_CONFIG_ROM, quadlet, sizeof quadlet);
        if (result != SBP2SIM_NO_ACK)
            return result;
    }
    return SBP2SIM_OK;
}

/* Whether a directory has a Logical_Unit_Number entry with the device type of SBC or RBC. */
SBP2SIM_API int s2s_lists_disk(const sbp2sim_rom *rom, int directory)
{
    int32_t entry;
    for (int n = 0; (entry = sbp2sim_rom_entry(rom, directory, 0x14, n)) >= 0; n++)
        if ((entry >> 16 & 0x1f) == 0x00 || (entry >> 16 & 0x1f) == 0x0e)
            return 1;
    return 0;
}

SBP2SIM_API int s2s_has_disk(const sbp2sim_rom *rom, int unit)
{
    int32_t directory = unit; /* and then each of its logical unit directories */
    for (int n = 0; directory > 0; directory = sbp2sim_rom_entry(rom, unit, 0xd4, n++))
        if (s2s_lists_disk(rom, directory))
            return 1;
    return 0;
}

/* Looks for the unit until the answer is sure, the patience is used up, or the bus is reset. */
SBP2SIM_API int s2s_search(const s2s_follower *follower)
{
    sbp2sim_bus *bus = follower->bus;
    const uint32_t generation = bus->generation;
    const uint64_t end = s2s_after(bus, S2S_ROM_PATIENCE);
    for (uint64_t pause = 10 * SBP2SIM_MILLISECOND;; pause += pause < SBP2SIM_SECOND ? pause : 0) {
        sbp2sim_unit found;
        int result = SBP2SIM_NOT_FOUND;
        for (int only = follower->prefers_disks; only >= 0 && result == SBP2SIM_NOT_FOUND; only--)
            result = s2s_find_unit(bus, follower->spec_id, follower->version,
                                   follower->unit->rom.eui64, only ? s2s_has_disk : NULL, &found);
        if (!result)
            result = s2s_try_speeds(bus, &found.route);
        if (bus->generation != generation)
            return SBP2SIM_STALE;
        if (!result)
            *follower->unit = found;
        if (!result || result == SBP2SIM_NOT_FOUND || bus->closed || bus->now >= end)
            return result;
        if (!sbp2sim_wait(bus, &bus->generation, s2s_after(bus, pause)))
            return SBP2SIM_STALE;
    }
}

SBP2SIM_API void s2s_follow(void *context)
{
    const s2s_follower follower = *(s2s_follower *)context;
    sbp2sim_bus *bus = follower.bus;
    free(context);
    while (!bus->closed) {
        const uint32_t generation = bus->generation;
        int result = s2s_search(&follower);
        if (!result)
            sbp2sim_wake(bus, follower.unit);
        if (result != SBP2SIM_STALE && follower.callback)
            follower.callback(follower.context, result);
        if (bus->generation == generation)
            sbp2sim_wait(bus, &bus->generation, SBP2SIM_NEVER);
    }
}

SBP2SIM_API int s2s_start_following(s2s_follower follower)
{
    s2s_follower *copy = (s2s_follower *)s2s_allocate(follower.bus, sizeof *copy);
    memset(follower.unit, 0, sizeof *follower.unit);
    if (!copy || sbp2sim_start_task(follower.bus, s2s_follow, copy)) {
        free(copy);
        return SBP2SIM_CLOSED;
    }
    *copy = follower;
    return SBP2SIM_OK;
}

SBP2SIM_API int sbp2sim_follow_unit(sbp2sim_bus *bus, uint32_t spec_id, uint32_t version,
                                    sbp2sim_unit *unit, sbp2sim_callback *callback, void *context)
{
    const s2s_follower follower = {bus, spec_id, version, 0, unit, callback, context};
    return s2s_start_following(follower);
}

SBP2SIM_API int sbp2sim_follow_disk(sbp2sim_bus *bus, sbp2sim_unit *unit,
                                    sbp2sim_callback *callback, void *context)
{
    const s2s_follower follower = {bus, 0x00609e, 0x010483, 1, unit, callback, context};
    return s2s_start_following(follower);
}

SBP2SIM_API int sbp2sim_await_unit(sbp2sim_bus *bus, const sbp2sim_unit *unit, uint64_t deadline)
{
    int result = SBP2SIM_OK;
    while (!result && (!unit->directory || unit->route.generation != bus->generation))
        result = sbp2sim_wait(bus, unit, deadline);
    return result;
}

#endif
