/* sbp2sim.h: a node on the simulated IEEE 1394 bus of `sbp2sim serve`, for C99 and C++.
 *
 * Include this file; there is nothing to link. The manual's page "The C library" has examples.
 * Two more headers are optional: sbp2sim_tasks.h and sbp2sim_job.h.
 *
 * Times are nanoseconds of bus time. Node IDs are whole, such as 0xffc0. Data is in the order of
 * the wire. Use a bus from one thread. Callbacks run only inside the calls marked "Blocks", and
 * may themselves call anything but sbp2sim_close. Memory is served while a call blocks.
 */
#ifndef SBP2SIM_H
#define SBP2SIM_H

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>
#if defined __GLIBC__ || defined __APPLE__
#include <execinfo.h>
#define S2S_HAS_BACKTRACE
#endif

#define SBP2SIM_API static inline

#define SBP2SIM_MILLISECOND UINT64_C(1000000)
#define SBP2SIM_SECOND UINT64_C(1000000000)
#define SBP2SIM_NEVER UINT64_MAX
#define SBP2SIM_CSR_BASE UINT64_C(0xfffff0000000)
#define SBP2SIM_CONFIG_ROM UINT64_C(0xfffff0000400)

enum { SBP2SIM_S100, SBP2SIM_S200, SBP2SIM_S400, SBP2SIM_S800, SBP2SIM_S1600, SBP2SIM_S3200 };

/* The tcodes of requests. A lock also names its extended_tcode, such as 2 for compare_swap. */
enum { SBP2SIM_WRITE_QUADLET, SBP2SIM_WRITE_BLOCK, SBP2SIM_READ_QUADLET = 4, SBP2SIM_READ_BLOCK };
#define SBP2SIM_LOCK(extended_tcode) ((extended_tcode) << 4 | 9)

/* Results. Those below 16 are the rcodes of IEEE 1394. */
enum {
    SBP2SIM_OK,
    SBP2SIM_CONFLICT_ERROR = 4,
    SBP2SIM_DATA_ERROR,
    SBP2SIM_TYPE_ERROR,
    SBP2SIM_ADDRESS_ERROR,
    SBP2SIM_STALE = 16, /* A bus reset came first, or before the response. */
    SBP2SIM_NO_ACK,     /* No ack came. The request may still have been carried out. */
    SBP2SIM_BUSY,       /* The node was busy or tardy 16 times, or its ROM is not ready. */
    SBP2SIM_TIMEOUT,    /* The response did not come in time, or the deadline has passed. */
    SBP2SIM_NOT_FOUND,  /* No node has such a unit. */
    SBP2SIM_INVALID,    /* An argument is out of range. */
    SBP2SIM_CLOSED,     /* The connection is lost, or there is no more memory. */
    SBP2SIM_FAILED      /* For a driver's own use: a command failed without a SCSI status. */
};

/* Flags of sbp2sim_map. */
enum {
    SBP2SIM_READABLE = 1,
    SBP2SIM_WRITABLE = 2,
    SBP2SIM_SWAP = 4,   /* The bytes of each quadlet lie in memory in reverse order. */
    SBP2SIM_POSTED = 8, /* Writes get ack_complete and no response. */
    SBP2SIM_WATCH = 16, /* Report the program's own changes to this memory to the checker. */
    SBP2SIM_QUIET = 32  /* Posted writes do not end a wait, which is faster for data buffers. */
};

typedef struct sbp2sim_bus sbp2sim_bus;

/* The way to a node. It is good for one generation, because a bus reset can change node IDs. */
typedef struct {
    uint32_t generation;
    uint16_t node;
    int speed;
} sbp2sim_route;

/* A request from another node. A handler reads `data` for a write, and fills it for a read. For a
 * lock, it replaces the operands by the old value and sets `length` to that value's size. */
typedef struct {
    sbp2sim_route from;
    int tcode;
    uint64_t offset;
    uint8_t *data;
    size_t length;
} sbp2sim_access;

/* A configuration ROM as numbers. A directory is known by the index of its first quadlet. */
typedef struct {
    uint32_t quadlets[256];
    uint64_t eui64;
    int root;
} sbp2sim_rom;

/* A unit directory in a node's ROM. */
typedef struct {
    sbp2sim_route route;
    sbp2sim_rom rom;
    int directory;
} sbp2sim_unit;

typedef void sbp2sim_callback(void *context, int result);
/* Returns the rcode of the response. */
typedef int sbp2sim_handler(void *context, sbp2sim_access *access);

/* ---- The connection ---- */

/* Blocks until this node is on the bus. A NULL path stands for $SBP2SIM_SOCKET, and an EUI-64 of 0
 * for a made-up one. Returns NULL and sets errno if it fails; EDESTADDRREQ means that the
 * variable is not set, as when the program was not started by sbp2sim. */
SBP2SIM_API sbp2sim_bus *sbp2sim_open(const char *path, uint64_t eui64);
/* Unplugs the node and frees it. No callback is called. */
SBP2SIM_API void sbp2sim_close(sbp2sim_bus *bus);
/* A result in words. */
SBP2SIM_API const char *sbp2sim_result_text(int result);

/* ---- The bus ---- */

SBP2SIM_API uint32_t sbp2sim_generation(const sbp2sim_bus *bus);
SBP2SIM_API uint16_t sbp2sim_node_id(const sbp2sim_bus *bus);
/* One self-ID quadlet for each node, in the order of the node IDs. */
SBP2SIM_API const uint32_t *sbp2sim_self_ids(const sbp2sim_bus *bus, int *count);
/* The speed of the slowest PHY on the path to a node. Self-IDs tell of no more than S800. */
SBP2SIM_API int sbp2sim_speed_to(const sbp2sim_bus *bus, uint16_t node);
/* The route to a node in this generation, at that speed. */
SBP2SIM_API sbp2sim_route sbp2sim_route_to(const sbp2sim_bus *bus, uint16_t node);
/* Sets the function that is called after each bus reset. */
SBP2SIM_API void sbp2sim_on_reset(sbp2sim_bus *bus, sbp2sim_callback *callback, void *context);
/* Resets the bus. Blocks until the new generation has begun. */
SBP2SIM_API int sbp2sim_reset(sbp2sim_bus *bus);

/* ---- Requests ---- */

/* Starts a request, and returns its ID for sbp2sim_cancel. The callback gets the result. Data to
 * write is copied at once. The buffer of a read or lock must stay until the callback. Returns 0,
 * and calls nothing, if the connection is lost or the request can never be sent. In the second
 * case it prints the reason on standard error. */
SBP2SIM_API uint64_t sbp2sim_request(sbp2sim_bus *bus, sbp2sim_route route, int tcode,
                                     uint64_t offset, void *buffer, size_t length,
                                     sbp2sim_callback *callback, void *context);
/* Forgets a request's callback and buffer. A packet that is on its way is still sent. */
SBP2SIM_API void sbp2sim_cancel(sbp2sim_bus *bus, uint64_t id);
/* Blocks until the result of a request. */
SBP2SIM_API int sbp2sim_transact(sbp2sim_bus *bus, sbp2sim_route route, int tcode, uint64_t offset,
                                 void *buffer, size_t length);
/* The tcode for a read or a write: four aligned bytes travel as a quadlet, the rest as a block. */
SBP2SIM_API int sbp2sim_tcode(int writes, uint64_t offset, size_t length);
/* These block too, and choose their tcode in that way. */
SBP2SIM_API int sbp2sim_read(sbp2sim_bus *bus, sbp2sim_route route, uint64_t offset, void *buffer,
                             size_t length);
SBP2SIM_API int sbp2sim_write(sbp2sim_bus *bus, sbp2sim_route route, uint64_t offset,
                              const void *data, size_t length);
/* Sets how long a response may take after ack_pending. It starts at 100 ms. */
SBP2SIM_API void sbp2sim_set_split_timeout(sbp2sim_bus *bus, uint64_t timeout);

/* ---- This node's memory ---- */

/* Lets other nodes reach memory at `offset`. Where ranges overlap, the newest counts, so you can
 * map a ROM of your own over the library's. An access outside every range is an address error. */
SBP2SIM_API int sbp2sim_map(sbp2sim_bus *bus, uint64_t offset, void *memory, size_t length,
                            int flags);
/* Has a function answer the requests to a range. Only POSTED and QUIET count here. */
SBP2SIM_API int sbp2sim_map_handler(sbp2sim_bus *bus, uint64_t offset, uint64_t length,
                                    sbp2sim_handler *handler, void *context, int flags);
/* Removes the newest range that starts at `offset`. */
SBP2SIM_API void sbp2sim_unmap(sbp2sim_bus *bus, uint64_t offset);
/* Tells the checker that the program has stored these bytes, as SBP2SIM_WATCH does by itself. */
SBP2SIM_API void sbp2sim_report_store(sbp2sim_bus *bus, uint64_t offset, const void *data,
                                      size_t length);

/* ---- Other nodes' ROMs ---- */

/* Blocks while it reads a node's ROM, by quadlets at S100. */
SBP2SIM_API int sbp2sim_read_rom(sbp2sim_bus *bus, uint16_t node, sbp2sim_rom *rom);
/* Blocks while it looks for the first unit with this Unit_Spec_ID and Unit_SW_Version. Unless
 * `eui64` is 0, only that node counts. If it finds none and a ROM could not be read, the result
 * says why, and it is worth trying again. */
SBP2SIM_API int sbp2sim_find_unit(sbp2sim_bus *bus, uint32_t spec_id, uint32_t version,
                                  uint64_t eui64, sbp2sim_unit *unit);
/* The value of the entry with `key` in a directory, after `skip` others with that key, or -1. For
 * a leaf or a directory, it is the index of its first quadlet. */
SBP2SIM_API int32_t sbp2sim_rom_entry(const sbp2sim_rom *rom, int directory, int key, int skip);

/* ---- Time ---- */

/* The bus time at the end of the last wait. */
SBP2SIM_API uint64_t sbp2sim_now(const sbp2sim_bus *bus);
/* Calls a function after a delay, or with the result SBP2SIM_CLOSED if the connection is lost
 * first. Returns an ID for sbp2sim_cancel_timer, or 0 if the connection is lost already. */
SBP2SIM_API uint64_t sbp2sim_timer(sbp2sim_bus *bus, uint64_t delay, sbp2sim_callback *callback,
                                   void *context);
SBP2SIM_API void sbp2sim_cancel_timer(sbp2sim_bus *bus, uint64_t id);
/* Blocks until something has happened, or with the result SBP2SIM_TIMEOUT until the deadline. */
SBP2SIM_API int sbp2sim_run_once(sbp2sim_bus *bus, uint64_t deadline);
/* Blocks until a callback has set *flag, or with the result SBP2SIM_TIMEOUT until the deadline. */
SBP2SIM_API int sbp2sim_run_until(sbp2sim_bus *bus, const int *flag, uint64_t deadline);
/* Blocks for a time. */
SBP2SIM_API int sbp2sim_sleep(sbp2sim_bus *bus, uint64_t duration);
/* For an event loop of your own: call sbp2sim_prepare_wait, poll sbp2sim_fd for input, and when it
 * is readable call sbp2sim_run_once with the same deadline. */
SBP2SIM_API int sbp2sim_prepare_wait(sbp2sim_bus *bus, uint64_t deadline);
SBP2SIM_API int sbp2sim_fd(const sbp2sim_bus *bus);

/* ---- The simulator ---- */

/* These block, and return JSON that is good until the next such call, or NULL if the connection
 * is lost. The first takes a scenario step, such as "power-cycle"; its answer has `"ok": true` if
 * that worked. The second gives the array of the checker's findings so far, or `null` if the
 * server runs without --check. */
SBP2SIM_API const char *sbp2sim_step(sbp2sim_bus *bus, const char *line);
SBP2SIM_API const char *sbp2sim_findings(sbp2sim_bus *bus);

/* From C++11 on, sbp2sim_request and sbp2sim_timer also take a lambda or a std::function of the
 * result, in place of the callback and its context. */

/* ---- Big-endian numbers of up to 8 bytes ---- */

SBP2SIM_API uint64_t sbp2sim_get(const void *from, int size)
{
    uint64_t value = 0;
    for (int i = 0; i < size; i++)
        value = value << 8 | ((const uint8_t *)from)[i];
    return value;
}

SBP2SIM_API void sbp2sim_put(void *to, int size, uint64_t value)
{
    for (; size--; value >>= 8)
        ((uint8_t *)to)[size] = (uint8_t)value;
}

/* ================================================================================================
 * The implementation. Names that begin with s2s_ or S2S_ are not for the program.
 *
 * Frames to the server gather in `out`, and go in one system call with the next wait. Frames from
 * the server gather in `in` until the time frame, and only then are handled, one at a time. So the
 * program behaves the same however the bytes are split, and a callback can block.
 */

enum { S2S_PACKET = 1, S2S_ACK, S2S_RESET, S2S_WAIT, S2S_TIME, S2S_GENERATION, S2S_STEP,
       S2S_POSTED_RANGE, S2S_POSTED_WRITE, S2S_STORE, S2S_FINDINGS, S2S_QUIET_ACKS, S2S_IDLE,
       S2S_JOB };
enum { S2S_MAX_BODY = 0xffff, S2S_MAX_DATA = S2S_MAX_BODY - 19, S2S_LABELS = 64, S2S_RETRIES = 15 };
enum { S2S_LOCAL_BUS = 0xffc0, S2S_BROADCAST = 0xffff, S2S_LOCK = 9, S2S_ROM_QUADLETS = 256 };
/* After so many waits in a row that bring nothing, the program is taken to poll. It then asks the
 * server only once in S2S_MAX_SKIPS waits, which shows that it is not stuck. */
enum { S2S_POLLS = 8, S2S_MAX_SKIPS = 8192, S2S_MAX_COMPLAINTS = 10 };
#define S2S_RETRY_PAUSE UINT64_C(125000)

typedef struct {
    uint8_t *bytes;
    size_t size, capacity;
} s2s_buffer;

/* A request, a response or a timer. Its packet follows it in memory. At the time `due`, an UNSENT
 * one is sent, a PENDING one times out, and an ENDED one has its callback called. */
enum { S2S_UNSENT, S2S_UNACKED, S2S_PENDING, S2S_ENDED };
typedef struct s2s_job {
    struct s2s_job *next;
    uint64_t id, due, packet_number;
    int state, result, tcode, label, retries;
    sbp2sim_route route;
    void *buffer, *context;
    size_t length, packet_size;
    sbp2sim_callback *callback;
    void (*free_context)(void *context);
} s2s_job;

/* A range of this node's addresses. `seen` is the memory as the checker knows it. */
typedef struct s2s_range {
    struct s2s_range *next;
    uint64_t offset, length;
    uint8_t *memory, *seen;
    int flags;
    sbp2sim_handler *handler;
    void *context;
} s2s_range;

/* A step or findings frame that awaits its answer. It lies on the stack of the call that asked. */
typedef struct s2s_question {
    struct s2s_question *next;
    int kind, answered;
    char *answer;
} s2s_question;

/* What sbp2sim_tasks.h puts in place once a task has been started. */
typedef struct {
    /* Blocks the running task until *flag is set, or without a flag until something happens. */
    int (*block)(sbp2sim_bus *bus, const int *flag, uint64_t deadline);
    uint64_t (*next_due)(const sbp2sim_bus *bus);
    void (*wake)(sbp2sim_bus *bus, const void *channel);
    void (*close)(sbp2sim_bus *bus);
} s2s_scheduler;

struct sbp2sim_bus {
    int fd, closed, waiting, node_count, next_label, unwanted_findings, complaints;
    /* Nothing happens on the bus before `idle_until`. `skips` waits have ended without the server,
     * whose clock is then behind ours. */
    uint64_t idle_until;
    int empty_waits, skips;
    sbp2sim_bus *next_open, **link_to_this;
    pid_t owner;
    s2s_scheduler *scheduler;
    s2s_buffer in, out;
    size_t handled, complete; /* Bytes of `in` that are done with, and that precede a time frame. */
    uint64_t now, wait_deadline, split_timeout, last_id, packets_sent, acks_received;
    uint64_t label_free_at[S2S_LABELS];
    uint32_t generation, sent_generation, self_ids[63];
    uint16_t node_id;
    s2s_job *jobs;
    s2s_range *ranges;
    s2s_question *questions;
    sbp2sim_callback *on_reset;
    void *reset_context;
    char *answer;
    uint8_t rom[4 * S2S_ROM_QUADLETS];
};

SBP2SIM_API uint64_t s2s_after(const sbp2sim_bus *bus, uint64_t delay)
{
    return delay > SBP2SIM_NEVER - bus->now ? SBP2SIM_NEVER : bus->now + delay;
}

SBP2SIM_API void *s2s_allocate(sbp2sim_bus *bus, size_t size)
{
    void *memory = calloc(1, size ? size : 1);
    bus->closed |= !memory;
    return memory;
}

SBP2SIM_API void s2s_complain(sbp2sim_bus *bus, const char *what, const char *why)
{
    const char *parts[] = {"sbp2sim: ", what, why, "\n"};
    if (bus->complaints == S2S_MAX_COMPLAINTS)
        return;
    bus->complaints++;
    for (int i = 0; i < 4; i++)
        if (write(STDERR_FILENO, parts[i], strlen(parts[i])) < 0)
            return;
}

/* ---- Frames ---- */

SBP2SIM_API int s2s_reserve(sbp2sim_bus *bus, s2s_buffer *buffer, size_t more)
{
    if (buffer->size + more > buffer->capacity) {
        size_t capacity = 2 * (buffer->size + more);
        uint8_t *bytes = (uint8_t *)realloc(buffer->bytes, capacity);
        if (!bytes)
            return !(bus->closed = 1);
        buffer->bytes = bytes;
        buffer->capacity = capacity;
    }
    return 1;
}

/* Queues a frame whose body is `number`, in `width` bytes, and then `data`. */
SBP2SIM_API void s2s_frame(sbp2sim_bus *bus, int kind, int speed, int width, uint64_t number,
                           const void *data, size_t length)
{
    size_t size = (size_t)width + length;
    bus->idle_until = 0;
    if (bus->skips) {
        bus->skips = 0;
        s2s_frame(bus, S2S_IDLE, 0, 8, bus->now, NULL, 0);
    }
    if (bus->closed || !s2s_reserve(bus, &bus->out, 4 + size))
        return;
    uint8_t *frame = bus->out.bytes + bus->out.size;
    sbp2sim_put(frame, 4, (uint64_t)kind << 24 | (uint64_t)speed << 16 | size);
    sbp2sim_put(frame + 4, width, number);
    if (length)
        memcpy(frame + 4 + width, data, length);
    bus->out.size += 4 + size;
}

SBP2SIM_API void s2s_flush(sbp2sim_bus *bus)
{
#ifdef MSG_NOSIGNAL
    const int flags = MSG_NOSIGNAL;
#else
    const int flags = 0;
#endif
    for (size_t done = 0; done < bus->out.size && !bus->closed;) {
        ssize_t sent = send(bus->fd, bus->out.bytes + done, bus->out.size - done, flags);
        if (sent >= 0)
            done += (size_t)sent;
        else if (errno != EINTR)
            bus->closed = 1;
    }
    bus->out.size = 0;
}

/* Brings the server's clock up to ours. A signal handler may call this. */
SBP2SIM_API void s2s_send_time(sbp2sim_bus *bus)
{
    uint8_t frame[12] = {S2S_IDLE, 0, 0, 8};
    if (!bus->skips || bus->owner != getpid())
        return;
    s2s_buffer out = bus->out; /* It is empty, or no wait would have been skipped. */
    sbp2sim_put(frame + 4, 8, bus->now);
    bus->out.bytes = frame;
    bus->out.size = sizeof frame;
    s2s_flush(bus);
    bus->out = out;
    bus->skips = 0;
    bus->idle_until = 0;
}

/* Reads up to the time frame that answers our wait. */
SBP2SIM_API void s2s_receive(sbp2sim_bus *bus)
{
    s2s_buffer *in = &bus->in;
    if (bus->handled) {
        memmove(in->bytes, in->bytes + bus->handled, in->size -= bus->handled);
        bus->complete -= bus->handled;
        bus->handled = 0;
    }
    for (size_t at = bus->complete; bus->waiting && !bus->closed;) {
        size_t end = at + 4 + (in->size >= at + 4 ? (size_t)sbp2sim_get(in->bytes + at + 2, 2) : 0);
        if (end <= in->size) {
            if (in->bytes[at] == S2S_TIME && end - at == 12) {
                uint64_t now = sbp2sim_get(in->bytes + at + 4, 8);
                bus->now = now > bus->now ? now : bus->now;
                if (bus->empty_waits < S2S_POLLS) {
                    bus->empty_waits = at == bus->complete ? bus->empty_waits + 1 : 0;
                    if (bus->empty_waits == S2S_POLLS)
                        s2s_frame(bus, S2S_IDLE, 0, 8, 0, NULL, 0);
                }
                bus->complete = end;
                bus->waiting = 0;
            } else if (in->bytes[at] == S2S_IDLE && end - at == 12 && !bus->out.size) {
                bus->idle_until = sbp2sim_get(in->bytes + at + 4, 8);
            }
            at = end;
        } else if (s2s_reserve(bus, in, 16384)) {
            ssize_t got = recv(bus->fd, in->bytes + in->size, in->capacity - in->size, 0);
            if (got > 0)
                in->size += (size_t)got;
            else if (!got || errno != EINTR)
                bus->closed = 1;
        }
    }
}

/* ---- Memory ---- */

/* Copies between the wire's order and a range's memory, from byte `start` of the range. */
SBP2SIM_API void s2s_copy(const s2s_range *range, uint8_t *memory, size_t start, uint8_t *wire,
                          size_t length, int to_memory)
{
    size_t swap = range->flags & SBP2SIM_SWAP ? 3 : 0;
    for (size_t i = 0; i < length; i++) {
        if (to_memory)
            memory[(start + i) ^ swap] = wire[i];
        else
            wire[i] = memory[(start + i) ^ swap];
    }
}

SBP2SIM_API void sbp2sim_report_store(sbp2sim_bus *bus, uint64_t offset, const void *data,
                                      size_t length)
{
    for (size_t done = 0, size; done < length; done += size) {
        size = length - done < 0x8000 ? length - done : 0x8000;
        s2s_frame(bus, S2S_STORE, 0, 8, offset + done, (const uint8_t *)data + done, size);
    }
}

/* Reports each run of quadlets that the program has changed in watched memory. */
SBP2SIM_API void s2s_report_changes(sbp2sim_bus *bus)
{
    for (s2s_range *range = bus->ranges; range; range = range->next) {
        if (!range->seen || !memcmp(range->seen, range->memory, (size_t)range->length))
            continue;
        for (size_t start = 0, size; start < range->length; start += size ? size : 4) {
            uint8_t wire[256];
            for (size = 0; start + size < range->length && size < sizeof wire; size += 4)
                if (!memcmp(range->seen + start + size, range->memory + start + size, 4))
                    break;
            memcpy(range->seen + start, range->memory + start, size);
            s2s_copy(range, range->memory, start, wire, size, 0);
            sbp2sim_report_store(bus, range->offset + start, wire, size);
        }
    }
}

SBP2SIM_API void s2s_set_posted(sbp2sim_bus *bus, const s2s_range *range, int on)
{
    uint8_t rest[9];
    sbp2sim_put(rest, 8, on ? range->length : 0);
    rest[8] = (range->flags & SBP2SIM_QUIET) != 0;
    if (range->flags & SBP2SIM_POSTED)
        s2s_frame(bus, S2S_POSTED_RANGE, 0, 8, range->offset, rest, sizeof rest);
}

SBP2SIM_API int sbp2sim_map_handler(sbp2sim_bus *bus, uint64_t offset, uint64_t length,
                                    sbp2sim_handler *handler, void *context, int flags)
{
    if (!length || offset >> 48 || length > (UINT64_C(1) << 48) - offset) {
        if (length)
            s2s_complain(bus, "a range is not mapped: ", "it lies beyond the 48 bits of an offset");
        return SBP2SIM_INVALID;
    }
    s2s_range *range = (s2s_range *)s2s_allocate(bus, sizeof *range);
    if (!range)
        return SBP2SIM_CLOSED;
    range->offset = offset;
    range->length = length;
    range->handler = handler;
    range->context = context;
    range->flags = flags;
    range->next = bus->ranges;
    bus->ranges = range;
    s2s_set_posted(bus, range, 1);
    return SBP2SIM_OK;
}

SBP2SIM_API int s2s_serve_memory(void *context, sbp2sim_access *access)
{
    s2s_range *range = (s2s_range *)context;
    size_t start = (size_t)(access->offset - range->offset);
    int writes = access->tcode <= SBP2SIM_WRITE_BLOCK;
    int needed = writes ? SBP2SIM_WRITABLE : SBP2SIM_READABLE;
    if ((access->tcode & 15) == S2S_LOCK || !(range->flags & needed))
        return SBP2SIM_TYPE_ERROR;
    s2s_copy(range, range->memory, start, access->data, access->length, writes);
    if (writes && range->seen)
        s2s_copy(range, range->seen, start, access->data, access->length, 1);
    return SBP2SIM_OK;
}

SBP2SIM_API int sbp2sim_map(sbp2sim_bus *bus, uint64_t offset, void *memory, size_t length,
                            int flags)
{
    if (!memory || (flags & (SBP2SIM_SWAP | SBP2SIM_WATCH) && (offset | length) % 4))
        return SBP2SIM_INVALID;
    int result = sbp2sim_map_handler(bus, offset, length, s2s_serve_memory, NULL, flags);
    if (result)
        return result;
    s2s_range *range = bus->ranges;
    range->context = range;
    range->memory = (uint8_t *)memory;
    if (flags & SBP2SIM_WATCH && (range->seen = (uint8_t *)s2s_allocate(bus, length)))
        memcpy(range->seen, memory, length);
    return bus->closed ? SBP2SIM_CLOSED : SBP2SIM_OK;
}

SBP2SIM_API void sbp2sim_unmap(sbp2sim_bus *bus, uint64_t offset)
{
    s2s_range **link = &bus->ranges, *range;
    while ((range = *link) && range->offset != offset)
        link = &range->next;
    if (!range)
        return;
    s2s_set_posted(bus, range, 0);
    *link = range->next;
    free(range->seen);
    free(range);
    for (range = *link; range && range->offset != offset;)
        range = range->next;
    if (range) /* The one that it had covered counts again. */
        s2s_set_posted(bus, range, 1);
}

/* ---- Packets ---- */

SBP2SIM_API s2s_job *s2s_add_job(sbp2sim_bus *bus, size_t packet_size)
{
    s2s_job **link = &bus->jobs;
    while (*link)
        link = &(*link)->next;
    if (bus->closed || !(*link = (s2s_job *)s2s_allocate(bus, sizeof(s2s_job) + packet_size)))
        return NULL;
    (*link)->id = ++bus->last_id;
    (*link)->tcode = (*link)->label = -1;
    (*link)->packet_size = packet_size;
    return *link;
}

SBP2SIM_API int s2s_is_request(int tcode)
{
    return tcode >= 0 && 0x233 >> tcode & 1; /* 0, 1, 4, 5 and 9 */
}

SBP2SIM_API int s2s_has_data(int tcode)
{
    return 0xac3 >> tcode & 1; /* 0, 1, 6, 7, 9 and 11 */
}

/* The size of the header before the data. A block's or lock's has a quadlet with the length. */
SBP2SIM_API size_t s2s_header_size(int tcode)
{
    return tcode & 1 ? 16 : 12;
}

SBP2SIM_API int s2s_response_to(int tcode)
{
    return tcode <= SBP2SIM_WRITE_BLOCK ? 2 : tcode + 2;
}

/* `rest` is the 48 bits after source_ID: a request's offset, or a response's rcode on top. */
SBP2SIM_API s2s_job *s2s_add_packet(sbp2sim_bus *bus, sbp2sim_route route, int both_tcodes,
                                    uint64_t rest, const void *data, size_t length)
{
    int tcode = both_tcodes & 15;
    size_t header = s2s_header_size(tcode), carried = s2s_has_data(tcode) ? length : 0;
    s2s_job *job = s2s_add_job(bus, header + (carried + 3) / 4 * 4);
    if (!job)
        return NULL;
    uint8_t *packet = (uint8_t *)(job + 1);
    sbp2sim_put(packet, 4, (uint64_t)route.node << 16 | 1 << 8 | (uint64_t)tcode << 4);
    sbp2sim_put(packet + 4, 8, (uint64_t)bus->node_id << 48 | rest);
    if (header == 16)
        sbp2sim_put(packet + 12, 4, (uint64_t)length << 16 | (uint64_t)(both_tcodes >> 4));
    if (carried)
        memcpy(packet + header, data, carried);
    job->route = route;
    job->tcode = tcode;
    return job;
}

SBP2SIM_API void s2s_end(sbp2sim_bus *bus, s2s_job *job, int result)
{
    /* After these a response may still come, which must not be taken for that of a new request. */
    int unanswered = result == SBP2SIM_NO_ACK || result == SBP2SIM_TIMEOUT;
    if (job->label >= 0)
        bus->label_free_at[job->label] = unanswered ? s2s_after(bus, SBP2SIM_SECOND) : 0;
    job->label = -1;
    job->state = S2S_ENDED;
    job->result = result;
    job->due = 0;
}

SBP2SIM_API void s2s_send(sbp2sim_bus *bus, s2s_job *job)
{
    uint8_t *packet = (uint8_t *)(job + 1);
    if (job->route.generation != bus->generation) {
        s2s_end(bus, job, SBP2SIM_STALE);
        return;
    }
    for (int tries = 0; s2s_is_request(job->tcode) && job->label < 0; tries++) {
        if (tries == S2S_LABELS) {
            job->due = s2s_after(bus, S2S_RETRY_PAUSE);
            return;
        }
        int label = bus->next_label = (bus->next_label + 1) % S2S_LABELS;
        if (bus->label_free_at[label] <= bus->now) {
            bus->label_free_at[job->label = label] = SBP2SIM_NEVER;
            packet[2] |= (uint8_t)(label << 2);
        }
    }
    s2s_report_changes(bus);
    if (bus->sent_generation != bus->generation)
        s2s_frame(bus, S2S_GENERATION, 0, 4, bus->sent_generation = bus->generation, NULL, 0);
    s2s_frame(bus, S2S_PACKET, job->route.speed, 0, 0, packet, job->packet_size);
    job->packet_number = ++bus->packets_sent;
    job->state = S2S_UNACKED;
    job->due = SBP2SIM_NEVER;
}

SBP2SIM_API void s2s_take_ack(sbp2sim_bus *bus, int ack)
{
    s2s_job *job = bus->jobs;
    bus->acks_received++;
    while (job && !(job->state == S2S_UNACKED && job->packet_number == bus->acks_received))
        job = job->next;
    if (!job)
        return;
    int busy = (ack >= 4 && ack <= 6) || ack == 11, writes = job->tcode <= SBP2SIM_WRITE_BLOCK;
    if (busy && job->retries++ < S2S_RETRIES) {
        job->state = S2S_UNSENT;
        job->due = s2s_after(bus, S2S_RETRY_PAUSE);
    } else if (ack == 2 && s2s_is_request(job->tcode)) {
        job->state = S2S_PENDING;
        job->due = s2s_after(bus, bus->split_timeout);
    } else if (ack == 1 || (writes && job->route.node == S2S_BROADCAST)) {
        s2s_end(bus, job, writes ? SBP2SIM_OK : SBP2SIM_DATA_ERROR);
    } else { /* The acks Ch to Fh mean what the rcodes 4 to 7 do. */
        s2s_end(bus, job, busy ? SBP2SIM_BUSY : ack >= 12 ? ack - 8 : SBP2SIM_NO_ACK);
    }
}

SBP2SIM_API void s2s_take_response(sbp2sim_bus *bus, const uint8_t *packet, size_t length)
{
    int tcode = packet[3] >> 4, result = packet[6] >> 4;
    s2s_job *job = bus->jobs;
    while (job && job->label != packet[2] >> 2)
        job = job->next;
    if (!job || job->route.node != sbp2sim_get(packet + 4, 2) ||
        tcode != s2s_response_to(job->tcode))
        return;
    if (!result && s2s_has_data(tcode)) {
        if (job->tcode == S2S_LOCK ? length > job->length : length != job->length)
            result = SBP2SIM_DATA_ERROR;
        else if (job->buffer)
            memcpy(job->buffer, packet + s2s_header_size(tcode), length);
    }
    s2s_end(bus, job, result);
}

SBP2SIM_API void s2s_take_request(sbp2sim_bus *bus, const uint8_t *packet, size_t length,
                                  int speed, int posted)
{
    int tcode = packet[3] >> 4, label = packet[2] >> 2, rcode = SBP2SIM_ADDRESS_ERROR;
    int extended = tcode == S2S_LOCK ? (int)sbp2sim_get(packet + 14, 2) << 4 : 0;
    int responds = !posted && sbp2sim_get(packet, 2) != S2S_BROADCAST;
    sbp2sim_route from = {bus->generation, (uint16_t)sbp2sim_get(packet + 4, 2), speed};
    /* A copy, because the handler may block, and so move what is in `in`. */
    uint8_t *data = (uint8_t *)s2s_allocate(bus, length);
    sbp2sim_access access = {from, extended | tcode, sbp2sim_get(packet + 6, 6), data, length};
    if (!data)
        return;
    if (s2s_has_data(tcode))
        memcpy(data, packet + s2s_header_size(tcode), length);
    s2s_range *range = bus->ranges;
    while (range && (access.offset < range->offset ||
                     access.offset + length > range->offset + range->length))
        range = range->next;
    if (length > S2S_MAX_DATA)
        rcode = SBP2SIM_TYPE_ERROR;
    else if (range)
        rcode = range->handler(range->context, &access) & 15;
    if (tcode == S2S_LOCK && access.length < length)
        length = access.length;
    if (rcode && tcode != SBP2SIM_READ_QUADLET)
        length = 0;
    s2s_job *job = !responds ? NULL
                             : s2s_add_packet(bus, from, extended | s2s_response_to(tcode),
                                              (uint64_t)rcode << 44, data, length);
    if (job) {
        ((uint8_t *)(job + 1))[2] |= (uint8_t)(label << 2);
        s2s_send(bus, job);
    }
    free(data);
}

SBP2SIM_API void s2s_take_packet(sbp2sim_bus *bus, const uint8_t *frame, size_t size)
{
    const uint8_t *packet = frame + 4;
    int tcode = size >= 12 ? packet[3] >> 4 : 1;
    size_t header = s2s_header_size(tcode);
    if (size < header)
        return;
    size_t length = header == 16 ? (size_t)sbp2sim_get(packet + 12, 2) : 4;
    if (s2s_has_data(tcode) && size < header + length)
        return;
    if (s2s_is_request(tcode))
        s2s_take_request(bus, packet, length, frame[1], frame[0] == S2S_POSTED_WRITE);
    else
        s2s_take_response(bus, packet, length);
}

SBP2SIM_API void s2s_take_reset(sbp2sim_bus *bus, const uint8_t *body, size_t size)
{
    bus->generation = (uint32_t)sbp2sim_get(body, 4);
    bus->node_id = (uint16_t)sbp2sim_get(body + 4, 2);
    for (bus->node_count = 0; bus->node_count < 63 && 12 + 4 * (size_t)bus->node_count <= size;
         bus->node_count++)
        bus->self_ids[bus->node_count] = (uint32_t)sbp2sim_get(body + 8 + 4 * bus->node_count, 4);
    /* A packet that this reset kept off the bus has just had ack 0. */
    for (s2s_job *job = bus->jobs; job; job = job->next)
        if (job->state != S2S_ENDED || job->result == SBP2SIM_NO_ACK)
            s2s_end(bus, job, SBP2SIM_STALE);
    memset(bus->label_free_at, 0, sizeof bus->label_free_at);
    if (bus->scheduler)
        bus->scheduler->wake(bus, &bus->generation);
    if (bus->on_reset)
        bus->on_reset(bus->reset_context, SBP2SIM_OK);
}

SBP2SIM_API void s2s_take_answer(sbp2sim_bus *bus, int kind, const uint8_t *body, size_t size)
{
    s2s_question *oldest = NULL;
    for (s2s_question *question = bus->questions; question; question = question->next)
        if (question->kind == kind && !question->answered)
            oldest = question;
    if (kind == S2S_FINDINGS && bus->unwanted_findings) {
        bus->unwanted_findings--;
    } else if (oldest && (oldest->answer = (char *)s2s_allocate(bus, size + 1))) {
        memcpy(oldest->answer, body, size);
        oldest->answered = 1;
    }
}

/* ---- The event loop ---- */

SBP2SIM_API void s2s_take_frame(sbp2sim_bus *bus)
{
    const uint8_t *frame = bus->in.bytes + bus->handled;
    size_t size = (size_t)sbp2sim_get(frame + 2, 2);
    bus->handled += 4 + size;
    if (frame[0] == S2S_PACKET || frame[0] == S2S_POSTED_WRITE)
        s2s_take_packet(bus, frame, size);
    else if (frame[0] == S2S_ACK && size == 1)
        s2s_take_ack(bus, frame[4] & 15);
    else if (frame[0] == S2S_RESET && size >= 8)
        s2s_take_reset(bus, frame + 4, size);
    else if (frame[0] == S2S_STEP || frame[0] == S2S_FINDINGS)
        s2s_take_answer(bus, frame[0], frame + 4, size);
}

/* The link to the job that is due first, or NULL. */
SBP2SIM_API s2s_job **s2s_first_due(sbp2sim_bus *bus)
{
    s2s_job **first = NULL;
    for (s2s_job **link = &bus->jobs; *link; link = &(*link)->next)
        if (!first || (*link)->due < (*first)->due)
            first = link;
    return first;
}

/* Handles the frames that have come and the jobs that are due, and says whether there were any.
 * Jobs that callbacks add meanwhile wait for the next call, so that this one comes to an end. */
SBP2SIM_API int s2s_dispatch(sbp2sim_bus *bus)
{
    int worked = 0;
    for (; bus->handled < bus->complete; worked = 1)
        s2s_take_frame(bus);
    for (uint64_t last_id = bus->last_id;; worked = 1) {
        s2s_job **link = s2s_first_due(bus), *job = link ? *link : NULL;
        if (!job || job->id > last_id || (job->due > bus->now && !bus->closed))
            return worked;
        if (job->due > bus->now || (bus->closed && job->state != S2S_ENDED)) {
            s2s_end(bus, job, SBP2SIM_CLOSED);
        } else if (job->state == S2S_UNSENT) {
            s2s_send(bus, job);
        } else if (job->state == S2S_PENDING) {
            s2s_end(bus, job, SBP2SIM_TIMEOUT);
        } else {
            s2s_job ended = *job;
            *link = job->next;
            free(job);
            if (ended.callback)
                ended.callback(ended.context, ended.result);
            if (ended.free_context)
                ended.free_context(ended.context);
        }
    }
}

/* When the next wait must end at the latest. */
SBP2SIM_API uint64_t s2s_end_of_wait(sbp2sim_bus *bus, uint64_t deadline)
{
    s2s_job **first = s2s_first_due(bus);
    if (bus->handled < bus->complete)
        return 0;
    return first && (*first)->due < deadline ? (*first)->due : deadline;
}

/* Ends a wait without the server if it has said that nothing can happen, and says if it did. */
SBP2SIM_API int s2s_skip_wait(sbp2sim_bus *bus, uint64_t end)
{
    if (end <= bus->now || end >= bus->idle_until || bus->skips == S2S_MAX_SKIPS)
        return 0;
    s2s_report_changes(bus);
    if (!bus->idle_until)
        return 0;
    bus->now = end;
    bus->skips++;
    return 1;
}

SBP2SIM_API void s2s_send_wait(sbp2sim_bus *bus, uint64_t deadline)
{
    s2s_report_changes(bus);
    if (!bus->waiting) {
        s2s_frame(bus, S2S_WAIT, 0, 8, bus->wait_deadline = deadline, NULL, 0);
        bus->waiting = 1;
    } else if (deadline < bus->wait_deadline) { /* Any answer ends the wait that is too long. */
        s2s_frame(bus, S2S_FINDINGS, 0, 0, 0, NULL, 0);
        bus->unwanted_findings++;
        bus->wait_deadline = 0;
    }
    s2s_flush(bus);
}

SBP2SIM_API int sbp2sim_prepare_wait(sbp2sim_bus *bus, uint64_t deadline)
{
    uint64_t due = bus->scheduler ? bus->scheduler->next_due(bus) : SBP2SIM_NEVER;
    s2s_send_wait(bus, s2s_end_of_wait(bus, due < deadline ? due : deadline));
    return bus->closed ? SBP2SIM_CLOSED : SBP2SIM_OK;
}

/* Handles what is due, or else waits once and handles what that brings. */
SBP2SIM_API void s2s_serve(sbp2sim_bus *bus, uint64_t deadline)
{
    if (!bus->waiting && s2s_dispatch(bus))
        return;
    uint64_t end = s2s_end_of_wait(bus, deadline);
    if (!s2s_skip_wait(bus, end)) {
        s2s_send_wait(bus, end);
        s2s_receive(bus);
    }
    s2s_dispatch(bus);
}

SBP2SIM_API int s2s_result_of_wait(const sbp2sim_bus *bus, uint64_t deadline)
{
    return bus->closed ? SBP2SIM_CLOSED : bus->now >= deadline ? SBP2SIM_TIMEOUT : SBP2SIM_OK;
}

SBP2SIM_API int sbp2sim_run_once(sbp2sim_bus *bus, uint64_t deadline)
{
    if (bus->scheduler)
        return bus->scheduler->block(bus, NULL, deadline);
    s2s_serve(bus, deadline);
    return s2s_result_of_wait(bus, deadline);
}

SBP2SIM_API int sbp2sim_run_until(sbp2sim_bus *bus, const int *flag, uint64_t deadline)
{
    int result = SBP2SIM_OK;
    while (!*flag && !result)
        result = bus->scheduler ? bus->scheduler->block(bus, flag, deadline)
                                : sbp2sim_run_once(bus, deadline);
    return *flag ? SBP2SIM_OK : result;
}

SBP2SIM_API int sbp2sim_sleep(sbp2sim_bus *bus, uint64_t duration)
{
    const int never = 0;
    int result = sbp2sim_run_until(bus, &never, s2s_after(bus, duration));
    return result == SBP2SIM_TIMEOUT ? SBP2SIM_OK : result;
}

SBP2SIM_API uint64_t sbp2sim_timer(sbp2sim_bus *bus, uint64_t delay, sbp2sim_callback *callback,
                                   void *context)
{
    s2s_job *job = s2s_add_job(bus, 0);
    if (!job)
        return 0;
    job->state = S2S_ENDED;
    job->due = s2s_after(bus, delay);
    job->callback = callback;
    job->context = context;
    return job->id;
}

SBP2SIM_API void sbp2sim_cancel(sbp2sim_bus *bus, uint64_t id)
{
    s2s_job *job = bus->jobs;
    while (job && job->id != id)
        job = job->next;
    if (!job)
        return;
    job->callback = NULL;
    job->buffer = NULL;
    if (job->state == S2S_UNSENT || job->state == S2S_ENDED)
        s2s_end(bus, job, SBP2SIM_OK);
}

SBP2SIM_API void sbp2sim_cancel_timer(sbp2sim_bus *bus, uint64_t id)
{
    sbp2sim_cancel(bus, id);
}

/* ---- Requests ---- */

/* Why a request can never be sent, or NULL. */
SBP2SIM_API const char *s2s_flaw(int speed, int tcode, uint64_t offset, const void *buffer,
                                 size_t length)
{
    if (tcode < 0 || tcode >> ((tcode & 15) == S2S_LOCK ? 20 : 4) || !s2s_is_request(tcode & 15))
        return "its tcode is not that of a request";
    if (offset >> 48)
        return "its offset has more than 48 bits; the node ID belongs in the route";
    if (speed < 0 || speed > SBP2SIM_S3200)
        return "its route has no speed code from 0 to 5";
    if (length && !buffer)
        return "its buffer is NULL";
    if (tcode & 1)
        return length > S2S_MAX_DATA ? "it is longer than a packet can be" : NULL;
    return length != 4 ? "it has the tcode of a quadlet, but not the length 4" : NULL;
}

SBP2SIM_API uint64_t sbp2sim_request(sbp2sim_bus *bus, sbp2sim_route route, int tcode,
                                     uint64_t offset, void *buffer, size_t length,
                                     sbp2sim_callback *callback, void *context)
{
    const char *flaw = s2s_flaw(route.speed, tcode, offset, buffer, length);
    if (flaw) {
        s2s_complain(bus, "a request can never be sent: ", flaw);
        return 0;
    }
    s2s_job *job = s2s_add_packet(bus, route, tcode, offset, buffer, length);
    if (!job)
        return 0;
    job->buffer = buffer;
    job->length = length;
    job->callback = callback;
    job->context = context;
    s2s_send(bus, job);
    return job->id;
}

SBP2SIM_API void s2s_store_result(void *context, int result)
{
    *(int *)context = result + 1;
}

SBP2SIM_API int sbp2sim_transact(sbp2sim_bus *bus, sbp2sim_route route, int tcode, uint64_t offset,
                                 void *buffer, size_t length)
{
    int ended = 0;
    uint64_t id =
        sbp2sim_request(bus, route, tcode, offset, buffer, length, s2s_store_result, &ended);
    if (!id)
        return bus->closed ? SBP2SIM_CLOSED : SBP2SIM_INVALID;
    sbp2sim_run_until(bus, &ended, SBP2SIM_NEVER);
    sbp2sim_cancel(bus, id);
    return ended ? ended - 1 : SBP2SIM_CLOSED;
}

SBP2SIM_API int sbp2sim_tcode(int writes, uint64_t offset, size_t length)
{
    return (writes ? SBP2SIM_WRITE_QUADLET : SBP2SIM_READ_QUADLET) + (length != 4 || offset % 4);
}

SBP2SIM_API int sbp2sim_read(sbp2sim_bus *bus, sbp2sim_route route, uint64_t offset, void *buffer,
                             size_t length)
{
    return sbp2sim_transact(bus, route, sbp2sim_tcode(0, offset, length), offset, buffer, length);
}

SBP2SIM_API int sbp2sim_write(sbp2sim_bus *bus, sbp2sim_route route, uint64_t offset,
                              const void *data, size_t length)
{
    int tcode = sbp2sim_tcode(1, offset, length);
    return sbp2sim_transact(bus, route, tcode, offset, (void *)(uintptr_t)data, length);
}

SBP2SIM_API void sbp2sim_set_split_timeout(sbp2sim_bus *bus, uint64_t timeout)
{
    bus->split_timeout = timeout;
}

/* ---- The bus ---- */

SBP2SIM_API int sbp2sim_fd(const sbp2sim_bus *bus) { return bus->fd; }
SBP2SIM_API uint64_t sbp2sim_now(const sbp2sim_bus *bus) { return bus->now; }
SBP2SIM_API uint32_t sbp2sim_generation(const sbp2sim_bus *bus) { return bus->generation; }
SBP2SIM_API uint16_t sbp2sim_node_id(const sbp2sim_bus *bus) { return bus->node_id; }

SBP2SIM_API const uint32_t *sbp2sim_self_ids(const sbp2sim_bus *bus, int *count)
{
    *count = bus->node_count;
    return bus->self_ids;
}

SBP2SIM_API int sbp2sim_speed_to(const sbp2sim_bus *bus, uint16_t node)
{
    /* Children come before their parent, so a node's children are the latest that have none. */
    int parents[63] = {0}, orphans[63], count = 0, speed = SBP2SIM_S800;
    int here = bus->node_id & 63, there = node - S2S_LOCAL_BUS;
    if (there < 0 || there >= bus->node_count)
        return SBP2SIM_S100;
    for (int phy = 0; phy < bus->node_count; phy++) {
        for (int port = 2; port <= 6; port += 2)
            if ((bus->self_ids[phy] >> port & 3) == 3 && count)
                parents[orphans[--count]] = phy;
        parents[phy] = bus->node_count - 1;
        orphans[count++] = phy;
    }
    for (;;) { /* Climb from the lower of the two, until they meet. */
        int *lower = here < there ? &here : &there, own = (int)(bus->self_ids[*lower] >> 14 & 3);
        speed = own < speed ? own : speed;
        if (here == there)
            return speed;
        *lower = parents[*lower];
    }
}

SBP2SIM_API sbp2sim_route sbp2sim_route_to(const sbp2sim_bus *bus, uint16_t node)
{
    sbp2sim_route route = {bus->generation, node, sbp2sim_speed_to(bus, node)};
    return route;
}

SBP2SIM_API void sbp2sim_on_reset(sbp2sim_bus *bus, sbp2sim_callback *callback, void *context)
{
    bus->on_reset = callback;
    bus->reset_context = context;
}

SBP2SIM_API int s2s_await_reset(sbp2sim_bus *bus)
{
    for (uint32_t before = bus->generation; bus->generation == before;)
        if (sbp2sim_run_once(bus, SBP2SIM_NEVER) == SBP2SIM_CLOSED)
            return SBP2SIM_CLOSED;
    return SBP2SIM_OK;
}

SBP2SIM_API int sbp2sim_reset(sbp2sim_bus *bus)
{
    s2s_frame(bus, S2S_RESET, 0, 0, 0, NULL, 0);
    return s2s_await_reset(bus);
}

/* ---- ROMs ---- */

SBP2SIM_API int32_t sbp2sim_rom_entry(const sbp2sim_rom *rom, int directory, int key, int skip)
{
    if (directory <= 0 || directory >= S2S_ROM_QUADLETS)
        return -1;
    int last = directory + (int)(rom->quadlets[directory] >> 16);
    for (int at = directory + 1; at <= last && at < S2S_ROM_QUADLETS; at++) {
        int32_t value = (int32_t)(rom->quadlets[at] & 0xffffff);
        int leads_outside = key & 0x80 && at + value >= S2S_ROM_QUADLETS;
        if ((int)(rom->quadlets[at] >> 24) == key && !leads_outside && !skip--)
            return key & 0x80 ? at + value : value;
    }
    return -1;
}

SBP2SIM_API int sbp2sim_read_rom(sbp2sim_bus *bus, uint16_t node, sbp2sim_rom *rom)
{
    /* Entries point only forwards, so one pass reads all that the root directory leads to. */
    enum { WANTED = 1, ENTRY = 2, LEAF = 4, DIRECTORY = 8 };
    uint8_t marks[S2S_ROM_QUADLETS] = {WANTED};
    sbp2sim_route route = {bus->generation, node, SBP2SIM_S100};
    memset(rom, 0, sizeof *rom);
    for (int at = 0; at < S2S_ROM_QUADLETS; at++) {
        uint8_t bytes[4];
        if (!marks[at])
            continue;
        int result = sbp2sim_read(bus, route, SBP2SIM_CONFIG_ROM + 4 * (uint64_t)at, bytes, 4);
        if (result == SBP2SIM_ADDRESS_ERROR && marks[at] == LEAF)
            continue; /* Some devices point to a leaf that they do not have. */
        if (result)
            return result;
        uint32_t quadlet = rom->quadlets[at] = (uint32_t)sbp2sim_get(bytes, 4);
        int length = marks[at] & (LEAF | DIRECTORY) ? (int)(quadlet >> 16) : 0;
        int target = at + (int)(quadlet & 0xffffff);
        if (!at && !quadlet)
            return SBP2SIM_BUSY;
        if (!at && quadlet >> 24 >= 4 && quadlet >> 24 < 255) {
            length = (int)(quadlet >> 24);
            marks[rom->root = length + 1] = DIRECTORY;
        }
        for (int next = at + 1; next <= at + length && next < S2S_ROM_QUADLETS; next++)
            marks[next] |= marks[at] & DIRECTORY ? ENTRY : WANTED;
        if (marks[at] & ENTRY && quadlet >> 31 && target < S2S_ROM_QUADLETS)
            marks[target] |= quadlet >> 30 == 3 ? DIRECTORY : LEAF;
    }
    rom->eui64 = (uint64_t)rom->quadlets[3] << 32 | rom->quadlets[4];
    return SBP2SIM_OK;
}

/* As sbp2sim_find_unit, but passes over a unit if `suits` is given and is false of it. */
SBP2SIM_API int s2s_find_unit(sbp2sim_bus *bus, uint32_t spec_id, uint32_t version, uint64_t eui64,
                              int (*suits)(const sbp2sim_rom *, int directory), sbp2sim_unit *unit)
{
    uint32_t generation = bus->generation;
    int failure = SBP2SIM_NOT_FOUND;
    sbp2sim_unit found;
    for (int phy = 0; phy < bus->node_count; phy++) {
        found.route = sbp2sim_route_to(bus, (uint16_t)(S2S_LOCAL_BUS | phy));
        if (found.route.node == bus->node_id || !(bus->self_ids[phy] >> 22 & 1))
            continue; /* It is this node, or its link is off. */
        const sbp2sim_rom *rom = &found.rom;
        int result = sbp2sim_read_rom(bus, found.route.node, &found.rom);
        if (bus->generation != generation)
            return SBP2SIM_STALE;
        if (result)
            failure = result;
        if (result || (eui64 && rom->eui64 != eui64))
            continue;
        for (int n = 0; (found.directory = sbp2sim_rom_entry(rom, rom->root, 0xd1, n)) > 0; n++) {
            if (sbp2sim_rom_entry(rom, found.directory, 0x12, 0) == (int32_t)spec_id &&
                sbp2sim_rom_entry(rom, found.directory, 0x13, 0) == (int32_t)version &&
                (!suits || suits(rom, found.directory))) {
                *unit = found;
                return SBP2SIM_OK;
            }
        }
    }
    return bus->closed ? SBP2SIM_CLOSED : failure;
}

SBP2SIM_API int sbp2sim_find_unit(sbp2sim_bus *bus, uint32_t spec_id, uint32_t version,
                                  uint64_t eui64, sbp2sim_unit *unit)
{
    return s2s_find_unit(bus, spec_id, version, eui64, NULL, unit);
}

/* Stores the header of a ROM block: `top`, and then the CRC-16 of the quadlets that follow it. */
SBP2SIM_API void s2s_seal(uint8_t *block, uint32_t top, int quadlets)
{
    uint32_t crc = 0;
    for (int bit = 0; bit < 32 * quadlets; bit++) {
        uint32_t next = (uint32_t)block[4 + bit / 8] >> (7 - bit % 8);
        crc = (crc << 1 ^ ((crc >> 15 ^ next) & 1 ? 0x1021 : 0)) & 0xffff;
    }
    sbp2sim_put(block, 4, top << 16 | crc);
}

SBP2SIM_API int s2s_map_own_rom(sbp2sim_bus *bus, uint64_t eui64)
{
    uint64_t speed = (uint64_t)sbp2sim_speed_to(bus, bus->node_id);
    memcpy(bus->rom + 4, "1394", 4);
    sbp2sim_put(bus->rom + 8, 4, 0x00ff0000 | (8 + speed) << 12 | speed); /* max_rec, link_spd */
    sbp2sim_put(bus->rom + 12, 8, eui64);
    s2s_seal(bus->rom, 0x0404, 4);
    sbp2sim_put(bus->rom + 24, 4, 0x03000000 | eui64 >> 40); /* the vendor */
    sbp2sim_put(bus->rom + 28, 4, 0x0c0083c0);               /* the node's capabilities */
    s2s_seal(bus->rom + 20, 2, 2);
    return sbp2sim_map(bus, SBP2SIM_CONFIG_ROM, bus->rom, sizeof bus->rom, SBP2SIM_READABLE);
}

/* ---- The simulator ---- */

SBP2SIM_API const char *s2s_ask(sbp2sim_bus *bus, int kind, const char *text)
{
    s2s_question question = {bus->questions, kind, 0, NULL};
    if (strlen(text) > S2S_MAX_BODY)
        return "{\"outcome\": \"error\", \"ok\": false, \"message\": \"the line is too long\"}";
    s2s_report_changes(bus);
    s2s_frame(bus, kind, 0, 0, 0, text, strlen(text));
    bus->questions = &question;
    sbp2sim_run_until(bus, &question.answered, SBP2SIM_NEVER);
    s2s_question **link = &bus->questions; /* Another task may have asked meanwhile. */
    while (*link != &question)
        link = &(*link)->next;
    *link = question.next;
    free(bus->answer);
    return bus->answer = question.answer;
}

SBP2SIM_API const char *sbp2sim_step(sbp2sim_bus *bus, const char *line)
{
    return s2s_ask(bus, S2S_STEP, line);
}

SBP2SIM_API const char *sbp2sim_findings(sbp2sim_bus *bus)
{
    return s2s_ask(bus, S2S_FINDINGS, "");
}

SBP2SIM_API const char *sbp2sim_result_text(int result)
{
    switch (result) {
    case SBP2SIM_OK: return "done";
    case SBP2SIM_CONFLICT_ERROR: return "conflict error";
    case SBP2SIM_DATA_ERROR: return "data error";
    case SBP2SIM_TYPE_ERROR: return "type error";
    case SBP2SIM_ADDRESS_ERROR: return "address error";
    case SBP2SIM_STALE: return "the bus was reset";
    case SBP2SIM_NO_ACK: return "no acknowledge";
    case SBP2SIM_BUSY: return "the node is busy";
    case SBP2SIM_TIMEOUT: return "timed out";
    case SBP2SIM_NOT_FOUND: return "no such unit is on the bus";
    case SBP2SIM_INVALID: return "an argument is out of range";
    case SBP2SIM_CLOSED: return "the connection to the bus is lost";
    case SBP2SIM_FAILED: return "an error that the driver does not name";
    default: return "an unknown result";
    }
}

/* ---- The end of the program ---- */

/* The buses that this source file has opened. */
SBP2SIM_API sbp2sim_bus **s2s_open_buses(void)
{
    static sbp2sim_bus *first;
    return &first;
}

/* Without this, a program that polls and then exits would leave the bus too early. */
SBP2SIM_API void s2s_send_all_times(void)
{
    for (sbp2sim_bus *bus = *s2s_open_buses(); bus; bus = bus->next_open)
        s2s_send_time(bus);
}

/* Writes the call stack and the memory map to the file that the server names, and then dies. */
SBP2SIM_API void s2s_on_crash(int number)
{
    signal(number, SIG_DFL);
    s2s_send_all_times();
#ifdef S2S_HAS_BACKTRACE
    const char *path = getenv("SBP2SIM_BACKTRACE");
    int file = path ? open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600) : -1;
    void *frames[64];
    int count = backtrace(frames, 64), own = 0;
    while (own < count && frames[own++] != __builtin_return_address(0))
        continue;
    backtrace_symbols_fd(frames + own, count - own, file);
    char text[1024];
    int map = open("/proc/self/maps", O_RDONLY);
    for (ssize_t size; (size = read(map, text, sizeof text)) > 0;)
        if (write(file, text, (size_t)size) < 0)
            break;
#endif
    raise(number);
}

/* Gives the handler a stack of its own in this thread, in case the usual one has overflowed. */
enum { S2S_SIGNAL_STACK = 128 << 10 };
SBP2SIM_API void s2s_set_signal_stack(char *memory)
{
#if defined SA_ONSTACK && defined SS_DISABLE
    stack_t stack;
    if (getenv("SBP2SIM_BACKTRACE") && !sigaltstack(NULL, &stack) && stack.ss_flags & SS_DISABLE) {
        stack.ss_sp = memory;
        stack.ss_size = S2S_SIGNAL_STACK;
        stack.ss_flags = 0;
        sigaltstack(&stack, NULL);
    }
#endif
    (void)memory;
}

/* Catches a signal, unless the program or a sanitizer does. */
SBP2SIM_API void s2s_catch(int number)
{
#ifdef SA_NOCLDSTOP
    struct sigaction action;
    if (sigaction(number, NULL, &action) || action.sa_handler != SIG_DFL)
        return;
    action.sa_handler = s2s_on_crash;
#ifdef SA_ONSTACK
    action.sa_flags = SA_ONSTACK;
#endif
    sigaction(number, &action, NULL);
#elif !defined __SANITIZE_ADDRESS__ /* Strict C has only `signal`, which loses a handler's flags. */
    void (*before)(int) = signal(number, s2s_on_crash);
    if (before != SIG_DFL)
        signal(number, before);
#endif
    (void)number;
}

SBP2SIM_API void s2s_prepare_for_the_end(void)
{
    static char signal_stack[S2S_SIGNAL_STACK];
    static int prepared;
    const int crashes[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP};
    if (prepared)
        return;
    prepared = 1;
    atexit(s2s_send_all_times);
    if (!getenv("SBP2SIM_BACKTRACE"))
        return;
#ifdef S2S_HAS_BACKTRACE
    void *frame;
    backtrace(&frame, 1); /* The first call loads a library, which a handler must not do. */
#endif
    s2s_set_signal_stack(signal_stack);
    for (size_t i = 0; i < sizeof crashes / sizeof *crashes; i++)
        s2s_catch(crashes[i]);
}

/* ---- The connection ---- */

SBP2SIM_API void sbp2sim_close(sbp2sim_bus *bus)
{
    if (!bus)
        return;
    if (bus->scheduler)
        bus->scheduler->close(bus);
    if (bus->link_to_this && (*bus->link_to_this = bus->next_open))
        bus->next_open->link_to_this = bus->link_to_this;
    s2s_send_time(bus);
    s2s_flush(bus);
    if (bus->fd >= 0)
        close(bus->fd);
    bus->closed = 1;
    while (bus->ranges)
        sbp2sim_unmap(bus, bus->ranges->offset);
    for (s2s_job *job; (job = bus->jobs); free(job)) {
        bus->jobs = job->next;
        if (job->free_context)
            job->free_context(job->context);
    }
    free(bus->in.bytes);
    free(bus->out.bytes);
    free(bus->answer);
    free(bus);
}

SBP2SIM_API sbp2sim_bus *sbp2sim_open(const char *path, uint64_t eui64)
{
    struct sockaddr_un address;
    memset(&address, 0, sizeof address);
    address.sun_family = AF_UNIX;
    path = path ? path : getenv("SBP2SIM_SOCKET");
    if (!path || strlen(path) >= sizeof address.sun_path) {
        errno = path ? ENAMETOOLONG : EDESTADDRREQ;
        return NULL;
    }
    memcpy(address.sun_path, path, strlen(path));
    sbp2sim_bus *bus = (sbp2sim_bus *)calloc(1, sizeof *bus);
    if (!bus)
        return NULL;
    s2s_prepare_for_the_end();
    s2s_send_all_times();
    bus->link_to_this = s2s_open_buses();
    if ((bus->next_open = *bus->link_to_this))
        bus->next_open->link_to_this = &bus->next_open;
    *bus->link_to_this = bus;
    bus->owner = getpid();
    bus->split_timeout = 100 * SBP2SIM_MILLISECOND;
    bus->fd = socket(AF_UNIX, SOCK_STREAM, 0);
    int error = ECONNRESET;
    if (bus->fd < 0 || connect(bus->fd, (struct sockaddr *)&address, sizeof address)) {
        error = errno;
    } else {
        fcntl(bus->fd, F_SETFD, FD_CLOEXEC);
#ifdef SO_NOSIGPIPE
        const int on = 1;
        setsockopt(bus->fd, SOL_SOCKET, SO_NOSIGPIPE, &on, sizeof on);
#endif
        s2s_frame(bus, S2S_QUIET_ACKS, 0, 0, 0, NULL, 0);
        /* Only the reset is handled here. A request behind it must find the ROM in place. */
        sbp2sim_prepare_wait(bus, SBP2SIM_NEVER);
        s2s_receive(bus);
        while (bus->handled < bus->complete && !bus->node_count)
            s2s_take_frame(bus);
        /* No two nodes join in one generation, so made-up numbers differ. */
        eui64 = eui64 ? eui64 : UINT64_C(0x020000c100000000) | bus->generation;
        if (bus->node_count && !s2s_map_own_rom(bus, eui64))
            return bus;
    }
    sbp2sim_close(bus);
    errno = error;
    return NULL;
}

#if defined __cplusplus && __cplusplus >= 201103L
extern "C++" {
template <class F> struct s2s_closure {
    static void call(void *function, int result) { (*static_cast<F *>(function))(result); }
    static void destroy(void *function) { delete static_cast<F *>(function); }

    /* Gives a copy of the function to the job that has just been added, which is the last. */
    static uint64_t attach(sbp2sim_bus *bus, uint64_t id, F &function)
    {
        s2s_job *job = bus->jobs;
        while (id && job->next)
            job = job->next;
        if (id) {
            job->callback = call;
            job->context = new F(static_cast<F &&>(function));
            job->free_context = destroy;
        }
        return id;
    }
};

template <class F>
uint64_t sbp2sim_request(sbp2sim_bus *bus, sbp2sim_route route, int tcode, uint64_t offset,
                         void *buffer, size_t length, F function)
{
    uint64_t id = sbp2sim_request(bus, route, tcode, offset, buffer, length, NULL, NULL);
    return s2s_closure<F>::attach(bus, id, function);
}

template <class F> uint64_t sbp2sim_timer(sbp2sim_bus *bus, uint64_t delay, F function)
{
    return s2s_closure<F>::attach(bus, sbp2sim_timer(bus, delay, NULL, NULL), function);
}
}
#endif

#endif
