"""Bytes in a scenario: hex, hex that repeats (`a5...`), or a file (`@NAME`, `@NAME[0:512]`)."""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from sbp2sim.errors import InputError
from sbp2sim.values import HEX_BYTES, ValueType, quoted

MAX_DATA = 256 << 20
_PART = re.compile(r"(.+)\[(\d{1,18}):(\d{1,18})\]", re.DOTALL)


def file_path(folder: Path, name: str) -> Path:
    """The file that a scenario in `folder` names. The scenario may come from Windows."""
    path = folder / name
    if os.name == "nt" or "\\" not in name or os.path.exists(path):
        return path
    if PureWindowsPath(name).anchor:
        raise InputError(f"{name} is a Windows path; name the file relative to the scenario")
    return folder / PureWindowsPath(name).as_posix()


@dataclass(frozen=True)
class Data:
    """Bytes that a step gives. `unknown` lists the places of `??`, which only `expect` allows."""

    content: bytes = b""
    repeats: bool = False
    file: str | None = None
    unknown: frozenset[int] = frozenset()

    def filled(self, length: int) -> bytes:
        if not self.repeats:
            return self.content
        if length > MAX_DATA:
            raise InputError(f"the pattern would fill more than {MAX_DATA >> 20} MiB")
        return (self.content * -(-length // len(self.content)))[:length]

    def loaded(self, folder: Path) -> "Data":
        if self.file is None:
            return self
        path, start, length = file_path(folder, self.file), 0, None
        if (part := _PART.fullmatch(self.file)) and not os.path.exists(path):
            path, start = file_path(folder, part[1]), int(part[2])
            if not 0 <= (length := int(part[3]) - start) <= MAX_DATA:
                raise InputError(f"{self.file}: a part has from 0 to {MAX_DATA >> 20} MiB")
        try:
            with path.open("rb") as stream:
                if start:
                    stream.seek(start)
                content = stream.read(MAX_DATA + 1 if length is None else length)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
        if len(content) > MAX_DATA:
            raise InputError(f"{path} is larger than {MAX_DATA >> 20} MiB")
        if length not in (None, len(content)):
            raise InputError(f"{path} ends before byte {start + (length or 0)}")
        return Data(content, file=str(path))


def _data(value: object) -> Data:
    text = str(value)
    if text.startswith("@"):
        return Data(file=text[1:])
    bare = text.removesuffix("...").removesuffix("\u2026")
    data = Data(HEX_BYTES.convert(bare), repeats=bare != text)
    if data.repeats and not data.content:
        raise InputError("'...' repeats the bytes before it, and there are none")
    return data


def _pattern(value: object) -> Data:
    text = str(value)
    if "??" not in text or text.startswith("@"):
        return _data(text)
    low, high = (_data(re.sub(r"\?\?", digits, text)) for digits in ("00", "ff"))
    pairs = enumerate(zip(low.content, high.content, strict=True))
    unknown = frozenset(index for index, (one, other) in pairs if one != other)
    if any(high.content[index] != 0xFF or low.content[index] for index in unknown):
        raise InputError(f"{quoted(text)}: '??' stands for one whole byte")
    return Data(low.content, low.repeats, unknown=unknown)


DATA = ValueType("DATA", _data)
PATTERN = ValueType("DATA", _pattern)
