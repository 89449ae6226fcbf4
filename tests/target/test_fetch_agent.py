import pytest

from busmodel import Csr
from sbp2sim.protocol.states import FETCH_AGENT
from tests.target.bench import DOORBELL, ENABLE, MEMORY_END, POINTER, RESET, STATE

BAD_OPCODE = "ee"


def chain(host, count, first=0x1000, **options):
    for index in range(count):
        link = {"next_orb": first + 0x20 * (index + 1)} if index < count - 1 else {}
        host.orb(first + 0x20 * index, **link, **options)


def test_a_list_is_fetched_in_order_and_src_marks_its_end(host):
    chain(host, 3)
    host.start(0x1000)
    assert host.statuses() == ["01000000 00001000", "01000000 00001020", "41000000 00001040"]
    assert host.state() == "SUSPENDED"
    assert host.read(host.agent + POINTER, 8) == "0000000000001040"


def test_a_doorbell_rereads_only_the_link_and_does_not_run_the_orb_again(bench, host):
    host.orb(0x1000)
    host.start(0x1000)
    assert host.statuses() == ["41000000 00001000"]
    host.orb(0x2000)
    host.link(0x1000, 0x2000)
    bench.requests()
    host.ring()
    assert host.statuses() == ["41000000 00002000"]
    assert [(p.offset, p.length) for p in bench.requests()][:2] == [(0x1000, 8), (0x2000, 32)]


@pytest.mark.parametrize("delay", range(0, 24_000, 1000))
def test_no_ring_is_lost_whenever_it_comes(bench, host, delay):
    def append():
        host.link(0x1000, 0x2000)
        host.node.write_quadlet(bench.target.node.node_id, host.agent + DOORBELL, 0, 2)

    host.orb(0x1000)
    host.orb(0x2000)
    host.node.write(bench.target.node.node_id, host.agent + POINTER, (0x1000).to_bytes(8), 2)
    bench.bus.timeline.call_after(delay, append)
    assert [block[-4:] for block in host.statuses()] == ["1000", "2000"]


def test_a_ring_that_comes_while_the_null_link_is_on_its_way_is_remembered(bench, host):
    bench.sim.add_fault("delay", kind="orb", response=True, time=0.001)
    host.orb(0x1000)
    host.start(0x1000)
    bench.run(0.5)
    host.orb(0x2000)
    host.link(0x1000, 0x2000)
    assert (host.state(), host.ring()) == ("ACTIVE", "")
    assert host.statuses() == ["01000000 00001000", "41000000 00002000"]


def test_a_ring_that_comes_while_the_link_is_being_read_again_is_remembered(bench, host):
    host.orb(0x1000)
    host.start(0x1000)
    assert host.statuses() == ["41000000 00001000"]
    bench.sim.add_fault("delay", kind="next-orb", response=True, time=0.005)
    host.ring()  # for nothing, so the link that is on its way is still null
    bench.run(1)
    host.orb(0x2000)
    host.link(0x1000, 0x2000)
    assert (host.state(), host.ring()) == ("SUSPENDED", "")
    assert host.statuses(10) == ["41000000 00002000"]


def test_orb_pointer_may_follow_a_src_1_status_even_during_a_reread(bench, host):
    host.orb(0x1000)
    host.start(0x1000)
    bench.sim.add_fault("delay", kind="next-orb", response=True, time=0.01)
    host.ring()
    assert host.statuses(1) == ["41000000 00001000"]
    host.orb(0x2000)
    assert host.start(0x2000) == ""
    assert host.statuses(20) == ["41000000 00002000"]


def test_prefetch_is_bounded(make_bench):
    bench = make_bench(queue_depth=3, command_time=0.01)
    host = bench.host().ready()
    chain(host, 10)
    bench.requests()
    host.start(0x1000)
    bench.run(5)
    assert [packet.offset for packet in bench.requests()] == [0x1000, 0x1020, 0x1040]
    assert (host.state(), host.read(host.agent + POINTER, 8)) == ("ACTIVE", "0000000000001060")
    assert len(host.statuses(200)) == 10


def test_without_notify_only_an_error_gets_status(host):
    host.orb(0x1000, q4=0x0290_0000, next_orb=0x1020)
    host.orb(0x1020, q4=0x6000_0000, next_orb=0x1040)
    host.orb(0x1040, BAD_OPCODE, q4=0x0290_0000)
    host.start(0x1000)
    assert [block[:26] for block in host.statuses()] == ["4d000000 00001040 02052000"]


def test_a_dummy_orb_is_not_run_and_the_list_goes_on(host):
    host.orb(0x1000, BAD_OPCODE, q4=0xE7FF_FFFF, next_orb=0x1020)
    host.orb(0x1020)
    host.start(0x1000)
    assert host.statuses() == ["010b0000 00001000", "41000000 00001020"]


@pytest.mark.parametrize("q4", [0xA290_0000, 0xC290_0000])
def test_other_request_formats_are_not_supported(host, q4):
    assert host.command(q4=q4) == "49010000 00001000"


def test_check_condition_kills_the_agent_and_drops_later_tasks(host):
    chain(host, 3)
    host.orb(0x1020, BAD_OPCODE, next_orb=0x1040)
    host.start(0x1000)
    statuses = [block[:26] for block in host.statuses()]
    assert statuses == ["01000000 00001000", "0d000000 00001020 02052000"]
    assert host.state() == "DEAD"


def test_a_setting_keeps_the_agent_alive_as_the_linux_target_does(make_bench):
    host = make_bench(dead_on_check=False).host().ready()
    host.orb(0x1000, BAD_OPCODE, next_orb=0x1020)
    host.orb(0x1020)
    host.start(0x1000)
    assert [block[:17] for block in host.statuses()] == ["05000000 00001000", "41000000 00001020"]


def test_a_failed_fetch_is_reported_after_the_orbs_before_it(host):
    host.orb(0x1000, next_orb=MEMORY_END)
    host.start(0x1000)
    assert host.statuses() == ["01000000 00001000", "590f0010 00000000"]


def test_reserved_pointer_bits_are_ignored(host):
    host.orb(0x1000, next_orb=0x7FFF_0000_0000_1023)
    host.orb(0x1020)
    host.start(0xFFC1_0000_0000_1003)
    assert host.statuses() == ["01000000 00001000", "41000000 00001020"]


@pytest.mark.parametrize(
    ("access", "register", "length"),
    [
        ("write", STATE, 4),
        ("read", RESET, 4),
        ("read", DOORBELL, 4),
        ("read", ENABLE, 4),
        ("write", POINTER, 4),
        ("write", POINTER + 4, 4),
        ("read", POINTER, 4),
        ("write", DOORBELL, 8),
        ("read", STATE, 8),
    ],
)
def test_the_wrong_kind_of_access_is_a_type_error(host, access, register, length):
    assert getattr(host, access)(host.agent + register, length=length) == "TYPE_ERROR"


def test_only_the_owner_may_use_the_registers(bench):
    owner, other = bench.host(), bench.host()
    owner.ready()
    for register, length in (RESET, 4), (POINTER, 8), (DOORBELL, 4), (ENABLE, 4):
        assert other.write(owner.agent + register, 0x1000, length) == "TYPE_ERROR"
    assert other.read(owner.agent + STATE) == other.read(owner.agent + POINTER, 8) == "TYPE_ERROR"
    assert (owner.state(), owner.statuses()) == ("RESET", [])


@pytest.mark.parametrize(("limit", "status"), [(0, "59440000"), (2, "59440000"), (3, "41000000")])
def test_busy_timeout_sets_how_often_the_target_retries(bench, host, limit, status):
    host.write(Csr.BUSY_TIMEOUT, limit)
    bench.sim.add_fault("busy", kind="data", times=3)
    assert host.command("12 00 00 00 24 00", 0x8A90_0024, buffer=0x8000)[:8] == status


def order_of(make_bench, **settings):
    host = make_bench(**settings).host().ready()
    chain(host, 8)
    host.start(0x1000)
    return [int(block[-3:], 16) // 0x20 for block in host.statuses()]


def test_execution_is_ordered_unless_a_seed_shuffles_it(make_bench):
    assert order_of(make_bench) == list(range(8))
    shuffled = order_of(make_bench, ordered=False, seed=5)
    assert shuffled != sorted(shuffled) == list(range(8))
    assert shuffled == order_of(make_bench, ordered=False, seed=5)
    assert shuffled != order_of(make_bench, ordered=False, seed=6)


# The table, written out a second time: state, event, the state that follows.
CELLS = """
RESET     BUS_RESET RESET   AGENT_RESET RESET   ABORT DEAD   ORB_POINTER ACTIVE   DOORBELL RESET
ACTIVE    BUS_RESET RESET   AGENT_RESET RESET   ABORT DEAD   ORB_POINTER ACTIVE   DOORBELL ACTIVE
ACTIVE    NEXT_ORB ACTIVE   END_OF_LIST SUSPENDED   ERROR DEAD
SUSPENDED BUS_RESET RESET   AGENT_RESET RESET   ABORT DEAD   ORB_POINTER ACTIVE   DOORBELL SUSPENDED
SUSPENDED NEXT_ORB ACTIVE   END_OF_LIST SUSPENDED   ERROR DEAD
DEAD      BUS_RESET RESET   AGENT_RESET RESET   ABORT DEAD   ORB_POINTER DEAD     DOORBELL DEAD
"""
ROWS = [line.split() for line in CELLS.strip().splitlines()]
EXPECTED = [(row[0], *cell) for row in ROWS for cell in zip(row[1::2], row[2::2], strict=True)]
EXPECTED += [(old, "FAST_START", new) for old, event, new in EXPECTED if event == "ORB_POINTER"]


def test_the_cells_below_are_the_whole_table():
    assert {(state.name, event.name) for state, event in FETCH_AGENT} == {c[:2] for c in EXPECTED}


@pytest.mark.parametrize(("state", "event", "after"), EXPECTED)
def test_every_cell_of_the_fetch_agent(make_bench, state, event, after):
    bench = make_bench(queue_depth=1, command_time=0.01, fast_start=True)
    host = bench.host().ready()
    fails = state == "DEAD" or event == "ERROR"
    host.orb(0x1000, BAD_OPCODE if fails else "00")
    host.orb(0x1020, **({} if event == "END_OF_LIST" else {"next_orb": 0x1000}))
    if state == "ACTIVE":
        host.link(0x1000, 0x1020)
    if state != "RESET":
        host.start(0x1000)
    host.statuses(20 if state == "DEAD" else 1)
    assert host.state() == state
    pointer = host.read(host.agent + POINTER, 8)
    bench.events.clear()

    if event == "BUS_RESET":
        bench.reset()
        host.function(0x3)
    elif event == "AGENT_RESET":
        host.write(host.agent + RESET, 0xF)
    elif event == "ABORT":
        host.function(0xC)
    elif event == "ORB_POINTER":
        assert host.start(0x1020) == ("CONFLICT_ERROR" if state == "ACTIVE" else "")
    elif event == "FAST_START":
        assert host.fast_start(0x1020) == ("CONFLICT_ERROR" if state == "ACTIVE" else "")
    elif event == "DOORBELL":
        assert host.ring() == ""
    else:
        if state == "SUSPENDED" and event != "ERROR":
            if event == "NEXT_ORB":
                host.link(0x1000, 0x1020)
            host.ring()
        bench.run(9.5)

    cause = next(e for _, e in FETCH_AGENT if e.name == event)
    steps = [(e.old, e.cause, e.new) for e in bench.events if e.kind == "agent"]
    assert (state, cause, after) in steps
    assert host.state() == after
    if event in ("BUS_RESET", "AGENT_RESET", "ABORT") or state == after in ("DEAD", "RESET"):
        assert host.statuses(50) == []
        kept = pointer if after == "DEAD" else "0" * 16
        assert host.read(host.agent + POINTER, 8) == kept


def test_orb_pointer_is_zero_after_a_login(bench):
    host = bench.host()
    host.login()
    assert host.read(host.agent + POINTER, 8) == "0000000000000000"


def test_out_of_order_a_failed_fetch_still_comes_after_the_orbs_before_it(make_bench):
    for seed in range(4):
        host = make_bench(ordered=False, seed=seed, command_time=0.001).host().ready()
        chain(host, 3)
        host.link(0x1040, MEMORY_END)
        host.start(0x1000)
        assert [block[:2] for block in host.statuses(20)] == ["01", "01", "01", "59"]
