"""What a logical unit remembers without power, and beyond the process if it has an image.

Values are in one small JSON file, which is replaced whole. The blocks of objects are too many
for that, so they lie in a second, raw and sparse file, which like the image has no checksum.

The JSON object has `format`, `version`, `values` and `crc32`, which is the CRC-32 of
`json.dumps(values, sort_keys=True)` as eight hex digits. `values` has these keys:

- `mode`: the fields that differed from their defaults when they were saved.
- `microcode`: the `revision`, `length` and `crc32` of the last download.
- `reservations`: `keys` (pairs of EUI-64 and key), `holder` and `type`.
- `objects`: `block_size`, `blocks`, `next_id`, and a `list` whose entries have `id`, `foreign` and
  `runs` (pairs of first block and count).
- `password`: the target's current password. Only the state of LUN 0 has it.

A file beyond the limits below is refused as a damaged one is. If another program changes the file
during a run, it is left alone, and the command that would have saved fails.
"""

import base64
import contextlib
import copy
import errno
import itertools
import json
import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

from sbp2sim.errors import InputError
from sbp2sim.files import replacing
from sbp2sim.storage.medium import Medium, MemoryMedium
from sbp2sim.storage.overlay import OVERLAYS, create_file, file_exists, open_file
from sbp2sim.values import quoted

FORMAT = "sbp2sim saved state"
VERSION = 1
MAX_FILE_SIZE = 16 << 20
MAX_ITEMS = 500_000  # the fullest table of objects has less than half as many
MAX_DEPTH = 32

T = TypeVar("T")
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


class SavedState:
    """Named JSON values of one logical unit. `SavedState()` keeps them in memory."""

    def __init__(self) -> None:
        #: The file of values, which need not exist yet; None in memory.
        self.path: Path | None = None
        self._values: dict[str, Any] = {}
        self._space: Medium | None = None
        self._on_disk: bytes | None = None
        self._overlays = OVERLAYS.get()

    @classmethod
    def beside(cls, image_path: str | os.PathLike[str]) -> Self:
        """The state in IMAGE.sbp2sim-state, which the first `put` creates."""
        state = cls()
        state.path = state_path(image_path)
        try:
            if state._overlays and state.path in state._overlays.saved_values:
                state._values = state._overlays.saved_values[state.path]
            elif os.path.lexists(state.path):
                state._load(state.path)
        except OSError as error:
            raise InputError(f"{state.path}: cannot read saved state: {error.strerror}") from None
        return state

    def get(self, key: str) -> Any:
        """A copy of the value, or None."""
        return copy.deepcopy(self._values.get(key))

    def parse(self, key: str, reader: Callable[[Any], T]) -> T | None:
        """The value as `reader` parses it, or None. If `reader` rejects it, the file is damaged."""
        if key not in self._values:
            return None
        with self._reading(f"its {quoted(key)} is malformed"):
            return reader(self.get(key))

    def put(self, key: str, value: Any) -> None:
        """Save a value; None removes it. After an OSError the old state stands."""
        values = {**self._values, key: json.loads(json.dumps(value))}
        if value is None:
            del values[key]
        if values == self._values:
            return
        if self.path is not None and self._overlays:
            self._overlays.saved_values[self.path] = values
        elif self.path is not None:
            document = {"format": FORMAT, "version": VERSION, "crc32": _checksum(values)}
            text = json.dumps(document | {"values": values}, sort_keys=True) + "\n"
            # The image's lock does not cover a read-only image, nor one that was swapped out.
            if self.path.is_file() and self.path.read_bytes() != self._on_disk:
                raise OSError(errno.EBUSY, "something else has changed it", str(self.path))
            _replace(self.path, text)
            self._on_disk = text.encode()
        self._values = values

    def object_space(self, size: int, *, in_use: bool) -> Medium:
        """The medium that holds the objects. Unless `in_use`, a missing file is created."""
        if self._space is None and self.path is None:
            self._space = MemoryMedium(size)
        elif self._space is None:
            self._space = self._open_space() or (None if in_use else self._create_space(size))
        if self._space is None or self._space.size < size:
            raise self._damaged(f"{self._space_path().name} is missing or cut short")
        return self._space

    def snapshot_values(self) -> dict[str, Any]:
        """A snapshot without the data of objects."""
        return {"version": VERSION, "values": {key: self.get(key) for key in sorted(self._values)}}

    def snapshot(self) -> dict[str, Any]:
        """All of the state as JSON holds it, the data of objects included."""
        snapshot = self.snapshot_values()
        if self._space is None and self.path is not None and "objects" in self._values:
            self._space = self._open_space()
        if (space := self._space) is not None:
            snapshot["object_space"] = {"size": space.size, "data": list(_contents(space))}
        return snapshot

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any]) -> Self:
        """A state in memory that equals the one `snapshot` was taken of."""
        state = cls()
        with state._reading("it is not a snapshot"):
            state._check_version(snapshot["version"])
            state._values = json.loads(json.dumps({**snapshot["values"]}))
            state._check_depth(state._values)
            if "object_space" in snapshot:
                state._space = MemoryMedium(int(snapshot["object_space"]["size"]))
                for offset, text in snapshot["object_space"]["data"]:
                    state._space.write(int(offset), base64.b64decode(text, validate=True))
        return state

    def close(self) -> None:
        """Release the files. All that was put is already saved."""
        if self.path is not None and self._space is not None:
            self._space.close()
            self._space = None

    def _load(self, path: Path) -> None:
        if not path.is_file() or path.stat().st_size > MAX_FILE_SIZE:
            raise self._damaged(f"it is not a file of at most {MAX_FILE_SIZE >> 20} MiB")
        text = self._on_disk = path.read_bytes()
        # Counted first: parsed, a few bytes each become an object of many.
        if sum(map(text.count, (b",", b"[", b"{"))) > MAX_ITEMS:
            raise self._damaged(f"it has more than {MAX_ITEMS} items")
        with self._reading("it is not the JSON that sbp2sim writes"):
            document = json.loads(text)
            if document["format"] != FORMAT:
                raise ValueError
            self._check_version(document["version"])
            self._check_depth(document["values"])
            if document["crc32"] != _checksum(document["values"]):
                raise self._damaged("its checksum is wrong")
            self._values = {**document["values"]}

    def _check_version(self, version: int) -> None:
        if version > VERSION:
            raise InputError(
                f"{self.path or 'snapshot'}: saved state of version {version} needs a newer "
                f"sbp2sim; this one reads version {VERSION}"
            )
        if version != VERSION:
            raise ValueError

    def _check_depth(self, values: Any) -> None:
        level = [values]
        for _ in range(MAX_DEPTH):
            inside = (part.values() if isinstance(part, dict) else part for part in level)
            level = [item for items in inside for item in items if isinstance(item, dict | list)]
        if level:
            raise self._damaged(f"it is nested more than {MAX_DEPTH} deep")

    def _space_path(self) -> Path:
        return (self.path or Path("snapshot")).with_suffix(".sbp2sim-objects")

    def _open_space(self) -> Medium | None:
        path = self._space_path()
        return open_file(path) if file_exists(path) else None

    def _create_space(self, size: int) -> Medium:
        if self._overlays:
            return create_file(self._space_path(), size)
        _replace(self._space_path(), "", size)
        return open_file(self._space_path())

    def _damaged(self, cause: str) -> InputError:
        advice = "; restore the file, or move it away to start afresh" if self.path else ""
        return InputError(f"{self.path or 'snapshot'}: saved state is damaged: {cause}{advice}")

    @contextlib.contextmanager
    def _reading(self, cause: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _MALFORMED:
            raise self._damaged(cause) from None


def state_path(image_path: str | os.PathLike[str]) -> Path:
    # An image has one state, by whichever link it is reached.
    return Path(os.path.realpath(image_path) + ".sbp2sim-state")


def set_aside_state(new_image: Path) -> None:
    """Rename the state that a deleted image of this name has left, and warn of it."""
    state = state_path(new_image)
    objects = state.with_suffix(".sbp2sim-objects")
    if overlays := OVERLAYS.get():
        overlays.saved_values[state] = {}
        overlays.hidden.add(objects)
        return
    for path in filter(os.path.lexists, (state, objects)):
        names = (f"{path}.old{n if n > 1 else ''}" for n in itertools.count(1))
        kept = next(itertools.filterfalse(os.path.lexists, names))
        try:
            os.rename(path, kept)
        except OSError as error:
            raise InputError(
                f"{path}: cannot rename this state of an earlier image: {error.strerror}"
            ) from None
        message = f"{new_image} is new, so the saved state of an earlier image was moved to {kept}"
        warnings.warn(message, stacklevel=2)


def warn_of_older_state(image: Path) -> None:
    """Warn if another program seems to have made the image anew: it is all hole, and newer."""
    with contextlib.suppress(OSError):
        made, state = image.stat(), state_path(image)
        if getattr(made, "st_blocks", 1) == 0 and made.st_mtime > state.stat().st_mtime:
            warnings.warn(
                f"{image} is blank and newer than its saved state, which is used all the same; "
                f"if that belongs to an earlier image, remove {state}",
                stacklevel=2,
            )


def number(value: object, low: int, high: int) -> int:
    """For readers given to `SavedState.parse`: a whole number within bounds."""
    if not (isinstance(value, int) and low <= value <= high):
        raise ValueError(value)
    return int(value)


def _checksum(values: Any) -> str:
    return f"{zlib.crc32(json.dumps(values, sort_keys=True).encode()):08x}"


def _contents(space: Medium) -> Iterator[list[int | str]]:
    """The pages that are not blank: the same list wherever the file system has put holes."""
    page, done = 4096, 0
    for start, length in space.used(0, space.size):
        for offset in range(max(done, start - start % page), start + length, page):
            done = offset + page
            if data := space.read(offset, min(page, space.size - offset)).rstrip(b"\0"):
                yield [offset, base64.b64encode(data).decode()]


def _replace(path: Path, text: str, size: int | None = None) -> None:
    """Replace a file atomically. It is private, since it may hold a password."""
    with replacing(path, private=True) as draft, open(draft, "wb") as file:
        file.write(text.encode())
        file.truncate(size)
