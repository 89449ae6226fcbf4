"""Complete this SBP-2 driver. It is to copy the disk's first 128 KiB to the 128 KiB that follow.

Four parts are missing, each marked EDIT. Outside the browser, test the driver after each one:

    sbp2sim test --only plain --python driver.py:copy         passes after parts 1 and 2
    sbp2sim test --only bus-reset/ --python driver.py:copy    passes after part 3
    sbp2sim test --only power-cut/ --python driver.py:copy    passes after part 4

Without --only, the test also has unusual disks. Passing those is a further exercise.
"""

import struct
from contextlib import suppress

from busmodel import TransactionError
from busmodel.topology import path_speed
from sbp2sim import NoStatus, Simulation, Status

LOGIN, RECONNECT, LOGOUT = 0, 3, 7
AGENT_RESET, ORB_POINTER = 0x04, 0x08
READ_CAPACITY, READ_10, WRITE_10, SYNCHRONIZE_CACHE = 0x25, 0x28, 0x2A, 0x35
TRANSPORT_FAILURE, CHECK_CONDITION, NOT_READY, UNIT_ATTENTION = 1, 2, 2, 6
UNSOLICITED, POWER_ON = 2, 0x29
DONE, REFUSED, NO_ANSWER = "done", "refused", "no answer"
NOTIFY, NULL = 1 << 31, 1 << 63
JOB_SIZE, PIECE, TRIES, PAUSE = 128 * 1024, 32 * 1024, 40, 0.1
# Places in the host's memory.
LOGIN_RESPONSE, CAPACITY, ORBS, DATA = 0x1000, 0x1100, 0x2000, 0x10000


class Driver:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.host = simulation.add_initiator()
        self.raw = self.host.raw  # the host's memory, and single transactions
        self.generation = self.node_id = self.speed = 0  # a bus reset can change these
        self.management_agent = self.fetch_agent = self.login_id = 0
        self.orbs_sent = 0
        self.logins = 0  # how many LOGINs have succeeded
        self.losses = 0  # how often the disk may have lost its cache
        self.connected = self.agent_needs_reset = False

    def bus_was_reset(self) -> bool:
        return self.generation != self.simulation.bus.generation

    async def write(self, address: int, data: bytes) -> bool:
        """Write to a register of the disk, and say whether that worked."""
        try:
            if len(data) == 4:
                await self.raw.write_quadlet(self.node_id, address, int.from_bytes(data))
            else:
                await self.raw.write(self.node_id, address, data)
        except TransactionError:
            return False
        return True

    async def send_orb(self, register: int, orb: bytes, seconds: float) -> Status | None:
        """Write an ORB's address to a register, and wait for its status block."""
        # Each ORB has a new address, so that a late status is not taken for its own.
        address = ORBS + 32 * (self.orbs_sent % 16)
        self.orbs_sent += 1
        self.raw.poke(address, orb)
        # Even a write that seems to fail may have started the ORB, so wait in any case.
        written = await self.write(register, address.to_bytes(8))
        deadline = self.simulation.now + (seconds if written else 1)
        while self.simulation.now < deadline and not self.bus_was_reset():
            with suppress(NoStatus):
                status = await self.raw.status(timeout=0.1)
                if status.orb == address and status.src != UNSOLICITED:
                    return None if status.resp == TRANSPORT_FAILURE else status
        return None

    async def manage(self, function: int) -> str:
        """Send LOGIN, RECONNECT or LOGOUT. The result is DONE, REFUSED or NO_ANSWER."""
        if function == LOGIN:
            hold_for_4_seconds = 2 << 20
            fields = LOGIN_RESPONSE, NOTIFY | hold_for_4_seconds, 16  # LUN 0
        else:
            fields = 0, NOTIFY | function << 16 | self.login_id, 0
        orb = struct.pack(">8xQIIQ", *fields, self.raw.status_fifo)
        status = await self.send_orb(self.management_agent, orb, 30 if function == LOGIN else 2)
        if status is None:
            return NO_ANSWER
        return DONE if status.good else REFUSED

    async def find_disk(self) -> bool:
        """Read the ROMs, as lesson 1 did."""
        with suppress(NoStatus, TransactionError):
            for disk in await self.host.discover():
                self.node_id = await self.raw.node_id(disk.eui64)
                self.management_agent = disk.management_agent
                if reset := self.simulation.bus.last_reset:
                    self.generation = reset.generation
                    self.speed = path_speed(reset.self_ids, self.host.node.node_id, self.node_id)
                    return True
        return False

    async def log_in(self) -> bool:
        if await self.manage(LOGIN) != DONE:
            return False
        response = self.raw.peek(LOGIN_RESPONSE, 12)
        self.login_id = int.from_bytes(response[2:4])
        self.fetch_agent = int.from_bytes(response[6:12])
        self.logins += 1
        self.losses += 1
        return True

    async def connect(self) -> bool:
        """Try once to get a login that works in this generation, and say whether it has."""
        if not await self.find_disk():
            return False
        if not self.logins:
            return await self.log_in()
        # EDIT 3: We had a login before the bus was reset. Ask for it
        # back with self.manage(RECONNECT). If the target refuses, you
        # need a new login. (Lesson 7)
        # solution
        answer = await self.manage(RECONNECT)
        if answer == REFUSED:
            return await self.log_in()
        return answer == DONE
        # instead
        return False
        # end

    async def command(
        self, opcode: int, lba: int = 0, blocks: int = 0, buffer: int = 0, size: int = 0
    ) -> bool:
        """Run a SCSI command, as often as it takes, and say whether it worked."""
        for tries in range(TRIES):
            await self.simulation.sleep(PAUSE * tries)
            if not self.connected or self.bus_was_reset():
                self.connected = await self.connect()
                if not self.connected:
                    continue
            # EDIT 1: If self.agent_needs_reset is set, the fetch agent
            # is dead or stuck. Use self.write to write any four bytes
            # to self.fetch_agent + AGENT_RESET. If that fails, go on to
            # the next try. (Lesson 5)
            # solution
            agent_reset = self.fetch_agent + AGENT_RESET
            if self.agent_needs_reset and not await self.write(agent_reset, bytes(4)):
                continue
            # end
            direction, max_payload = 0 if opcode == WRITE_10 else 1, self.speed + 7
            options = NOTIFY | direction << 27 | self.speed << 24 | max_payload << 20 | size
            orb = struct.pack(">QQI", NULL, self.host.node.node_id << 48 | buffer, options)
            cdb = struct.pack(">BxIxH3x", opcode, lba, blocks)
            status = await self.send_orb(self.fetch_agent + ORB_POINTER, orb + cdb, 5)
            self.agent_needs_reset = status is None or status.dead
            if status is None:
                continue
            if not status.status:
                return status.good
            key, asc = (status.sense.key, status.sense.asc) if status.sense else (0, 0)
            if key == UNIT_ATTENTION and asc == POWER_ON:
                self.losses += 1
            if status.status == CHECK_CONDITION and key not in (UNIT_ATTENTION, NOT_READY):
                return False
        return False

    async def transfer(self, opcode: int, start: int) -> bool:
        """Read or write the 128 KiB at DATA, beginning at a byte of the disk."""
        block = int.from_bytes(self.raw.peek(CAPACITY + 4, 4))
        for at in range(0, JOB_SIZE, PIECE):
            if not block:
                return False
            lba, blocks = (start + at) // block, PIECE // block
            if not await self.command(opcode, lba, blocks, DATA + at, PIECE):
                return False
        return True

    async def write_copy(self) -> bool:
        if not await self.transfer(WRITE_10, JOB_SIZE):
            return False
        # EDIT 2: So far the copy is only in the disk's cache. Send
        # SYNCHRONIZE_CACHE, which needs no other argument. Return
        # whether that worked. (Lesson 8)
        # solution
        return await self.command(SYNCHRONIZE_CACHE)
        # instead
        return True
        # end

    async def copy(self) -> bool:
        if not await self.command(READ_CAPACITY, buffer=CAPACITY, size=8):
            return False
        if not await self.transfer(READ_10, 0):
            return False
        # EDIT 4: If the disk loses power during write_copy(), it loses
        # the WRITEs in its cache too. Repeat write_copy() until
        # self.losses has not changed meanwhile. (Lesson 8)
        # solution
        while True:
            before = self.losses
            if not await self.write_copy():
                return False
            if self.losses == before:
                return True
        # instead
        return await self.write_copy()
        # end

    async def log_out(self) -> None:
        for _ in range(5 if self.logins else 0):
            found = not self.bus_was_reset() or await self.find_disk()
            if found and await self.manage(LOGOUT) != NO_ANSWER:
                return


async def copy(simulation: Simulation) -> bool:
    """Do the job. The result False means that the driver gave up."""
    driver = Driver(simulation)
    copied = await driver.copy()
    await driver.log_out()
    return copied
