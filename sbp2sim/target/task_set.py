"""The task set of one login, and the execution engine that works through it."""

import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Any

from busmodel.timeline import Process, Signal, nanoseconds
from busmodel.transactions import TransactionError
from sbp2sim.protocol.orb import CommandOrb, RequestFormat
from sbp2sim.protocol.status import SbpStatus, Src, Status
from sbp2sim.scsi import BadStatus
from sbp2sim.target.connection import Connection
from sbp2sim.target.failure import CommandEnded, RequestFailed
from sbp2sim.target.hooks import Hooks
from sbp2sim.target.settings import TargetSettings


@dataclass(slots=True, eq=False)
class FetchedOrb:
    """A command ORB that the fetch agent has read, or has failed to read."""

    address: int
    orb: CommandOrb
    cdb: bytes
    last: bool  # next_ORB was null when last read
    failure: RequestFailed | None = None  # the fetch itself failed
    aborted: bool = False
    page_table: bytes = b""  # the start of it, if that came with a FAST_START write

    def status(self, **fields: Any) -> Status:
        return Status(self.address, Src.NEXT_ORB_NULL if self.last else Src.NEXT_ORB_SET, **fields)


class TaskSet:
    """The fetched ORBs of one login, at most `queue_depth`. They run one at a time.

    `run` carries out a command, and `on_error` makes the fetch agent DEAD.
    """

    def __init__(
        self,
        connection: Connection,
        settings: TargetSettings,
        hooks: Hooks,
        run: Callable[[FetchedOrb], Awaitable[None]],
        write_status: Callable[[Status], Awaitable[object]],
        on_error: Callable[[], object],
    ) -> None:
        self._settings, self._timeline = settings, connection.node.timeline
        self._run, self._write_status, self._on_error = run, write_status, on_error
        self._hooks, self._connection = hooks, connection
        self._command_time = nanoseconds(settings.command_time)
        seed = settings.seed << 16 | connection.login_id
        self._random = None if settings.ordered else random.Random(seed)
        self._queue: list[FetchedOrb] = []
        self.current: FetchedOrb | None = None
        self.slot_freed = Signal(self._timeline)
        self._engine: Process[None] | None = None

    @property
    def full(self) -> bool:
        return len(self._queue) >= self._settings.queue_depth

    def add(self, task: FetchedOrb) -> None:
        self._queue.append(task)
        if self._engine is None:
            self._engine = self._timeline.spawn(self._work())

    def clear(self) -> None:
        self._queue.clear()
        self._stop()

    def abort(self, address: int) -> None:
        """ABORT TASK. An ORB that is not here, or is already being answered, is left alone."""
        for task in self._queue:
            if task.address == address and not task.aborted:
                task.aborted = True
                if task is self.current:
                    self._stop()
                    self._engine = self._timeline.spawn(self._work())
                return

    def _stop(self) -> None:
        engine, self._engine, self.current = self._engine, None, None
        if engine is not None:
            engine.cancel()

    async def _work(self) -> None:
        while self._queue:
            await self._timeline.sleep(self._command_time)
            self.current = task = self._choose()
            is_command = task.cdb and task.orb.rq_fmt == RequestFormat.NORMAL
            self._connection.opcode = task.cdb[0] if is_command else None
            status = await self._execute(task)
            if self.current is not task:
                return  # the command itself had its task set aborted
            self.current = None
            if status.dead:
                # Dead first: the initiator may answer the status with AGENT_RESET at once.
                self._on_error()
                self._write_status(status)
                return
            self._queue.remove(task)
            if task.orb.notify or not status.good:
                try:
                    await self._write_status(status)
                except TransactionError:
                    # The block may have arrived, so carry on, as Linux's and FreeBSD's targets do.
                    # But without notify, the next status would make a failure look like success.
                    login_id = self._connection.login_id
                    if not task.orb.notify or self._hooks.lost_status_is_fatal(login_id):
                        self._on_error()
                        return
            self.slot_freed.notify()
        self._engine = None

    def _choose(self) -> FetchedOrb:
        if self._random is None:
            return self._queue[0]
        fetched = [task for task in self._queue if task.failure is None] or self._queue
        # random() is the one method whose sequence Python promises to keep.
        return fetched[int(self._random.random() * len(fetched))]

    async def _execute(self, task: FetchedOrb) -> Status:
        """Run one ORB. Every outcome of a command becomes a status block here."""
        try:
            if task.failure is not None:
                raise task.failure
            if task.orb.rq_fmt == RequestFormat.DUMMY:
                return task.status(sbp_status=SbpStatus.DUMMY_ORB_COMPLETED)
            if task.aborted:
                return task.status(sbp_status=SbpStatus.REQUEST_ABORTED)
            if task.orb.rq_fmt != RequestFormat.NORMAL:
                raise RequestFailed(SbpStatus.REQUEST_TYPE_NOT_SUPPORTED)
            await self._run(task)
        except RequestFailed as failed:
            return task.status(resp=failed.resp, sbp_status=failed.sbp_status, dead=True)
        except BadStatus as bad:
            dead = self._settings.dead_on_check
            return task.status(dead=dead, status=bad.status, sense=bad.sense)
        except CommandEnded as ended:
            return replace(ended.status, orb=task.address, src=task.status().src)
        return task.status()
