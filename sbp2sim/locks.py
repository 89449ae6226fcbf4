"""Keeping two runs from writing one file."""

import os
import sys

#: A lock on Windows also bars readers, so it is taken on a byte far beyond the end of any file.
_WINDOWS_LOCK_OFFSET = 1 << 62


def take_lock(descriptor: int) -> bool:
    """Take the writer's lock; False if another has it. A system without locks is still usable."""
    if sys.platform == "win32":
        import msvcrt

        position = os.lseek(descriptor, 0, os.SEEK_CUR)
        try:
            os.lseek(descriptor, _WINDOWS_LOCK_OFFSET, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except OSError as error:
            return not isinstance(error, PermissionError)
        finally:
            os.lseek(descriptor, position, os.SEEK_SET)
        return True
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return not isinstance(error, BlockingIOError)
    return True
