"""Right drivers pass, and each kind of wrong driver fails with the right cause."""

import dataclasses

import pytest
import trio

import sbp2sim
from sbp2sim.faults import quirks
from sbp2sim.faults.fault import ACTIONS
from sbp2sim.testing import JOB_SIZE, Case, Catalogue, Recovery
from sbp2sim.testing.catalogue import fixed_cases
from sbp2sim.testing.drivers import ReferenceDriver
from sbp2sim.testing.points import FAULTS
from sbp2sim.units import UNITS
from tests.sampling import sample
from tests.testing.designs import DESIGNS, Correct, log_in


def verdict(driver, case="plain", **options):
    catalogue = Catalogue(driver, **options)
    (chosen,) = [case] if isinstance(case, Case) else catalogue.cases(case)
    return catalogue.run_case(chosen)


def test_the_reference_driver_passes_the_fixed_cases_and_a_sample_of_the_others():
    catalogue = Catalogue(ReferenceDriver())
    cases, fixed = catalogue.cases(), len(fixed_cases())
    assert len({case.name for case in cases}) == len(cases) >= 500
    results = map(catalogue.run_case, sample(cases[:fixed] + cases[fixed::19]))
    assert [f"{result.case}\n{result}" for result in results if result.verdict != "pass"] == []


@pytest.mark.parametrize("design", DESIGNS)
def test_a_correct_driver_of_any_design_fails_no_case_of_a_sample(design):
    catalogue = Catalogue(DESIGNS[design])
    cases = catalogue.cases()
    assert len(cases) >= 500
    hard = catalogue.cases("quirk/no-page-tables", "hang/power-cycle", "initiator/target-reset")
    results = [catalogue.run_case(case) for case in hard + cases[len(design) :: 97]]
    assert [f"{result.case}\n{result}" for result in results if result.verdict == "fail"] == []


def test_each_quirk_profile_fault_and_field_report_has_a_case():
    cases = fixed_cases()
    settings = {word for case in cases for word in case.settings.split()}
    assert {f"quirks={name}" for name in quirks.QUIRKS} <= settings
    assert {f"profile={name}" for name in UNITS} - settings == {"profile=rbc"}
    lines = [line.split() for case in cases for line in case.setup]
    used = {words[1] for words in lines if words[0] == "fault"} | FAULTS.keys()
    assert ACTIONS.keys() <= used
    reports = {case.name[7:9] for case in cases if case.name.startswith("report/")}
    assert reports == {f"{number:02}" for number in range(1, 19)} - {"10"}


def test_a_new_quirk_joins_by_itself(monkeypatch):
    monkeypatch.setitem(quirks.QUIRKS, "tiny", quirks.Quirk("Tiny", settings={"blocks": 300}))
    assert verdict(ReferenceDriver(), "quirk/tiny").verdict == "fail"


def test_names_say_what_a_packet_is_for_and_outlast_a_change_of_the_driver():
    async def chatty(simulation):
        await simulation.add_initiator("first").discover()
        await Correct()(simulation)

    before, after = ({c.name: c for c in Catalogue(d).cases()} for d in (Correct(), chatty))
    assert before.keys() == after.keys()
    name = "drop/write/data-response/last"
    assert "the response to a data packet for WRITE(10)" in before[name].device
    assert before[name].setup != after[name].setup
    phases = {name.split("/")[1] for name in before if name.startswith("power-cut/")}
    assert phases >= {"discovery", "login", "read", "write", "flush", "logout"}


def copying(source=0, shift=0, extra=None, flush=True, logout=True, then=None, recover=True):
    async def driver(simulation):
        session, blocks = await log_in(simulation, recover)
        await session.write(blocks + shift, await session.read(source, blocks))
        if extra is not None:
            await session.write(extra, b"x" * 512)
        if flush:
            await session.flush()
        if logout:
            await session.logout()
        return await then() if then else None

    return driver


async def does_nothing(simulation):
    pass


async def gives_up(*simulation):
    return False


async def raises():
    raise KeyError("x")


async def loops(simulation):
    session, _ = await log_in(simulation)
    while True:
        await session.command(b"\xee")
        await trio.sleep(1)


@pytest.mark.parametrize(
    ("driver", "cause", "message"),
    [
        (does_nothing, "sent-nothing", "none of the copy is on the medium"),
        (gives_up, "sent-nothing", "gave up"),
        (copying(flush=False), "not-flushed", "No flush followed"),
        (copying(logout=False), "no-logout", "had not logged out"),
        (copying(source=1), "wrong-data", "block 256 holds the data of block 1 in place of"),
        (copying(shift=1), "wrong-data", "block 257 holds the data of block 0"),
        (copying(extra=3), "wrong-data", "into block 3, which is outside the destination"),
        (copying(extra=99_999), "wrong-data", "block 99999, which is outside"),
        (
            copying(extra=3, then=gives_up),
            "wrong-data",
            "gave up, and it has put other data into block 3",
        ),
        (copying(then=gives_up), "stopped-after-success", "gave up"),
        (copying(then=trio.sleep_forever), "stopped-after-success", "never ended"),
    ],
)
def test_a_driver_that_does_not_do_the_job_fails(driver, cause, message):
    result = verdict(driver)
    assert (result.verdict, result.cause) == ("fail", cause)
    assert message in result.message


def test_a_driver_that_tries_for_ever_is_stopped_by_the_time_limit():
    result = verdict(loops, time_limit=30)
    assert (result.verdict, result.cause) == ("fail", "endless-retries")
    assert "had not finished after 30 s of bus time" in result.message


@pytest.mark.parametrize("yields", [False, True])
def test_a_function_that_computes_for_ever_hangs_and_its_output_is_kept(
    monkeypatch, capsys, yields
):
    async def spins(simulation):
        await simulation.add_initiator().login()
        print("logged in")
        while True:
            if yields:
                await trio.lowlevel.checkpoint()

    monkeypatch.setattr("sbp2sim.testing.drivers.MAX_COMPUTING", 0.2)
    result = verdict(spins)
    assert (result.verdict, result.output, capsys.readouterr().out) == ("fail", "logged in", "")
    assert "computes for ever" in result.message


def test_an_endless_loop_without_pauses_is_stopped_by_its_packets(monkeypatch):
    async def polls(simulation):
        session = await simulation.add_initiator().login()
        while (await session.command(bytes(6))).sense:
            pass
        _, size = await session.capacity()
        await session.write(JOB_SIZE // size, await session.read(0, JOB_SIZE // size), fua=True)
        await session.logout()

    monkeypatch.setattr("sbp2sim.testing.execution.SPARE_PACKETS", 0)
    never = Case("never", "", "", setup=("fault check sense=02/04/01 times=0",))
    assert verdict(polls, never).cause == "endless-retries"
    result = verdict(polls, "report/05-logged-in-but-not-ready")
    assert (result.verdict, result.cause) == ("skip", "polls-too-fast")


@pytest.mark.parametrize(("pause", "expected"), [(0, "skip"), (0.5, "fail")])
def test_polling_is_a_hang_only_once_any_timeout_would_have_run_out(monkeypatch, pause, expected):
    async def polls(simulation):
        session, blocks = await log_in(simulation)
        try:
            await session.write(blocks, await session.read(0, blocks), fua=True, timeout=1)
        except sbp2sim.DriverError:
            while True:
                await session.agent_state()
                await simulation.sleep(pause)
        await session.logout()

    monkeypatch.setattr("sbp2sim.testing.execution.SPARE_PACKETS", 0)
    monkeypatch.setattr("sbp2sim.testing.execution.PACKETS_PER_SECOND", 0)
    assert verdict(polls, "unit/write-always-fails").verdict == expected


def test_nothing_excuses_the_undisturbed_run():
    result = verdict(copying(), quirks="no-page-tables")
    assert (result.verdict, "gave up" in result.message) == ("fail", True)


def test_a_repeated_case_has_the_result_that_it_had_in_the_catalogue():
    result = Catalogue(Correct()).repeat("hang/agent-reset")
    assert result.stall
    assert result == verdict(Correct(), "hang/agent-reset")


async def ignores_errors(simulation):
    session, blocks = await log_in(simulation)
    data = await session.read(0, blocks)
    for step in session.write(blocks, data), session.flush():
        try:
            await step
        except sbp2sim.DriverError:
            continue
    await session.logout()


HOLD = "login-inside-reconnect-hold"


def logs_in_afresh(pause):
    async def driver(simulation):
        initiator = simulation.add_initiator()
        for _ in range(3):
            try:
                session = await initiator.login(recover=False)
                await Correct().copy(simulation, session)
                return await session.logout()
            except sbp2sim.DriverError:
                await simulation.sleep(pause)
        return False

    return driver


async def only_logs_out(simulation):
    session, blocks = await log_in(simulation, recover=False)
    try:
        await session.write(blocks, await session.read(0, blocks), fua=True)
    finally:
        await session.logout()


@pytest.mark.parametrize(
    ("driver", "case", "expected", "cause"),
    [
        (copying(), "gone/unplug/in-write", "pass", ""),
        (copying(), "medium/write-protected", "pass", ""),
        (copying(), "medium/too-small", "pass", ""),
        (copying(), "profile/cdrom", "pass", ""),
        (copying(), "power-cut/logout/orb/first", "pass", ""),
        (copying(), "power-cut/flush/orb/first", "skip", "reported-lost-cache"),
        (copying(), "power-cut/read/data/middle", "fail", "command-not-repeated"),
        (copying(), "speed/slow-cable", "skip", "not-triggered"),
        (copying(), "unit/stopped", "skip", "optional/unit"),
        (copying(), "initiator/shares-the-disk", "skip", "exclusive-login"),
        (copying(), "quirk/no-page-tables", "skip", "optional/no-page-tables"),
        (copying(recover=False), "bus-reset/login/orb/first", "fail", "no-login"),
        (copying(recover=False), "bus-reset/write/data/middle", "fail", "no-login"),
        (copying(recover=False), "drop/read/data/last", "fail", "command-not-repeated"),
        (copying(recover=False), "drop/flush/status/first", "fail", "command-not-repeated"),
        (copying(recover=False), "drop/logout/orb/first", "skip", "logout-not-repeated"),
        (only_logs_out, "bus-reset/write/data/middle", "fail", "no-login"),
        (only_logs_out, "initiator/joins", "fail", "no-login"),
        (logs_in_afresh(8), "quirk/lingering-login/bus-reset", "skip", "optional/lingering-login"),
        (logs_in_afresh(0.1), "quirk/lingering-login/bus-reset", "fail", HOLD),
        (logs_in_afresh(8), "bus-reset/read/data/middle", "pass", ""),
        (ignores_errors, "power-cut/flush/orb/first", "fail", "failed-command-ignored"),
        (ignores_errors, "medium/write-protected", "fail", "failed-command-ignored"),
        (ignores_errors, "medium/too-small", "fail", "failed-command-ignored"),
        (ignores_errors, "medium/bad-destination", "fail", "failed-command-ignored"),
    ],
)
def test_the_verdict_follows_what_was_possible(driver, case, expected, cause):
    result = verdict(driver, case)
    assert (result.verdict, result.cause) == (expected, cause)


def test_no_driver_is_blamed_for_a_loss_that_nothing_shows():
    corrupt = Case("corrupt", "", "", setup=("fault corrupt kind=data skip=20",))
    (cut,) = Catalogue(copying()).cases("report/09*")
    hidden = dataclasses.replace(cut, settings="quirks=no-reset-attention")
    for case in corrupt, hidden:
        result = verdict(copying(), case)
        assert (result.verdict, result.cause) == ("skip", "silent-fault")


def test_giving_up_passes_only_once_the_device_is_really_gone():
    early = Case(
        "gone",
        "",
        "",
        setup=("fault bus-reset kind=data skip=20",),
        events=("wait-for command opcode=35", "unplug"),
        recovery=Recovery.IMPOSSIBLE,
    )
    assert verdict(copying(recover=False), early).verdict == "fail"


def test_an_error_finding_fails_a_run_that_did_the_job_and_hides_no_other_cause():
    async def driver(simulation):
        session, blocks = await log_in(simulation, recover=False)
        await session.command(bytes.fromhex("28 00 00000000 00 0002 00"), 512)
        await session.write(blocks, await session.read(0, blocks), fua=True)
        await session.logout()

    results = Catalogue(driver).run("plain", "speed/s200", "bus-reset/read/data/last", jobs=1)
    assert [(result.verdict, result.cause) for result in results] == [
        ("fail", "buffer-too-small"),
        ("fail", "buffer-too-small"),
        ("fail", "no-login"),
    ]


def test_a_long_stall_is_pointed_out_but_passes():
    result = verdict(Correct(), "hang/agent-reset")
    assert (result.verdict, round(result.stall)) == ("pass", 30)
    assert "WRITE(10)" in result.message
    assert "waited 30 s for that status" in result.message
    assert verdict(Correct(), "report/04-slow-login").stall is None


def test_a_crash_is_grouped_by_its_place():
    result = verdict(copying(then=raises))
    assert result.cause.startswith("crash: raises (test_verdicts.py:")
    assert "raised KeyError in raises" in result.message
    assert "Traceback" in result.output or "KeyError" in result.output


@pytest.mark.parametrize(
    ("driver", "name"), [(copying(flush=False), "flush"), (copying(logout=False), "logout")]
)
def test_a_waived_duty_fails_no_case_and_the_others_are_run(driver, name):
    results = Catalogue(driver, waive=[name]).run("plain", "speed/s200", jobs=1)
    assert [(r.verdict, r.waived) for r in results] == [("pass", [name])] * 2
    other = "flush" if name == "logout" else "logout"
    assert verdict(driver, waive=[other]).verdict == "fail"


def test_waiving_the_flush_does_not_excuse_wrong_data():
    assert verdict(copying(flush=False, shift=1), waive=["flush"]).cause == "wrong-data"


@pytest.mark.parametrize(
    ("settings", "case"),
    [
        ({"enable": "objects"}, "profile/sbc"),
        ({"max_logins": 1}, "initiator/shares-the-disk"),
        ({"max_logins": 1}, "initiator/reserves-the-disk"),
    ],
)
def test_a_case_that_the_settings_rule_out_is_skipped(settings, case):
    result = verdict(Correct(exclusive=False), case, **settings)
    assert (result.verdict, result.cause) == ("skip", "ruled-out-by-settings")
    assert f"--{next(iter(settings)).replace('_', '-')}=" in result.message


def test_settings_do_not_excuse_a_case_that_can_be_passed():
    case = "second-reset/management-orb"
    assert verdict(copying(recover=False), case, max_logins=1).verdict == "fail"


def test_the_far_end_is_a_job_that_a_driver_opts_into():
    async def near_end(simulation, job="copy"):
        await copying()(simulation)

    assert not [case for case in Catalogue(near_end).cases() if case.job != "copy"]
    catalogue = Catalogue(near_end, job="far-end")
    case = next(case for case in catalogue.cases() if case.job == "far-end")
    assert catalogue.run_case(case).verdict == "fail"
    assert Catalogue(ReferenceDriver(), job="far-end").run_case(case).verdict == "pass"


@pytest.mark.parametrize("restores", [False, True])
def test_a_stray_write_fails_even_if_the_medium_does_not_show_it(restores):
    async def driver(simulation):
        session, _ = await log_in(simulation)
        lba = 3 if restores else 5000
        before = await session.read(lba)
        await session.write(lba, bytes(512), fua=True)
        await session.write(lba, before, fua=True)
        await session.logout()
        await Correct()(simulation)

    result = verdict(driver)
    assert (result.cause, "has put zeros into block" in result.message) == ("wrong-data", True)


def test_a_driver_may_reset_its_agent_and_read_twice_by_habit():
    async def careful(simulation):
        session, blocks = await log_in(simulation)
        for _ in range(2):
            await simulation.sleep(0.2)
            await session.reset_agent()
            data = await session.read(0, blocks)
        await session.write(blocks, data, fua=True)
        await session.logout()

    assert [verdict(careful, case).verdict for case in ("plain", "speed/s200")] == ["pass"] * 2


def test_a_bug_in_the_grader_costs_one_case_and_is_not_a_pass(monkeypatch):
    monkeypatch.setattr("sbp2sim.testing.subjects.judge", lambda run: {}["x"])
    result = verdict(copying())
    assert (result.verdict, "a bug of ours: KeyError('x')" in result.message) == ("fail", True)
