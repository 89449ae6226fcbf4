"""Saving a written scenario and its data file. Only files that we wrote are replaced."""

import gzip
import os
import re
import sys
import zlib
from contextlib import ExitStack
from pathlib import Path

from sbp2sim.errors import InputError
from sbp2sim.files import replacing
from sbp2sim.scenario.parser import MAX_SIZE
from sbp2sim.scripting.text import DATA_MARK
from sbp2sim.trace.streams import open_binary

_SIGNATURE = "# Written by sbp2sim, which replaces this file only while it is unchanged ({:08x}).\n"


class ScenarioOutput:
    """The place for a scenario; "-" is standard output. Raises InputError if it is taken.

    `data_name` is the name of the data file beside it, or None if it can have none.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.folder = Path(path).parent
        self.data_name: str | None = None
        self.data_path: str | None = None
        if os.path.isdir(path):
            raise InputError(f"{path}: cannot write there: it is a folder")
        if not self.folder.is_dir():
            raise InputError(f"{path}: cannot write there: its folder does not exist")
        if path == "-" or (os.path.exists(path) and not os.path.isfile(path)):
            return
        if os.path.exists(path) and os.path.getsize(path) and not _is_unchanged(path):
            raise InputError(
                f"{path}: sbp2sim did not write this file, or it has been edited, so it is not"
                " replaced; choose another name"
            )
        stem = re.sub(r"(\.sbp2)?(\.gz)?$", "", Path(path).name, count=1, flags=re.IGNORECASE)
        self.data_name = f"{stem}.data"
        self.data_path = str(self.folder / self.data_name)

    def write(self, text: str, data: bytes) -> list[str]:
        """Write the scenario, and the data file if there is any data. Returns the files' names."""
        if self.path == "-":
            sys.stdout.write(text)
            return []
        content = (text + _SIGNATURE.format(zlib.crc32(text.encode()))).encode()
        files = {self.path: gzip.compress(content, mtime=0) if self._compressed else content}
        if data and (beside := self.data_path):
            files[beside] = data
            if os.path.lexists(beside) and not _holds_data(beside):
                raise InputError(
                    f"{beside}: sbp2sim did not write this file, so it is not replaced by the"
                    " scenario's data; choose another name for the scenario"
                )
        with ExitStack() as drafts:
            for path, content in files.items():
                Path(drafts.enter_context(replacing(path))).write_bytes(content)
        return list(files)

    @property
    def _compressed(self) -> bool:
        return self.path.lower().endswith(".gz")


def _is_unchanged(path: str) -> bool:
    with open_binary(path) as stream:
        content = stream.read(MAX_SIZE).replace(b"\r\n", b"\n")
    text = content[: -len(_SIGNATURE.format(0))]
    return content[len(text) :] == _SIGNATURE.format(zlib.crc32(text)).encode()


def _holds_data(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(DATA_MARK)) == DATA_MARK
