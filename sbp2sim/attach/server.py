"""A Unix socket through which outside programs join the bus, each connection as a node."""

import itertools
import math
import os
import socket
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import trio

from busmodel import Speed, TopologyError
from sbp2sim.attach.frames import BadFrame, ClientLink, FrameHeader, check_header
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.trio_bridge import RealTimeBridge

__all__ = ["serve_socket"]

#: Seconds that a client may take over one frame, or leave its input unread.
STALL_LIMIT = 5.0
MAX_UNREAD = 8 << 20
MAX_BACKLOG = 256

Log = Callable[[str], object]


async def serve_socket(
    simulation: Simulation,
    path: PathLike,
    log: Log = lambda message: None,
    *,
    task_status: "trio.TaskStatus[None]" = trio.TASK_STATUS_IGNORED,
) -> None:
    """Listen at `path` until cancelled; start it with `nursery.start`. The bus must be paced.

    `log` is told why a client lost its connection.
    """
    bridge = simulation._bridge
    if not isinstance(bridge, RealTimeBridge):
        raise InputError("a socket needs open_simulation(paced=True)")
    numbers = itertools.count(1)

    async def serve_client(stream: trio.SocketStream) -> None:
        await _Connection(simulation, bridge, stream, f"client{next(numbers)}").run(log)

    with _listening(os.fspath(path)) as listening:
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(listening))
        task_status.started()
        await trio.serve_listeners(serve_client, [listener])


@contextmanager
def _listening(path: str) -> Iterator[socket.socket]:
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


class _Connection:
    def __init__(
        self, simulation: Simulation, bridge: RealTimeBridge, stream: trio.SocketStream, name: str
    ) -> None:
        self._bridge, self._stream, self._bus = bridge, stream, simulation.bus
        speed = max((t.node.speed for t in simulation.targets.values()), default=Speed.S400)
        self._link = ClientLink(self._bus, name, speed, self._output)
        self._unsent = bytearray()
        self._wake = trio.Event()
        self._scope = trio.CancelScope()
        self._complaint: str | None = None

    async def run(self, log: Log) -> None:
        link = self._link
        try:
            self._bridge.inject(lambda: self._bus.plug(link))
        except TopologyError as error:
            log(f"{link.name} is turned away: {error}")
            return
        with self._scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._write)
                nursery.start_soon(self._read)
        if self._complaint:
            log(f"{link.name} is disconnected: {self._complaint}")
        self._bridge.inject(lambda: self._bus.unplug(link))

    def _end(self, complaint: str | None = None) -> None:
        self._complaint = self._complaint or complaint
        self._scope.cancel()

    def _output(self, frame: bytes) -> None:
        if len(self._unsent) > MAX_UNREAD:
            self._end("it does not read its frames")
        else:
            self._unsent += frame
            self._wake.set()

    async def _write(self) -> None:
        while True:
            await self._wake.wait()
            self._wake = trio.Event()
            while self._unsent:
                data = self._unsent[: 1 << 16]
                del self._unsent[: len(data)]
                try:
                    with trio.fail_after(STALL_LIMIT):
                        await self._stream.send_all(data)
                except trio.TooSlowError:
                    return self._end(f"it has read nothing for {STALL_LIMIT:g} s")
                except trio.BrokenResourceError:
                    return self._end()

    async def _read(self) -> None:
        pending = bytearray()
        try:
            while True:
                with trio.fail_after(STALL_LIMIT if pending else math.inf):
                    data = await self._stream.receive_some()
                if not data:
                    return self._end("it closed in the middle of a frame" if pending else None)
                pending += data
                await self._take_frames(pending)
        except BadFrame as error:
            self._end(str(error))
        except trio.TooSlowError:
            self._end(f"it left a frame unfinished for {STALL_LIMIT:g} s")
        except trio.BrokenResourceError:
            self._end()

    async def _take_frames(self, pending: bytearray) -> None:
        for count in itertools.count(1):
            if len(pending) < FrameHeader.SIZE:
                return
            header = FrameHeader.unpack(bytes(pending[: FrameHeader.SIZE]))
            check_header(header)
            end = FrameHeader.SIZE + header.length
            if len(pending) < end:
                return
            body = bytes(pending[FrameHeader.SIZE : end])
            del pending[:end]
            self._bridge.inject(lambda: self._link.take(header, body))  # noqa: B023
            if not count % 16:
                await trio.lowlevel.checkpoint()  # a flood must not starve the other clients
            while self._link.backlog >= MAX_BACKLOG:
                await trio.sleep(0.001)
