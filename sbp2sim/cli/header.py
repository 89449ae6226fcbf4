"""Print a header of the C library, or the folder that has them all.

Save the main one with `sbp2sim header > sbp2sim.h`, or build with -I"$(sbp2sim header --folder)".
"""

import argparse
from pathlib import Path

from sbp2sim import attach

FOLDER = Path(attach.__file__).parent


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "part",
        nargs="?",
        choices=["tasks", "job"],
        help="print sbp2sim_tasks.h or sbp2sim_job.h instead of sbp2sim.h",
    )
    parser.add_argument("--folder", action="store_true", help="print the folder of the headers")


def run(args: argparse.Namespace) -> int:
    print(f"{FOLDER}\n" if args.folder else header_text(args.part), end="")
    return 0


def header_text(part: str | None = None) -> str:
    return (FOLDER / (f"sbp2sim_{part}.h" if part else "sbp2sim.h")).read_text("utf-8")
