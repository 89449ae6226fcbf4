"""List the quirks that --quirks and a scenario's target line can name."""

import argparse
import textwrap

from sbp2sim.faults.quirks import QUIRKS, Quirk
from sbp2sim.target import TargetSettings

_IN_HEX = {
    field.name
    for field in TargetSettings.declared()
    if field.metadata["kind"].metavar in ("HEX", "ADDRESS")
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Combine them with commas: --quirks ipod,lingering-login"


def describe(quirk: Quirk) -> str:
    """The quirks that it includes and its settings, as one would type them."""
    settings = (
        f"{name.replace('_', '-')}={_typed(name, value)}" for name, value in quirk.settings.items()
    )
    return " ".join([*quirk.includes, *settings])


def _typed(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple):
        return ",".join(value)
    if isinstance(value, float):
        return f"{value:g}s"
    if name in _IN_HEX:
        return f"{value:06x}"
    return f'"{value}"' if " " in str(value) else str(value)


def run(args: argparse.Namespace) -> int:
    width = max(map(len, QUIRKS))
    for title, devices in ("Devices", True), ("\nSingle quirks", False):
        print(title)
        for name, quirk in QUIRKS.items():
            if bool(quirk.includes) == devices:
                print(f"  {name:{width}}  {quirk.meaning}")
                for line in textwrap.wrap(
                    describe(quirk), 76, break_on_hyphens=False, break_long_words=False
                ):
                    print(f"  {'':{width}}    {line}")
    return 0
