"""The user's cache folder, which is all that building a guest writes to."""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

#: How many things of each kind are kept, so that a developer's many builds do not pile up.
KEEP = 4

#: Told of each slow step as it begins.
Progress = Callable[[str], object]


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME", "")
    return (Path(base) if os.path.isabs(base) else Path.home() / ".cache") / "sbp2sim"


def fingerprint(files: Iterable[Path]) -> str:
    """A key that changes when any of the files does."""
    facts = [(os.path.abspath(f), (s := f.stat()).st_size, s.st_mtime_ns) for f in files]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def entries(kind: str) -> list[Path]:
    """What the cache holds of one kind, the most recently used first."""
    return sorted((cache_folder() / kind).glob("[!.]*"), key=lambda p: -p.stat().st_mtime_ns)


def cached(kind: str, key: str, build: Callable[[Path], object]) -> Path:
    """The folder for `key`. If there is none yet, `build` fills one; a failure leaves nothing."""
    shelf = cache_folder() / kind
    shelf.mkdir(parents=True, exist_ok=True)
    folder, partial = shelf / key, shelf / ".partial"
    with open(shelf / ".lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            try:
                build(partial)
                for old in entries(kind)[KEEP - 1 :]:
                    shutil.rmtree(old)
                partial.rename(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
        os.utime(folder)
    return folder
