"""Scenarios of a careless driver on a faulty bus, from a seed."""

import random

from sbp2sim.faults.fault import KINDS

SETTINGS = [
    "blocks=256", "ordered=no", "dead-on-check=no", "write-cache=no", "queue-depth=2", "luns=2",
    "fast-start=yes", "removable=yes", "retry-limit=3", "speed=s200", "spin-up=300ms",
    "command-time=2ms", "max-reconnect=1", "quirks=ipod",
]  # fmt: skip
PACKET_FAULTS = [
    "drop", "lose-ack", "bus-reset", "power-cut", "power-cut time=20ms", "busy", "busy times=20",
    "tardy", "rcode", "bad-crc", "delay time=1ms", "delay time=150ms",
]  # fmt: skip
OTHER_FAULTS = [
    "check sense=03/11/00", "hang opcode=28 cure=agent-reset", "reject", "short-status",
    "status-first", "slow-login time=2s", "corrupt at=3", "drop chance=5% times=3",
    "slow time=2s", "stray-status", "answer status=busy",
]  # fmt: skip
SIMPLE_STEPS = [
    "ready", "ready", "reconnect", "agent-reset", "agent-state", "bus-reset",
    "bus-reset\nreconnect",
    "logout", "login exclusive=no", "power-cycle", "query-logins", "logical-unit-reset",
    "abort-task-set", "enable-unsolicited", "trip-smart", "mark-bad 3", "wait 3ms", "wait 1.2s",
    "cdb inquiry allocation=36 in=36", "cdb 35 00 00000000 00 0000 00", "cdb ff 00 00 00 00 00",
    "write-quadlet DOORBELL", "read-quadlet ORB_POINTER", "unplug\nwait 50ms\nplug",
    "clear-faults", "b: login exclusive=no", "b: read 1", "unmap 8000 512",
]  # fmt: skip


def scenario(seed):
    rng = random.Random(seed)
    lines = [" ".join(["target", *rng.sample(SETTINGS, rng.randrange(3))])]
    login = rng.choice(["", " doorbell=no", " recover=yes", " reconnect=2"])
    steps = [f"login exclusive=no{login}", "ready", *(_step(rng) for _ in range(rng.randint(2, 8)))]
    for _ in range(rng.randint(0, 2)):
        steps.insert(rng.randrange(len(steps)), _fault(rng))
    return "\n".join(lines + steps) + "\n"


def _fault(rng):
    if rng.random() < 0.3:
        return f"fault {rng.choice(OTHER_FAULTS)}"
    kind = f"kind={rng.choice(list(KINDS))} response={rng.choice(['no', 'no', 'yes'])}"
    choice = rng.choice([kind, f"packet={rng.randint(1, 160)}", f"skip={rng.randrange(30)}"])
    return f"fault {rng.choice(PACKET_FAULTS)} {choice}"


def _step(rng):
    lba, blocks = rng.randrange(8), rng.choice([1, 2, 9, 24])
    table = rng.choice(["", "", " page-table=normalized page-size=1024", " max-payload=512"])
    queued = f"queue read-10 lba={lba} blocks={blocks} in={512 * blocks}"
    orb = f"orb 1000 read-10 lba={lba} blocks=1 data-offset=8000 direction=in data-size=512"
    start, pause = "write-register ORB_POINTER 1000", f"wait {rng.randrange(1, 200)}us"
    meanwhile = rng.choice([*SIMPLE_STEPS, f"{queued}\nsubmit"])
    return rng.choice(
        [
            *rng.sample(SIMPLE_STEPS, 7),
            f"read {lba} blocks={blocks}{table}",
            f"write {lba} blocks={blocks} out={rng.randbytes(19).hex()}...{table}",
            f"{queued}\n{queued}\nsubmit\ncollect timeout=2s\ncollect timeout=2s",
            f"{queued}\nsubmit\n{pause}\n{meanwhile}",
            f"{orb}\n{start}\nstatus timeout=1s",
            f"{orb}\n{start}\n{pause}\n{rng.choice([start, 'poke 1018 07', 'link 1000 2000'])}",
            f"{orb}\nanswer orb after=300us\n{start}\n{pause}\n{start}\nwait 1ms",
        ]
    )
