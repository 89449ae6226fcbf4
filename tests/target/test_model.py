"""Two initiators against a plain model of the disk, through the whole stack."""

from collections import Counter

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from sbp2sim import Command, NoStatus, Simulation, StatusError
from sbp2sim.trace import Decoder
from tests.sampling import sample

BLOCKS, SIZE = 24, 512
hosts = st.sampled_from("ab")
extents = st.tuples(st.integers(0, BLOCKS - 1), st.integers(1, 12))
tables = st.sampled_from(["auto", "unrestricted", "normalized"])


class Stack(RuleBasedStateMachine):
    def start(self, **target):
        self.sim = Simulation()
        self.decoder, self.unanswered = Decoder(), Counter()
        self.sim.subscribe(self.count_statuses)
        self.target = self.sim.add_target(**{"blocks": BLOCKS} | target)
        self.initiators = {name: self.sim.add_initiator(name) for name in "ab"}
        self.run, self.sessions, self.stamp = self.sim.complete, {}, 0
        self.rejoin()

    def teardown(self):
        if hasattr(self, "sim"):
            self.sim.close()

    def count_statuses(self, event):
        for item in self.decoder.feed(event):
            if item.kind == "command_orb":
                self.unanswered[item.peer, item.address] = 1
            elif item.kind == "status" and not item.management and item.status.src != 2:
                self.unanswered[item.peer, item.status.orb] -= 1

    @invariant()
    def no_orb_has_two_statuses(self):
        assert min(self.unanswered.values()) >= 0

    def rejoin(self):
        for name, initiator in self.initiators.items():
            try:
                if not self.sessions[name].connected:
                    self.run(self.sessions[name].reconnect())
            except (KeyError, StatusError):
                self.sessions[name] = self.run(initiator.login(exclusive=False))
        for session in self.sessions.values():
            self.run(session.ready())

    def fresh(self, count):
        """Blocks that no earlier write has held."""
        self.stamp += 1
        return [(self.stamp << 8 | index).to_bytes(4) * (SIZE // 4) for index in range(count)]


def cdb(opcode, lba, count, fua=False):
    return bytes([opcode, 8 * fua]) + lba.to_bytes(4) + count.to_bytes(3) + b"\0"


class Disk(Stack):
    """For each block: what a read may return now, and what it may return after a power cut."""

    #: The model covers the last BLOCKS blocks of the disk, from this one on.
    first = 0
    profile = "rbc"

    @initialize(
        cache=st.sampled_from([0, 2048, 1 << 20]),
        ordered=st.booleans(),
        dead=st.booleans(),
        fast_start=st.booleans(),
    )
    def begin(self, cache, ordered, dead, fast_start):
        self.start(
            blocks=self.first + BLOCKS,
            profile=self.profile,
            cache_size=cache,
            ordered=ordered,
            dead_on_check=dead,
            fast_start=fast_start,
            queue_depth=2,
        )
        self.now = [{bytes(SIZE)} for _ in range(BLOCKS)]
        self.lasting = [{bytes(SIZE)} for _ in range(BLOCKS)]

    def write_cdb(self, lba, count, fua=False):
        return cdb(0x2A, lba, count, fua)

    def written(self, lba, blocks, *, certain, durable=False):
        for index, block in enumerate(blocks, lba):
            self.now[index] = {block} if certain else self.now[index] | {block}
            self.lasting[index] = {block} if durable else self.lasting[index] | {block}

    @rule(host=hosts, extent=extents, fua=st.booleans(), table=tables)
    def write(self, host, extent, fua, table):
        blocks = self.fresh(extent[1])
        command = self.sessions[host].command
        data = b"".join(blocks)
        result = self.run(
            command(self.write_cdb(*extent, fua), 0, data, page_table=table, page_size=1024)
        )
        if sum(extent) > BLOCKS:
            assert result.sense.code == "05/21/00"
        else:
            result.check()
            self.written(extent[0], blocks, certain=True, durable=fua)

    @rule(host=hosts, extent=extents, table=tables)
    def read(self, host, extent, table):
        lba, count = extent[0], min(extent[1], BLOCKS - extent[0])
        data = self.run(
            self.sessions[host].read(self.first + lba, count, page_table=table, page_size=512)
        )
        for index in range(count):
            block = data[index * SIZE :][:SIZE]
            assert block in self.now[lba + index]
            self.now[lba + index] = {block}

    @rule(host=hosts)
    def flush(self, host):
        self.run(self.sessions[host].flush())
        self.lasting = [set(values) for values in self.now]

    @rule(
        host=hosts,
        microseconds=st.integers(0, 700),
        how=st.sampled_from(
            [
                "abort_task",
                "abort_task_set",
                "logical_unit_reset",
                "target_reset",
                "reset_agent",
                "bus_reset",
                "expiry",
                "power_cycle",
                "nothing",
            ]
        ),
        fua=st.booleans(),
    )
    def interrupt_writes(self, host, microseconds, how, fua):
        """Each host has three writes under way, to blocks of their own."""
        writes = []
        for first, name in (0, "a"), (12, "b"):
            parts = [(lba, self.fresh(4)) for lba in range(first, first + 12, 4)]
            commands = [
                Command(self.write_cdb(lba, 4, fua), 0, b"".join(data)) for lba, data in parts
            ]
            requests = self.run(self.sessions[name].submit(*commands))
            writes += [(*part, request) for part, request in zip(parts, requests, strict=True)]
        self.run(self.sim.sleep(microseconds / 1e6))
        session = self.sessions[host]
        if how == "abort_task":
            self.run(session.abort_task(writes[3 * (host == "b") + microseconds % 3][2]))
        elif how in ("bus_reset", "expiry"):
            self.run(self.sim.bus_reset())
            self.run(self.sim.sleep(2 if how == "expiry" else 0))
        elif how == "power_cycle":
            self.target.power_cycle()
        elif how != "nothing":
            self.run(getattr(session, how)())
        for lba, data, request in writes:
            try:
                status = self.run(request.result()).status
                done = status.good and not status.sbp_status
            except NoStatus as lost:
                if lost.reason == "timeout":
                    raise
                done = False
            assert done or how != "nothing"
            self.written(lba, data, certain=done, durable=done and fua)
        if how == "power_cycle":
            self.now = [set(values) for values in self.lasting]
        self.rejoin()

    @rule(
        host=hosts,
        lba=st.integers(0, 12),
        skip=st.integers(0, 3),
        late=st.integers(101, 190),
        others=st.integers(50, 70),
    )
    def write_with_delayed_responses(self, host, lba, skip, late, others):
        """One response misses the split timeout, and comes while a later write awaits its own."""
        session, delay = self.sessions[host], {"kind": "data", "response": True}
        self.sim.add_fault("delay", **delay, time=late / 1000, skip=skip)
        self.sim.add_fault("delay", **delay, time=0.095, skip=skip + others)
        for _ in range(2):
            blocks = self.fresh(12)
            data = b"".join(blocks)
            result = self.run(session.command(self.write_cdb(lba, 12), 0, data, max_payload=64))
            self.written(lba, blocks, certain=result.good)
        self.sim.clear_faults()
        self.read(host, (lba, 12), "auto")

    @rule()
    def power_cycle_and_read_all(self):
        self.target.power_cycle()
        self.now = [set(values) for values in self.lasting]
        self.rejoin()
        self.read("a", (0, BLOCKS), "auto")
        self.lasting = [set(values) for values in self.now]


class SbcDisk(Disk):
    """The same on an SBC disk, with each size of WRITE in turn."""

    profile = "sbc"

    def write_cdb(self, lba, count, fua=False):
        lba, flags = self.first + lba, bytes([8 * fua])
        size = 16 if self.first else (6, 10, 12, 16)[self.stamp % 4]
        if size == 6 and not fua:
            return b"\x0a" + lba.to_bytes(3) + bytes([count, 0])
        if size == 12:
            return b"\xaa" + flags + lba.to_bytes(4) + count.to_bytes(4) + bytes(2)
        if size == 16:
            return b"\x8a" + flags + lba.to_bytes(8) + count.to_bytes(4) + bytes(2)
        return cdb(0x2A, lba, count, fua)


class LargeSbcDisk(SbcDisk):
    """The blocks on both sides of 2 TiB."""

    first = 2**32 - BLOCKS // 2


class CdBesideDisk(Disk):
    """Whatever happens to the disk at LUN 0, the CD at LUN 1 reads as it was made."""

    content = b"".join(block.to_bytes(4) * 512 for block in range(BLOCKS))

    def start(self, **target):
        super().start(**target, lun1={"profile": "cdrom"})
        self.target.units[1].medium.write(0, self.content)
        self.cd = self.run(self.initiators["a"].login(lun=1, recover=True))

    @rule(extent=extents, table=tables)
    def read_the_cd(self, extent, table):
        lba, count = extent[0], min(extent[1], BLOCKS - extent[0])
        self.run(self.cd.ready())
        assert not self.run(self.cd.command(cdb(0x2A, lba, 1), 0, bytes(2048))).good
        data = self.run(self.cd.read(lba, count, page_table=table))
        assert data == self.content[lba * 2048 :][: count * 2048]


ids = st.integers(1, 3)


class Objects(Stack):
    """Objects as lists of blocks. Writes are flushed before the power is cut."""

    @initialize()
    def begin(self):
        self.start(enable="objects", cache_size=4096)
        self.objects, self.flat = {}, bytes(SIZE)

    def send(self, host, *fields, data_in=0, data_out=b""):
        block = b"".join(value.to_bytes(width) for value, width in fields) + b"\0"
        result = self.run(self.sessions[host].command(block, data_in, data_out))
        return result.sense.code if result.sense else result.check()

    @property
    def free(self):
        return BLOCKS - sum(map(len, self.objects.values()))

    @rule(host=hosts, number=ids, size=st.integers(1, 14))
    def create(self, host, number, size):
        answer = self.send(host, (0xC3, 1), (number, 4), (size, 8), data_in=12)
        if number in self.objects:
            assert answer == "05/24/00"
        elif size > self.free:
            assert answer == "05/55/03"
        else:
            assert answer == number.to_bytes(4) + size.to_bytes(8)
            self.objects[number] = [bytes(SIZE)] * size

    @rule(host=hosts, number=ids, size=st.integers(0, 14))
    def resize(self, host, number, size):
        answer = self.send(host, (0xC4, 1), (number, 4), (size, 8))
        if number not in self.objects:
            assert answer == "05/24/00"
        elif size - len(self.objects[number]) > self.free:
            assert answer == "05/55/03"
        else:
            assert answer == b""
            self.objects[number] = (self.objects[number] + [bytes(SIZE)] * size)[:size]
            if not size:
                del self.objects[number]

    @precondition(lambda self: self.objects)
    @rule(host=hosts, which=ids, lba=st.integers(0, 8), count=st.integers(1, 6), fua=st.booleans())
    def write(self, host, which, lba, count, fua):
        number, blocks = sorted(self.objects)[which % len(self.objects)], self.fresh(count)
        fields = (0xC1, 1), (8 * fua, 1), (lba, 8), (count, 4), (number, 4)
        answer = self.send(host, *fields, data_out=b"".join(blocks))
        if lba + count > len(self.objects[number]):
            assert answer == "05/21/00"
        else:
            assert answer == b""
            self.objects[number][lba : lba + count] = blocks

    @rule(host=hosts)
    def write_the_plain_disk(self, host):
        (self.flat,) = self.fresh(1)
        self.run(self.sessions[host].write(0, self.flat))

    @rule(host=hosts, how=st.sampled_from(["power", "bus", "abort_task_set", "target_reset"]))
    def disturb(self, host, how):
        if how == "power":
            self.run(self.sessions[host].flush())
            self.target.power_cycle()
        elif how == "bus":
            self.run(self.sim.bus_reset())
        else:
            self.run(getattr(self.sessions[host], how)())
        self.rejoin()

    @invariant()
    def everything_reads_back(self):
        pointer = self.send("b", (0xC2, 1), (0, 8), data_in=12)
        node, address, length = map(int.from_bytes, (pointer[:2], pointer[2:8], pointer[8:]))
        listed = self.run(self.initiators["b"].raw.read(node, address, length)) if length else b""
        expected = sorted(self.objects.items())
        assert listed == b"".join(n.to_bytes(4) + len(blocks).to_bytes(8) for n, blocks in expected)
        for number, blocks in expected:
            fields = (0xC0, 1), (0, 1), (0, 8), (len(blocks), 4), (number, 4)
            assert self.send("a", *fields, data_in=len(blocks) * SIZE) == b"".join(blocks)
        assert self.run(self.sessions["a"].read(0)) == self.flat


@pytest.mark.parametrize(
    ("model", "examples"), [(Disk, 60), (SbcDisk, 15), (LargeSbcDisk, 10), (CdBesideDisk, 10)]
)
def test_disk_against_its_model(model, examples):
    chosen = settings(max_examples=examples, stateful_step_count=25)
    run_state_machine_as_test(model, settings=chosen)


def test_objects_against_their_model():
    run_state_machine_as_test(Objects, settings=settings(max_examples=30, stateful_step_count=25))


@pytest.mark.parametrize("seed", sample(range(60)))
def test_late_responses_never_store_wrong_bytes(seed):
    with Simulation() as sim:
        sim.add_target(blocks=64)
        session = sim.complete(sim.add_initiator().login())
        sim.complete(session.ready())
        for stamp in range(1, 5):
            data = b"".join((stamp << 16 | piece).to_bytes(4) * 16 for piece in range(64))
            for attempt in range(100):
                options = {
                    "time": "150ms",
                    "chance": "2%",
                    "seed": seed << 16 | stamp << 8 | attempt,
                }
                sim.add_fault("delay", kind="data", response=True, **options)
                good = sim.complete(session.command(cdb(0x2A, 0, 8), 0, data, max_payload=64)).good
                sim.clear_faults()
                if good:
                    break
            assert sim.complete(session.read(0, 8)) == data
