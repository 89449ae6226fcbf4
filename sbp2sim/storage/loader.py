"""The place of the medium: loading, ejecting, the lock, and whether the medium can be reached."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from sbp2sim.errors import InputError
from sbp2sim.rbc import codes
from sbp2sim.rbc.allocation import ObjectTable
from sbp2sim.rbc.drive import UnitContext
from sbp2sim.scsi.additional_sense import EventClass, MediaEvent, MediaStatus
from sbp2sim.scsi.sense import CheckCondition, Sense
from sbp2sim.scsi.unit import Nexus
from sbp2sim.storage.cached_medium import OBJECT_BASE, CachedMedium
from sbp2sim.storage.image import capacity, open_medium
from sbp2sim.storage.medium import Medium, RecordingMedium
from sbp2sim.storage.power import Power, Trigger
from sbp2sim.storage.saved_state import VERSION, SavedState, state_path


class MediumState(Enum):
    LOADED = auto()
    LOCKED = auto()  # loaded, and removal is prevented
    EJECTED = auto()  # in the open tray
    EMPTY = auto()  # the user has taken it


class LoaderEvent(Enum):
    EJECT = auto()  # by START STOP UNIT
    LOAD = auto()
    BUTTON = auto()  # by the user
    INSERT = auto()
    PREVENT = auto()
    ALLOW = auto()


LOADED, LOCKED, EJECTED, EMPTY = MediumState

#: For each move, what follows each state: a state, or a refusal. One that is not listed stays.
TRANSITIONS: dict[LoaderEvent, dict[MediumState, MediumState | Sense]] = {
    LoaderEvent.EJECT: {LOADED: EJECTED, LOCKED: codes.REMOVAL_PREVENTED},
    LoaderEvent.LOAD: {EJECTED: LOADED, EMPTY: codes.NO_MEDIUM},
    LoaderEvent.BUTTON: {LOADED: EMPTY, LOCKED: codes.REMOVAL_PREVENTED, EJECTED: EMPTY},
    LoaderEvent.INSERT: {EJECTED: LOADED, EMPTY: LOADED},
    LoaderEvent.PREVENT: {LOADED: LOCKED},
    LoaderEvent.ALLOW: {LOCKED: LOADED},
}
_STATUS = {
    LOADED: MediaStatus.MEDIUM_PRESENT,
    LOCKED: MediaStatus.MEDIUM_PRESENT,
    EJECTED: MediaStatus.DOOR_OPEN,
    EMPTY: MediaStatus.DOOR_OPEN,
}


class Recorder(Protocol):
    """Hears all that a replay needs in order to do without the media."""

    @property
    def active(self) -> bool: ...

    def exchanged(self, blocks: int, medium: dict[str, Any]) -> None: ...

    def found(self, medium: int, objects: bool, offset: int, data: bytes) -> None: ...


#: Gives the medium to insert and its saved state, or None for the one in the tray.
MediumFactory = Callable[
    [str | os.PathLike[str] | None, int | None], tuple[Medium, SavedState] | None
]


class _RecordedVolume(CachedMedium):
    """The bay's `number`th volume. While a recorder is active, witnesses see every access."""

    def __init__(
        self, bay: "MediumLoader", number: int, medium: Medium, capacity: int, protected: bool
    ) -> None:
        super().__init__(bay._drive, medium, capacity, protected)
        self._bay, self.number = bay, number
        self._witnesses: dict[bool, RecordingMedium] = {}

    def _locate(self, lba: int) -> tuple[Medium, int]:
        recorder = self._bay.recorder
        if recorder is None or not recorder.active:
            return super()._locate(lba)
        medium, offset = super()._locate(lba)
        if (objects := lba >= OBJECT_BASE) not in self._witnesses:
            tell = partial(recorder.found, self.number, objects)
            self._witnesses[objects] = RecordingMedium(medium, tell)
        return self._witnesses[objects], offset


def describe_saved(saved: SavedState) -> dict[str, Any]:
    """A snapshot without the data of objects, which is recorded only as it is read."""
    return {"version": VERSION, "values": {key: saved.get(key) for key in sorted(saved._values)}}


class MediumLoader:
    """A fixed medium is one that stays LOADED."""

    def __init__(self, drive: UnitContext, medium: Medium) -> None:
        settings = drive.settings
        self.state = LOADED
        self.present = True
        self.recorder: Recorder | None = None
        self.shelf: MediumFactory = self._open
        self._drive = drive
        #: The medium that is in, or that came out last.
        self.volume = _RecordedVolume(
            self,
            0,
            medium,
            capacity(medium, settings.blocks, settings.block_size),
            settings.write_protect,
        )
        self.objects = ObjectTable(drive, self.volume, drive.saved)
        self.power = Power(drive, lambda: self.volume.write_back())
        #: Counts ejects and formats, which end the commands that are under way.
        self.changes = 0
        #: Gives the sense of a format that is under way.
        self.formatting: Callable[[], Sense] | None = None
        #: The first image while another medium is in. Its lock guards the drive's saved state.
        self._home: Medium | None = None
        self._preventers: list[Nexus] = []

    @property
    def prevented(self) -> bool:
        return bool(self._preventers)

    def absence(self) -> Sense | None:
        """Why there is no medium to speak of."""
        if not self.present:
            return codes.NO_MEDIUM
        return self.formatting() if self.formatting else None

    def refusal(self, *, to_format: bool = False) -> Sense | None:
        """Why a command cannot have the medium now."""
        corrupt = self.volume.corrupt and not to_format
        return self.absence() or self.power.refusal or (codes.FORMAT_CORRUPTED if corrupt else None)

    async def reach(self, changes: int | None = None, *, to_format: bool = False) -> CachedMedium:
        """The medium, awake. A command that has waited gives the `changes` that it began with."""
        while True:
            if sense := self.refusal(to_format=to_format):
                raise CheckCondition(sense)
            if changes is not None and changes != self.changes:
                raise CheckCondition(codes.MEDIUM_MAY_HAVE_CHANGED)
            if self.power.awake:
                return self.volume
            changes = self.changes
            self.power.wake()
            await self.power.spin_up.wait()

    def event(self, what: MediaEvent) -> Sense:
        return self._drive.event(EventClass.MEDIA, what, _STATUS[self.state])

    def new_medium(self) -> Sense:
        style = self._drive.settings.new_medium or ("28h" if self._drive.draft else "event")
        if style == "28h":
            return codes.MEDIUM_MAY_HAVE_CHANGED
        return self.event(MediaEvent.NEW_MEDIUM)

    def announce_when_ready(self) -> None:
        self.power.when_settled("medium", self._announce)

    def ejectable(self) -> bool:
        """Whether an eject command would move the medium. Raises CheckCondition if it is locked."""
        return self._after(LoaderEvent.EJECT) is not self.state

    def eject(self, nexus: Nexus) -> None:
        """Eject by command. What is still in the cache is lost, since the medium may not return."""
        if self.ejectable():
            self.volume.lose_cache()
            self._take_out(LoaderEvent.EJECT, nexus)

    def load(self) -> None:
        arrives = self._after(LoaderEvent.LOAD) is not self.state
        self._move(LoaderEvent.LOAD)
        self.power.apply(Trigger.START)
        if arrives:
            self.announce_when_ready()

    def press_eject(self) -> None:
        if not self.present:
            self._move(LoaderEvent.BUTTON)
            return
        held = self.formatting or isinstance(TRANSITIONS[LoaderEvent.BUTTON][self.state], Sense)
        if not held:
            self.volume.write_back()
        if held or self.volume.dirty:
            self._drive.logins.post_all(self.event(MediaEvent.EJECT_REQUEST))
        else:
            self._take_out(LoaderEvent.BUTTON, None)

    def exchange(self, image: str | os.PathLike[str] | None, blocks: int | None) -> None:
        """Lay another medium in the tray. If it cannot be opened, nothing changes."""
        drive, size = self._drive, self._drive.settings.block_size
        if (taken := self.shelf(image, blocks)) is None:
            self.volume.capacity = capacity(self.volume.medium, blocks, size)
            self.volume.protected = self.volume.medium.read_only
        else:
            medium, saved = taken
            with ExitStack() as undo:
                undo.callback(medium.close)
                if saved is not drive.saved:
                    undo.callback(saved.close)
                number = self.volume.number + 1
                volume = _RecordedVolume(
                    self, number, medium, capacity(medium, blocks, size), False
                )
                objects = ObjectTable(drive, volume, saved)
                self._put_away()
                undo.pop_all()
            home = self.volume.medium.path
            self.volume, self.objects = volume, objects
            if home is not None and state_path(home) == drive.saved.path:
                with suppress(InputError):  # it may have been deleted meanwhile
                    self._home = open_medium(
                        home, replace(drive.settings, blocks=None, force_image=True)
                    )
        if self.recorder is not None and self.recorder.active:
            self.recorder.exchanged(self.volume.capacity, self.describe() if taken else {})

    def describe(self) -> dict[str, Any]:
        """The medium apart from its content, as JSON holds it."""
        volume = self.volume
        return {
            "saved": describe_saved(self.objects.saved),
            "blocks": volume.capacity,
            "read_only": volume.medium.read_only,
        }

    def insert(self) -> None:
        self._move(LoaderEvent.INSERT)
        self._drive.report("objects", len(self.objects.entries))
        if self._drive.powered:
            self.power.apply(Trigger.INSERT)
            self.announce_when_ready()

    def set_prevent(self, nexus: Nexus, prevent: bool) -> None:
        """Each login has a lock of its own; the medium is free when none holds one."""
        self._preventers = [other for other in self._preventers if other is not nexus]
        if prevent:
            self._preventers.append(nexus)
        self._apply_lock()

    def unlock(self) -> None:
        self._preventers.clear()
        self._apply_lock()

    def close(self) -> None:
        if self._home is not None:
            self._home.close()
            self._home = None
        self._put_away()

    def _put_away(self) -> None:
        self.volume.close()
        if self.objects.saved is not self._drive.saved:
            self.objects.saved.close()

    def _open(
        self, image: str | os.PathLike[str] | None, blocks: int | None
    ) -> tuple[Medium, SavedState] | None:
        old = self.volume.medium.path
        if image is not None and old is not None and _same_file(old, image):
            return None  # we hold its lock already
        with ExitStack() as undo:
            home = self._home
            if home and home.path and image is not None and _same_file(home.path, image):
                capacity(home, blocks, self._drive.settings.block_size)  # which may refuse
                medium, self._home = home, None
            else:
                medium = open_medium(image, replace(self._drive.settings, blocks=blocks))
            undo.callback(medium.close)
            saved = self._saved_state_of(image)
            undo.pop_all()
        return medium, saved

    def _saved_state_of(self, image: str | os.PathLike[str] | None) -> SavedState:
        """Objects go with their medium."""
        if image is None or "objects" not in self._drive.settings.enable:
            return SavedState()
        if state_path(image) == self._drive.saved.path:
            return self._drive.saved
        return SavedState.beside(image)

    def _after(self, move: LoaderEvent) -> MediumState:
        outcome = TRANSITIONS[move].get(self.state, self.state)
        if isinstance(outcome, Sense):
            raise CheckCondition(outcome)
        return outcome

    def _move(self, move: LoaderEvent) -> None:
        self.state = self._after(move)
        self._apply_lock()

    def _apply_lock(self) -> None:
        self.state = self._after(LoaderEvent.PREVENT if self._preventers else LoaderEvent.ALLOW)
        self.present = self.state in (LOADED, LOCKED)
        self._drive.report("medium", "LOADED" if self.present else self.state.name)
        self._drive.report("prevent", "prevented" if self._preventers else "allowed")

    def _take_out(self, move: LoaderEvent, cause: Nexus | None) -> None:
        self._move(move)
        self.changes += 1
        if self._drive.powered:
            self.power.apply(Trigger.EJECT)
            self._drive.logins.announce(self.event(MediaEvent.MEDIUM_REMOVED), cause)

    def _announce(self) -> None:
        if self.present:
            self._drive.logins.post_all(self.new_medium())


def _same_file(path: Path, other: str | os.PathLike[str]) -> bool:
    try:
        return os.path.realpath(path) == os.path.realpath(other) or path.samefile(other)
    except (OSError, ValueError):
        return False
