"""The socket's file: where it is, who may open it, and what it may replace."""

import os
import socket
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sbp2sim.errors import InputError

#: A socket's path has room for 104 bytes on some systems, and 108 on Linux.
MAX_FOLDER_LENGTH = 70


def need_unix_sockets() -> None:
    """Raise InputError on a system where no program can join the bus."""
    if not hasattr(socket, "AF_UNIX"):
        raise InputError(
            "a program joins the bus through a Unix socket, and this system's Python has none."
            " On Windows, run sbp2sim and the program in WSL"
        )


@contextmanager
def temporary_socket_path() -> Iterator[str]:
    """A path for a socket, in a private folder that is removed afterwards."""
    need_unix_sockets()
    short = len(os.fsencode(tempfile.gettempdir())) <= MAX_FOLDER_LENGTH
    with tempfile.TemporaryDirectory(prefix="sbp2sim-", dir=None if short else "/tmp") as folder:
        yield os.path.join(folder, "bus")


@contextmanager
def listen_at(path: str) -> Iterator[socket.socket]:
    """A Unix socket that only its owner may connect to. The file is removed afterwards."""
    need_unix_sockets()
    _clear_stale(path)
    with socket.socket(socket.AF_UNIX) as listening:
        mask = os.umask(0o177)  # so that it is never, even for a moment, open to others
        try:
            listening.bind(path)
        except OSError as error:
            raise InputError(f"{path}: cannot listen there: {error.strerror or error}") from None
        finally:
            os.umask(mask)
        try:
            listening.listen(socket.SOMAXCONN)
            yield listening
        finally:
            with suppress(OSError):
                os.unlink(path)


def _clear_stale(path: str) -> None:
    """Remove the socket that a killed server has left, and nothing else."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise InputError(f"{path}: this exists and is not a socket, so it is not replaced")
    # A datagram probe tells live from dead without joining, and so resetting, a live bus.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            os.unlink(path)
            return
        except OSError:
            pass
    raise InputError(f"{path}: another server is listening there")
