"""Running a driver in any language against a simulation, in virtual time."""

import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from busmodel import Speed
from busmodel.timeline import Future
from sbp2sim.attach.backtrace import BACKTRACE_VARIABLE, read_backtrace
from sbp2sim.attach.client_link import Findings
from sbp2sim.attach.limits import Limits, ProgramEnding, Stall
from sbp2sim.attach.listener import listen_at, temporary_socket_path
from sbp2sim.attach.processes import SOCKET_VARIABLE, Program
from sbp2sim.attach.virtual_time import VirtualTimeServer
from sbp2sim.signals import handling_signals, signal_name, signals_deferred
from sbp2sim.simulation import Simulation

__all__ = ["Ending", "Limits", "ProgramEnding", "ProgramResult", "run_program"]

#: The name of `ProgramEnding` in release 0.2.0.
Ending = ProgramEnding

DEFAULT_LIMITS = Limits()


@dataclass(frozen=True)
class ProgramResult:
    """How a program's run ended, with a `message` that says so in a sentence.

    `status` is its exit status and `signal` the signal that killed it. Both are None if it was
    ended for passing a limit. `output` is the last 16 KiB of its standard output and error.

    If a program on the C library has crashed, `backtrace` has a line for each call, innermost
    first. `place` is the first of them in the program's own code, such as "submit (driver.c:71)".
    """

    ending: ProgramEnding
    status: int | None
    signal: int | None
    output: str
    connected: bool
    message: str
    place: str = ""
    backtrace: str = ""


def run_program(
    simulation: Simulation,
    command: Sequence[str],
    *,
    limits: Limits = DEFAULT_LIMITS,
    foreground: bool = False,
    speed: Speed | None = None,
    findings: Findings | None = None,
    stop: Future[None] | None = None,
    environment: Mapping[str, str] | None = None,
) -> ProgramResult:
    """Start `command` with a socket's path in SBP2SIM_SOCKET, and serve it until it ends.

    Call this outside trio. The program's first connection is the node "client1", which is as fast
    as the fastest target unless `speed` is given. `findings` returns the JSON objects that answer
    a findings frame. Once `stop` is done, the run ends as it does at the limit of bus time. In the
    `foreground` the program has this process's terminal and may compute or sleep without limit,
    so that it can be a debugger. `environment` holds further variables for the program. Raises
    InputError if the program cannot be started.
    """
    with ExitStack() as stack:
        path = stack.enter_context(temporary_socket_path())
        listener = stack.enter_context(listen_at(path))
        crash_file = f"{path}.backtrace"
        if not foreground:
            environment = {BACKTRACE_VARIABLE: crash_file, **(environment or {})}
        with signals_deferred():  # one that raises in here would leave the program running
            program = stack.enter_context(
                Program(
                    command,
                    path,
                    capture=not foreground,
                    foreground=foreground,
                    environment=environment,
                )
            )
        if foreground:
            limits = limits.for_debugger()
            stack.enter_context(handling_signals([signal.SIGINT], lambda number: None))

        def log(message: str) -> None:
            if foreground:
                print(f"sbp2sim: {message}", file=sys.stderr)

        server = VirtualTimeServer(
            simulation,
            listener,
            limits,
            program=program,
            speed=speed,
            findings=findings,
            log=log,
            time_up=stop,
        )
        result = serve_program(server, program)
        if result.status or result.signal:  # a shell in between turns the signal into a status
            place, backtrace = read_backtrace(crash_file)
            result = replace(result, place=place, backtrace=backtrace)
        return result


def serve_program(server: VirtualTimeServer, program: Program) -> ProgramResult:
    """Run a server until its program has ended, or else end the program."""
    stall = None
    try:
        server.run()
    except Stall as error:
        stall = error
    finally:
        program.close()  # first, so that it does not complain of a lost connection
        server.close()
    code = None if stall else program.poll()
    status, number = (None, -code) if code and code < 0 else (code, None)
    if stall:
        ending, what = stall.ending, str(stall)
    elif number:
        ending, what = ProgramEnding.SIGNALLED, f"was killed by {signal_name(number)}"
    elif server.complaint:
        ending, what = ProgramEnding.BAD_FRAME, f"was disconnected: {server.complaint}"
    else:
        ending, what = ProgramEnding.EXITED, f"exited with status {status}"
    if not server.connections:
        ending = ProgramEnding.NEVER_CONNECTED
        what = f"never connected to the socket in {SOCKET_VARIABLE}, and {what}"
    connected = bool(server.connections)
    return ProgramResult(ending, status, number, program.output, connected, f"the program {what}")
