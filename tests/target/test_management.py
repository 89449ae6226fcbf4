import pytest

from busmodel import Csr, Speed
from sbp2sim.protocol.states import LOGIN
from tests.target.bench import FIFO, MANAGEMENT_AGENT, MEMORY_END, RESPONSE, STATE

GOOD, DENIED, UNKNOWN_ID = "41000000", "41040000", "410a0000"
SHARED, EXCLUSIVE = 0x8000_0000, 0x9000_0000
QUERY, RECONNECT, SET_PASSWORD, LOGOUT = 0x1, 0x3, 0x4, 0x7
ABORT_TASK, ABORT_TASK_SET, LU_RESET, TARGET_RESET = 0xB, 0xC, 0xE, 0xF
UNIT_ATTENTION = "02062900"
LONG_READ = {"cdb": "28 00 00000000 00 007f 00", "q4": 0x8A90_FE00, "buffer": 0x10000}


def response(host, length):
    return host.memory.read(RESPONSE, length).hex(" ", -4)


def immediate(password):
    return int.from_bytes(password.ljust(8, b"\0"))


def test_login_reads_the_orb_and_the_eui64_over_the_bus(bench):
    host = bench.host()
    assert host.login(0x9020_0000) == GOOD
    assert [(p.tcode, p.offset, p.length) for p in bench.requests()] == [
        (5, 0x100, 32),
        (4, 0xFFFF_F000_040C, 4),
        (4, 0xFFFF_F000_0410, 4),
        (1, RESPONSE, 16),
        (1, FIFO, 8),
    ]
    assert response(host, 16) == "00100000 ffc0ffff f0010020 00000003"
    assert host.read(MANAGEMENT_AGENT, 8) == "0000000000000100"
    assert host.state() == "RESET"


def test_a_12_byte_response_means_a_hold_of_one_second(bench):
    host = bench.host()
    host.login(0x9030_0000, 12)
    assert response(host, 16) == "000c0000 ffc0ffff f0010020 00000000"
    bench.reset()
    bench.run(1001)
    assert host.function(RECONNECT) == UNKNOWN_ID


def test_the_hold_is_capped(make_bench):
    host = make_bench(max_reconnect=2).host()
    host.login(0x90F0_0000)
    assert response(host, 16).endswith("00000001")


def test_orbs_and_status_use_the_speed_of_the_login(bench):
    host = bench.host()
    host.speed = Speed.S200
    host.ready()
    assert {packet.speed for packet in bench.requests()} == {Speed.S200}


def test_the_agent_serves_one_request_at_a_time(bench):
    first, second = bench.host(), bench.host()
    bench.sim.add_fault("delay", kind="management-orb", time=0.01)
    assert first.login() is None
    assert second.write(MANAGEMENT_AGENT, 0x100, 8) == "CONFLICT_ERROR"
    assert first.statuses(20) == ["41000000 00000100"]
    assert second.login() == GOOD


def test_the_register_takes_only_eight_bytes(bench):
    host = bench.host()
    assert host.write(MANAGEMENT_AGENT) == host.read(MANAGEMENT_AGENT + 4) == "TYPE_ERROR"


@pytest.mark.parametrize(
    ("q4", "q5", "options", "status"),
    [
        (0x8000_0001, 16, {}, "41050000"),
        (0x8001_0001, 16, {}, "41050000"),
        (0x8002_0000, 0, {}, "41010000"),
        (0xA000_0000, 16, {}, "41010000"),
        (0xE000_0000, 16, {}, "410b0000"),
        (SHARED, 8, {}, "61ff0000"),
        (SHARED, 16, {"response": MEMORY_END}, "51cf0000"),
        (SHARED, 16, {"response": 2**48 - 4}, "61ff0000"),
        (SHARED, 16, {"fifo": MEMORY_END}, None),
        (SHARED, 16, {"pointer": MEMORY_END}, None),
    ],
)
def test_a_bad_request_is_answered_and_leaves_no_login(bench, q4, q5, options, status):
    host = bench.host()
    assert host.manage(q4, q5, **options) == status
    assert host.login(EXCLUSIVE) == GOOD


@pytest.mark.parametrize(
    ("first", "second", "status"),
    [
        (SHARED, SHARED, GOOD),
        (SHARED, EXCLUSIVE, DENIED),
        (EXCLUSIVE, SHARED, DENIED),
        (EXCLUSIVE, EXCLUSIVE | 1, GOOD),  # another logical unit
    ],
)
def test_exclusive_and_shared_logins(make_bench, first, second, status):
    bench = make_bench(luns=2)
    a, b = bench.host(), bench.host()
    assert (a.login(first), b.login(second)) == (GOOD, status)


def test_one_login_for_each_initiator_and_no_more_than_the_limit(make_bench):
    bench = make_bench(max_logins=2)
    a, b, c = bench.host(), bench.host(), bench.host()
    assert [host.login() for host in (a, a, b, c)] == [GOOD, DENIED, GOOD, "41080000"]
    assert (b.login_id, b.agent) == (1, 0xFFFF_F001_0040)
    bench.reset()
    assert c.login() == "41080000"  # held logins still count


def test_query_logins(make_bench):
    bench = make_bench(max_logins=3)
    a, b, asker = bench.host(), bench.host(), bench.host()
    a.login(0x8020_0000)
    b.login()
    bench.reset()
    b.function(RECONNECT)
    assert asker.manage(0x8001_0000, 64) == GOOD
    assert response(asker, 32) == (
        f"001c0003 ffff0003 00000000 0000aa01 {b.node.node_id:04x}0001 00000000 0000aa02 00000000"
    )
    a.memory.write(RESPONSE, bytes(16))
    a.manage(0x8001_0000, 4)
    assert response(a, 8) == "001c0003 00000000"


def test_reconnect_follows_the_initiator_to_its_new_node_id(bench):
    host = bench.host().ready()
    before = host.node.node_id
    newcomer = bench.host()
    assert (newcomer.node.node_id, host.read(host.agent + STATE)) == (before, "TYPE_ERROR")
    newcomer.login_id = host.login_id
    assert newcomer.function(RECONNECT) == DENIED
    assert newcomer.read(host.agent + STATE) == "TYPE_ERROR"
    assert host.function(RECONNECT) == GOOD
    assert host.command() == "41000000 00001000"


def test_the_status_fifo_of_a_reconnect_serves_that_request_alone(bench, host):
    bench.reset()
    assert host.function(RECONNECT, fifo=0x9000) is None
    assert host.memory.read(0x9000, 8).hex() == "4100000000000100"
    assert host.command() == "41000000 00001000"


@pytest.mark.parametrize(
    ("waits", "status"), [([999], GOOD), ([1001], UNKNOWN_ID), ([900, 900], GOOD)]
)
def test_the_hold_runs_from_the_latest_reset(bench, host, waits, status):
    for wait in waits:
        bench.reset()
        bench.run(wait)
    assert host.function(RECONNECT) == status


@pytest.mark.parametrize(
    "code", [RECONNECT, SET_PASSWORD, LOGOUT, ABORT_TASK, ABORT_TASK_SET, LU_RESET, TARGET_RESET]
)
@pytest.mark.parametrize("held", [False, True])
def test_every_function_checks_who_asks(bench, code, held):
    owner, other = bench.host(), bench.host()
    owner.ready()
    if held:
        bench.reset()
    other.login_id = owner.login_id
    assert other.function(code) == DENIED
    other.login_id = 77
    assert other.function(code) == UNKNOWN_ID
    assert (owner.function(RECONNECT), owner.command()) == (GOOD, "41000000 00001000")


def test_a_copied_eui64_cannot_take_a_connected_login(bench):
    owner, twin = bench.host(0xAB), bench.host(0xAB)
    twin.login_id = owner.ready().login_id
    assert twin.function(RECONNECT) == DENIED


def test_logout_drops_tasks_and_frees_the_registers(bench, host):
    host.orb(0x1000, **LONG_READ)
    host.start(0x1000)
    bench.sim.add_fault("delay", kind="data", skip=2, time=0.002)
    bench.run(1)
    assert (host.function(LOGOUT), host.statuses()) == (GOOD, [])
    assert host.read(host.agent + STATE) == "ADDRESS_ERROR"
    assert host.function(LOGOUT) == UNKNOWN_ID


def test_reset_start_drops_every_login(bench, host):
    host.write(Csr.RESET_START)
    assert host.function(RECONNECT) == UNKNOWN_ID
    host.login()
    assert UNIT_ATTENTION in host.command()


def test_passwords(make_bench):
    host = make_bench(serial="SERIAL-0123456789").host()
    assert host.login(argument=immediate(b"wrong")) == DENIED
    assert host.login() == GOOD
    assert host.function(SET_PASSWORD, argument=immediate(b"short")) == GOOD
    host.function(LOGOUT)
    assert host.login() == DENIED
    assert host.login(argument=immediate(b"short")) == GOOD

    host.memory.write(0x500, b"p" * 29)
    assert host.function(SET_PASSWORD, q5=29 << 16, argument=0x500) == DENIED
    assert host.function(SET_PASSWORD, q5=28 << 16, argument=0x500) == GOOD
    host.bench.target.power_cycle()
    host.bench.run()
    assert host.login(q5=27 << 16 | 16, argument=0x500) == DENIED
    assert host.login(q5=28 << 16 | 16, argument=0x500) == GOOD


def test_the_master_password_is_the_serial_number_of_page_80h(make_bench):
    host = make_bench(password="locked").host()
    assert host.login() == DENIED
    host.login(argument=immediate(b"locked"))
    host.command("12 01 80 00 40 00", 0x8A90_0040, buffer=0x500)
    length = host.memory.read(0x503, 1)[0]
    host.function(LOGOUT)
    assert host.login(q5=length << 16 | 16, argument=0x504) == GOOD


def test_the_password_outlives_the_process(make_bench, tmp_path):
    first = make_bench(image=tmp_path / "disk")
    first.host().ready().function(SET_PASSWORD, argument=immediate(b"kept"))
    first.sim.close()
    host = make_bench(image=tmp_path / "disk").host()
    assert (host.login(), host.login(argument=immediate(b"kept"))) == (DENIED, GOOD)


def test_abort_task_of_a_running_a_fetched_and_an_unfetched_orb(make_bench):
    bench = make_bench(queue_depth=2)
    host = bench.host().ready()
    bench.sim.add_fault("delay", kind="data", time=0.05)
    host.orb(0x1000, **LONG_READ, next_orb=0x1020)
    host.orb(0x1020, q4=0x0290_0000, next_orb=0x1040)
    host.orb(0x1040, next_orb=0x1060)
    host.orb(0x1060)
    host.start(0x1000)
    bench.run(1)
    host.orb(0x1040, q4=0xE000_0000, next_orb=0x1060)
    for address in 0x1040, 0x1020, 0x1000:
        assert host.function(ABORT_TASK, argument=address) == GOOD
    assert host.statuses() == [
        "010c0000 00001000",
        "010c0000 00001020",
        "010b0000 00001040",
        "41000000 00001060",
    ]


def test_abort_task_that_comes_too_late_gives_no_second_status(host):
    assert host.command() == "41000000 00001000"
    assert (host.function(ABORT_TASK, argument=0x1000), host.statuses()) == (GOOD, [])


@pytest.mark.parametrize(
    ("code", "same_unit", "other_unit"),
    [(ABORT_TASK_SET, False, False), (LU_RESET, True, False), (TARGET_RESET, True, True)],
)
def test_how_far_each_reset_reaches(make_bench, code, same_unit, other_unit):
    bench = make_bench(luns=2, command_time=0.01)
    hosts = asker, _, _ = bench.host(), bench.host(), bench.host()
    for host, lun in zip(hosts, (0, 0, 1), strict=True):
        host.ready(SHARED | lun)
    for host in hosts:
        host.start(0x1000)
    assert asker.function(code) == GOOD
    for host, hit in zip(hosts, (True, same_unit, other_unit), strict=True):
        assert (len(host.statuses(20)), host.state()) == ((0, "DEAD") if hit else (1, "SUSPENDED"))
        assert (UNIT_ATTENTION in host.command()) == (hit and host is not asker)


def test_a_logical_unit_reset_spares_a_login_that_awaits_reconnect(bench):
    first, second = bench.host().ready(SHARED), bench.host().ready(SHARED)
    bench.reset()
    assert (first.function(RECONNECT), first.function(LU_RESET)) == (GOOD, GOOD)
    assert (second.function(RECONNECT), second.state()) == (GOOD, "RESET")


def test_a_reconnect_without_a_bus_reset_leaves_the_agent_as_it_is(host):
    host.command("ff")
    assert (host.function(RECONNECT), host.state()) == (GOOD, "DEAD")


@pytest.mark.parametrize(
    ("word", "status"),
    [
        ("login-id-not-recognized", UNKNOWN_ID),
        ("function-rejected", "41090000"),
        ("access-denied", DENIED),
    ],
)
def test_the_answer_to_a_late_reconnect_is_a_setting(make_bench, word, status):
    bench = make_bench(late_reconnect=word)
    host = bench.host().ready()
    bench.reset()
    bench.run(1000)
    assert (host.function(RECONNECT), host.function(LOGOUT)) == (status, UNKNOWN_ID)


def test_a_second_login_can_replace_the_first_but_not_that_of_another_initiator(make_bench):
    bench = make_bench(second_login="replace", max_logins=1)
    other, host = bench.host(), bench.host().ready(EXCLUSIVE)
    assert other.login() == DENIED
    assert host.login(EXCLUSIVE, argument=immediate(b"wrong")) == DENIED
    assert host.state() == "RESET"
    assert (host.login(EXCLUSIVE), host.login_id) == (GOOD, 1)
    assert host.manage(0x8007_0000) == UNKNOWN_ID  # LOGOUT of login 0


def test_unsupported_functions_are_refused_and_do_nothing(make_bench):
    host = make_bench(unsupported_functions="abort-task,logical-unit-reset").host().ready()
    assert [host.function(code) for code in (ABORT_TASK, LU_RESET)] == ["41010000"] * 2
    assert host.state() == "RESET"
    assert (host.function(TARGET_RESET), host.state()) == (GOOD, "DEAD")


ENDS = ("LOGOUT", "RESET", "STATUS_UNDELIVERED", "REPLACED")
CELLS = [
    ("NONE", "LOGIN", "CONNECTED"),
    ("CONNECTED", "BUS_RESET", "HELD"),
    ("CONNECTED", "RECONNECT", "CONNECTED"),
    ("HELD", "BUS_RESET", "HELD"),
    ("HELD", "RECONNECT", "CONNECTED"),
    ("HELD", "EXPIRY", "NONE"),
    *[(state, event, "NONE") for state in ("CONNECTED", "HELD") for event in ENDS],
]


def test_the_cells_below_are_the_whole_table():
    assert {(state.value, event.name) for state, event in LOGIN} == {cell[:2] for cell in CELLS}


@pytest.mark.parametrize(("state", "event", "after"), CELLS)
def test_every_cell_of_the_login_table(make_bench, state, event, after):
    bench = make_bench(second_login="replace" if event == "REPLACED" else "deny")
    host = bench.host()
    if event == "STATUS_UNDELIVERED":
        bench.sim.add_fault("drop", kind="login-status")
    host.login()
    if state == "HELD":
        bench.reset()
    {
        "BUS_RESET": bench.reset,
        "RECONNECT": lambda: host.function(RECONNECT),
        "LOGOUT": lambda: host.function(LOGOUT),
        "RESET": lambda: host.write(Csr.RESET_START),
        "EXPIRY": lambda: bench.run(1000),
        # The new login fails at its response, so that it does not take the old one's registers.
        "STATUS_UNDELIVERED": lambda: host.login(response=MEMORY_END),
        "REPLACED": lambda: host.login(response=MEMORY_END),
    }.get(event, bench.run)()
    step = [e for e in bench.events if e.kind == "login"][-1]
    cause = next(e for _, e in LOGIN if e.name == event)
    assert (step.old, step.cause, step.new) == (state, cause, after)
    answer = {"NONE": "ADDRESS_ERROR", "HELD": "TYPE_ERROR", "CONNECTED": "00000000"}[after]
    assert host.read(0xFFFF_F001_0020) == answer


def test_login_ids_go_round(make_bench):
    bench = make_bench(first_login_id=0xFFFF)
    hosts = bench.host(), bench.host()
    assert [(host.login(SHARED), host.login_id) for host in hosts] == [(GOOD, 0xFFFF), (GOOD, 0)]
