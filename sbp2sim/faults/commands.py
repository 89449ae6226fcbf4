"""The faults that act on a command as the logical unit is about to run it."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress

from busmodel import TransactionError
from busmodel.timeline import nanoseconds
from sbp2sim.events import FaultHit
from sbp2sim.faults.fault import Fault, FaultOptions
from sbp2sim.faults.selection import describe
from sbp2sim.protocol.registers import OFFSET_MASK
from sbp2sim.protocol.status import Src, Status
from sbp2sim.scsi import BadStatus, LogicalUnit, ScsiStatus, Sense
from sbp2sim.target import Target
from sbp2sim.target.failure import CommandEnded, RequestFailed
from sbp2sim.target.hooks import Execute, OrbTask, TaskProxy
from sbp2sim.units import StorageUnit


class FaultedCommand:
    """A command that has triggered faults.

    `begin_hang` starts the hang of such a fault, and `give_back` undoes a fault's hit.
    """

    def __init__(
        self,
        target: Target,
        proceed: Execute,
        unit: LogicalUnit,
        task: OrbTask,
        begin_hang: Callable[[Fault], object],
        give_back: Callable[[Fault], object],
    ) -> None:
        self._target, self._proceed, self._unit, self._task = target, proceed, unit, task
        self._begin_hang, self._give_back = begin_hang, give_back
        self._timeline, self._name = target.node.timeline, f"command {task.cdb[0]:02X}h"
        self._info = describe(unit, task.cdb)

    async def run(self, faults: list[Fault]) -> None:
        """Apply each fault in turn, and then run the command unless one of them has ended it."""
        unit, task = self._unit, self._task
        for fault in faults:
            options = fault.options
            delay = nanoseconds(options.time or 0)
            match fault.action:
                case "hang":
                    self._begin_hang(fault)
                case "check":
                    self._report(fault, f"{self._name} is not run")
                    raise BadStatus(ScsiStatus.CHECK_CONDITION, _sense(options))
                case "answer":
                    await self._answer(fault)
                case "stray-status":
                    await self._stray_status(fault)
                case "spin-up" if isinstance(unit, StorageUnit) and unit.loader.present:
                    self._report(fault, f"the medium is ready in {options.time:g} s")
                    unit.loader.power.spin_up_for(delay)
                # A command that meets a waiting condition fails before IMMED can take effect.
                case "slow" if getattr(self._info.fields, "immed", 0) and not task.nexus.pending:
                    later = f"its work is done {options.time:g} s later"
                    self._report(fault, f"{self._name} has IMMED set, and {later}")
                    return self._run_after(delay)
                case "slow":
                    self._report(fault, f"{self._name} takes {options.time:g} s longer")
                    await self._timeline.sleep(delay)
        return await self._proceed(unit, task)

    def _report(self, fault: Fault, text: str) -> None:
        self._target.node.bus.emit(FaultHit(fault.action, None, text))

    async def _answer(self, fault: Fault) -> None:
        options, unit, sense = fault.options, self._unit, _sense(fault.options)
        try:
            how, residue = await self._run_part(options.run)
        except (BadStatus, RequestFailed):  # the command keeps its own failure
            self._give_back(fault)
            raise
        if sense and sense.ili and sense.information is None:
            sense = dataclasses.replace(sense, information=residue)
        status = _status(options, sense)
        dead = options.dead
        if dead is None:
            failed_check = bool(status.status) and self._target.settings.dead_on_check
            dead = failed_check or bool(status.resp or status.sbp_status)
        self._report(fault, f"{self._name} {how}, and gets {status}")
        if options.lose_cache and isinstance(unit, StorageUnit):
            unit.loader.volume.lose_cache()
        raise CommandEnded(dataclasses.replace(status, dead=dead))

    async def _run_part(self, run: str) -> tuple[str, int]:
        """Run so much of the command. Returns words for that, and the bytes that did not move."""
        fields, size = self._info.fields, self._info.transfer or 0
        blocks = getattr(fields, "blocks", 0)
        if run == "yes":
            await self._proceed(self._unit, self._task)
            return "is run", 0
        if run == "no" or fields is None or blocks < 2:
            return "is not run", size
        count = {"length" if self._info.length == 6 else "blocks": blocks // 2}
        cdb = dataclasses.replace(fields, **count).pack()  # type: ignore[type-var]
        await self._proceed(self._unit, TaskProxy(self._task, cdb))
        return "is run for half of its blocks", size - size // blocks * (blocks // 2)

    async def _stray_status(self, fault: Fault) -> None:
        options, login = fault.options, self._target.hooks.login_of(self._task.nexus)
        assert login.tasks.current is not None
        orb = 0 if options.shift is None else login.tasks.current.address + options.shift
        status = dataclasses.replace(
            _status(options, _sense(options)),
            orb=orb & OFFSET_MASK,
            src=Src.UNSOLICITED if options.unsolicited else Src.NEXT_ORB_NULL,
        )
        what = "is unsolicited" if options.unsolicited else f"names the address {status.orb:012x}"
        self._report(fault, f"before {self._name} comes a status block that {what}")
        with suppress(TransactionError):
            await login.fifo.write(status)
        await self._timeline.sleep(nanoseconds(options.time or 0))

    def _run_after(self, delay: int) -> None:
        """Do the command's work later, unless the unit has been reset by then."""
        unit, task, resets = self._unit, self._task, self._target.hooks.after_reset

        async def run() -> None:
            await self._timeline.sleep(delay)
            try:
                await self._proceed(unit, task)
            except BadStatus as error:
                if error.sense:  # nothing else can be reported after the status
                    task.nexus.post(dataclasses.replace(error.sense, deferred=True))

        def stop(how: str, lun: int | None) -> None:
            if how not in ("agent-reset", "bus-reset") and lun in (None, task.lun):
                process.cancel()

        process = self._timeline.spawn(run())
        resets.append(stop)
        process.then(lambda: self._timeline.call_soon(lambda: resets.remove(stop)))


def _sense(options: FaultOptions) -> Sense | None:
    if options.sense is None:
        return None
    key, asc, ascq = bytes.fromhex(options.sense.replace("/", ""))
    filemark, eom, ili = (name in options.sense_bits for name in ("filemark", "eom", "ili"))
    deferred = options.sfmt == 1
    return Sense(key, asc, ascq, options.information, deferred, filemark=filemark, eom=eom, ili=ili)


def _status(options: FaultOptions, sense: Sense | None) -> Status:
    status = options.status
    if status is None and sense:
        status = ScsiStatus.CHECK_CONDITION
    return Status(
        resp=options.resp,
        sbp_status=options.sbp_status,
        status=status,
        sense=sense,
        unknown_format=options.sfmt if options.sfmt > 1 else 0,
    )
