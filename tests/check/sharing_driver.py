"""A correct driver that is unlike the reference driver, and makes its choices at random.

All its logins share one Status_FIFO and a few ORB addresses. It starts a list by ORB_POINTER,
DOORBELL or FAST_START, uses dummy ORBs and ORBs without notify, and reports its stores.
"""

import random
from contextlib import suppress
from dataclasses import dataclass

from busmodel import TransactionError
from sbp2sim import DriverError, Simulation

FIFO, MANAGEMENT_ORB, RESPONSE, BUFFER = 0x2000, 0x3000, 0x3100, 0x8000
ORBS = [0x1000 + 0x40 * n for n in range(7)]
MANAGEMENT_AGENT, NULL = 0xFFFF_F001_0000, 1 << 63
AGENT_RESET, ORB_POINTER, DOORBELL, FAST_START = 0x04, 0x08, 0x10, 0x40
LOGIN, RECONNECT, LOGOUT, ABORT_TASK_SET, LOGICAL_UNIT_RESET = 0, 3, 7, 0xC, 0xE
TIMEOUT = 0.5
MGT_ORB_TIMEOUT = 5


class Trouble(Exception):
    """Something has gone wrong, after which the driver trusts nothing."""


TROUBLES = Trouble, TransactionError, DriverError


@dataclass
class Login:
    eui64: int
    lun: int
    id: int | None = None
    agent: int = 0
    generation: int = -1
    tail: int | None = None
    needs_reset: bool = False


class SharingDriver:
    def __init__(self, simulation, seed):
        self.simulation, self.random = simulation, random.Random(seed)
        pick = self.random.choice
        self.ordered = pick((True, True, False))
        self.logins = []
        for _ in range(pick((1, 2))):
            target = simulation.add_target(
                luns=2,
                blocks=1000,
                fast_start=True,
                ordered=self.ordered,
                dead_on_check=pick((True, False)),
                queue_depth=pick((1, 8)),
                command_time=pick((0, 1e-4, 0.02)),
            )
            self.logins += [Login(target.eui64, lun) for lun in range(pick((1, 2)))]
        self.initiator = simulation.add_initiator()
        self.raw = self.initiator.raw
        self.raw.add_status_fifo(FIFO)
        self.piecewise = pick((True, False))
        self.completed = 0

    async def run(self):
        await self.simulation.sleep(0.001)
        for _ in range(10):
            login = self.random.choice(self.logins)
            try:
                await self.connect(login)
                await self.run_list(login)
            except TROUBLES:
                if not await self.recover(login):
                    return

    async def recover(self, login):
        """Wait until nothing can be under way, forget stale statuses, and reset the agent."""
        login.tail, login.needs_reset = None, True
        for _ in range(3):
            await self.simulation.sleep(0.3)
            with suppress(DriverError):
                while True:
                    await self.raw.status(0.001)
            with suppress(*TROUBLES):
                await self.connect(login)
                return True
        return False

    async def connect(self, login):
        self.generation = self.simulation.bus.generation
        self.node = await self.raw.node_id(login.eui64)
        if login.generation != self.generation:
            login.tail = None
            if login.id is None or not await self.manage(RECONNECT, login.id):
                login.id = None
                if not await self.manage(LOGIN, login.lun):
                    raise Trouble
                response = self.raw.peek(RESPONSE, 12)
                login.id, login.agent = int.from_bytes(response[2:4]), int.from_bytes(response[6:])
                for other in self.logins:  # which the target has forgotten, if it had this ID
                    if other is not login and (other.eui64, other.id) == (login.eui64, login.id):
                        other.id, other.generation = None, -1
            login.generation = self.generation
        if self.random.random() < 0.1:
            login.needs_reset = True
            await self.manage(self.random.choice((ABORT_TASK_SET, LOGICAL_UNIT_RESET)), login.id)
        if login.needs_reset:
            await self.write(login.agent + AGENT_RESET, bytes(4))
            login.tail, login.needs_reset = None, False

    async def write(self, address, data):
        if self.generation != self.simulation.bus.generation:
            raise Trouble
        if len(data) == 4:
            await self.raw.write_quadlet(self.node, address)
        else:
            await self.raw.write(self.node, address, data)

    async def manage(self, function, argument):
        fields = f"{0:016x} {RESPONSE:016x} 802{function:x}{argument:04x} 00000010 {FIFO:016x}"
        self.raw.poke(MANAGEMENT_ORB, bytes.fromhex(fields))
        await self.write(MANAGEMENT_AGENT, MANAGEMENT_ORB.to_bytes(8))
        while (status := await self.raw.status(MGT_ORB_TIMEOUT)).orb != MANAGEMENT_ORB:
            pass
        return status.good

    def store(self, address, link, notify):
        kind = self.random.choice(("ready", "ready", "dummy", "read", "write", "bad"))
        buffer, options, cdb = 0, 0x0290_0000 | notify << 31, ""
        if kind == "dummy":
            options |= 3 << 29
        elif kind != "ready":
            buffer = self.initiator.node.node_id << 48 | BUFFER
            options |= 512 | (kind != "write") << 27
            lba = self.random.randrange(1000) + 1000 * (kind == "bad")
            cdb = f"{'2a08' if kind == 'write' else '2800'}{lba:08x}000001"
        orb = bytes.fromhex(f"{link:016x}{buffer:016x}{options:08x}{cdb:0<24}")
        size = 4 if self.piecewise else 32
        for start in self.random.sample(range(0, 32, size), 32 // size):
            self.raw.poke(address + start, orb[start : start + size])

    def link(self, address, to):
        if self.piecewise:
            self.raw.poke(address + 4, to.to_bytes(4))
            self.raw.poke(address, bytes(4))
        else:
            self.raw.poke(address, to.to_bytes(8) + self.raw.peek(address + 8, 24))

    async def run_list(self, login):
        pick = self.random.choice
        free = [at for at in ORBS if at not in [other.tail for other in self.logins]]
        addresses = free[: pick((1, 1, 2, 3))]
        self.random.shuffle(addresses)
        waiting = set()
        for address, link in zip(addresses, [*addresses[1:], NULL], strict=True):
            if notify := link == NULL or not self.ordered or pick((True, False)):
                waiting.add(address)
            self.store(address, link, notify)
        first, tail = addresses[0], login.tail
        login.tail = pick((None, addresses[-1]))  # or else its memory is free after its status
        if tail is not None:
            self.link(tail, first)
        if pick((True, False, False)):
            header = (NULL if tail is None else tail).to_bytes(8) + first.to_bytes(8)
            await self.write(login.agent + FAST_START, header + self.raw.peek(first, 32))
        elif tail is not None and pick((True, True, False)):
            await self.write(login.agent + DOORBELL, bytes(4))
        else:
            await self.write(login.agent + ORB_POINTER, first.to_bytes(8))
        while waiting:
            status = await self.raw.status(TIMEOUT)
            waiting.discard(status.orb)
            if status.dead:
                login.tail, login.needs_reset = None, True
                return
        self.completed += 1


def sharing_run(seed, fault=None, /, **options):
    """The events of one run, and the number of lists that ran to their end."""
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        driver = SharingDriver(simulation, seed)
        if fault:
            simulation.add_fault(fault, **options)
        simulation.complete(driver.run())
    return events, driver.completed
