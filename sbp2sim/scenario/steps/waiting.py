"""The step that waits for a driver, so that `--events` can act at a chosen point of its run."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from busmodel import Ack, Event, Packet, TCode
from busmodel.timeline import Future, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.faults.fault import COMMANDS
from sbp2sim.protocol import Function, ManagementOrb, Status
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.status import MIN_STATUS_SIZE
from sbp2sim.scenario.context import StepContext
from sbp2sim.scenario.definitions import Outcome, Param, step
from sbp2sim.scenario.steps.common import TARGET
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import Target
from sbp2sim.target.hooks import Execute, OrbTask
from sbp2sim.values import DURATION, ValueType, choice, hex_number, integer

FUNCTIONS = {"login": Function.LOGIN, "reconnect": Function.RECONNECT, "logout": Function.LOGOUT}


@step(
    "wait-for",
    Param("what", choice(*FUNCTIONS, "command")),
    options=(
        Param("opcode", hex_number(8), None),
        Param("command", ValueType("COMMAND", choice(*COMMANDS).convert), None),
        Param("count", integer(1, 2**32), 1),
        Param("timeout", DURATION, None),
        TARGET,
    ),
    by_initiator=False,
)
async def wait_for(
    context: StepContext,
    what: str,
    opcode: int | None,
    command: str | None,
    count: int,
    timeout: float | None,
    target: str | None,
) -> Outcome | None:
    """Wait for the next `login`, `reconnect`, `logout` or `command` of any driver, or for `count`
    of them. The first three count when their good status has arrived, and a command counts when
    the unit begins it. `command` is as for a fault. It watches every target unless one is
    named."""
    if (opcode is not None or command) and what != "command":
        raise InputError(f"{'command' if command else 'opcode'}= goes only with 'wait-for command'")
    opcodes = [x for x in (COMMANDS[command] if command else range(256)) if opcode in (None, x)]
    timeline, seen = context.simulation.timeline, 0
    done: Future[None] = Future(timeline)

    def count_one() -> None:
        nonlocal seen
        seen += 1
        if seen == count:
            done.resolve(None)

    with ExitStack() as watching:
        for each in [context.target(target)] if target else context.simulation.targets.values():
            watching.enter_context(
                _watch_commands(each, opcodes, count_one)
                if what == "command"
                else _watch_function(each, FUNCTIONS[what], count_one)
            )
        if timeout is None:
            await done
        elif not await timeline.wait(done, nanoseconds(timeout)):
            return Outcome("timeout", False, f"{seen} of {count} came within {timeout:g} s")
    return None


@contextmanager
def _watch_commands(
    target: Target, opcodes: list[int], found: Callable[[], None]
) -> Iterator[None]:
    async def execute(proceed: Execute, unit: LogicalUnit, task: OrbTask) -> None:
        if task.cdb[0] in opcodes:
            found()
        await proceed(unit, task)

    hooks = target.hooks
    before = hooks.execute
    hooks.wrap(execute)
    wrapped = hooks.execute
    try:
        yield
    finally:
        if hooks.execute is wrapped:  # otherwise another wrapper has been put around this one
            hooks.execute = before


@contextmanager
def _watch_function(target: Target, function: int, found: Callable[[], None]) -> Iterator[None]:
    fifo: int | None = None  # where the status of the wanted ORB will go

    def before_management(orb: ManagementOrb, lun: int | None) -> None:
        nonlocal fifo
        fifo = orb.status_fifo & POINTER_MASK if orb.function == function else None

    def listen(event: Event) -> None:
        nonlocal fifo
        if (
            isinstance(event, Packet)
            and (event.tcode, event.offset) == (TCode.WRITE_BLOCK_REQUEST, fifo)
            and event.source == target.node.node_id
            and event.ack in (Ack.COMPLETE, Ack.PENDING)
        ):
            fifo = None
            if event.length >= MIN_STATUS_SIZE and Status.unpack(event.data).good:
                found()

    target.hooks.before_management.insert(0, before_management)
    unsubscribe = target.node.bus.subscribe(listen)
    try:
        yield
    finally:
        unsubscribe()
        target.hooks.before_management.remove(before_management)
