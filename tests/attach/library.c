/* Tests of sbp2sim.h. The argument names one. The bus has a disk, which is node ffc0 at first. */
#define _POSIX_C_SOURCE 200809L
#include <poll.h>
#include <stdio.h>

#include "sbp2sim.h"

#define CHECK(condition) check(condition, #condition, __LINE__)
#define STEP(line) CHECK(strstr(sbp2sim_step(bus, line), "\"ok\": true") != NULL)
#define ROM_NAME (SBP2SIM_CONFIG_ROM + 4)
#define MS SBP2SIM_MILLISECOND

static sbp2sim_bus *bus;
static sbp2sim_route disk;
static uint8_t bytes[16];

static void check(int holds, const char *condition, int line)
{
    if (!holds) {
        printf("line %d: %s\n", line, condition);
        exit(1);
    }
}

static int read_name(void)
{
    return sbp2sim_read(bus, disk, ROM_NAME, bytes, 4);
}

static void count(void *context, int result)
{
    *(int *)context += result ? 1000 * result : 1;
}

static void results(void)
{
    CHECK(read_name() == SBP2SIM_OK && !memcmp(bytes, "1394", 4));
    CHECK(sbp2sim_read(bus, disk, 0x1000, bytes, 8) == SBP2SIM_ADDRESS_ERROR);
    CHECK(sbp2sim_write(bus, disk, ROM_NAME, bytes, 4) == SBP2SIM_TYPE_ERROR);
    CHECK(sbp2sim_read(bus, sbp2sim_route_to(bus, 0xffc9), 0, bytes, 4) == SBP2SIM_NO_ACK);
    CHECK(sbp2sim_write(bus, sbp2sim_route_to(bus, 0xffff), 0, bytes, 4) == SBP2SIM_OK);
    CHECK(sbp2sim_read(bus, disk, UINT64_C(1) << 48, bytes, 4) == SBP2SIM_INVALID);
    CHECK(sbp2sim_transact(bus, disk, 2, 0, bytes, 4) == SBP2SIM_INVALID);
    CHECK(sbp2sim_transact(bus, disk, SBP2SIM_READ_QUADLET, 0, bytes, 8) == SBP2SIM_INVALID);
    STEP("fault busy times=15");
    CHECK(read_name() == SBP2SIM_OK);
    STEP("fault busy times=16");
    CHECK(read_name() == SBP2SIM_BUSY);
    STEP("fault drop kind=rom response=yes");
    uint64_t before = sbp2sim_now(bus);
    CHECK(read_name() == SBP2SIM_TIMEOUT && sbp2sim_now(bus) - before >= 100 * MS);
    STEP("fault bus-reset kind=rom");
    CHECK(read_name() == SBP2SIM_STALE && read_name() == SBP2SIM_STALE);
    disk = sbp2sim_route_to(bus, disk.node);
    int first = 0, second = 0; /* The reset keeps the second off the bus, and its ack is 0. */
    STEP("fault bus-reset kind=rom");
    sbp2sim_request(bus, disk, SBP2SIM_READ_QUADLET, ROM_NAME, bytes, 4, count, &first);
    sbp2sim_request(bus, disk, SBP2SIM_READ_QUADLET, ROM_NAME, bytes, 4, count, &second);
    CHECK(!sbp2sim_run_until(bus, &second, SBP2SIM_NEVER) && second == 1000 * SBP2SIM_STALE);
    CHECK(strstr(sbp2sim_step(bus, "nonsense"), "unknown step") != NULL);
    CHECK(!strcmp(sbp2sim_findings(bus), "null"));
}

/* A late response must not be taken for that of a later request, however many there are. */
static void labels(void)
{
    static uint8_t quadlets[200][4];
    int done = 0, cancelled = 0;
    STEP("fault delay kind=rom response=yes time=150ms");
    CHECK(sbp2sim_read(bus, disk, SBP2SIM_CONFIG_ROM + 12, bytes, 4) == SBP2SIM_TIMEOUT);
    STEP("fault delay kind=rom response=yes time=60ms times=64");
    for (int i = 0; i < 200; i++)
        sbp2sim_request(bus, disk, SBP2SIM_READ_QUADLET, ROM_NAME, quadlets[i], 4, count, &done);
    uint8_t *freed = (uint8_t *)malloc(4);
    sbp2sim_cancel(bus, sbp2sim_request(bus, disk, SBP2SIM_READ_QUADLET, ROM_NAME, freed, 4, count,
                                        &cancelled));
    free(freed);
    sbp2sim_sleep(bus, 300 * MS);
    CHECK(done == 200 && !cancelled);
    for (int i = 0; i < 200; i++)
        CHECK(!memcmp(quadlets[i], "1394", 4));
}

static void read_in_callback(void *context, int result)
{
    disk = sbp2sim_route_to(bus, 0xffc0);
    count(context, result ? result : read_name());
}

static void note_time(void *context, int result)
{
    *(uint64_t *)context = result ? 0 : sbp2sim_now(bus);
}

static void timers(void)
{
    uint64_t early = 0, late = 0, cancelled = 0;
    int reads = 0;
    sbp2sim_timer(bus, 30 * SBP2SIM_SECOND, note_time, &late);
    sbp2sim_timer(bus, 5, note_time, &early);
    sbp2sim_cancel_timer(bus, sbp2sim_timer(bus, 7, note_time, &cancelled));
    sbp2sim_timer(bus, MS, read_in_callback, &reads);
    sbp2sim_on_reset(bus, read_in_callback, &reads);
    CHECK(sbp2sim_reset(bus) == SBP2SIM_OK && sbp2sim_generation(bus) == 3);
    const int never = 0;
    CHECK(sbp2sim_run_until(bus, &never, 60 * SBP2SIM_SECOND) == SBP2SIM_TIMEOUT);
    CHECK(early == 5 && late == 30 * SBP2SIM_SECOND && !cancelled && reads == 2);
    CHECK(sbp2sim_now(bus) == 60 * SBP2SIM_SECOND);
}

static void own_loop(void)
{
    int done = 0, fired = 0;
    struct pollfd input = {sbp2sim_fd(bus), POLLIN, 0};
    sbp2sim_request(bus, disk, SBP2SIM_READ_QUADLET, ROM_NAME, bytes, 4, count, &done);
    sbp2sim_timer(bus, MS, count, &fired);
    while (!done || !fired) {
        CHECK(!sbp2sim_prepare_wait(bus, SBP2SIM_NEVER) && poll(&input, 1, -1) == 1);
        CHECK(!sbp2sim_run_once(bus, SBP2SIM_NEVER));
    }
    CHECK(done == 1 && fired == 1);
}

/* On the wall clock, a timer that is set in the middle of a wait shortens that wait. */
static void timer_during_wait(void)
{
    int fired = 0;
    sbp2sim_prepare_wait(bus, SBP2SIM_NEVER);
    sbp2sim_timer(bus, MS, count, &fired);
    CHECK(!sbp2sim_run_until(bus, &fired, SBP2SIM_NEVER) && fired == 1);
    CHECK(!strcmp(sbp2sim_findings(bus), "null"));
}

static int add_one(void *context, sbp2sim_access *access)
{
    *(int *)context = access->tcode;
    access->data[3]++;
    access->length = 4;
    return SBP2SIM_OK;
}

static void expect(const char *step, const char *part)
{
    const char *answer = sbp2sim_step(bus, step);
    if (!strstr(answer, part)) {
        printf("%s: %s\n", step, answer);
        exit(1);
    }
}

/* The reference initiator `other` reaches this node's memory. */
static void memory(void)
{
    static uint8_t plain[8] = {1, 2, 3, 4, 5, 6, 7, 8}, swapped[8] = {1, 2, 3, 4, 5, 6, 7, 8};
    static uint8_t cover[4] = {9};
    const int both = SBP2SIM_READABLE | SBP2SIM_WRITABLE;
    int tcode = 0;
    CHECK(sbp2sim_map(bus, 0x100, plain, 0, both) == SBP2SIM_INVALID);
    CHECK(sbp2sim_map(bus, 0x100, plain, 6, SBP2SIM_SWAP) == SBP2SIM_INVALID);
    sbp2sim_map(bus, 0x100, plain, 8, SBP2SIM_READABLE);
    sbp2sim_map(bus, 0x200, swapped, 8, both | SBP2SIM_SWAP | SBP2SIM_POSTED | SBP2SIM_WATCH);
    sbp2sim_map_handler(bus, 0x300, 8, add_one, &tcode, 0);
    /* A scenario can name only a node that has an SBP-2 unit. */
    uint32_t rom[] = {0x04040000, 0x31333934, 0x00ffa002, 0x01234567, 0x89abcdef, 0x00010000,
                      0xd1000001, 0x00040000, 0x1200609e, 0x13010483, 0x54004000, 0x14000000};
    for (size_t i = 0; i < sizeof rom / 4; i++)
        sbp2sim_put(&rom[i], 4, rom[i]);
    sbp2sim_map(bus, SBP2SIM_CONFIG_ROM, rom, sizeof rom, SBP2SIM_READABLE);
    STEP("initiator other");
    expect("other: read-block 101 5 node=client1", "\"0203040506\"");
    expect("other: read-block 104 8 node=client1", "address-error");
    expect("other: write-quadlet 100 0 node=client1", "type-error");
    expect("other: read-block 200 6 node=client1", "\"040302010807\"");
    STEP("other: write-quadlet 204 aabbccdd node=client1");
    CHECK(!memcmp(swapped + 4, "\xdd\xcc\xbb\xaa", 4));
    swapped[0] = 0xff; /* The test looks for this store, and no other. */
    expect("other: lock 300 compare-swap 0000004100000000 node=client1", "\"00000042\"");
    CHECK(tcode == SBP2SIM_LOCK(2));
    sbp2sim_map(bus, 0x100, cover, 4, both);
    expect("other: read-quadlet 100 node=client1", "\"09000000\"");
    sbp2sim_unmap(bus, 0x100);
    expect("other: read-quadlet 100 node=client1", "\"01020304\"");
    sbp2sim_unmap(bus, 0x200);
    expect("other: write-quadlet 204 0 node=client1", "address-error");
    sbp2sim_unmap(bus, SBP2SIM_CONFIG_ROM);
    STEP("other: read-block fffff0000400 32 node=client1");
}

/* Prints each node's speed, and then the ROM and the management agent of the disk. */
static void topology(void)
{
    sbp2sim_unit unit;
    int nodes;
    sbp2sim_self_ids(bus, &nodes);
    for (int phy = 0; phy < nodes; phy++)
        printf("%d", sbp2sim_speed_to(bus, (uint16_t)(0xffc0 + phy)));
    CHECK(sbp2sim_find_unit(bus, 0x609e, 0x10484, 0, &unit) == SBP2SIM_NOT_FOUND);
    CHECK(sbp2sim_find_unit(bus, 0x609e, 0x10483, 0xd15c, &unit) == SBP2SIM_OK);
    printf(" %x ", (unsigned)sbp2sim_rom_entry(&unit.rom, unit.directory, 0x54, 0));
    for (int at = 0; at < 256; at++)
        printf("%08x", (unsigned)unit.rom.quadlets[at]);
}

/* The ROM is garbage. */
static void any_rom(void)
{
    sbp2sim_unit unit;
    sbp2sim_rom rom;
    sbp2sim_find_unit(bus, 0x609e, 0x10483, 0, &unit);
    sbp2sim_read_rom(bus, disk.node, &rom);
    for (int at = -1; at <= 256; at++)
        CHECK(sbp2sim_rom_entry(&rom, at, 0xd1, 0) < 256);
}

static void lost_connection(void)
{
    int request = 0, timer = 0;
    sbp2sim_timer(bus, SBP2SIM_SECOND, count, &timer);
    sbp2sim_request(bus, disk, SBP2SIM_READ_QUADLET, ROM_NAME, bytes, 4, count, &request);
    shutdown(sbp2sim_fd(bus), SHUT_RDWR);
    CHECK(read_name() == SBP2SIM_CLOSED && sbp2sim_sleep(bus, MS) == SBP2SIM_CLOSED);
    CHECK(request == 1000 * SBP2SIM_CLOSED && timer == request && !sbp2sim_step(bus, "plug"));
    CHECK(!sbp2sim_open("/no/such/socket", 0) && errno == ENOENT);
}

int main(int argc, char **argv)
{
    CHECK(argc == 2 && (bus = sbp2sim_open(NULL, 0x0123456789abcdef)));
    disk = sbp2sim_route_to(bus, 0xffc0);
#define TEST(name) if (!strcmp(argv[1], #name)) name(), argc = 0
    TEST(results);
    TEST(labels);
    TEST(timers);
    TEST(own_loop);
    TEST(timer_during_wait);
    TEST(memory);
    TEST(topology);
    TEST(any_rom);
    TEST(lost_connection);
    sbp2sim_close(bus);
    return argc;
}
