"""The user's cache folder, which is all that building a guest writes to."""

import hashlib
import os
import shutil
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

#: How many things of each kind are kept, so that a developer's many builds do not pile up.
KEEP = 12

#: Is called with a description of each slow step as it begins.
Progress = Callable[[str], object]


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME", "")
    return (Path(base) if os.path.isabs(base) else Path.home() / ".cache") / "sbp2sim"


def fingerprint(files: Iterable[Path]) -> str:
    """A key that changes when any of the files does."""
    facts = [(os.path.abspath(f), (s := f.stat()).st_size, s.st_ctime_ns) for f in files]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def entries(kind: str) -> list[Path]:
    """What the cache holds of one kind, the most recently used first."""
    used = {}
    for path in (cache_folder() / kind).glob("[!.]*"):
        with suppress(FileNotFoundError):  # another process has just removed it
            used[path] = path.stat().st_mtime_ns
    return sorted(used, key=used.__getitem__, reverse=True)


def cached(kind: str, key: str, build: Callable[[Path], object]) -> Path:
    """The folder for `key`. If there is none yet, `build` fills one; a failure leaves nothing."""
    import fcntl  # which Windows lacks

    parent = cache_folder() / kind
    parent.mkdir(parents=True, exist_ok=True)
    # Of 16 locks, so that things with different keys are seldom built one after the other.
    lock_name = f".lock-{zlib.crc32(key.encode()) % 16:x}"
    folder, partial = parent / key, parent / f"{lock_name}.partial"
    with open(parent / lock_name, "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            try:
                build(partial)
                for old in entries(kind)[KEEP - 1 :]:
                    with suppress(OSError):  # moved first, so that half an entry is never left
                        shutil.rmtree(old.rename(partial / ".evicted"))
                partial.rename(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
        os.utime(folder)
    return folder
