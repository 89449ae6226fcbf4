"""Print the C library, which is one header. Save it with: sbp2sim header > sbp2sim.h"""

import argparse
from importlib import resources


def configure(parser: argparse.ArgumentParser) -> None:
    """The command has no arguments."""


def run(args: argparse.Namespace) -> int:
    print(header_text(), end="")
    return 0


def header_text() -> str:
    return (resources.files("sbp2sim.attach") / "sbp2sim.h").read_text("utf-8")
