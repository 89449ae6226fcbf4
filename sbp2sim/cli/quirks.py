"""List the quirks that --quirks and a scenario's target line can name."""

import argparse

from sbp2sim.faults.quirks import QUIRKS, Quirk


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Combine them with commas: --quirks ipod,lingering-login"


def describe(quirk: Quirk) -> str:
    """Its includes and settings, as one would type them."""
    settings = [
        f"{name.replace('_', '-')}="
        + (f"{value:06x}" if name in ("firmware_revision", "model_id") else f"{value}").replace(
            "False", "no"
        )
        for name, value in quirk.settings.items()
    ]
    return " ".join([*quirk.includes, *settings])


def run(args: argparse.Namespace) -> int:
    width = max(map(len, QUIRKS))
    for title, devices in ("Devices", True), ("\nSingle quirks", False):
        print(title)
        for name, quirk in QUIRKS.items():
            if bool(quirk.includes) == devices:
                print(f"  {name:{width}}  {quirk.meaning}")
                if details := describe(quirk):
                    print(f"  {'':{width}}    {details}")
    return 0
