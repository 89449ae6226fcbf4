"""Recording a scenario, and changing its trace by hand."""

import json
from contextlib import suppress

from sbp2sim import Sbp2SimError, Simulation
from sbp2sim.scenario import Runner, load_scenario

TO_HOST = {"tcode": "write_block_request", "source": "ffc0"}
#: Block 5 is written as one packet and blocks 8 to 15 as two; both are read back.
READ_AND_WRITE = """
target blocks=2048
login
ready
cdb 25 00 00000000 00 0000 00 in=8
write 5 out=c0ffee00...
write 8 blocks=8 out=0123456789abcdef...
read 5
read 8 blocks=8
read 2048
expect check 05/21/00
bus-reset
reconnect
read 5
logout
"""


def record(folder, text=READ_AND_WRITE, name="run", image=None, **settings):
    """The trace of a scenario that has to pass."""
    scenario, trace = folder / f"{name}.sbp2", folder / f"{name}.jsonl"
    scenario.write_text(text)
    with Simulation(trace) as simulation:
        runner = Runner(simulation, load_scenario(scenario), settings=settings, image=image)
        simulation.complete(runner.run())
    return trace


def record_anyhow(scenario, trace, faults=()):
    """Record a scenario file however it ends, and return the number of packets."""
    with Simulation(trace) as simulation:
        runner = Runner(simulation, load_scenario(scenario))
        for action, options in faults:
            simulation.add_fault(action, **options)
        with suppress(Sbp2SimError):
            simulation.complete(runner.run())
        simulation.complete(simulation.sleep(0.5))
        return simulation.bus.packets


class Lines:
    """A trace's records, by line number from 1."""

    def __init__(self, path):
        self.path = path
        self.records = dict(enumerate(map(json.loads, path.read_text().splitlines()), 1))

    def find(self, **wanted):
        return [
            line
            for line, record in self.records.items()
            if all(record.get(key) == value for key, value in wanted.items())
        ]

    def starting(self, data, **wanted):
        return [n for n in self.find(**wanted) if self.records[n].get("data", "").startswith(data)]

    def save(self, records):
        changed = self.path.with_name("changed.jsonl")
        changed.write_text("".join(json.dumps(record) + "\n" for record in records))
        return changed

    def changed(self, line, **fields):
        return self.save(r | fields if n == line else r for n, r in self.records.items())

    def flipped(self, line, byte, mask):
        data = bytearray.fromhex(self.records[line]["data"])
        data[byte] ^= mask
        return self.changed(line, data=data.hex())

    def without(self, *lines):
        return self.save(record for n, record in self.records.items() if n not in lines)
