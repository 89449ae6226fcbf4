"""The transaction, login and command that decoded events share, and what is left outstanding."""

from busmodel import Ack, RCode
from sbp2sim.trace import Decoder, decode
from tests.check.rig import FAST, READ_ONE, READING, READY, events_of, fast_start, orb
from tests.trace.wire import (
    AGENT,
    DISK,
    HOST,
    answer,
    flat,
    lines_of,
    login,
    read,
    reset,
    start,
    status,
    write,
)

TEST_UNIT_READY = "80000000 00000000 00000000 00000000 80000000 00000000 00000000 00000000"
READ_16 = "80000000 00000000 ffc10000 00005000 8a900010 28000000 00070000 01000000"
EIGHT = "01020304 05060708"


def test_a_commands_events_share_it_though_its_address_is_used_by_another_login():
    first = [start(0x1000, TEST_UNIT_READY), status(0x1000)]
    data = [write(DISK, HOST, offset, EIGHT) for offset in (0x5000, 0x5008)]
    second = [start(0x1000, READ_16, agent=AGENT + 0x20), data, status(0x1000)]
    events = list(decode(flat([login(), login(1, lun=1), *first, *second]), packets=True))
    commands = [event for event in events if event.kind != "packet"][-7:]
    assert [(event.kind, event.login.lun, event.command.name) for event in commands] == [
        ("access", 0, "TEST UNIT READY"),
        ("command_orb", 0, "TEST UNIT READY"),
        ("status", 0, "TEST UNIT READY"),
        ("access", 1, "READ(10)"),
        ("command_orb", 1, "READ(10)"),
        ("data", 1, "READ(10)"),
        ("status", 1, "READ(10)"),
    ]
    assert len({event.command for event in commands}) == 2
    packets = [event for event in events if event.kind == "packet"]
    assert [p.transaction.position for p in packets if p.role == "data"] == [0, 8]
    request, response = [p.transaction for p in packets if p.role == "orb"][-2:]
    assert request is response


def test_what_is_outstanding_and_what_ends_it():
    decoder = Decoder()
    pointer, request, _ = start(0x2000, TEST_UNIT_READY)
    for event in flat([login(), start(0x1000, READ_16), pointer, request]):
        decoder.feed(event)
    [transaction], management, [waiting] = decoder.outstanding()
    [command] = waiting.commands
    assert (transaction.request, management, waiting.awaited) == (request, [], 0x2000)
    assert (command.address, command.ended_by) == (0x1000, None)
    decoder.feed(reset())
    assert (decoder.outstanding(), command.ended_by) == (([], [], []), "bus reset")


def test_an_agent_that_is_not_on_32_bytes_is_found_in_a_capture():
    """Linux's target puts its first agent 8 bytes after MANAGEMENT_AGENT."""
    for base in AGENT - 0x18, AGENT - 0x10, AGENT - 0x08:
        events = [start(0x1000, READ_16, agent=base), status(0x1000), start(0x2000, READ_16, base)]
        assert lines_of(flat(events))[1:] == [
            "fetches ORB 00001000: READ(10) lba 7, 1 block; end of list [inferred]",
            "status for 00001000 READ(10): GOOD [inferred]",
            "writes ORB_POINTER = 00002000",
            "fetches ORB 00002000: READ(10) lba 7, 1 block; end of list",
        ], hex(base)


def test_a_management_agent_that_is_not_on_32_bytes_is_found_by_its_orb():
    query = "00000000 00000000 00000000 00000200 80010000 00000010 00000001 00000000"
    events = [write(HOST, DISK, AGENT + 8, "00000000 00000100"), read(DISK, HOST, 0x100, query)]
    assert lines_of(flat([*events, status(0x100)]))[1:] == [
        "fetches ORB 00000100: QUERY LOGINS lun 0 [inferred]",
        "status for 00000100 QUERY LOGINS: done [inferred]",
    ]


def test_fast_start_in_a_capture_without_the_login():
    given = write(HOST, DISK, AGENT + 0x40, f"80000000 00000000 ffc10000 00001000 {READ_16}")
    assert lines_of([given, write(DISK, HOST, 0x5000, EIGHT * 2), status(0x1000)]) == [
        "writes FAST_START = 00001000 (48 bytes) [inferred]",
        "takes ORB 00001000 from FAST_START: READ(10) lba 7, 1 block; end of list [inferred]",
        "sends 16 bytes: 01020304 05060708 01020304 05060708 [inferred]",
        "status for 00001000 READ(10): GOOD [inferred]",
    ]


def kinds_after_the_last_step(text):
    kinds = [event.kind for event in decode(events_of(text))]
    kinds = kinds[len(kinds) - kinds[::-1].index("step") :]
    return [kind for kind in kinds if kind not in ("agent", "unit", "medium_content")]


def test_fast_start_brings_the_orb_and_as_much_of_its_table_as_fits():
    for blocks in 16, 2048:
        kinds = kinds_after_the_last_step(f"{FAST}read 0 blocks={blocks}")
        assert kinds == ["access", "command_orb", "page_table", "data", "status"]


def test_fast_start_opens_a_command_only_where_the_agent_takes_it():
    def commands(text):
        fetched = [event for event in decode(events_of(text)) if event.kind == "command_orb"]
        return [(e.address, e.command.ended_by) for e in fetched if e.address < 0x2000]

    assert commands(FAST + "abort-task-set\n" + fast_start(0x1000) + "wait 1ms") == []
    assert commands(FAST + "bus-reset\n" + fast_start(0x1000) + "expect type-error") == []
    first = FAST + orb(0x1000) + fast_start(0x1000) + "wait 1ms\n"
    for previous, ran in (0x1000, [0x1000, 0x1040]), (0x1F00, [0x1000]):
        second = fast_start(0x1040, READING, READ_ONE, f"{previous:016x}")
        assert commands(first + second + "wait 1ms") == [(at, "status") for at in ran]


def test_each_lun_has_its_own_command_set_and_block_size():
    text = "target luns=2\nlun 1 profile=cdrom\n" + READY + "read 0\nlogin lun=1\nready\nread 0"
    fetched = [event for event in decode(events_of(text)) if event.kind == "command_orb"]
    reads = [(e.login.device_type, e.info.transfer) for e in fetched if e.info.name == "READ(10)"]
    assert reads == [(0x0E, 512), (0x05, 2048)]


def test_a_shared_fifo_credits_a_status_to_the_newest_use_of_the_address():
    silent = TEST_UNIT_READY.replace("00000000 80000000", "00000000 00000000")  # no notify
    second = [start(0x1000, READ_16, agent=AGENT + 0x20), status(0x1000)]
    *_, last = decode(flat([login(), login(1, lun=1), start(0x1000, silent), *second]))
    assert (last.login.lun, last.request) == (1, "READ(10)")


def test_a_pointer_that_a_dead_agent_ignored_does_not_claim_another_logins_fetch():
    dying = [start(0x1000, TEST_UNIT_READY), status(0x1000, first="49000000")]
    ignored = start(0x1000, TEST_UNIT_READY)[0]
    second = start(0x1000, READ_16, agent=AGENT + 0x20)
    *_, last = decode(flat([login(), login(1, lun=1), *dying, ignored, second]))
    assert (last.kind, last.login.lun) == ("command_orb", 1)


def test_a_refused_status_is_not_repeated_by_that_of_the_next_orb_at_its_address():
    refused = status(0x1000, ack=Ack.PENDING)
    first = [start(0x1000, TEST_UNIT_READY), refused, answer(refused, rcode=RCode.CONFLICT_ERROR)]
    *_, last = decode(flat([login(), *first, start(0x1000, READ_16), status(0x1000)]))
    assert (last.request, last.command.ended_by) == ("READ(10)", "status")
