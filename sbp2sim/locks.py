"""Keeping two runs from writing one file."""

import sys

#: A lock on Windows also bars readers, so it is taken on a byte far beyond the end of any file.
_WINDOWS_OFFSET_HIGH = 1 << 30
_ERROR_LOCK_VIOLATION = 33


def take_lock(descriptor: int) -> bool:
    """Take the writer's lock; False if another has it. A system without locks is still usable."""
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        kernel = ctypes.WinDLL("kernel32", use_last_error=True)
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
        locked = kernel.LockFile(handle, 0, _WINDOWS_OFFSET_HIGH, 1, 0)
        return bool(locked) or ctypes.get_last_error() != _ERROR_LOCK_VIOLATION
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return not isinstance(error, BlockingIOError)
    return True
