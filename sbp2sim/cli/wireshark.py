"""Install or print the Wireshark dissector for the pcapng files that 'sbp2sim convert' writes."""

import argparse
import os
import sys
from pathlib import Path

from sbp2sim.errors import InputError
from sbp2sim.files import replacing
from sbp2sim.text import printable
from sbp2sim.wireshark.dissector import FIRST_LINE, lua_source

FILE_NAME = "sbp2sim.lua"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action",
        choices=("install", "print"),
        help="put the dissector among your Wireshark plugins, or write it to standard output",
    )
    parser.add_argument(
        "--folder",
        metavar="FOLDER",
        help="where to install it (default: your personal Lua plugins)",
    )


def run(args: argparse.Namespace) -> int:
    if args.action == "print":
        if args.folder is not None:
            raise InputError("--folder goes with 'install'")
        sys.stdout.write(lua_source())
        return 0
    path = Path(args.folder or _plugin_folder(), FILE_NAME)
    if path.exists() and not path.read_bytes().startswith(FIRST_LINE.encode()):
        raise InputError(f"{path}: this file is not our dissector, so it is not replaced")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(str(path)) as draft:
        Path(draft).write_text(lua_source(), "utf-8")
    print(f"Installed {printable(str(path))}. Wireshark loads it when it next starts.")
    return 0


def _plugin_folder() -> Path:
    if os.name == "nt":
        return Path(os.environ.get("APPDATA") or Path.home(), "Wireshark", "plugins")
    return Path.home() / ".local" / "lib" / "wireshark" / "plugins"
