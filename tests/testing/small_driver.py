"""A small driver that builds its own ORBs, and into which one mistake at a time can be put.

It asks `does` before each step, `heeds` before it looks at each answer, and `shift` for each
address. `has` turns on a habit of a real driver. Without a mistake it passes the cases of SAMPLE.
"""

from contextlib import suppress

from busmodel import Ack, TransactionError
from sbp2sim import DriverError, Status
from sbp2sim.testing import JOB_SIZE, Driver, Ending, Outcome

MANAGEMENT, RESPONSE, FIFO, MANAGEMENT_FIFO, ORBS, BUFFER = (
    0x100,
    0x200,
    0x300,
    0x400,
    0x1000,
    1 << 16,
)
AGENT_RESET, ORB_POINTER, DOORBELL = 4, 8, 16
LOGIN, RECONNECT, LOGOUT, UNIT_RESET, TARGET_RESET = 0, 3, 7, 14, 15
CHUNK, TIMEOUT, TRIES = 32768, 2, 8


class GivesUp(Exception):
    pass


class CacheLost(Exception):
    pass


class SmallDriver(Driver):
    def __init__(self, *mistakes, by=1):
        self.mistakes, self.by = mistakes, by
        #: Every question that the driver has asked, such as "drop flush".
        self.sites = {}

    def __repr__(self):
        return f"{' '.join(self.mistakes)} by {self.by}"

    def has(self, mistake):
        return mistake in self.mistakes

    def _at(self, site):
        self.sites[site] = None
        return self.has(site)

    def does(self, step):
        return not self._at(f"drop {step}")

    def heeds(self, answer):
        return not self._at(f"ignore {answer}")

    def shift(self, address, unit=1):
        return self._at(f"shift {address}") * self.by * unit

    def run(self, simulation, stop):
        self.sim, timeline = simulation, simulation.timeline
        job = timeline.spawn(self._job())
        job.then(timeline.pause)
        stop.then(timeline.pause)
        while not (job.done or stop.done):
            timeline.run()
        #: What the first disk's medium held at the end, and what the driver said.
        self.medium = next(iter(simulation.targets.values())).disk.medium.read(0, 3 * JOB_SIZE)
        self.ending = Ending.HANG
        if job.done:
            try:
                job.result()
                self.ending = Ending.DONE
            except GivesUp:
                self.ending = Ending.GAVE_UP if self.does("failure report") else Ending.DONE
        return Outcome(self.ending)

    async def _job(self):
        self.host = self.sim.add_initiator("host")
        self.raw, self.login_id, self.connected_in = self.host.raw, None, None
        self.orb, self.tail, self.written, self.timeouts = ORBS, None, False, 0
        for habit, ack in ("refuses", Ack.TYPE_ERROR), ("drops", Ack.COMPLETE):
            if self.has(f"{habit} a long status"):
                self.host.node.intercept = lambda p, ack=ack: (
                    ack if (p.offset, p.length) == (FIFO, 32) else None
                )
        await self.connect()
        if self.has("resets the unit after login"):
            await self.manage(UNIT_RESET, self.login_id)
            if not self.has("no AGENT_RESET after its own reset"):
                await self.write(self.agent + AGENT_RESET, bytes(4))
        await self.command(bytes(6))
        await self.command(b"\x25" + bytes(9), 8)
        size = int.from_bytes(self.raw.peek(BUFFER + 4, 4))
        if size not in (512, 1024, 2048, 4096):
            raise GivesUp
        size = size if self.heeds("block size") else 512
        for attempt in range(3):
            with suppress(CacheLost):
                await self.copy(size, attempt)
                break
        for _ in range(TRIES * self.does("LOGOUT")):
            await self.connect()
            status = await self.manage(LOGOUT, self.login_id + self.shift("login_ID"))
            if status:
                return

    async def copy(self, size, attempt):
        self.written, blocks, step = False, JOB_SIZE // size, CHUNK // size
        for lba in range(0, blocks - step * (not self.does("last chunk")), step):
            if self.does("READ"):
                await self.transfer(0x28, lba + self.shift("source"), step)
            if self.does("WRITE"):
                await self.transfer(0x2A, blocks + lba + self.shift("destination"), step)
        if self.has("asks for sense"):
            await self.command(bytes.fromhex("03 00 00 00 12 00"), 18)
        if self.does("flush") and (not attempt or self.does("second flush")):
            await self.command(b"\x35" + bytes(9))
        self.written = False

    async def transfer(self, opcode, lba, blocks):
        def cdb(again):
            first = lba + (again and self.shift("repeated command"))
            return bytes([opcode, 0]) + first.to_bytes(4) + b"\0" + blocks.to_bytes(2) + b"\0"

        self.written |= opcode == 0x2A
        await self.command(cdb(False), CHUNK, opcode == 0x28, cdb(True))

    async def command(self, cdb, size=0, reads=True, again=None):
        for tries in range(10**9 if self.has("never gives up") else TRIES):
            await self.connect()
            status = await self.try_command(again if tries and again else cdb, size, reads, tries)
            if status is None:
                if not self.heeds("missing status"):
                    return
                await self.recover()
                if not self.does("repeat after no status"):
                    raise GivesUp
                continue
            if status.dead and self.heeds("dead bit"):
                await self.write(self.agent + AGENT_RESET, bytes(4))
                self.tail = None
            resp = status.resp and self.heeds("resp")
            refused = not status.resp and status.sbp_status
            scsi = status.status and (cdb[0] not in (0x28, 0x2A) or self.heeds("SCSI status"))
            if not (resp or refused or scsi):
                return
            if resp and not self.does("repeat after a transport failure"):
                raise GivesUp
            if sense := scsi and status.sense:
                if sense.key == 3 and self.heeds("medium error"):
                    raise GivesUp
                if sense.asc == 0x29 and self.written and self.heeds("power-on"):
                    raise CacheLost
                if sense.key == 6 and cdb[0] and not self.does("repeat after a unit attention"):
                    raise GivesUp
                if sense.key == 2 and self.does("pause") and not self.has("never gives up"):
                    await self.sim.sleep(1)
        raise GivesUp

    async def try_command(self, cdb, size, reads, tries):
        self.orb += 64
        buffer = BUFFER + (not reads and self.shift("buffer", 16))
        descriptor = (self.host.node.node_id << 48 | buffer).to_bytes(8)
        options = 0x8290_0000 | reads << 27 | size
        orb = b"\x80" + bytes(7) + descriptor + options.to_bytes(4) + cdb.ljust(12, b"\0")
        self.raw.poke(self.orb, orb, traced=False)
        if not tries or self.does("clearing the status"):
            self.raw.poke(FIFO, bytes(32), traced=False)
        if self.has("links to its first ORB") and self.tail and cdb[0] == 0x2A and not tries:
            self.raw.poke(ORBS + 64, self.orb.to_bytes(8), traced=False)
            sent = await self.write(self.agent + DOORBELL, bytes(4))
        else:
            pointer = self.agent + ORB_POINTER + self.shift("ORB_POINTER", 4)
            sent = await self.write(pointer, self.orb.to_bytes(8))
        self.tail = self.orb
        if self.has("starts twice after RECONNECT") and tries and size:
            await self.write(self.agent + ORB_POINTER, self.orb.to_bytes(8))
        if not sent and self.has("gives up at a failed write"):
            raise GivesUp
        if not sent and self.has("falls silent at a failed write"):
            await self.sim.sleep(600)
            raise GivesUp
        if cdb[0] == 0x35 and not self.does("wait for the flush"):
            return Status()
        if self.timeouts == 3 and self.has("no fourth timeout"):
            await self.sim.sleep(10**6)
        return await self.status(
            FIFO,
            0.15 if self.has("short timeout") else TIMEOUT,
            self.orb if self.does("clearing the status") else None,
        )

    async def recover(self):
        if self.connected_in != self.generation():
            return
        self.timeouts, self.tail = self.timeouts + 1, None
        if self.does("AGENT_RESET after a timeout"):
            await self.write(self.agent + AGENT_RESET, bytes(4))
        if self.has("logs out at a timeout"):
            await self.manage(LOGOUT, self.login_id)
        if self.has("resets the unit at a timeout"):
            await self.manage(UNIT_RESET, self.login_id)

    async def connect(self):
        """Log in or reconnect, unless that has been done since the last bus reset."""
        for tries in range(25 if self.has("impatient") else TRIES):
            if self.connected_in == self.generation():
                return
            if self.connected_in and not self.heeds("bus reset"):
                return
            if tries and not self.does("repeat of LOGIN or RECONNECT"):
                raise GivesUp
            await self.sim.sleep(bool(tries) * (1 if self.has("impatient") else 0.3))
            generation = self.generation()
            if not await self.discover():
                continue
            if self.login_id is not None and await self.reconnect():
                self.connected_in = generation
            elif self.login_id is None and await self.log_in():
                self.connected_in = generation
                if tries and self.has("idle after a second LOGIN"):
                    await self.sim.sleep(120)
                    raise GivesUp
        raise GivesUp

    async def discover(self):
        try:
            (self.unit, *_) = await self.host.discover()
            if not (self.connected_in and self.has("keeps the node ID")):
                self.node = await self.raw.node_id(self.unit.eui64)
        except (DriverError, TransactionError, ValueError):
            return False
        if (
            self.has("needs Unit_Characteristics")
            and b"\x3a\x00" not in self.sim.targets["disk"].node.rom
        ):
            raise GivesUp
        return True

    async def reconnect(self):
        if self.has("one LOGIN after the hold"):
            await self.sim.sleep(1.001)
            if not await self.log_in():
                raise GivesUp
            return True
        if self.has("logs in to any disk"):
            return await self.log_in()
        if not self.does("RECONNECT"):
            self.login_id = None
            raise GivesUp
        if self.has("writes before RECONNECT"):
            await self.write(self.agent + ORB_POINTER, self.orb.to_bytes(8))
        status = await self.manage(RECONNECT, self.login_id)
        if status is None and self.has("no second RECONNECT"):
            await self.sim.sleep(600)
            await self.manage(RECONNECT, self.login_id)
            raise GivesUp
        if status and not status.good and self.heeds("status of RECONNECT"):
            self.login_id = None
            if not self.does("LOGIN after a refused RECONNECT"):
                raise GivesUp
            return await self.log_in()
        await self.sim.sleep(0.1 * self.has("writes before RECONNECT"))
        return status is not None

    async def log_in(self):
        status = await self.manage(LOGIN, 0)
        if not status and self.has("gives LOGIN 2 s"):
            raise GivesUp
        if not (status and status.good):
            # The disk may hold a login whose status was lost, until the next bus reset.
            if status and not self.has("impatient") and not self.has("drops a late login"):
                await self.sim.bus_reset(self.host)
                await self.sim.sleep(2.1)
            return False
        response = self.raw.peek(RESPONSE, 12)
        self.login_id, self.agent = int.from_bytes(response[2:4]), int.from_bytes(response[6:12])
        return True

    async def manage(self, function, identifier):
        fifo = FIFO if function == LOGIN else MANAGEMENT_FIFO
        options = (0x8000_0000 | function << 16 | identifier).to_bytes(4)
        orb = bytes(8) + RESPONSE.to_bytes(8) + options + (16).to_bytes(4) + fifo.to_bytes(8)
        self.raw.poke(MANAGEMENT, orb, traced=False)
        self.raw.poke(fifo, bytes(32), traced=False)
        sent = await self.write(self.unit.management_agent, MANAGEMENT.to_bytes(8))
        if not sent and self.has("drops a late login"):
            return None
        timeout = (
            2
            if self.has("impatient") or self.has("gives LOGIN 2 s")
            else self.unit.management_timeout or 30
        )
        return await self.status(fifo, timeout, MANAGEMENT)

    async def status(self, fifo, timeout, orb):
        """Poll for a status block until the time is up or the bus is reset."""
        pause, until = 0.0002, self.sim.now + timeout
        while True:
            if any(block := self.raw.peek(fifo, 32)):
                status = Status.unpack(block)
                if orb is None or (status.orb == orb and status.src != 2):
                    return status
            if self.sim.now >= until or self.sent_in != self.generation():
                return None
            await self.sim.sleep(pause)
            pause = min(2 * pause, 0.1)

    async def write(self, address, data):
        self.sent_in = self.generation()
        try:
            if len(data) == 4:
                await self.raw.write_quadlet(self.node, address)
            else:
                await self.raw.write(self.node, address, data)
        except TransactionError:
            return False
        return True

    def generation(self):
        return self.sim.bus.generation


#: Cases of every kind of trouble, few enough to try many drivers on.
SAMPLE = [
    "plain",
    "block-size/2048",
    "target/slow-commands",
    "medium/bad-destination",
    "medium/write-protected",
    "medium/removable",
    "report/05-logged-in-but-not-ready/briefly",
    "hang/agent-reset",
    "unit/attention-in-write",
    "initiator/target-reset",
    "bus-reset/login/orb/first",
    "bus-reset/read/data/middle",
    "bus-reset/flush/orb/first",
    "power-cut/read/data/first",
    "power-cut/write/data/last",
    "power-cut/flush/orb/first",
    "drop/login/orb/first",
    "drop/read-capacity/orb/first",
    "drop/read/orb/first",
    "drop/read/data/middle",
    "drop/write/orb-pointer/first",
    "drop/write/data-response/last",
    "drop/write/status/last",
    "drop/flush/orb/first",
]
