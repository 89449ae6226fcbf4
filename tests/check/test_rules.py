"""Each rule, with scenarios that trip it and a near miss of each that gives no finding at all."""

import re
from pathlib import Path

import pytest

from busmodel import CONFIG_ROM
from sbp2sim.check import RULES
from tests.check.manual import rules_table
from tests.check.rig import (
    FAST,
    READ_ONE,
    READING,
    READY,
    fast_start,
    findings_of,
    manage,
    orb,
    reading,
    rules_of,
    run,
    start,
)

ANY = "\nexpect any\n"
SLOW = "target command-time=10ms\n" + READY
ONE_DONE = READY + orb(0x1000) + start(0x1000) + "status\n"
IN_HAND = SLOW + reading(0x1000) + start(0x1000) + "wait 1ms\n"
DEAD = "login\n" + orb(0x1000) + orb(0x1040) + start(0x1000) + "status\nexpect check 06 dead=yes\n"
TABLE = "ffc10000 00004000"
TOLD_ONCE = READY + "enable-unsolicited again=no\ntrip-smart\nunsolicited\n"

# (rule, scenario), where <<mistake|near miss>> is all that differs between the two.
CASES = [
    (
        "orb-pointer-while-active",
        "target command-time=10ms queue-depth=1\n"
        + READY
        + orb(0x1000, "00000000 00001040")
        + orb(0x1040)
        + orb(0x1080)
        + start(0x1000)
        + "wait <<1ms|30ms>>\n"
        + start(0x1080)
        + ANY,
    ),
    (
        "orb-pointer-repeated",
        READY
        + reading(0x1000)
        + "fault <<lose-ack|drop>> kind=orb-pointer\n"
        + (start(0x1000) + ANY + "wait 1ms\n") * 2,
    ),
    (
        "orb-pointer-repeated",  # while the first still runs
        SLOW
        + orb(0x1000)
        + "fault lose-ack kind=orb-pointer\n"
        + (start(0x1000) + ANY + "wait 1ms\n<<|agent-reset\n>>") * 2,
    ),
    (
        "orb-pointer-repeated",  # the response was lost, and the address is used for a new ORB
        READY
        + reading(0x1000)
        + "fault drop kind=orb-pointer response=yes\n"
        + start(0x1000)
        + ANY
        + "poke 1019 <<00|07>>\n"
        + start(0x1000)
        + "wait 1ms",
    ),
    ("doorbell-in-reset", "login\n<<write-quadlet doorbell|write-quadlet agent_reset>>"),
    ("doorbell-in-reset", READY + orb(0x1000) + f"<<|{start(0x1000)}>>write-quadlet doorbell"),
    (
        "doorbell-in-reset",
        ONE_DONE
        + "<<bus-reset\nreconnect\n|>>"
        + orb(0x1040)
        + "poke 1000 00000000 00001040\nwrite-quadlet doorbell\nwait 1ms",
    ),
    (
        "append-without-doorbell",
        ONE_DONE
        + orb(0x1040)
        + "poke 1000 00000000 00001040\n<<|write-quadlet doorbell\n>>wait 1s",
    ),
    (
        "append-without-doorbell",  # in two halves, and found when the driver gives up
        ONE_DONE
        + orb(0x1040)
        + f"poke 1004 00001040\npoke 1000 00000000\n<<|{start(0x1040)}>>wait 30s\nagent-reset",
    ),
    (
        "doorbell-without-link",
        ONE_DONE
        + orb(0x1040)
        + "<<|poke 1000 00000000 00001040\n>>write-quadlet doorbell\nwait 1ms",
    ),
    ("agent-not-reset", DEAD + "<<|write-quadlet agent_reset\n>>" + start(0x1040) + "wait 1ms"),
    (
        "agent-not-reset",
        DEAD
        + f"poke 1000 00000000 00001040\n<<write-quadlet doorbell|agent-reset\n{start(0x1040)}>>",
    ),
    (
        "agent-not-reset",
        "login\ncdb 00 00 00 00 00 00\nexpect check\nwrite-quadlet <<doorbell|agent_reset>>",
    ),
    (
        "agent-not-reset",
        READY + orb(0x1000) + "abort-task-set\n<<|agent-reset\n>>" + start(0x1000) + "wait 1ms",
    ),
    (
        "unsolicited-not-enabled-again",
        TOLD_ONCE + "<<|write-quadlet unsolicited_status_enable\n>>read 0\nlogout",
    ),
    (
        "unsolicited-not-enabled-again",
        "target removable=yes\n"
        + READY
        + "enable-unsolicited again=<<no|yes>>\npress-eject\nunsolicited\nwait 5s\ninsert\nwait 5s",
    ),
    (
        "bad-register-access",
        READY + orb(0x1000) + f"<<write-quadlet orb_pointer 1000|{start(0x1000)}>>" + ANY,
    ),
    ("bad-register-access", FAST + fast_start(0x1000, cdb="<<|00000000>>00000000 00000000") + ANY),
    ("payload-too-large", FAST + fast_start(0x1000, READING.replace("8a9", "8a<<a|9>>"), READ_ONE)),
    (
        "agent-not-reset",
        FAST + "abort-task-set\n<<|agent-reset\n>>" + fast_start(0x1000) + "wait 1ms",
    ),
    (
        "orb-pointer-while-active",
        FAST.replace("target", "target command-time=10ms queue-depth=1")
        + orb(0x1040)
        + fast_start(0x1000, "00000000 00001040 00000000 00000000 82900000")
        + "wait <<1ms|30ms>>\n"
        + fast_start(0x1080)
        + ANY,
    ),
    (
        "orb-pointer-repeated",
        FAST
        + "fault <<lose-ack|drop>> kind=fast-start\n"
        + (fast_start(0x1000, READING, READ_ONE) + ANY + "wait 1ms\n") * 2,
    ),
    (
        "buffer-too-small",
        "target profile=sbc\n"
        + READY
        + "cdb 88 00 00000000 00000000 00000002 00 00 in=<<512|1024>>"
        + ANY,
    ),
    (
        "buffer-too-small",
        "target profile=cdrom\n"
        + READY
        + "cdb a8 00 00000000 00000001 00 00 in=<<512|2048>>"
        + ANY,
    ),
    (
        "direction-mismatch",
        "target profile=sbc\n" + READY + f"cdb 08 00 00 00 01 00 <<out={'00' * 512}|in=512>>" + ANY,
    ),
    (
        "logout-with-unflushed-data",
        "target profile=sbc\n"
        + READY
        + "cdb 8a <<00|08>> 00000000 00000000 00000001 00 00 out=a5...\nlogout",
    ),
    ("bad-register-access", "login\n<<write|read>>-quadlet agent_state" + ANY),
    ("bad-register-access", "read-block management_agent <<4|8>>" + ANY),
    (
        "foreign-agent",
        "a: login exclusive=no\nb: login exclusive=no\n"
        "b: write-quadlet agent_reset login=<<a|b>>" + ANY,
    ),
    (
        "busy-timeout-not-set",
        manage("90000000")
        + "<<|write-quadlet busy_timeout f\n>>fault busy kind=orb\n"
        + orb(0x1100)
        + "write-block fffff0010028 0000000000001100\nwait 1ms",
    ),
    ("next-orb-node-id", run(orb(0x1040) + orb(0x1000, "<<ffc1|0000>>0000 00001040"))),
    ("next-orb-node-id", run(orb(0x1000, "<<ffc10000 00001040|ffffffff ffffffff>>"))),
    (
        "next-orb-node-id",
        ONE_DONE
        + orb(0x1040)
        + "poke 1000 <<ffc1|0000>>0000 00001040\nwrite-quadlet doorbell\nwait 1ms",
    ),
    ("next-orb-zero", run(orb(0x1000, "<<0|8>>0000000 00000000"))),
    ("next-orb-zero", run(orb(0x1000, "00000000 00000000") + f"<<unmap 0 32\n|{orb(0)}>>")),
    (
        "orb-changed-before-fetch",
        READY + orb(0x1000) + start(0x1000) + "<<|status\n>>poke 1014 1b\nwait 1ms",
    ),
    (
        "orb-changed-before-fetch",
        READY + orb(0x1000) + start(0x1000) + "poke 1010 <<81|e2>>\nwait 1ms",
    ),
    (
        "orb-changed-before-fetch",
        ONE_DONE
        + orb(0x1040)
        + "poke 1000 00000000 00001040\nwrite-quadlet doorbell\n"
        + "poke <<1054|1040>> <<1b|80>>\nwait 1ms",
    ),
    ("orb-changed-before-status", IN_HAND + "<<|status\n>>poke 1014 2a"),
    ("orb-changed-before-status", IN_HAND + "poke 1010 <<0a|ea>>"),  # rq_fmt 3 aborts it
    ("orb-changed-before-status", IN_HAND + "poke 1012 <<0400|0200>>"),
    (
        "orb-changed-before-status",
        READY
        + "poke 4000 80000000 00010000 80000000 00020000\n"
        + reading(0x1000, buffer=TABLE, options="8a980002", cdb="28000000 00000000 80000000")
        + start(0x1000)
        + "wait <<500us|5ms>>\npoke 400c 00030000",
    ),
    ("orb-reused-before-status", IN_HAND + "<<|status\n>>" + start(0x1000) + "wait 30ms"),
    ("orb-list-loop", run(orb(0x1040) + orb(0x1000, "00000000 0000<<1000|1040>>"))),
    (
        "orb-list-loop",
        run(orb(0x1000, "00000000 00001040") + orb(0x1040, "<<0|8>>0000000 00001000")),
    ),
    ("memory-unreachable", run(reading(0x1000) + "unmap <<8000|8200>> 512\n")),
    ("memory-unreachable", run(reading(0x1000) + "unmap <<1000|1020>> 32\n")),
    ("memory-unreachable", "unmap <<3000|3010>> 16\n" + manage("90000000")),
    (
        "short-orb-header",  # the CDB was stored last
        run("poke 1000 80000000 00000000 ffc10000 00008000 <<|8a900024>> 12000000 24000000\n"),
    ),
    (
        "short-orb-header",
        run("poke 1000 80000000 00000000 ffc10000 00008000 <<|8a900200>> 28000000 00050000 01\n"),
    ),
    (
        "short-orb-header",  # the options were stored last
        run("poke 1000 80000000 00000000 ffc10000 00008000 8a900024 <<|12000000>> 24000000\n"),
    ),
    (
        "byte-swapped-orb",
        run(
            "poke 1000 <<00000080 00000000 0000c1ff 00800000 0002908a"
            "|80000000 00000000 ffc10000 00008000 8a900200>> 28000000 00000000 01000000\n"
        ),
    ),
    (
        "byte-swapped-orb",
        manage("<<00002090|90200000>>", "<<10000000|00000010>>"),
    ),
    ("reserved-request-format", run(orb(0x1000, options="<<a|e>>2900000"))),
    ("reserved-request-format", manage("<<b|9>>0000000")),
    ("reserved-bits-set", run(orb(0x1000, options="<<9|8>>2900000"))),
    ("reserved-bits-set", run(orb(0x1040) + orb(0x1000, "<<0001|0000>>0000 00001040"))),
    ("misaligned-address", run(reading(0x1000, buffer="ffc10000 0000800<<2|4>>"))),
    ("misaligned-address", run(orb(0x1040) + orb(0x1000, "00000000 0000104<<1|0>>"))),
    (
        "misaligned-address",
        run(
            "poke 400<<4|8>> 02000000 00008000\n"
            + reading(0x1000, buffer="ffc10000 0000400<<4|8>>", options="8a980001")
        ),
    ),
    (
        "late-response-by-fault",
        READY
        + "fault delay kind=data response=yes time=<<150|90>>ms\nwrite 0 out=ee..."
        + ANY
        + "wait 1s",
    ),
    ("bad-data-node", run(reading(0x1000, buffer="<<0000|ffc1>>0000 00008000"))),
    ("bad-data-node", run(reading(0x1000, buffer="<<ffc0|ffc1>>0000 00008000"))),
    ("bad-data-node", run(reading(0x1000, buffer="<<ffc2|ffc1>>0000 00008000"))),
    ("speed-too-high", "target speed=s200\n" + READY + "read 0 speed=<<s400|s200>>" + ANY),
    ("speed-too-high", run(reading(0x1000, options="8<<f|a>>900200"))),
    ("payload-too-large", READY + "read 0 speed=s100 max-payload=<<1024|512>>"),
    (
        "bad-page-table",
        run(
            "poke 4000 <<00000000 00008000 0200|01000000 00008000 0100>>0000 00009000\n"
            + reading(0x1000, buffer=TABLE, options="8a980002")
        ),
    ),
    (
        "bad-page-table",
        run(
            "poke 4000 01000000 00008000 01000000 00009000\n"
            + reading(0x1000, buffer=TABLE, options="8a9<<c|8>>0002")
        ),
    ),
    ("direction-mismatch", run(reading(0x1000, options="8<<2|a>>900200"))),
    ("direction-mismatch", READY + "cdb 2a 08 00 00 00 00 00 00 01 00 <<in=512|out=00...>>" + ANY),
    ("buffer-too-small", READY + "cdb 28 00 00 00 00 00 00 00 01 00 in=<<511|512>>" + ANY),
    ("buffer-too-small", READY + "cdb 28 00 00 00 00 00 00 00 <<01|00>> 00" + ANY),
    (
        "buffer-too-small",
        "target block-size=<<4096|512>>\n"
        + READY
        + "cdb 28 00 00 00 00 00 00 00 10 00 in=8192"
        + ANY,
    ),
    ("buffer-too-large", READY + "cdb 28 00 00 00 00 00 00 00 01 00 in=<<516|512>>"),
    ("allocation-exceeds-buffer", READY + "cdb 12 00 00 00 24 00 in=<<35|255>>"),
    (
        "cdb-exceeds-orb",
        run(reading(0x1000, options="8a900020", cdb="<<9e10|a000>>0000 00000000 00200000")),
    ),
    (
        "command-before-reconnect",
        "b: login\nb: ready\nbus-reset\n<<|b: reconnect\n>>b : read 0" + ANY + "b: reconnect",
    ),
    ("command-before-reconnect", READY + "bus-reset\n<<|reconnect\n>>read 0" + ANY),
    (
        "command-during-recovery",  # decided on before the reset, as a real driver may
        READY
        + "bus-reset\n<<fault bus-reset kind=rom|reconnect>>\n"
        + "poke 1000 80000000 00000000 00000000 00000000 82900000\n"
        + "write-block ORB_POINTER 00000000 00001000"
        + ANY
        + "reconnect",
    ),
    (
        "command-after-refused-reconnect",
        READY + "<<power-cycle|bus-reset>>\nreconnect" + ANY + "read 0" + ANY,
    ),
    ("late-reconnect", "login reconnect=1\nbus-reset\nwait <<2010|1990>>ms\nreconnect" + ANY),
    ("late-reconnect", "login\nbus-reset\nwait 2s\n<<|power-cycle\n>>reconnect" + ANY),
    ("command-without-login", READY + "<<logout\n|>>read 0" + ANY),
    (
        "logout-with-unflushed-data",
        READY + "write 0 out=a5...\n<<|cdb 35 00 00 00 00 00 00 00 00 00\n>>logout",
    ),
    ("logout-with-unflushed-data", READY + "write 0 out=a5... fua=<<no|yes>>\nlogout"),
    (
        "logout-with-unflushed-data",
        "a: login exclusive=no\nb: login exclusive=no\n"
        "a: ready\na: write 0 out=a5...\n<<a|b>>: logout",
    ),
    ("login-in-place-of-reconnect", "login\nbus-reset\nwait <<1001|2010>>ms\nlogin"),
    ("status-fifo-overlaps", manage("90000000", response="00000000 0000<<2000|3000>>")),
    ("status-fifo-overlaps", manage("90000000").replace("00002000\n", "0000<<101c|1020>>\n")),
    ("duplicate-login", "a: login\n<<a|b>>: login" + ANY),
    ("wrong-login-id", "login\n" + manage("8007000<<5|0>>")),
    (
        "failed-login-ignored",
        "<<fault reject function=login resp=1 sbp-status=00|>>\n"
        + manage("90000000")
        + "write-block 8 00000000 00001100"
        + ANY,
    ),
    (
        "failed-login-ignored",
        "<<fault reject function=login sbp-status=08|>>\n"
        + manage("90000000")
        + manage("80070000"),
    ),
    (
        "command-after-refused-reconnect",
        READY
        + "<<fault reject function=reconnect resp=1 sbp-status=00|>>\nbus-reset\nreconnect"
        + ANY
        + "read 0"
        + ANY,
    ),
    ("login-response-too-small", manage("90000000", "000000<<08|0c>>")),
    ("eui64-unreadable", "say <<no|a>> ROM\n" + manage("90000000")),
    ("unknown-function", manage("800<<9|1>>0000")),
]
#: No scenario trips these and nothing else.
TESTED_ELSEWHERE = {
    "late-response",
    "packet-corrupted-by-fault",
    "linked-to-wrong-orb",
    "login-repeated-early",
}
CHOICE = re.compile(r"<<(.*?)\|(.*?)>>", re.DOTALL)
each_case = pytest.mark.parametrize(("rule", "text"), CASES, ids=[rule for rule, _ in CASES])


def prepare_for(text):
    """No step takes an initiator's ROM away, so a remark in the scenario asks for it."""
    if "say no ROM" in text:
        return lambda simulation: simulation.initiators["host"].node.space.unmap(CONFIG_ROM, 1024)
    return None


@each_case
def test_the_mistake_trips_its_rule_and_no_other(rule, text):
    mistake = CHOICE.sub(r"\1", text)
    assert rules_of(mistake, prepare_for(mistake)) == {rule}


@each_case
def test_the_near_miss_gives_no_finding(rule, text):
    assert CHOICE.search(text)
    assert findings_of(CHOICE.sub(r"\2", text)) == []


def test_every_rule_has_a_case():
    assert {rule for rule, _ in CASES} | TESTED_ELSEWHERE == {rule.name for rule in RULES}


def test_names_are_unique_and_in_kebab_case():
    names = [rule.name for rule in RULES]
    assert len(set(names)) == len(names)
    assert all(re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)+", name) for name in names)


def test_the_manual_lists_the_rules():
    page = (Path(__file__).parents[2] / "docs" / "check.md").read_text(encoding="utf-8")
    assert rules_table() in page
