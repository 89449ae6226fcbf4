"""List the target settings. Each is a flag of the commands that make a target."""

import argparse
import shutil
import textwrap

from sbp2sim.cli.flags import LUN_FLAG
from sbp2sim.errors import InputError
from sbp2sim.scripting.text import spelled
from sbp2sim.target import TargetSettings
from sbp2sim.values import quoted


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("word", metavar="WORD", nargs="?", help="list only those that mention this")


def run(args: argparse.Namespace) -> int:
    entries = []
    for field in TargetSettings.declared():
        kind, meaning = field.metadata["kind"], field.metadata["meaning"]
        if field.default not in (None, (), ""):
            meaning += f" (default: {spelled(kind, field.default)})"
        entries.append((f"--{field.name.replace('_', '-')} {kind.metavar}", meaning))
    entries.append((f"--lun {LUN_FLAG['metavar']}", LUN_FLAG["help"].capitalize()))
    word = (args.word or "").lower().replace("_", "-")
    if not (chosen := [entry for entry in entries if word in " ".join(entry).lower()]):
        raise InputError(f"no setting mentions {quoted(args.word)}")
    width = min(max(shutil.get_terminal_size().columns, 40), 100) - 6
    for flag, meaning in chosen:
        print(flag, *textwrap.wrap(meaning, width), sep="\n    ")
    print("\nIn a scenario, write them as in: target block-size=2048 removable=yes")
    return 0
