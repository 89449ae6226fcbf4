"""Let outside programs join the bus through a Unix socket. Ctrl-C flushes the disk and stops."""

import argparse
import signal
import sys

import trio

from sbp2sim.attach.server import serve_socket
from sbp2sim.cli import complain, flags
from sbp2sim.cli.check import LiveCheck, add_check_flag
from sbp2sim.scenario import Runner, Scenario, load_scenario, parse_scenario
from sbp2sim.simulation import open_simulation
from sbp2sim.view.terminal import Terminal

#: A program answers reads of its memory far more slowly than a controller does.
SPLIT_TIMEOUT = 1.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--socket", metavar="PATH", required=True, help="where to listen")
    flags.add_image_flag(parser)
    flags.add_trace_flag(parser)
    add_check_flag(parser)
    parser.add_argument(
        "--events", metavar="SCENARIO", help="steps to take meanwhile, such as faults and resets"
    )
    parser.add_argument(
        "--story", action="store_true", help="tell what happens, as is done anyway on a terminal"
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="tell of each packet too")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    scenario = load_scenario(args.events) if args.events else parse_scenario("")
    inputs = [args.events, *scenario.files] if args.events else []
    flags.protect_inputs(args.trace, [*inputs, *args.image, args.socket])
    return 0 if trio.run(_serve, args, scenario) else 1


async def _serve(args: argparse.Namespace, scenario: Scenario) -> bool:
    settings = flags.target_settings(args)
    if not any(
        "split_timeout" in step.values.get("settings", ()) for step in scenario.declarations
    ):
        settings.setdefault("split_timeout", SPLIT_TIMEOUT)
    story = args.story or args.verbose or (sys.stdout.isatty() and args.trace != "-")
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        async with open_simulation(args.trace, paced=True) as simulation:
            check = LiveCheck(simulation) if args.check else None
            if story:
                simulation.subscribe(Terminal(verbose=args.verbose).show)
                simulation.subscribe(lambda event: sys.stdout.flush())
            async with trio.open_nursery() as nursery:
                # First, so that a server that cannot listen has touched no image or trace.
                await nursery.start(serve_socket, simulation, args.socket, complain)
                runner = Runner(simulation, scenario, settings=settings, image=args.image)
                for target in simulation.targets.values():
                    target.on_host_error = complain
                complain(f"listening on {args.socket}")
                nursery.start_soon(runner.run)
                await anext(signals)
                nursery.cancel_scope.cancel()
            return check is None or check.finish()
