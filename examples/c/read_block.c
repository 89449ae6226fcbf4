/* Logs in to the disk of `sbp2sim serve` and writes one block to standard output.
 *
 *     cc -o read_block read_block.c
 *     ./read_block SOCKET LBA | xxd
 *
 * A whole SBP-2 initiator, less recovery: a bus reset after the first one ends it.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum { FRAME_PACKET = 1, FRAME_ACK, FRAME_RESET };
enum { WRITE_QUADLET, WRITE_BLOCK, WRITE_RESPONSE, READ_QUADLET = 4, READ_BLOCK };
enum { ADDRESS_ERROR = 7 };
enum { S400 = 2, BLOCK_SIZE = 512 };

#define CSR 0xfffff0000000ULL
#define ROM (CSR + 0x400)

/* Our memory, as the target sees it from address 0. */
enum { LOGIN_ORB = 0x100, LOGIN_RESPONSE = 0x140, COMMAND_ORB = 0x180, FIFO = 0x200, DATA = 0x400 };
static uint8_t memory[DATA + BLOCK_SIZE];

/* Our ROM: the target reads the EUI-64 in the last two quadlets. */
static const uint8_t rom[20] = {
    0x04, 0x00, 0x00, 0x00, '1',  '3',  '9',  '4',  0x00, 0xff,
    0xa0, 0x02, 0x02, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x01,
};

static int bus, resets, have_status, have_response;
static uint16_t self, nodes, target;
static uint8_t label, body[0x10000];

static void die(const char *why)
{
    fprintf(stderr, "read_block: %s\n", why);
    exit(1);
}

static uint64_t get(const uint8_t *from, int size)
{
    uint64_t value = 0;
    while (size--)
        value = value << 8 | *from++;
    return value;
}

static void put(uint8_t *to, int size, uint64_t value)
{
    for (; size--; value >>= 8)
        to[size] = value & 0xff;
}

static void take(uint8_t *to, size_t size)
{
    if (size && recv(bus, to, size, MSG_WAITALL) != (ssize_t)size)
        die("the bus has gone");
}

/* `rest` is the 48 bits after source_ID: a request's offset, or a response's rcode on top. */
static void send_packet(int speed, uint16_t to, int tlabel, int tcode, uint64_t rest,
                        const uint8_t *data, size_t length)
{
    static uint8_t frame[4 + 16 + sizeof memory];
    size_t size = 12;

    memset(frame, 0, sizeof frame);
    put(frame + 4, 4, (uint32_t)to << 16 | tlabel << 10 | 1 << 8 | tcode << 4);
    put(frame + 8, 8, (uint64_t)self << 48 | rest);
    if (tcode == WRITE_BLOCK || tcode == READ_BLOCK + 2) {
        put(frame + 4 + size, 2, length);
        size += 4;
    }
    if (length)
        memcpy(frame + 4 + size, data, length);
    size += (length + 3) & ~(size_t)3;
    put(frame, 4, FRAME_PACKET << 24 | speed << 16 | size);
    if (send(bus, frame, 4 + size, 0) != (ssize_t)(4 + size))
        die("cannot write to the bus");
}

/* The target's reads and writes of our memory and ROM. */
static void answer(int speed, int tcode)
{
    static const uint8_t zeros[4];
    int block = tcode & 1, reads = tcode >= READ_QUADLET;
    uint64_t offset = get(body + 6, 6), length = block ? get(body + 12, 2) : 4, rcode = 0;
    const uint8_t *data = zeros;

    if (offset + length <= sizeof memory) {
        data = memory + offset;
        if (!reads)
            memcpy(memory + offset, body + (block ? 16 : 12), length);
        have_status |= !reads && offset == FIFO;
    } else if (reads && offset >= ROM && offset + length <= ROM + sizeof rom) {
        data = rom + (offset - ROM);
    } else {
        rcode = ADDRESS_ERROR;
        length = block ? 0 : 4;
    }
    send_packet(speed, get(body + 4, 2), body[2] >> 2, reads ? tcode + 2 : WRITE_RESPONSE,
                rcode << 44, data, reads ? length : 0);
}

static void handle_frame(void)
{
    uint8_t header[4];

    take(header, 4);
    take(body, get(header + 2, 2));
    if (header[0] == FRAME_RESET) {
        if (resets++)
            die("the bus was reset");
        self = get(body + 4, 2);
        nodes = get(body + 6, 2);
    } else if (header[0] == FRAME_ACK) {
        if (body[0] != 1 && body[0] != 2)
            die("a packet was not acknowledged");
    } else {
        int tcode = body[3] >> 4;
        if (tcode <= WRITE_BLOCK || tcode == READ_QUADLET || tcode == READ_BLOCK)
            answer(header[1], tcode);
        else
            have_response = body[2] >> 2 == label;
    }
}

/* One transaction with the target; returns the data of a quadlet read. */
static uint32_t request(int tcode, uint64_t offset, uint64_t value)
{
    uint8_t data[8];
    size_t length = tcode == WRITE_BLOCK ? 8 : tcode == WRITE_QUADLET ? 4 : 0;

    put(data, length, value);
    label = (label + 1) % 64;
    send_packet(S400, target, label, tcode, offset, data, length);
    for (have_response = 0; !have_response;)
        handle_frame();
    if (body[6] >> 4)
        die("the target refused a request");
    return get(body + 12, 4);
}

/* The address of the first entry with `key` in a ROM directory, or 0. */
static uint64_t find_entry(uint64_t directory, uint32_t key)
{
    for (uint32_t left = request(READ_QUADLET, directory, 0) >> 16; left; left--)
        if (request(READ_QUADLET, directory += 4, 0) >> 24 == key)
            return directory;
    return 0;
}

static uint64_t entry_value(uint64_t entry)
{
    return request(READ_QUADLET, entry, 0) & 0xffffff;
}

static uint64_t find_management_agent(void)
{
    for (target = 0xffc0; target < 0xffc0 + nodes; target++) {
        uint64_t unit = target == self ? 0 : find_entry(ROM + 20, 0xd1);
        uint64_t agent = unit ? find_entry(unit + 4 * entry_value(unit), 0x54) : 0;
        if (agent)
            return CSR + 4 * entry_value(agent);
    }
    die("there is no SBP-2 target");
    return 0;
}

/* Hands an ORB over and waits; returns the status block's first quadlet. */
static uint32_t run_orb(uint64_t reg, uint64_t orb)
{
    have_status = 0;
    memset(memory + FIFO, 0, 32);
    request(WRITE_BLOCK, reg, orb);
    while (!have_status)
        handle_frame();
    return get(memory + FIFO, 4);
}

static void manage(uint64_t agent, uint32_t options, const char *failure)
{
    memset(memory + LOGIN_ORB, 0, 32);
    put(memory + LOGIN_ORB + 8, 8, LOGIN_RESPONSE);
    put(memory + LOGIN_ORB + 16, 4, options);
    put(memory + LOGIN_ORB + 20, 4, 16);
    put(memory + LOGIN_ORB + 24, 8, FIFO);
    if (run_orb(agent, LOGIN_ORB) & 0x30ff0000) /* resp or sbp_status */
        die(failure);
}

int main(int argc, char **argv)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    if (argc != 3 || strlen(argv[1]) >= sizeof address.sun_path)
        die("usage: read_block SOCKET LBA");
    strcpy(address.sun_path, argv[1]);
    bus = socket(AF_UNIX, SOCK_STREAM, 0);
    if (connect(bus, (struct sockaddr *)&address, sizeof address))
        die("cannot connect");
    while (!resets)
        handle_frame();

    uint64_t management = find_management_agent();
    manage(management, 0x90000000, "the login was refused"); /* notify, exclusive, LOGIN */
    uint64_t agent = get(memory + LOGIN_RESPONSE + 6, 6);

    uint8_t *orb = memory + COMMAND_ORB;
    put(orb, 8, 1ULL << 63); /* a null next_ORB */
    put(orb + 8, 8, (uint64_t)self << 48 | DATA);
    put(orb + 16, 4, 0x8a900000 | BLOCK_SIZE); /* notify, data in, S400, 2048-byte packets */
    orb[20] = 0x28;                            /* READ(10) */
    put(orb + 22, 4, strtoul(argv[2], NULL, 0));
    put(orb + 27, 2, 1);

    uint32_t status;
    do { /* again after a unit attention, such as the one for power-on */
        status = run_orb(agent + 0x08, COMMAND_ORB); /* ORB_POINTER */
        if (status & 0x08000000)                     /* dead */
            request(WRITE_QUADLET, agent + 0x04, 0); /* AGENT_RESET */
    } while ((memory[FIFO + 9] & 0x0f) == 6);
    uint32_t sense = get(memory + FIFO + 8, 4);

    manage(management, 0x80070000 | get(memory + LOGIN_RESPONSE + 2, 2), "the logout was refused");
    if (status & 0x30ff0000 || sense) {
        fprintf(stderr, "read_block: status %08x, sense %02x/%02x/%02x\n", status,
                sense >> 16 & 0x0f, sense >> 8 & 0xff, sense & 0xff);
        return 1;
    }
    return fwrite(memory + DATA, BLOCK_SIZE, 1, stdout) != 1;
}
