"""Correct uses of the reference driver: fixed ones to put faults into, and random ones."""

import random

TUR = "00 00 00 00 00 00"
BEYOND_THE_END = "28 00 ff ff ff 00 00 00 01 00 in=512"
SYNC = "cdb 35 00 00 00 00 00 00 00 00 00"


def tolerant(lines):
    """A scenario of these steps that goes on whatever becomes of each."""
    bare = ("target", "fault", "together", "end", "wait", "bus-reset", "power-cycle", "trip-smart")
    return "".join(f"{line}\n" + "expect any\n" * (not line.startswith(bare)) for line in lines)


def recovering(doorbell):
    return [
        f"login recover=yes doorbell={'yes' if doorbell else 'no'}",
        "ready",
        "enable-unsolicited",
        "write 0 blocks=9 out=a5...",
        "trip-smart",
        f"cdb {BEYOND_THE_END}",
        "read 0 notify=no",
        SYNC,
        "logical-unit-reset",
        "read 0 blocks=2",
        "logout",
    ]


def random_use(seed):
    """Two initiators that queue, abort, reset and fail commands, with a target of any temper."""
    rng = random.Random(seed)
    pick = rng.choice
    ordered = pick(("yes", "no"))
    lines = [
        f"target luns=2 queue-depth={pick((1, 2, 8))} ordered={ordered} seed={seed}"
        f" command-time={pick(('0us', '3us', '10us', '100us'))} dead-on-check={pick(('yes', 'no'))}"
    ]
    for name in "ab":
        for lun in range(pick((1, 2))):
            lines.append(f"{name}: login exclusive=no lun={lun} doorbell={pick(('yes', 'no'))}")

    def command():
        cdb = pick((TUR, TUR, BEYOND_THE_END, "28 00 00 00 00 00 00 00 09 00 in=4608"))
        return f"{cdb} notify={pick(('yes', 'yes', 'no')) if ordered == 'yes' else 'yes'}"

    def steps(name, number):
        match rng.randrange(12):
            case 0 | 1 | 2 | 3 | 4:
                more = [f"queue {command()}"] * rng.randrange(3)
                then = pick(([], [], [f"abort-task t{number}"], [f"collect t{number} timeout=2s"]))
                some = [f"queue {command()} as=t{number}", *more, "submit", *then]
            case 5 | 6:
                some = [f"cdb {command()}"]
            case 7:
                some = [pick(("abort-task-set", "logical-unit-reset", "target-reset"))]
            case 8:
                some = [pick(("agent-reset", "agent-state", "enable-unsolicited"))]
            case 9:
                some = [f"use lun={pick((0, 1))}"]
            case _:
                some = [f"wait {pick(('1us', '5us', '20us', '95us', '110us', '1s'))}"]
        return [f"{name}: {step}" for step in some]

    for round_ in range(3):
        lines.append("together")
        for number in range(rng.randrange(1, 12)):
            lines += steps(pick("ab"), 100 * round_ + number)
        lines += ["end", pick(("trip-smart", "wait 1ms"))]
    return lines + pick(([], ["a: logout"], ["bus-reset"]))
