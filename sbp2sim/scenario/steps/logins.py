"""Steps for discovery and the management functions."""

from configrom import parse_rom
from sbp2sim.errors import InputError
from sbp2sim.protocol import Status
from sbp2sim.protocol.unit_directory import UnitInfo, units_in
from sbp2sim.scenario.context import NotLoggedIn, StepContext
from sbp2sim.scenario.definitions import Outcome, Param, verb
from sbp2sim.scenario.steps.common import LUN, NAME, TARGET
from sbp2sim.values import FLAG, TEXT, integer, quoted

STATUS_FIELDS = ("resp", "sbp_status", "dead")
UNIT = Param("unit", integer(0, 255), None)


def _managed(status: Status, **fields: object) -> Outcome:
    return Outcome.of_status(status, command=False, **fields)


def _unit(context: StepContext, target: str | None, unit: int | None) -> int | UnitInfo:
    """A target's EUI-64, or the unit directory of that number in its ROM."""
    chosen = context.target(target)
    if unit is None:
        return chosen.eui64
    units = units_in(parse_rom(chosen.node.rom))
    if unit >= len(units):
        raise InputError(f"{chosen.name} has {len(units)} unit directories, counted from 0")
    return units[unit]


@verb("discover")
async def discover(context: StepContext) -> Outcome:
    """Read every node's ROM; gives `units`. `login` reads what it needs by itself."""
    return Outcome(fields={"units": len(await context.initiator.discover())})


@verb(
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
        UNIT,
    ),
    always=STATUS_FIELDS,
)
async def login(
    context: StepContext,
    target: str | None,
    lun: int,
    exclusive: bool,
    reconnect: int,
    password: str,
    doorbell: bool,
    recover: bool,
    fast_start: bool,
    unit: int | None,
) -> Outcome:
    """Log in, asking to be held 2^`reconnect` seconds after a bus reset. `doorbell=no` starts an
    idle agent by ORB_POINTER, as Linux does. `recover=yes` makes the driver reconnect by itself
    and repeat lost commands. Gives `login-id` and `reconnect-hold`."""
    context.current = session = await context.initiator.login(
        _unit(context, target, unit),
        lun=lun,
        exclusive=exclusive,
        reconnect=reconnect,
        password=password,
        doorbell=doorbell,
        recover=recover,
        fast_start=fast_start,
    )
    return _managed(
        session.login_status, login_id=session.login_id, reconnect_hold=session.reconnect_hold
    )


@verb("use", options=(TARGET, LUN, UNIT))
async def use(context: StepContext, target: str | None, lun: int, unit: int | None) -> None:
    """Turn to another of this initiator's logins. Steps otherwise use the latest."""
    wanted, directory = context.target(target), _unit(context, target, unit)
    for session in context.initiator.sessions:
        agent = session.unit.management_agent
        if isinstance(directory, UnitInfo) and directory.management_agent != agent:
            continue
        if (session.unit.eui64, session.lun) == (wanted.eui64, lun):
            context.current = session
            return
    raise NotLoggedIn(f"{context.name} has no login to LUN {lun} of {wanted.name}")


@verb("reconnect", always=STATUS_FIELDS)
async def reconnect(context: StepContext) -> Outcome:
    """Take the login up again after a bus reset."""
    return _managed(await context.session.reconnect())


@verb("logout", always=STATUS_FIELDS)
async def logout(context: StepContext) -> Outcome:
    """End the login."""
    return _managed(await context.session.logout())


@verb("query-logins", options=(TARGET, LUN, UNIT), always=STATUS_FIELDS)
async def query_logins(
    context: StepContext, target: str | None, lun: int, unit: int | None
) -> Outcome:
    """Ask who is logged in; gives `logins` (how many) and the response as `data`."""
    answer = await context.initiator.query_logins(_unit(context, target, unit), lun=lun)
    return _managed(answer.status, logins=len(answer.logins), data=answer.data)


@verb("set-password", Param("password", TEXT), always=STATUS_FIELDS)
async def set_password(context: StepContext, password: str) -> Outcome:
    """Change the target's current password; `''` empties it."""
    return _managed(await context.session.set_password(password))


@verb("abort-task", Param("name", NAME), always=STATUS_FIELDS)
async def abort_task(context: StepContext, name: str) -> Outcome:
    """Abort the submitted command that was queued `as=NAME`; `collect` shows how it ended."""
    for label, _, request in context.submitted:
        if label == name:
            return _managed(await context.session.abort_task(request))
    raise InputError(f"{context.name} has no submitted command named {quoted(name)}")


@verb("abort-task-set", always=STATUS_FIELDS)
async def abort_task_set(context: StepContext) -> Outcome:
    """Drop this login's commands."""
    return _managed(await context.session.abort_task_set())


@verb("logical-unit-reset", always=STATUS_FIELDS)
async def logical_unit_reset(context: StepContext) -> Outcome:
    """Reset the logical unit, dropping every login's commands."""
    return _managed(await context.session.logical_unit_reset())


@verb("target-reset", always=STATUS_FIELDS)
async def target_reset(context: StepContext) -> Outcome:
    """Reset every logical unit of the target."""
    return _managed(await context.session.target_reset())
