"""Running a scenario with the checker listening, and writing hand-built ORBs as literal bytes."""

from sbp2sim.check import Checker
from sbp2sim.scenario import Runner, parse_scenario
from sbp2sim.simulation import Simulation

NULL = "80000000 00000000"
READY = "login\nready\nagent-reset\n"
TEST_UNIT_READY = "00000000 00000000 00000000"
READ_ONE = "28000000 00000000 01000000"
FAST = "target fast-start=yes\n" + READY
READING = f"{NULL} ffc10000 00008000 8a900200"


def events_of(text, prepare=None):
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        runner = Runner(simulation, parse_scenario(text))
        if prepare:
            prepare(simulation)
        simulation.complete(runner.run())
    return events


def check(events, **options):
    checker = Checker(**options)
    return [found for event in events for found in checker.feed(event)] + checker.finish()


def findings_of(text, prepare=None):
    return check(events_of(text, prepare))


def rules_of(text, prepare=None):
    return {finding.rule for finding in findings_of(text, prepare)}


def orb(at, link=NULL, buffer="00000000 00000000", options="82900000", cdb=TEST_UNIT_READY):
    """The step that stores an ORB. By default: notify, S400, 2048-byte packets and no data."""
    return f"poke {at:x} {link} {buffer} {options} {cdb}\n"


def reading(at, link=NULL, buffer="ffc10000 00008000", options="8a900200", cdb=READ_ONE):
    return orb(at, link, buffer, options, cdb)


def start(at):
    return f"write-block orb_pointer {at:016x}\n"


def fast_start(at, head=f"{NULL} 00000000 00000000 82900000", cdb=TEST_UNIT_READY, previous=NULL):
    """The step that writes an ORB to the first login's FAST_START."""
    return f"write-block fast_start {previous} {at:016x} {head} {cdb}\n"


def run(stored, at=0x1000):
    """Log in, and hand over one stored ORB, however it ends."""
    return READY + stored + start(at) + "status timeout=1s\nexpect any\n"


def manage(options, lengths="00000010", response="00000000 00003000"):
    """Hand over a management ORB, however it ends."""
    return (
        "status-fifo 2000\n"
        f"poke 1000 00000000 00000000 {response} {options} {lengths} 00000000 00002000\n"
        "write-block management_agent 0000000000001000\nstatus\nexpect any\n"
    )
