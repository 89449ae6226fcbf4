"""A unit on a bare timeline, with a stand-in for the target."""

import errno
from dataclasses import dataclass

from busmodel.timeline import Timeline, nanoseconds
from sbp2sim.rbc import MemoryMedium, UnitSettings
from sbp2sim.scsi import BadStatus, CheckCondition, Nexus, Sense
from sbp2sim.units import UNITS

A, B, C = 0xAAAA, 0xBBBB, 0xCCCC
GOOD, CONFLICT, BUSY = "good", "status 18", "status 08"
TEST_UNIT_READY = "00 00 00 00 00 00"
SYNCHRONIZE_CACHE = "35 00 00 00 00 00 00 00 00 00"
READ_CAPACITY = "25 00 00 00 00 00 00 00 00 00"
STOP, START, EJECT, LOAD = (f"1b 00 00 00 0{bits} 00" for bits in range(4))
PREVENT, ALLOW = "1e 00 00 00 01 00", "1e 00 00 00 00 00"
RESERVE, RELEASE = "16 00 00 00 00 00", "17 00 00 00 00 00"


def block(fill, count=1):
    return bytes([fill]) * 512 * count


def read10(lba, count=1):
    return f"28 00 {lba:08x} 00 {count:04x} 00"


def write10(lba, count=1, fua=False):
    return f"2a {8 * fua:02x} {lba:08x} 00 {count:04x} 00"


def condition(code, immed=False):
    return f"1b {immed:02x} 00 00 {code:x}0 00"


@dataclass
class Outcome:
    code: str
    data: bytes = b""
    sense: Sense | None = None


class FakeTask:
    """A command with `room` for incoming data, or outgoing data `out`; a piece takes `lag`."""

    def __init__(self, timeline, nexus, cdb, out, room, lag):
        self.cdb, self.nexus = cdb, nexus
        self.received = []
        self._timeline, self._lag = timeline, lag
        self._out, self._room = out, room if out is None else 0
        self._taken = 0

    async def data_in_size(self):
        return self._room

    async def data_out_size(self):
        return len(self._out or b"")

    async def send(self, data):
        if self._out:
            raise CheckCondition(Sense(5, 0x24))
        self.received.append(data[: self._room])
        self._room -= len(self.received[-1])
        if self._lag:
            await self._timeline.sleep(self._lag)

    async def receive(self, length):
        start, self._taken = self._taken, self._taken + length
        if self._taken > len(self._out or b""):
            raise CheckCondition(Sense(5, 0x24))
        if self._lag:
            await self._timeline.sleep(self._lag)
        return self._out[start : self._taken]


class Rig:
    """A stand-in target. A and B are logged in and, unless `fresh`, have no conditions waiting."""

    eui64 = 0x0011223344556677
    luns = (0, 1, 300)

    def __init__(self, medium=None, saved=None, fresh=False, lun=0, kind=None, **settings):
        if medium is None:
            settings.setdefault("blocks", 2048)
        self.timeline, self.lun = Timeline(), lun
        self.sleep, self.call_after = self.timeline.sleep, self.timeline.call_after
        self.reports, self.outside, self.aborted, self.published = [], [], [], {}
        chosen = UnitSettings(**settings)
        self.unit = (kind or UNITS[chosen.profile])(chosen, medium, saved)
        self.unit.attach(self)
        self.power_on(fresh)

    @property
    def now(self):
        return self.timeline.now

    def publish(self, nexus, data):
        self.published[nexus.initiator] = data
        return 0xFFC0_0001_0000_0000

    def abort_tasks(self, nexus):
        self.aborted.append(nexus.initiator)

    def report(self, topic, value):
        self.reports.append((topic, value))

    def record_outside(self, action, **arguments):
        self.outside.append((action, arguments))

    def reported(self, topic):
        return [value for name, value in self.reports if name == topic]

    def power_on(self, fresh=False):
        self.unit.power_on()
        self.logins = {}
        for who in (A, B):
            self.login(who)
        if not fresh:
            self.wait(self.unit.settings.spin_up)
            self.clear_conditions()

    def power_cycle(self, fresh=False):
        self.unit.power_off()
        self.power_on(fresh)

    def login(self, who):
        self.logins[who] = Nexus(who)
        self.unit.login(self.logins[who])

    def logout(self, who):
        self.unit.logout(self.logins.pop(who))

    def wait(self, seconds):
        self.timeline.run(self.now + nanoseconds(seconds))

    def take_conditions(self, who=A):
        """What unsolicited status would carry, as "06/38/04 02020000"."""
        return [
            sense.code
            + ("" if sense.information is None else f" {sense.information:08x}")
            + " deferred" * sense.deferred
            for sense in iter(self.logins[who].take, None)
        ]

    def clear_conditions(self):
        for who in self.logins:
            self.take_conditions(who)

    async def _execute(self, cdb, out, who, room, lag):
        cdb = bytes.fromhex(cdb) if isinstance(cdb, str) else cdb
        out = bytes.fromhex(out) if isinstance(out, str) else out
        task = FakeTask(self.timeline, self.logins[who], cdb, out, room, nanoseconds(lag))
        try:
            await self.unit.execute(task)
        except BadStatus as error:
            code = error.sense.code if error.sense else f"status {error.status:02x}"
            return Outcome(code, b"".join(task.received), error.sense)
        return Outcome(GOOD, b"".join(task.received))

    def run(self, cdb, out=None, who=A, room=1 << 26):
        return self.timeline.complete(self._execute(cdb, out, who, room, 0))

    def begin(self, cdb, out=None, who=A):
        """Start a command whose data takes a second a piece, and let it run for half of one."""
        process = self.timeline.spawn(self._execute(cdb, out, who, 1 << 26, 1))
        self.wait(0.5)
        return process

    def finish(self, process):
        self.timeline.run()
        return process.result()

    def code(self, *args, **kwargs):
        return self.run(*args, **kwargs).code

    def ok(self, *args, **kwargs):
        outcome = self.run(*args, **kwargs)
        assert outcome.code == GOOD, outcome.code
        return outcome.data

    def on_medium(self, lba, count=1):
        return self.unit.medium.read(lba * 512, count * 512)


class FailingMedium(MemoryMedium):
    """Raises `failure` at the write after the next `grace` ones, and at reads if `all_io`."""

    failure, grace, all_io = None, 0, False

    def fill_up(self):
        self.failure = OSError(errno.ENOSPC, "No space left on device")

    def read(self, offset, length):
        if self.all_io:
            raise self.failure
        return super().read(offset, length)

    def write(self, offset, data):
        self.grace -= 1
        if self.failure and self.grace < 0:
            raise self.failure
        super().write(offset, data)
