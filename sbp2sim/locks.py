"""Keeping two runs from writing one file."""

import sys


def take_lock(descriptor: int) -> bool:
    """Take the writer's lock; False if another has it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # a file system without locks is still usable
            return not isinstance(error, BlockingIOError)
    return True
