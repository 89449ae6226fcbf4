"""Let a driver in any language join the bus through a Unix socket.

With '-- PROGRAM...', start that program with the socket's path in SBP2SIM_SOCKET, and end when it
does. Otherwise serve until Ctrl-C. In both cases the disk's cache is flushed at the end.
"""

import argparse
import signal
import sys
from contextlib import ExitStack
from functools import partial
from typing import Any

import trio

from busmodel import Plug
from busmodel.timeline import Future, Process
from sbp2sim.attach.limits import Limits, ProgramEnding, Stall
from sbp2sim.attach.listener import listen_at, need_unix_sockets, temporary_socket_path
from sbp2sim.attach.processes import Program
from sbp2sim.attach.program import serve_program
from sbp2sim.attach.server import serve_socket
from sbp2sim.attach.virtual_time import VirtualTimeServer
from sbp2sim.cli import complain, flags
from sbp2sim.cli.check import LiveCheck, add_check_flag
from sbp2sim.errors import InputError
from sbp2sim.scenario import Runner, load_scenario, parse_scenario
from sbp2sim.signals import ending_signals, handling_signals, signal_name
from sbp2sim.simulation import Simulation, driven_by_trio
from sbp2sim.values import DURATION
from sbp2sim.view.findings import finding_json
from sbp2sim.view.terminal import Terminal

#: On the wall clock, a program answers reads of its memory far more slowly than a controller does.
SPLIT_TIMEOUT = 1.0
#: Seconds between two looks at the program on the wall clock, and the longest wait for the frames
#: that it sent just before its end.
POLL_INTERVAL, LAST_FRAMES = 0.01, 1.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] -- PROGRAM...\n       %(prog)s [options] --socket PATH"
    parser.set_defaults(program=[])
    add = parser.add_argument
    add("--socket", metavar="PATH", help="where to listen; a PROGRAM gets a temporary socket")
    add(
        "--virtual-time",
        action="store_true",
        help="move the bus only while every client waits: runs repeat, and timeouts are free",
    )
    add("--time-limit", metavar="TIME", help="with --virtual-time: fail after this much bus time")
    add(
        "--foreground",
        action="store_true",
        help="give PROGRAM the terminal and let it pause without limit, as a debugger needs",
    )
    flags.add_image_flag(parser)
    flags.add_trace_flag(parser)
    add_check_flag(parser)
    add(
        "--events",
        metavar="SCENARIO",
        help="a scenario of faults or resets to run beside the driver",
    )
    add(
        "--no-disk",
        action="store_true",
        help="add no disk, to test a target at the socket; --events then begins when it connects,"
        " and serving ends with the last step",
    )
    add(
        "--describe",
        action="store_true",
        help="describe each event; this is the default on a terminal when there is no PROGRAM",
    )
    add("--story", dest="describe", action="store_true", help=argparse.SUPPRESS)  # an older name
    add("-v", "--verbose", action="store_true", help="describe each packet too")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    need_unix_sockets()
    if not (args.socket or args.program):
        raise InputError("give '--socket PATH' or '-- PROGRAM' (see 'sbp2sim serve --help')")
    if args.foreground and not args.program:
        raise InputError("--foreground needs '-- PROGRAM'")
    if args.time_limit and not args.virtual_time:
        raise InputError("--time-limit needs --virtual-time")
    with ExitStack() as stack:
        session = _Session(args, stack)
        if args.virtual_time:
            status = session.serve_in_virtual_time()
        else:
            status = trio.run(session.serve_on_the_wall_clock)
        return status if session.finish() else 1


class _Session:
    """One run of the command. What it opens is closed with `stack`."""

    def __init__(self, args: argparse.Namespace, stack: ExitStack) -> None:
        self._args, self._stack = args, stack
        self._scenario = load_scenario(args.events) if args.events else parse_scenario("")
        inputs = [
            *self._scenario.files,
            *flags.image_files(args),
            args.events,
            args.socket,
            *args.program[:1],
        ]
        flags.protect_inputs(args.trace, filter(None, inputs))
        self._settings = flags.target_settings(args)
        time_limit = flags.flag_value("--time-limit", DURATION, args.time_limit, None)
        self._limits = Limits(bus_time=time_limit, waits=None)
        self._path: str = args.socket or stack.enter_context(temporary_socket_path())
        self._simulation = stack.enter_context(Simulation(args.trace))
        self._check = LiveCheck(self._simulation) if args.check else None
        self._findings = partial(_findings_so_far, self._check) if self._check else None
        on_terminal = sys.stdout.isatty() and args.trace != "-" and not args.program
        if args.describe or args.verbose or on_terminal:
            terminal = Terminal(verbose=args.verbose)
            stack.callback(terminal.finish)
            self._simulation.subscribe(terminal.show)
            self._simulation.subscribe(lambda event: sys.stdout.flush())
        self._program: Program | None = None
        self._events: Process[None] | None = None
        self._stopping = False
        self._server: VirtualTimeServer | None = None
        self._signals: list[int] = []
        stack.enter_context(handling_signals(ending_signals(), self._handle_signal))

    def serve_in_virtual_time(self) -> int:
        # First, so that a server that cannot listen has touched no image or trace.
        listener = self._stack.enter_context(listen_at(self._path))
        self._add_nodes()
        limits = self._limits.for_debugger() if self._args.foreground else self._limits
        program = self._start_program()
        server = self._server = VirtualTimeServer(
            self._simulation,
            listener,
            limits,
            program=program,
            findings=self._findings,
            log=complain,
        )
        if program is not None:
            result = serve_program(server, program)
            if self._stopping:
                return 0
            # A bad frame has been logged already.
            if result.ending not in (ProgramEnding.EXITED, ProgramEnding.BAD_FRAME):
                complain(result.message)
            if result.status is result.signal is None and not result.connected:
                complain("a debugger, or a program that is slow to start, needs --foreground")
            return _exit_status(result.status, result.signal)
        complain(f"listening on {self._path}")
        try:
            if not self._stopping:
                server.run()
        except Stall as stall:
            complain(f"the clients {stall}")
            return 1
        finally:
            server.close()
        return 0

    async def serve_on_the_wall_clock(self) -> int:
        declarations = self._scenario.declarations
        if not any("split_timeout" in step.values.get("settings", ()) for step in declarations):
            self._settings.setdefault("split_timeout", SPLIT_TIMEOUT)
        simulation = self._simulation
        async with driven_by_trio(simulation, paced=True), trio.open_nursery() as nursery:
            serve = partial(serve_socket, findings=self._findings)
            await nursery.start(serve, simulation, self._path, complain)
            self._add_nodes()
            program = self._start_program()
            if program is None:
                complain(f"listening on {self._path}")
            while not self._stopping and (program is None or program.poll() is None):
                await trio.sleep(POLL_INTERVAL)
            with trio.move_on_after(0 if self._stopping else LAST_FRAMES):
                while set(simulation.bus.names) - {*simulation.targets, *simulation.initiators}:
                    await trio.sleep(POLL_INTERVAL)
            nursery.cancel_scope.cancel()
        code = None if self._stopping or program is None else program.poll()
        if code and code < 0:
            complain(f"the program was killed by {signal_name(-code)}")
            return _exit_status(None, -code)
        return code or 0

    def finish(self) -> bool:
        """Say what is left to say, and raise what the scenario raised. True if all went well."""
        passed = self._check is None or self._check.finish()
        if self._events is not None and self._events.done:
            self._events.result()
        elif self._program is not None and self._args.events:
            complain(f"{self._scenario.name}: the program ended before the last of these steps")
            return passed and not self._args.no_disk
        return passed

    def _add_nodes(self) -> None:
        """Plug in the scenario's nodes, and start its steps."""
        args, simulation = self._args, self._simulation
        runner = Runner(
            simulation,
            self._scenario,
            settings=self._settings,
            image=args.image,
            default_target=not args.no_disk,
        )
        for target in simulation.targets.values():
            target.on_host_error = complain

        async def run_events() -> None:
            if args.no_disk:
                await _first_client(simulation)
            await runner.run()

        def ended() -> None:
            if events.error or (args.no_disk and args.events):
                self._stop()

        self._events = events = simulation.timeline.spawn(run_events())
        events.then(ended)

    def _start_program(self) -> Program | None:
        if (command := self._args.program) and self._stopping:
            raise KeyboardInterrupt
        if command:
            sys.stdout.flush()
            program = Program(command, self._path, capture=False, foreground=self._args.foreground)
            self._program = self._stack.enter_context(program)
            if self._stopping:  # a signal came while the program was being started
                self._stopping = False
                program.send_signal(self._signals[0])
        return self._program

    def _handle_signal(self, number: int) -> None:
        """Pass a signal on to the program, which may want to log out. A second one kills it."""
        if self._args.foreground and number == signal.SIGINT:
            return  # the terminal has given it to the program
        self._signals.append(number)
        if self._program is not None:
            self._program.send_signal(number if len(self._signals) == 1 else signal.SIGKILL)
        else:
            self._stop()

    def _stop(self) -> None:
        self._stopping = True
        if self._server is not None:
            self._server.stop()


async def _first_client(simulation: Simulation) -> None:
    joined: Future[None] = Future(simulation.timeline)
    unsubscribe = simulation.subscribe(
        lambda event: joined.resolve(None) if isinstance(event, Plug) else None
    )
    try:
        await joined
    finally:
        unsubscribe()


def _findings_so_far(check: LiveCheck) -> list[dict[str, Any]]:
    return [finding_json(finding) for finding in check.findings]


def _exit_status(status: int | None, number: int | None) -> int:
    """The program's own status, as a shell gives it, or 1 if it had to be ended."""
    if status is not None:
        return status
    return 1 if number is None else 128 + number
