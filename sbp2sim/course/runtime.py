"""What the course runs in the browser: Pyodide, our packages, and their licence notices."""

import base64
import hashlib
import json
import re
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from sbp2sim.course.handout import fill
from sbp2sim.errors import InputError
from sbp2sim.version import __version__

VERSION = "314.0.8"
ABI_VERSION = "2026_0"
#: The files of that version, with their SHA-256 as a browser's integrity check takes it.
HASHES = {
    "pyodide.mjs": "sha256-G7jMFPlAWqp81OAMEu3QqFOd6cwCZhjW7lqWY/Nn3HA=",
    "pyodide.asm.mjs": "sha256-IlFLi+aYDiigLIsdY4fOjf5mb8Tt+NVHz/Xc4p/02XI=",
    "pyodide.asm.wasm": "sha256-4U1JzsqbSg4nTqkY86iY3i04gLblVzps/hoiZ+zHAyk=",
    "python_stdlib.zip": "sha256-K9M5ShRb+75bvJ2darkTaru5hsb+9sFCs6KWIieqXCg=",
}
#: The project's own copy, and then the CDN's copy of the npm package that the hashes are from.
ADDRESSES = (
    f"https://cdn.jsdelivr.net/pyodide/v{VERSION}/full/",
    f"https://cdn.jsdelivr.net/npm/pyodide@{VERSION}/",
)
OWN_PACKAGES = "sbp2sim", "busmodel", "configrom"
#: Our dependencies, apart from trio, which nothing in the browser uses.
LIBRARIES = "bitstruct", "rich"
#: The lessons' folders, which hold the solutions; the examples; C, compiled and hidden files.
_LEFT_OUT = re.compile(r"^sbp2sim/(lessons|course)/.*/|\.(c|h|so|pyd|pyc)$|/\.")
_LOCK = "pyodide-lock.json"


def integrity(content: bytes) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(content).digest()).decode()


def pyodide(folder: str | None) -> tuple[dict[str, Any], dict[str, bytes]]:
    """How the page gets Pyodide, and the files of it that the page holds: none without `folder`."""
    if folder is None:
        return {"abi": ABI_VERSION, "hashes": HASHES, "addresses": ADDRESSES}, {}
    # These are where `npm install` and the unpacking of an archive put it.
    places = [Path(folder, inner) for inner in ("", "node_modules/pyodide", "package", "pyodide")]
    found = next((place for place in places if (place / _LOCK).is_file()), places[0])
    for name in [*HASHES, _LOCK]:
        if not (found / name).is_file():
            advice = f"'npm install pyodide@{VERSION}' gets Pyodide"
            raise InputError(f"--pyodide: there is no {name} in {found}; {advice}")
    files = {name: (found / name).read_bytes() for name in HASHES}
    if other := [name for name in files if integrity(files[name]) != HASHES[name]]:
        warnings.warn(
            f"{found / other[0]} is not that of Pyodide {VERSION}; try the course before you"
            " hand it out",
            stacklevel=1,
        )
    try:
        abi = json.loads((found / _LOCK).read_bytes())["info"]["abi_version"]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"--pyodide: {found / _LOCK} is damaged") from None
    return {"abi": abi, "hashes": dict.fromkeys(files), "addresses": []}, files


def python_files() -> Iterator[tuple[str, bytes]]:
    """Every file of our packages and libraries that is not left out by name."""
    for package in (*OWN_PACKAGES, *LIBRARIES):
        top = Path(import_module(package).__path__[0])
        for path in sorted(top.rglob("*")):
            name = path.relative_to(top.parent).as_posix()
            if path.is_file() and not _LEFT_OUT.search(name):
                yield name, path.read_bytes()


def notices(with_pyodide: bool) -> str:
    """The licence notices of all that the page holds."""
    parts = [f"sbp2sim {__version__}"]
    for name in LIBRARIES:
        library = metadata.distribution(name)
        texts = [f.read_text("utf-8") for f in library.files or () if "LICEN" in f.name.upper()]
        named = f"Licence: {library.metadata['License']}"
        parts.append(f"{name} {library.version}\n\n" + ("\n".join(texts) or named).strip())
    if with_pyodide:
        parts += [fill("pyodide-notice.txt", version=VERSION).strip(), _python_licence()]
    else:
        parts.append(
            f"Pyodide {VERSION} is not in this file. The page loads it from {ADDRESSES[0]}"
        )
    return f"\n\n{'-' * 72}\n\n".join(parts)


def _python_licence() -> str:
    for folder in sysconfig.get_path("stdlib"), sys.base_prefix:
        if (path := Path(folder, "LICENSE.txt")).is_file():
            return "Python\n\n" + path.read_text("utf-8").strip()
    return "Python's licence is at https://docs.python.org/3/license.html"
