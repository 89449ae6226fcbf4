"""Let a driver in any language join the bus through a Unix socket.

With '-- PROGRAM...', start that program with the socket's path in SBP2SIM_SOCKET, and end when it
does. Otherwise serve until Ctrl-C. In both cases the disk's cache is flushed at the end.
"""

import argparse
import signal
import sys
from contextlib import ExitStack
from functools import partial

import trio

from sbp2sim.attach.client_link import Findings
from sbp2sim.attach.limits import Ending, Limits, Stall
from sbp2sim.attach.listener import listen_at, temporary_socket_path
from sbp2sim.attach.processes import Program
from sbp2sim.attach.program import handling_signals, serve_program, signal_name
from sbp2sim.attach.server import serve_socket
from sbp2sim.attach.virtual_time import VirtualTimeServer
from sbp2sim.cli import complain, flags
from sbp2sim.cli.check import LiveCheck, add_check_flag
from sbp2sim.cli.signals import ending_signals
from sbp2sim.errors import InputError
from sbp2sim.scenario import Runner, load_scenario, parse_scenario
from sbp2sim.simulation import Simulation, driven_by_trio
from sbp2sim.values import DURATION
from sbp2sim.view.terminal import Terminal

#: On the wall clock, a program answers reads of its memory far more slowly than a controller does.
SPLIT_TIMEOUT = 1.0
#: Seconds between two looks at the program on the wall clock, and the longest wait for the frames
#: that it sent just before its end.
POLL_INTERVAL, LAST_FRAMES = 0.01, 1.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FLAGS] -- PROGRAM...\n       %(prog)s [FLAGS] --socket PATH"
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
    add("--events", metavar="SCENARIO", help="a scenario to run meanwhile, with faults or resets")
    add(
        "--story",
        action="store_true",
        help="describe each event; this is the default on a terminal when there is no PROGRAM",
    )
    add("-v", "--verbose", action="store_true", help="describe each packet too")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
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
        inputs = [*self._scenario.files, *args.image, args.events, args.socket, *args.program[:1]]
        flags.protect_inputs(args.trace, filter(None, inputs))
        self._settings = flags.target_settings(args)
        self._limits = Limits(bus_time=_time_limit(args.time_limit), waits=None)
        self._path: str = args.socket or stack.enter_context(temporary_socket_path())
        self._simulation = stack.enter_context(Simulation(args.trace))
        self._check = LiveCheck(self._simulation) if args.check else None
        self._findings: Findings | None = None
        on_terminal = sys.stdout.isatty() and args.trace != "-" and not args.program
        if args.story or args.verbose or on_terminal:
            self._simulation.subscribe(Terminal(verbose=args.verbose).show)
            self._simulation.subscribe(lambda event: sys.stdout.flush())
        self._program: Program | None = None
        self._events_done = False
        self._server: VirtualTimeServer | None = None
        self._signals = 0
        stack.enter_context(handling_signals(ending_signals(), self._handle_signal))

    def serve_in_virtual_time(self) -> int:
        # First, so that a server that cannot listen has touched no image or trace.
        listener = self._stack.enter_context(listen_at(self._path))
        runner = self._add_nodes()
        self._simulation.timeline.spawn(self._run_events(runner))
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
            if result.ending not in (Ending.EXITED, Ending.BAD_FRAME):  # which has been logged
                complain(result.message)
            return _exit_status(result.status, result.signal)
        complain(f"listening on {self._path}")
        try:
            if not self._signals:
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
            runner = self._add_nodes()
            nursery.start_soon(self._run_events, runner)
            program = self._start_program()
            if program is None:
                complain(f"listening on {self._path}")
            while program.poll() is None if program else not self._signals:
                await trio.sleep(POLL_INTERVAL)
            with trio.move_on_after(LAST_FRAMES if program else 0):
                while set(simulation.bus.names) - {*simulation.targets, *simulation.initiators}:
                    await trio.sleep(POLL_INTERVAL)
            nursery.cancel_scope.cancel()
        code = program and program.poll()
        if code and code < 0:
            complain(f"the program was killed by {signal_name(-code)}")
            return _exit_status(None, -code)
        return code or 0

    def finish(self) -> bool:
        """Say what is left to say. True if there was no error finding."""
        if self._program is not None and not self._events_done:
            complain(f"{self._scenario.name}: the program ended before the last of these steps")
        return self._check is None or self._check.finish()

    def _add_nodes(self) -> Runner:
        simulation, image = self._simulation, self._args.image
        runner = Runner(simulation, self._scenario, settings=self._settings, image=image)
        for target in simulation.targets.values():
            target.on_host_error = complain
        return runner

    async def _run_events(self, runner: Runner) -> None:
        await runner.run()
        self._events_done = True

    def _start_program(self) -> Program | None:
        if (command := self._args.program) and self._signals:
            raise KeyboardInterrupt
        if command:
            sys.stdout.flush()
            program = Program(command, self._path, capture=False, foreground=self._args.foreground)
            self._program = self._stack.enter_context(program)
        return self._program

    def _handle_signal(self, number: int) -> None:
        """Pass a signal on to the program, which may want to log out. A second one kills it."""
        if self._args.foreground and number == signal.SIGINT:
            return  # the terminal has given it to the program
        self._signals += 1
        if self._program is not None:
            self._program.send_signal(number if self._signals == 1 else signal.SIGKILL)
        elif self._server is not None:
            self._server.stop()


def _time_limit(text: str | None) -> float | None:
    try:
        return None if text is None else DURATION.convert(text)
    except InputError as error:
        raise InputError(f"--time-limit: {error}") from None


def _exit_status(status: int | None, number: int | None) -> int:
    """The program's own status, as a shell gives it, or 1 if it had to be ended."""
    if status is not None:
        return status
    return 1 if number is None else 128 + number
