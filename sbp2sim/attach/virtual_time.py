"""The socket in virtual time: the bus moves only while every client waits.

A run repeats to the byte because nothing in it depends on when bytes arrive. The clients take
turns in the order in which they connected, and a turn lasts until the client's wait frame.
Frames behind a wait, and new connections, are taken only at fixed points of that order.
"""

import itertools
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from busmodel import Speed, TopologyError
from busmodel.timeline import FOREVER, SECOND, Future, nanoseconds
from sbp2sim.attach.activity import Activity, activity_of, is_traced, peer_pid
from sbp2sim.attach.client_link import ClientLink, Findings
from sbp2sim.attach.frames import BadFrame, FrameKind, take_frame
from sbp2sim.attach.limits import Limits, ProgramEnding, Stall, Standstill
from sbp2sim.attach.processes import Program
from sbp2sim.simulation import Simulation

#: What the clients may send while the bus stands still. Beyond that they will never wait.
MAX_FRAMES, MAX_BYTES = 100_000, 64 << 20
MAX_UNREAD = 8 << 20
#: Timeline calls between two looks at the program, while the bus runs without it.
BUDGET = 50_000
LONGEST_POLL_MS = 50
#: Seconds of sleep after which a client that has sent a packet, but never a wait frame, is taken
#: to know only frames 1 to 3.
OLD_CLIENT_DELAY = 3.0
#: Seconds of sleep allowed when nothing more can happen on the bus, in case another thread or
#: process of the program still has something to send.
OTHER_THREADS_DELAY = 2.0
#: Seconds of silence after which a client is taken to sleep, where the system does not tell.
UNSEEN_SLEEP = 0.5
#: Seconds of processor time that each wait in a standstill adds to the limit. So a loop of waits
#: ends at MAX_FRAMES, and so at the same point on every machine.
TIME_PER_WAIT = 0.001
#: A wait without a deadline that has lasted this long when time runs out is called endless.
ENDLESS_WAIT = 30 * SECOND

_KEEPS_SENDING = "keeps sending frames without waiting for a later bus time"

#: These take effect at once, so that the frames which follow them meet their outcome.
_IMMEDIATE = (FrameKind.RESET, FrameKind.STEP)


class _Connection:
    """A client's socket, with the bytes that are on their way in each direction."""

    link: ClientLink

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self.socket, self.pid = connection, peer_pid(connection)
        self.received, self.unsent = bytearray(), bytearray()
        self.closed = False
        #: It knows only frames 1 to 3, so it counts as waiting whenever it sleeps.
        self.is_old = False

    def receive(self) -> bool:
        """Read what has come, and say whether anything has. The end of the stream counts."""
        try:
            data = self.socket.recv(1 << 16)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        self.received += data
        self.closed = not data
        return True

    def flush(self) -> None:
        try:
            del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            pass
        except OSError:  # it has closed, but the frames that it sent before still count
            self.unsent.clear()

    def has_read_all(self) -> bool:
        with suppress(ImportError, OSError):
            import fcntl
            import termios

            return not (self.unsent or any(fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4))))
        return not self.unsent


class VirtualTimeServer:
    """Serves the clients of a listening socket, and moves the bus for them, without trio.

    `log` is given the reason when a client loses its connection. Once `time_up` is done, the
    run ends as it does at the limit of bus time.
    """

    def __init__(
        self,
        simulation: Simulation,
        listener: socket.socket,
        limits: Limits,
        *,
        program: Program | None = None,
        speed: Speed | None = None,
        findings: Findings | None = None,
        log: Callable[[str], object] = lambda message: None,
        time_up: Future[None] | None = None,
    ) -> None:
        self._simulation, self._timeline = simulation, simulation.timeline
        self._listener, self._limits, self._program = listener, limits, program
        self._speed, self._findings, self._log = speed, findings, log
        listener.setblocking(False)
        self._arrivals = select.poll()
        self._arrivals.register(listener, select.POLLIN)
        self._clients: list[_Connection] = []
        self._standstill = Standstill()
        self._waits = 0
        self._last_wait = self._timeline.now
        self._time_up = time_up or Future(self._timeline)
        self._time_up.then(self._timeline.pause)
        self._stopping = False
        limit = limits.bus_time
        self._end_time = FOREVER if limit is None else self._timeline.now + nanoseconds(limit)
        self.connections = 0
        #: Why a client first lost its connection, if one has.
        self.complaint: str | None = None

    def run(self) -> None:
        """Serve until the program has ended or `stop` is called. Raises Stall.

        Without a program, a client that is stuck is only logged, since another may connect.
        """
        self._finish_instant()
        while not self._stopping:
            for client in self._clients:
                if not client.link.waiting:
                    if not self._take_frames(client):
                        self._await_input(client)
                    break
            else:
                if self._accept():
                    continue
                due = self._timeline.next_time is not None or self._time_up.done
                if self._clients and due:
                    self._move_bus()
                elif not any(map(self._take_frames, self._clients)):
                    self._await_input(None)

    def stop(self) -> None:
        """Make `run` return. A signal handler may call this."""
        self._stopping = True
        self._timeline.pause()

    def close(self) -> None:
        """Unplug the clients that are left."""
        for client in list(self._clients):
            self._disconnect(client)

    def _finish_instant(self) -> None:
        while not (self._timeline.run(self._timeline.now) or self._stopping):
            pass

    def _move_bus(self) -> None:
        """Run the bus until a client's wait has ended, or for a while."""
        timeline, before = self._timeline, self._timeline.now
        if self._time_up.done:
            raise self._out_of_time(before)
        if timeline.run(self._end_time, BUDGET, idle=False):
            if timeline.next_time is not None:
                raise self._out_of_time(self._end_time)
        elif not all(client.link.waiting for client in self._clients):
            self._finish_instant()
        elif self._program is not None and self._program.poll() is not None:
            self.stop()
        if timeline.now != before:
            self._standstill = Standstill()

    def _idle_until(self) -> int:
        if len(self._clients) > 1 or self._time_up.done:
            return 0
        due = self._timeline.next_time
        return self._end_time if due is None else min(due, self._end_time)

    def _out_of_time(self, now: int) -> Stall:
        timers = any(client.link.has_deadline for client in self._clients)
        if now - self._last_wait >= ENDLESS_WAIT and not timers:
            why = "its wait has no deadline, and no frame comes for it"
            return Stall(ProgramEnding.WAITS_FOR_EVER, f"waits for ever: {why}")
        return Stall(
            ProgramEnding.TIME_LIMIT, f"had not finished after {now / SECOND:g} s of bus time"
        )

    def _accept(self) -> bool:
        if not self._arrivals.poll(0):
            return False
        client = _Connection(self._listener.accept()[0])
        self.connections += 1
        client.link = link = ClientLink(
            self._simulation,
            f"client{self.connections}",
            client.unsent.extend,
            speed=self._speed,
            findings=self._findings,
            on_wake=self._timeline.pause,
            idle_until=self._idle_until,
        )
        try:
            link.bus.plug(link)
        except TopologyError as error:
            self._log(f"{link.name} is turned away: {error}")
            client.socket.close()
            return True
        self._clients.append(client)
        self._standstill = Standstill()
        self._finish_instant()
        return True

    def _disconnect(self, client: _Connection, complaint: str | None = None) -> None:
        if complaint:
            self.complaint = self.complaint or complaint
            self._log(f"{client.link.name} is disconnected: {complaint}")
        client.flush()
        client.socket.close()
        self._clients.remove(client)
        client.link.close()
        self._finish_instant()

    def _take_frames(self, client: _Connection) -> bool:
        """Take the client's frames up to its next wait, and say whether there were any."""
        link, standstill = client.link, self._standstill
        before = standstill.frames
        try:
            while frame := take_frame(client.received):
                standstill.frames += 1
                standstill.bytes += len(frame.body)
                if standstill.frames > MAX_FRAMES or standstill.bytes > MAX_BYTES:
                    self._end_flood()
                if len(client.unsent) > MAX_UNREAD:
                    raise BadFrame("it does not read its frames")
                link.take(frame)
                if frame.kind == FrameKind.WAIT:
                    self._count_wait()
                elif frame.kind in _IMMEDIATE:
                    self._finish_instant()
                if link.waiting:
                    return True
        except BadFrame as error:
            self._disconnect(client, str(error))
            return True
        if client.closed:
            cut = "it closed in the middle of a frame" if client.received else None
            self._disconnect(client, cut)
            return True
        return standstill.frames > before

    def _end_flood(self) -> None:
        if self._program is not None:
            raise Stall(ProgramEnding.COMPUTES_FOR_EVER, f"computes for ever: it {_KEEPS_SENDING}")
        self._standstill = Standstill()
        raise BadFrame(f"it {_KEEPS_SENDING}")

    def _count_wait(self) -> None:
        self._waits += 1
        self._standstill.count_wait()
        self._last_wait = self._timeline.now
        if self._limits.waits is not None and self._waits > self._limits.waits:
            raise Stall(
                ProgramEnding.TIME_LIMIT, f"had not finished after {self._limits.waits} waits"
            )
        if self._program is not None and not self._waits % 1024:
            self._program.poll()  # once it has ended, this ends a child that keeps its socket

    def _await_input(self, turn: _Connection | None) -> None:
        """Block until the client whose turn it is has sent more, or with None until anyone has."""
        began = time.monotonic()
        for doublings in itertools.count():
            if self._stopping:
                return
            if self._standstill.sample(self._activity):
                self._judge(turn)
            timeout = min(1 << min(doublings, 8), LONGEST_POLL_MS)
            if self._poll(turn, timeout):
                return
            if self._program is not None and self._program.poll() is not None:
                if not self._poll(turn, 0):  # what it sent just before its end still counts
                    self.stop()
                return
            if turn is not None and (self._pass_turn(turn, began) or self._assume_waiting(turn)):
                return

    def _poll(self, turn: _Connection | None, timeout: int) -> bool:
        """Send what is due and wait up to `timeout` ms. Say whether there is input to act on."""
        poll = select.poll()
        readers = self._clients if turn is None else [turn]
        for client in self._clients:
            if client.unsent:
                client.flush()
            events = select.POLLIN * (client in readers) | select.POLLOUT * bool(client.unsent)
            if events:
                poll.register(client.socket, events)
        if turn is None:
            poll.register(self._listener, select.POLLIN)
        output = None if self._program is None else self._program.output_fd
        if output is not None:
            poll.register(output, select.POLLIN)
        ready = dict(poll.poll(timeout))
        if self._program is not None and output in ready:
            self._program.read_output()
        received = [client.socket.fileno() in ready and client.receive() for client in readers]
        return any(received) or self._listener.fileno() in ready

    def _pass_turn(self, turn: _Connection, began: float) -> bool:
        """Serve the others while this client sleeps: one process may have several connections."""
        others = [c for c in self._clients if c is not turn and not c.link.waiting]
        if not (others or self._arrivals.poll(0)):
            return False
        activity = activity_of([turn.pid])
        if not (activity.asleep if activity.seen else time.monotonic() - began > UNSEEN_SLEEP):
            return False
        if turn.receive():
            return True
        for client in others:
            if self._take_frames(client) or (client.receive() and self._take_frames(client)):
                return True
        return self._accept()

    def _assume_waiting(self, client: _Connection) -> bool:
        link = client.link
        suspected = link.unacked and self._standstill.slept >= OLD_CLIENT_DELAY
        if link.waits or not (client.is_old or suspected):
            return False
        if not (client.has_read_all() and activity_of([client.pid]).asleep):
            return False
        if not client.is_old:
            self._log(f"{link.name} sends no wait frames, so it counts as waiting while it sleeps")
            client.is_old = True
        if not client.receive():
            link.assume_waiting()
        return True

    def _activity(self) -> Activity:
        pids = {client.pid for client in self._clients}
        return activity_of(pids if self._program is None else pids | self._program.pids())

    def _judge(self, turn: _Connection | None) -> None:
        """Raise Stall, or log it once, if the standstill has gone beyond a limit."""
        if self._standstill.reported or not (self._clients or self._program):
            return
        if (stall := self._diagnose(turn)) is None:
            return
        if self._program is not None and not any(is_traced(c.pid) for c in self._clients):
            raise stall
        self._standstill.reported = True
        self._log(f"{(turn or self._clients[0]).link.name} {stall}")

    def _diagnose(self, turn: _Connection | None) -> Stall | None:
        standstill, limits = self._standstill, self._limits
        computed = standstill.computed - standstill.waits * TIME_PER_WAIT
        if limits.processor_time is not None and computed > limits.processor_time:
            what = f"used {limits.processor_time:g} s of processor time without waiting"
            if standstill.computed_since_wait < limits.processor_time / 2:
                what = _KEEPS_SENDING
            return Stall(ProgramEnding.COMPUTES_FOR_EVER, f"computes for ever: it {what}")
        sent_waits = self._clients and all(client.link.waits for client in self._clients)
        delay = 0 if standstill.threads == 1 else OTHER_THREADS_DELAY
        if turn is None and sent_waits and standstill.slept > delay:
            why = "its wait has no deadline, and nothing more will happen on the bus"
        elif limits.idle_time is not None and standstill.slept > limits.idle_time:
            without = "sending a wait frame" if self._clients else "a connection to the bus"
            verb = "slept" if standstill.seen else "slept or computed"
            why = f"it {verb} for {limits.idle_time:g} s without {without}"
        else:
            return None
        return Stall(ProgramEnding.WAITS_FOR_EVER, f"waits for ever: {why}")
