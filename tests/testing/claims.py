"""A check of a message's claims against the raw lines of its trace. It imports nothing of ours."""

import gzip
import json
import re
from itertools import pairwise

FUNCTIONS = {"LOGIN": 0, "RECONNECT": 3, "LOGOUT": 7, "LOGICAL UNIT RESET": 14, "TARGET RESET": 15}
OPCODES = {"TEST UNIT READY": 0, "REQUEST SENSE": 3, "READ CAPACITY": 0x25, "READ(10)": 0x28}
OPCODES |= {"WRITE(10)": 0x2A, "SYNCHRONIZE CACHE": 0x35}
OFFSETS = {"AGENT_RESET": 4, "ORB_POINTER": 8, "DOORBELL": 16}
REFUSALS = {"ACCESS DENIED": 4, "LOGIN ID NOT RECOGNIZED": 10, "FUNCTION REJECTED": 9}
NAME = "|".join(map(re.escape, [*FUNCTIONS, *OPCODES]))
REQUEST = rf"(?<!data of )({NAME})(?: lba (\d+), (\d+) blocks?| up to \d+ bytes)? \(packet (\d+)\)"
AT = r"\(packet (\d+)\)"


class Run:
    """A trace as its packets, with what the medium held at the end and how the driver ended."""

    def __init__(self, trace, medium, ending):
        self.lines = [json.loads(line) for line in gzip.decompress(trace.read_bytes()).splitlines()]
        self.packets = [None] + [line for line in self.lines if line.get("kind") == "packet"]
        self.block_size = self.lines[0]["targets"][0]["settings"]["block_size"]
        self.medium, self.ending = medium, ending

    def check(self, message):
        """Assert each claim, and that no sentence names a packet without a claim that we know."""
        # The checker's own tests cover the text of its findings.
        rest = re.sub(r"(broke the rule \S+ at packet \d+):.*?\.(?= [A-Z]|$)", r"\1.", message)
        unchecked = rest
        for pattern, claim in CLAIMS:
            for found in re.finditer(pattern, rest):
                assert claim(self, found, *found.groups()), f"false: {found[0]}\nin: {message}"
                blank = re.sub("packet", "PACKET", unchecked[found.start() : found.end()])
                unchecked = unchecked[: found.start()] + blank + unchecked[found.end() :]
        assert not re.search(r"packet \d", unchecked), f"unknown claim in: {unchecked}"

    def packet(self, number):
        return self.packets[int(number)]

    def data(self, number):
        return bytes.fromhex(self.packet(number).get("data", ""))

    def after(self, number):
        """The lines between a packet and the next."""
        rest = self.lines[
            next(n for n, x in enumerate(self.lines) if x is self.packet(number)) + 1 :
        ]
        return rest[: next((n for n, x in enumerate(rest) if x["kind"] == "packet"), None)]

    def is_request(self, packet, kind=""):
        return packet["tcode"].startswith(kind) and packet["tcode"].endswith("request")

    def by_driver(self, packet):
        """Only a driver writes to registers. The disk's only read of one is that of a ROM."""
        return self.is_request(packet, "write") and int(packet["offset"], 16) >= 0xFFFF_F000_0000

    def block(self, lba):
        return self.medium[int(lba) * self.block_size :][: self.block_size]

    def origin(self, lba):
        """The byte of the medium at which a block's content lay at first."""
        return int(self.block(lba)[:7], 16)

    def request(self, found, name, lba, blocks, number):
        orb = self.data(number)
        if name in FUNCTIONS:
            return orb[17] & 15 == FUNCTIONS[name]
        numbers = int.from_bytes(orb[22:26]), int.from_bytes(orb[27:29])
        return orb[20] == OPCODES[name] and (lba is None or numbers == (int(lba), int(blocks)))

    def register(self, found, name, number):
        offset = int(self.packet(number).get("offset", "0"), 16)
        known = (
            offset == 0xFFFF_F001_0000
            if name == "MANAGEMENT_AGENT"
            else offset % 32 == OFFSETS[name]
        )
        return self.by_driver(self.packet(number)) and known

    def status(self, found, text, number):
        block = self.data(number).ljust(12, b"\0")
        resp, sbp_status, scsi = block[0] >> 4 & 3, block[1], block[8] & 63
        if text in ("GOOD", "success"):
            return not (resp or sbp_status or scsi)
        if text.startswith("TRANSPORT FAILURE"):
            return resp == 1
        if text in REFUSALS:
            return (resp, sbp_status) == (0, REFUSALS[text])
        return scsi == 2 and f"{block[9] & 15:02x}/{block[10]:02x}/{block[11]:02x}" in text

    def sense(self, found, code, route, number):
        data = self.data(number)
        key, asc, ascq = (data[2], *data[12:14]) if "REQUEST SENSE" in route else data[9:12]
        return code == f"{key & 15:02x}/{asc:02x}/{ascq:02x}"

    def no_response(self, found, number):
        asked = self.packet(number)
        return not any(
            (p["destination"], p["tlabel"], p["ack"])
            == (asked["source"], asked["tlabel"], "complete")
            and not self.is_request(p)
            and p["time"] - asked["time"] < 10**8
            for p in self.packets[int(number) + 1 :]
        )

    def no_status(self, found, number):
        earlier = self.packets[int(number) : 0 : -1]
        fetch = next(p for p in earlier if self.is_request(p, "read") and p["length"] == 32)
        address = int(fetch["offset"], 16).to_bytes(6).hex()
        later = self.packets[int(number) + 1 :]
        again = next((n for n, p in enumerate(later) if p.get("offset") == fetch["offset"]), None)
        return not any(
            self.is_request(p, "write")
            and not self.by_driver(p)
            and p["ack"] == "complete"
            and p["data"][4:16] == address
            for p in later[:again]
        )

    def silence(self, found, seconds):
        times = [p["time"] for p in self.packets[1:] if self.by_driver(p)] + [float("inf")]
        return any(b - a >= 0.99e9 * float(seconds) for a, b in pairwise(times))

    def nothing_more(self, found):
        last = max(map(int, re.findall(r"packet (\d+)", found.string[: found.start()])))
        return not any(map(self.by_driver, self.packets[last + 1 :]))

    def holds(self, found, lba, what, skew, source):
        if what == "zeros":
            return not any(self.block(lba))
        return self.origin(lba) == int(source) * self.block_size + int(skew or 0)

    def lacks(self, found, first, last):
        return all(
            self.origin(n) == n * self.block_size for n in range(int(first), int(last or first) + 1)
        )

    def never_sent(self, opcode, lba, since):
        """Whether no ORB with this opcode, and this block if one is given, follows a packet."""
        orbs = [self.data(n) for n in range(since + 1, len(self.packets))]
        orbs = [orb for orb in orbs if len(orb) == 32 and orb[0] == 0x80 and orb[20] == opcode]
        spans = [(int.from_bytes(orb[22:26]), int.from_bytes(orb[27:29])) for orb in orbs]
        return not any(lba is None or 0 <= int(lba) - first < size for first, size in spans)

    def state(self, number, kind, new):
        """Whether an agent or a login took a new state at a packet, or just before it."""
        lines = self.after(number) + self.after(int(number) - 1)
        return any(line["kind"] == kind and line["new"] in new for line in lines)


CLAIMS = [
    (REQUEST, Run.request),
    (rf"(?:wrote|write to|started with) ([A-Z_]+) (?:\d+ times )?{AT}", Run.register),
    (rf"answered (?:it|that ORB) with (.+?) {AT}", Run.status),
    (rf"reported (\S+) .*? (in the data of REQUEST SENSE|in a status block) {AT}", Run.sense),
    (rf"{AT} (?:to the [^.]*)?got no ack", lambda run, _, n: run.packet(n)["ack"] == "missing"),
    (rf"{AT}[^.]*\. That write got no ack", lambda run, _, n: run.packet(n)["ack"] == "missing"),
    (rf"{AT} got ack_(\w+)", lambda run, _, n, ack: run.packet(n)["ack"] == ack),
    (rf"{AT} got no response", Run.no_response),
    (
        rf"{AT} was refused with",
        lambda run, _, n: (
            run.packet(int(n) + 1).get("rcode", "complete")
            != "complete"
            != run.packet(n)["ack"]
            != "missing"
        ),
    ),
    (rf"fetched [^.]*{AT}\. No status came for it", Run.no_status),
    (
        r"(?:bus was reset|bus reset ended it[^.]*?,|reset the bus \(|power loss [^.]*?,)"
        r" ?after packet (\d+)",
        lambda run, _, n: any(line["kind"] == "reset" for line in run.after(n)),
    ),
    (
        r"another initiator's [A-Z ]+ ended it[^.]*, by packet (\d+)",
        lambda run, found, n: run.status(found, "success", n),
    ),
    (
        rf"the address (\w+) (?:of \w+ )?(?:\d+ times )?{AT}",
        lambda run, _, address, n: run.packet(n)["offset"] == address,
    ),
    (r"sent nothing for ([\d.]+) s", Run.silence),
    (r"sent nothing more", Run.nothing_more),
    (
        rf"read a configuration ROM {AT}",
        lambda run, _, n: run.packet(n)["offset"][:9] == "fffff0000",
    ),
    (r"(?:last at|up to|After|another command \()\s?packet (\d+)", lambda run, _, n: run.packet(n)),
    (r"broke the rule \S+ at packet (\d+)", lambda run, _, n: run.packet(n)),
    (r"DEAD since packet (\d+)", lambda run, _, n: run.state(n, "agent", ["DEAD"])),
    (r"RECONNECT since packet (\d+)", lambda run, _, n: run.state(n, "login", ["HELD"])),
    (r"had ended after packet (\d+)", lambda run, _, n: run.state(n, "login", ["NONE"])),
    (
        r"unchanged since packet (\d+)",
        lambda run, _, n: run.state(n, "login", ["CONNECTED", "HELD"]),
    ),
    (
        r"lost (?:it|cached data) after packet (\d+)",
        lambda run, _, n: any(
            x.get("topic") in ("lost", "cache") for x in run.after(n) + run.after(int(n) - 1)
        ),
    ),
    (
        r"put block (\d+) .* after packet (\d+)\..*did not write that block again",
        lambda run, _, lba, n: run.never_sent(0x2A, lba, int(n)),
    ),
    (
        rf"{AT} put block .*\. No flush followed",
        lambda run, _, n: run.never_sent(0x35, None, int(n)),
    ),
    (r"got no WRITE(?: for block (\d+))?", lambda run, _, lba: run.never_sent(0x2A, lba, 0)),
    (
        r"block (\d+) holds (zeros|the data (?:from byte (\d+) )?of block (\d+))",
        Run.holds,
    ),
    (r"lacks blocks? (\d+)(?: to (\d+))? of the copy", Run.lacks),
    (r"none of the copy", lambda run, f: run.lacks(f, (128 << 10) // run.block_size, None)),
    (r"(?:It|The driver) gave up", lambda run, _: run.ending == "gave-up"),
    (r"reported success", lambda run, _: run.ending == "done"),
]
