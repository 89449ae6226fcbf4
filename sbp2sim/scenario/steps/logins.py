"""Steps for discovery and the management functions."""

from typing import Any

from configrom import parse_rom
from sbp2sim.errors import InputError
from sbp2sim.initiator.node import RETRY_LIMIT
from sbp2sim.protocol import Status
from sbp2sim.protocol.unit_directory import UnitInfo, units_in
from sbp2sim.scenario.context import NotLoggedIn, OtherTarget, StepContext
from sbp2sim.scenario.definitions import Outcome, Param, step
from sbp2sim.scenario.steps.common import LUN, NAME, TARGET
from sbp2sim.scenario.steps.targets import find_target
from sbp2sim.target import Target
from sbp2sim.values import FLAG, TEXT, ValueType, hex_number, integer, quoted

STATUS_FIELDS = ("resp", "sbp_status", "dead")
UNIT = Param("unit", integer(0, 255), None)


def _busy_timeout(value: object) -> int | None:
    return None if str(value).lower() == "none" else hex_number(32).convert(value)


def _managed(status: Status, **fields: object) -> Outcome:
    return Outcome.of_status(status, command=False, **fields)


async def unit_directories(context: StepContext, target: Target | OtherTarget) -> list[UnitInfo]:
    """The SBP-2 units in a target's ROM. That of a simulated target is read without packets."""
    if isinstance(target, Target):
        return units_in(parse_rom(target.node.rom))
    return [unit for unit in await context.initiator.discover() if unit.eui64 == target.eui64]


async def _unit(context: StepContext, target: str | None, unit: int | None) -> int | UnitInfo:
    """A target's EUI-64, or the unit directory of that number in its ROM."""
    chosen = await find_target(context, target)
    if unit is None:
        return chosen.eui64
    units = await unit_directories(context, chosen)
    if unit >= len(units):
        raise InputError(f"unit={unit} is too high: {chosen.name} has {len(units)}, counted from 0")
    return units[unit]


@step("discover")
async def discover(context: StepContext) -> Outcome:
    """Read every node's ROM. The result has `units`, the number of SBP-2 unit directories.
    `login` reads the ROMs by itself."""
    return Outcome(fields={"units": len(await context.initiator.discover())})


@step(
    "login",
    options=(
        TARGET,
        LUN,
        Param("exclusive", FLAG, True),
        Param("reconnect", integer(0, 15), 0),
        Param("password", TEXT, ""),
        Param("doorbell", FLAG, True),
        Param("recover", FLAG, False),
        Param("fast-start", FLAG, True),
        Param("busy-timeout", ValueType("HEX|none", _busy_timeout), RETRY_LIMIT),
        UNIT,
    ),
    always=STATUS_FIELDS,
)
async def login(
    context: StepContext, target: str | None, unit: int | None, **options: Any
) -> Outcome:
    """Log in, and ask the target to keep the login for 2^`reconnect` seconds after a bus reset.
    With `doorbell=no` the driver starts an idle fetch agent through ORB_POINTER, as Linux does.
    With `recover=yes` it reconnects by itself and repeats lost commands. With `fast-start=no` it
    ignores a FAST_START register. `busy-timeout` is what it then writes to BUSY_TIMEOUT. `unit`
    chooses a unit directory of the ROM, counting from 0. The result has `login-id` and
    `reconnect-hold`."""
    session = await context.initiator.login(await _unit(context, target, unit), **options)
    context.use(session)
    return _managed(
        session.login_status, login_id=session.login_id, reconnect_hold=session.reconnect_hold
    )


@step("use", options=(TARGET, LUN, UNIT))
async def use(context: StepContext, target: str | None, lun: int, unit: int | None) -> None:
    """Make later steps use another of this initiator's logins. They otherwise use the newest."""
    wanted, directory = await find_target(context, target), await _unit(context, target, unit)
    for session in context.initiator.sessions:
        agent = session.unit.management_agent
        if isinstance(directory, UnitInfo) and directory.management_agent != agent:
            continue
        if (session.unit.eui64, session.lun) == (wanted.eui64, lun):
            context.use(session)
            return
    raise NotLoggedIn(f"{context.name} has no login to LUN {lun} of {wanted.name}")


@step("reconnect", always=STATUS_FIELDS)
async def reconnect(context: StepContext) -> Outcome:
    """Send RECONNECT, which a login needs after each bus reset."""
    return _managed(await context.session.reconnect())


@step("logout", always=STATUS_FIELDS)
async def logout(context: StepContext) -> Outcome:
    """Send LOGOUT."""
    return _managed(await context.session.logout())


@step("query-logins", options=(TARGET, LUN, UNIT), always=STATUS_FIELDS)
async def query_logins(
    context: StepContext, target: str | None, lun: int, unit: int | None
) -> Outcome:
    """Send QUERY LOGINS. The result has the number of `logins`, and the response as `data`."""
    answer = await context.initiator.query_logins(await _unit(context, target, unit), lun=lun)
    return _managed(answer.status, logins=len(answer.logins), data=answer.data)


@step("set-password", Param("password", TEXT), always=STATUS_FIELDS)
async def set_password(context: StepContext, password: str) -> Outcome:
    """Send SET PASSWORD. Write `''` for an empty password."""
    return _managed(await context.session.set_password(password))


@step("abort-task", Param("name", NAME), always=STATUS_FIELDS)
async def abort_task(context: StepContext, name: str) -> Outcome:
    """Send ABORT TASK for the command that was queued `as=NAME`. `collect` shows how it ended."""
    for label, _, request in context.submitted:
        if label == name:
            return _managed(await context.session.abort_task(request))
    raise InputError(f"{context.name} has no submitted command named {quoted(name)}")


@step("abort-task-set", always=STATUS_FIELDS)
async def abort_task_set(context: StepContext) -> Outcome:
    """Send ABORT TASK SET, which drops this login's commands."""
    return _managed(await context.session.abort_task_set())


@step("logical-unit-reset", always=STATUS_FIELDS)
async def logical_unit_reset(context: StepContext) -> Outcome:
    """Send LOGICAL UNIT RESET, which drops the commands of every login to the unit."""
    return _managed(await context.session.logical_unit_reset())


@step("target-reset", always=STATUS_FIELDS)
async def target_reset(context: StepContext) -> Outcome:
    """Send TARGET RESET, which resets every logical unit."""
    return _managed(await context.session.target_reset())
