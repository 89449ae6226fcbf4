"""The node that a connection is. It does no I/O, so it serves both clocks alike."""

import json
import struct
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from busmodel import Ack, BusReset, Link, Packet, Speed
from busmodel.codes import ADDRESS_LIMIT, WRITES
from busmodel.timeline import MILLISECOND, Timer
from configrom.wire import WireError
from sbp2sim.attach.client_steps import ClientSteps
from sbp2sim.attach.frames import (
    JOB_HEADER,
    JOB_REPORTS,
    MAX_BODY,
    NO_DEADLINE,
    NO_STATUS,
    BadFrame,
    Frame,
    FrameKind,
    ResetHeader,
    pack_frame,
)
from sbp2sim.events import JobReport, Poke
from sbp2sim.scsi import ScsiStatus
from sbp2sim.simulation import Simulation

MAX_POSTED_RANGES = 1024
#: Of a client's packets, waits and steps together.
MAX_UNANSWERED = 20_000
#: Quiet frames are kept back for the next frame that ends a wait, up to so many bytes of them.
MAX_QUIET_BYTES = 256 << 10
#: A quiet ack_pending is kept back no longer than this, since it starts the client's timeout.
MAX_PENDING_DELAY = MILLISECOND

#: Returns the checker's findings so far, as JSON objects.
Findings = Callable[[], Sequence[dict[str, Any]]]


class ClientLink(Link):
    """A client's link layer: it turns frames into bus traffic, and traffic into frames.

    `output` is given each frame for the client. `on_wake` is called when a wait has ended.
    Without a `speed`, the node is as fast as the fastest target. `idle_until` gives the time before
    which nothing can happen unless this client acts; 0 promises nothing.
    """

    def __init__(
        self,
        simulation: Simulation,
        name: str,
        output: Callable[[bytes], object],
        *,
        speed: Speed | None = None,
        findings: Findings | None = None,
        on_wake: Callable[[], object] = lambda: None,
        idle_until: Callable[[], int] = lambda: 0,
    ) -> None:
        if speed is None:
            speed = max((t.node.speed for t in simulation.targets.values()), default=Speed.S400)
        super().__init__(simulation.bus, name, speed)
        self._output, self._findings, self._on_wake = output, findings, on_wake
        self._idle_until = idle_until
        self._wants_idle_frames = False
        self._steps = ClientSteps(simulation, name, self._step_ended)
        # Acks go out in the order of the packets, even when a fault holds one of them back.
        self._unacked: deque[Packet] = deque()
        self._acks: dict[int, int] = {}
        self._generation: int | None = None
        self._posted: dict[int, tuple[int, bool]] = {}  # by start: the end, and whether quiet
        self._quiet_acks = False
        self._quiet = bytearray()
        self._quiet_timer: Timer | None = None
        #: The deadline of each wait that has no answer yet. None is a wait that gets no answer.
        self._waits: deque[int | None] = deque()
        self._deadline: Timer | None = None
        self._waking = False
        # A frame that went out since the last time frame may have crossed the next wait on the
        # socket, so it ends that wait too.
        self._has_news = False
        #: How many wait frames the client has sent.
        self.waits = 0
        self._handlers: dict[int, Callable[[bytes], object]] = {
            FrameKind.RESET: lambda _: self.bus.reset(self),
            FrameKind.WAIT: self._take_wait,
            FrameKind.GENERATION: self._take_generation,
            FrameKind.STEP: self._steps.add,
            FrameKind.POSTED_RANGE: self._take_posted_range,
            FrameKind.STORE: self._take_store,
            FrameKind.FINDINGS: self._send_findings,
            FrameKind.QUIET_ACKS: self._take_quiet_acks,
            FrameKind.IDLE: self._take_idle,
            FrameKind.JOB: self._take_job_report,
        }

    @property
    def unacked(self) -> int:
        """How many of the client's packets have had no ack frame yet."""
        return len(self._unacked)

    @property
    def waiting(self) -> bool:
        return bool(self._waits)

    @property
    def has_deadline(self) -> bool:
        """Whether the present wait ends by itself."""
        return self._deadline is not None

    def take(self, frame: Frame) -> None:
        """Act on a frame from the client. Raises BadFrame."""
        if len(self._unacked) + len(self._waits) + self._steps.pending > MAX_UNANSWERED:
            raise BadFrame(f"more than {MAX_UNANSWERED} of its frames await their answers")
        if frame.kind == FrameKind.PACKET:
            self._take_packet(frame.speed, frame.body)
        else:
            self._handlers[frame.kind](frame.body)

    def assume_waiting(self) -> None:
        """Wait for the next frame on behalf of a client that does not know the wait frame."""
        self._has_news = False
        self._waits.append(None)

    def close(self) -> None:
        """Leave the bus, since the connection has ended."""
        self._waits.clear()
        self._cancel_deadline()
        self._write(b"")  # which cancels the timer of the quiet frames
        self._steps.cancel()
        self.bus.unplug(self)

    def receive(self, packet: Packet) -> Ack:
        if packet.tcode in WRITES:
            for start, (end, quiet) in self._posted.items():
                if start <= packet.offset < end and packet.offset + packet.length <= end:
                    self._send(FrameKind.POSTED_WRITE, packet.pack(), packet.speed, quiet)
                    return Ack.COMPLETE
        self._send(FrameKind.PACKET, packet.pack(), packet.speed)
        return Ack.PENDING if packet.is_request else Ack.COMPLETE

    def self_id_complete(self, reset: BusReset) -> None:
        count = len(reset.self_ids)
        header = ResetHeader(reset.generation % 2**32, self.node_id, count)
        self._send(FrameKind.RESET, header.pack() + struct.pack(f">{count}I", *reset.self_ids))

    def _take_packet(self, speed: int, body: bytes) -> None:
        try:
            packet = Packet.unpack(body, speed)
        except WireError as error:
            raise BadFrame(f"the packet is malformed: {error}") from None
        self._unacked.append(packet)
        if self._generation is not None and self._generation < self.bus.generation:
            self._acked(packet, None)
        else:
            self.send(packet, self._acked)

    def _acked(self, packet: Packet, ack: int | None) -> None:
        self._acks[id(packet)] = ack or Ack.MISSING
        while self._unacked and id(self._unacked[0]) in self._acks:
            packet = self._unacked.popleft()
            ack = self._acks.pop(id(packet))
            quiet = self._quiet_acks and ack == (Ack.PENDING if packet.is_request else Ack.COMPLETE)
            if quiet and packet.is_request and self._quiet_timer is None:
                self._quiet_timer = self.timeline.call_after(MAX_PENDING_DELAY, self._deliver)
            self._send(FrameKind.ACK, bytes([ack]), 0, quiet)

    def _take_quiet_acks(self, _: bytes) -> None:
        self._quiet_acks = True

    def _take_idle(self, body: bytes) -> None:
        self._wants_idle_frames = True
        time = int.from_bytes(body)
        if self.timeline.now < time < self._idle_until():
            self.timeline.run(time)

    def _take_job_report(self, body: bytes) -> None:
        what, status, sense, length, cdb = JOB_HEADER.unpack_from(body)
        if what >= len(JOB_REPORTS):
            raise BadFrame(f"a job frame cannot begin with {what}")
        report = JobReport(
            self.name,
            JOB_REPORTS[what],
            cdb[:length],
            None if status == NO_STATUS else status,
            sense if status == ScsiStatus.CHECK_CONDITION else b"",
            body[JOB_HEADER.size :].decode(errors="replace"),
        )
        self.bus.emit(report)

    def _take_generation(self, body: bytes) -> None:
        self._generation = int.from_bytes(body)

    def _take_posted_range(self, body: bytes) -> None:
        offset, length = int.from_bytes(body[:8]), int.from_bytes(body[8:16])
        _check_range(offset, length)
        self._posted.pop(offset, None)
        if len(self._posted) == MAX_POSTED_RANGES:
            raise BadFrame(f"a client has at most {MAX_POSTED_RANGES} posted ranges")
        if length:
            self._posted[offset] = offset + length, bool(body[16])

    def _take_store(self, body: bytes) -> None:
        offset, data = int.from_bytes(body[:8]), body[8:]
        _check_range(offset, len(data))
        if data:
            self.bus.emit(Poke(self.name, offset, data))

    def _send_findings(self, _: bytes) -> None:
        findings = None if self._findings is None else list(self._findings())
        while len(body := json.dumps(findings).encode()) > MAX_BODY and findings:
            del findings[len(findings) * 3 // 4 :]
        self._send(FrameKind.FINDINGS, body)

    def _step_ended(self, answer: bytes) -> None:
        self._send(FrameKind.STEP, answer)

    def _send(self, kind: FrameKind, body: bytes, speed: int = 0, quiet: bool = False) -> None:
        frame = pack_frame(kind, body, speed)
        if quiet and len(self._quiet) < MAX_QUIET_BYTES:
            self._quiet += frame
        else:
            self._deliver(frame)

    def _deliver(self, frame: bytes = b"") -> None:
        """Send the quiet frames and this one, and end the wait."""
        self._write(frame)
        self._has_news = True
        if self._waits:
            self._wake()

    def _write(self, frame: bytes) -> None:
        if self._quiet_timer is not None:
            self._quiet_timer.cancel()
            self._quiet_timer = None
        if self._quiet:
            self._output(bytes(self._quiet))
            self._quiet.clear()
        self._output(frame)

    def _take_wait(self, body: bytes) -> None:
        self.waits += 1
        if self._waits and self._waits[0] is None:
            self._waits.popleft()
        self._waits.append(int.from_bytes(body))
        if len(self._waits) == 1:
            self._begin_wait()

    def _begin_wait(self) -> None:
        while self._waits:
            deadline, now = self._waits[0], self.timeline.now
            if not (self._has_news or (deadline is not None and deadline <= now)):
                if deadline is not None and deadline != NO_DEADLINE:
                    self._deadline = self.timeline.call_after(deadline - now, self._wake)
                return
            self._end_wait()

    def _wake(self) -> None:
        # Last, so that the time frame follows every frame of this instant.
        if not self._waking:
            self._waking = True
            self.timeline.call_last(self._woken)

    def _woken(self) -> None:
        self._waking = False
        if self._waits:
            self._end_wait()
            self._begin_wait()

    def _end_wait(self) -> None:
        self._cancel_deadline()
        self._has_news = False
        if self._waits.popleft() is not None:
            now = min(self.timeline.now, NO_DEADLINE - 1)
            # Only the last wait, since the frames behind an earlier one have been taken already.
            if self._wants_idle_frames and not self._waits and (until := self._idle_until()) > now:
                self._write(pack_frame(FrameKind.IDLE, min(until, NO_DEADLINE).to_bytes(8)))
            self._write(pack_frame(FrameKind.TIME, now.to_bytes(8)))
        self._on_wake()

    def _cancel_deadline(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None


def _check_range(offset: int, length: int) -> None:
    if offset + length > ADDRESS_LIMIT:
        raise BadFrame(f"{length} bytes at {offset:X}h do not lie within the 48-bit addresses")
