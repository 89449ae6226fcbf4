"""The socket on the wall clock: outside programs join the bus, each connection as a node."""

import itertools
import math
import os
import select
from collections.abc import Callable
from functools import partial

import trio

from busmodel import TopologyError
from sbp2sim.attach.client_link import ClientLink, Findings
from sbp2sim.attach.frames import BadFrame, take_frame
from sbp2sim.attach.listener import listen_at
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
    findings: Findings | None = None,
    task_status: "trio.TaskStatus[None]" = trio.TASK_STATUS_IGNORED,
) -> None:
    """Listen at `path` until cancelled; start it with `nursery.start`. The bus must be paced.

    `log` is given the reason when a client loses its connection. `findings` returns the JSON
    objects that answer a findings frame.
    """
    bridge = simulation.bridge
    if not isinstance(bridge, RealTimeBridge):
        raise InputError("a socket needs open_simulation(paced=True)")
    numbers = itertools.count(1)
    streams: set[trio.SocketStream] = set()

    async def serve_client(stream: trio.SocketStream) -> None:
        name = f"client{next(numbers)}"
        # A client that has closed leaves first, or its bus reset would hit the one that follows it.
        with trio.move_on_after(STALL_LIMIT):
            while any(map(_has_hung_up, streams)):
                await trio.sleep(0.001)
        streams.add(stream)
        try:
            await _Connection(simulation, bridge, stream, name, findings).run(log)
        finally:
            streams.remove(stream)

    with listen_at(os.fspath(path)) as listening:
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(listening))
        task_status.started()
        await trio.serve_listeners(serve_client, [listener])


def _has_hung_up(stream: trio.SocketStream) -> bool:
    poll = select.poll()
    poll.register(stream.socket.fileno(), select.POLLHUP)
    return bool(poll.poll(0))


class _Connection:
    """One client's stream, with a task that reads it and a task that writes it."""

    def __init__(
        self,
        simulation: Simulation,
        bridge: RealTimeBridge,
        stream: trio.SocketStream,
        name: str,
        findings: Findings | None,
    ) -> None:
        self._bridge, self._stream, self._bus = bridge, stream, simulation.bus
        self._link = ClientLink(simulation, name, self._output, findings=findings)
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
        self._bridge.inject(link.close)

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
                    return None  # it has closed, but the frames that it sent before still count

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
            if (frame := take_frame(pending)) is None:
                return
            self._bridge.inject(partial(self._link.take, frame))
            if not count % 16:
                await trio.lowlevel.checkpoint()  # a flood must not starve the other clients
            while self._link.unacked >= MAX_BACKLOG:
                await trio.sleep(0.001)
