"""The medium's loader: loading, ejecting, the lock, and whether the medium can be reached."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum, auto
from functools import partial
from typing import Any, Protocol

from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import EventClass, MediaEvent, MediaStatus
from sbp2sim.scsi.sense import CheckCondition, Sense
from sbp2sim.scsi.unit import Nexus
from sbp2sim.storage.cached_medium import OBJECT_BASE, CachedMedium
from sbp2sim.storage.context import UnitContext
from sbp2sim.storage.image import PathLike, capacity, open_sized
from sbp2sim.storage.medium import ImageMedium, Medium, RecordingMedium
from sbp2sim.storage.objects import ObjectTable
from sbp2sim.storage.power import Power, Trigger
from sbp2sim.storage.saved_state import SavedState, state_path


class MediumState(Enum):
    """Where the medium is."""

    LOADED = auto()
    LOCKED = auto()  # loaded, and removal is prevented
    EJECTED = auto()  # in the open tray
    EMPTY = auto()  # the user has taken it
    CLOSED = auto()  # the tray is closed and empty


class LoaderEvent(Enum):
    """What moves or locks the medium."""

    EJECT = auto()  # by START STOP UNIT
    LOAD = auto()
    BUTTON = auto()  # by the user
    INSERT = auto()
    PREVENT = auto()
    ALLOW = auto()


LOADED, LOCKED, EJECTED, EMPTY, CLOSED = MediumState

#: For each move, what follows each state: a state, or a refusal. One that is not listed stays.
TRANSITIONS: dict[LoaderEvent, dict[MediumState, MediumState | Sense]] = {
    LoaderEvent.EJECT: {LOADED: EJECTED, LOCKED: codes.REMOVAL_PREVENTED},
    LoaderEvent.LOAD: {EJECTED: LOADED, EMPTY: codes.NO_MEDIUM},
    LoaderEvent.BUTTON: {LOADED: EMPTY, LOCKED: codes.REMOVAL_PREVENTED, EJECTED: EMPTY},
    LoaderEvent.INSERT: {EJECTED: LOADED, EMPTY: LOADED},
    LoaderEvent.PREVENT: {LOADED: LOCKED},
    LoaderEvent.ALLOW: {LOCKED: LOADED},
}
#: What a drive with a tray does otherwise. Preventing removal keeps its empty tray closed too.
TRAY_TRANSITIONS = {
    (LoaderEvent.LOAD, EMPTY): CLOSED,
    (LoaderEvent.EJECT, CLOSED): EMPTY,
    (LoaderEvent.BUTTON, CLOSED): EMPTY,
    (LoaderEvent.INSERT, CLOSED): LOADED,
}


class Recorder(Protocol):
    """The receiver of all that a replay needs in order to do without the image files."""

    @property
    def active(self) -> bool: ...

    def exchanged(self, blocks: int, medium: dict[str, Any]) -> None: ...

    def found(self, medium: int, objects: bool, offset: int, data: bytes) -> None: ...


#: Gives the medium to insert and its saved state, or None for the one in the tray.
MediumFactory = Callable[[PathLike | None, int | None], tuple[Medium, SavedState] | None]


class _RecordedVolume(CachedMedium):
    """The loader's `number`th medium. An active recorder is given its original content."""

    def __init__(
        self, loader: "MediumLoader", number: int, medium: Medium, blocks: int | None
    ) -> None:
        settings = loader.context.settings
        protected = settings.write_protect and number == 0
        super().__init__(loader.context, medium, capacity(medium, blocks, settings), protected)
        self._loader, self.number = loader, number
        self._recording: dict[bool, RecordingMedium] = {}

    def _locate(self, lba: int) -> tuple[Medium, int]:
        recorder, (medium, offset) = self._loader.recorder, super()._locate(lba)
        if recorder is None or not recorder.active:
            return medium, offset
        if (objects := lba >= OBJECT_BASE) not in self._recording:
            record = partial(recorder.found, self.number, objects)
            self._recording[objects] = RecordingMedium(medium, record)
        return self._recording[objects], offset


class MediumLoader:
    """The mechanism that holds the medium and turns it. A fixed medium stays LOADED."""

    def __init__(self, context: UnitContext, medium: Medium) -> None:
        self.state = LOADED
        self.present = True
        #: A hook for recording traces.
        self.recorder: Recorder | None = None
        #: A hook for replays, which have no image files.
        self.medium_factory: MediumFactory = self._open
        self.context = context
        #: The medium that is in, or that came out last.
        self.volume = _RecordedVolume(self, 0, medium, context.settings.blocks)
        self.objects = ObjectTable(context, self.volume, context.saved)
        self.power = Power(context, lambda: self.volume.write_back())
        #: Counts ejects and formats, which end the commands that are under way.
        self.generation = 0
        #: Gives the sense of a format that is under way.
        self.format_sense: Callable[[], Sense] | None = None
        #: The first image while another medium is in. Its lock guards the unit's saved state.
        self._boot_image: Medium | None = None
        #: The logins that prevent removal. The medium is free when there are none.
        self.preventers: set[Nexus] = set()
        self._announced = True  # false from an insertion until the logins get its sense

    def not_present_sense(self) -> Sense | None:
        """The sense to report if the medium is out or being formatted."""
        if not self.present:
            return codes.NO_MEDIUM
        return self.format_sense() if self.format_sense else None

    def not_ready_sense(self, *, to_format: bool = False) -> Sense | None:
        """The sense to report if a command cannot have the medium now."""
        corrupt = codes.FORMAT_CORRUPTED if self.volume.corrupt and not to_format else None
        return self.not_present_sense() or self.power.refusal or corrupt

    def require_present(self) -> CachedMedium:
        """The medium in any power state, or raise CheckCondition."""
        if sense := self.not_present_sense():
            raise CheckCondition(sense)
        return self.volume

    async def require_ready(
        self, generation: int | None = None, *, to_format: bool = False, wait: bool = True
    ) -> CachedMedium:
        """Wake the medium and return it, or raise CheckCondition.

        A command that has waited passes the `generation` that it began with, and fails if the
        medium has been ejected or formatted since. One with IMMED does not `wait` for the spin-up.
        """
        while True:
            if sense := self.not_ready_sense(to_format=to_format):
                raise CheckCondition(sense)
            if generation is not None and generation != self.generation:
                raise CheckCondition(codes.MEDIUM_MAY_HAVE_CHANGED)
            if self.power.awake:
                return self.volume
            generation = self.generation
            self.power.wake()
            if not wait:
                return self.volume
            await self.power.spin_up.wait()

    @property
    def door_open(self) -> bool:
        return self.state in (EJECTED, EMPTY)

    def event(self, what: MediaEvent) -> Sense:
        status = MediaStatus.MEDIUM_PRESENT * self.present | MediaStatus.DOOR_OPEN * self.door_open
        return self.context.event(EventClass.MEDIA, what, status)

    def new_medium(self) -> Sense:
        profile = self.context.profile
        if (
            profile.polled_events
            or (self.context.settings.new_medium or profile.new_medium) == "28h"
        ):
            return codes.MEDIUM_MAY_HAVE_CHANGED
        return self.event(MediaEvent.NEW_MEDIUM)

    def announce_when_ready(self, but: Nexus | None = None) -> None:
        self.power.when_settled("medium", partial(self._announce, but))

    def ejectable(self) -> bool:
        """Whether an eject command would move the medium. Raises CheckCondition if it is locked."""
        return self._after(LoaderEvent.EJECT) is not self.state

    def eject(self, nexus: Nexus) -> None:
        """Eject by command. What is still in the cache is lost, since the medium may not return."""
        if not self.present:
            self._move(LoaderEvent.EJECT)
        elif self.ejectable():
            self.volume.lose_cache()
            self._take_out(LoaderEvent.EJECT, nexus)

    def load(self, nexus: Nexus) -> None:
        arrives = self._after(LoaderEvent.LOAD) is not self.state
        self._move(LoaderEvent.LOAD)
        if not self.present:
            return
        self.power.apply(Trigger.START)
        if arrives:
            known = self._announced and self.context.profile.quiet_load
            self.announce_when_ready(but=nexus if known else None)

    def press_eject(self) -> None:
        locked = self.format_sense or isinstance(self._outcome(LoaderEvent.BUTTON), Sense)
        if not (self.present or locked):
            self._move(LoaderEvent.BUTTON)
            return
        if not locked:
            self.volume.write_back()
        if locked or self.volume.dirty:
            self.context.attentions.post_all(self.event(MediaEvent.EJECT_REQUEST))
        else:
            self._take_out(LoaderEvent.BUTTON, None)

    def exchange(self, image: PathLike | None, blocks: int | None) -> None:
        """Put another medium in the tray. If it cannot be opened, nothing changes."""
        context = self.context
        if (taken := self.medium_factory(image, blocks)) is None:
            self.volume.capacity = capacity(self.volume.medium, blocks, context.settings)
            self.volume.protected = self.volume.medium.read_only
        else:
            medium, saved = taken
            with ExitStack() as undo:
                undo.callback(medium.close)
                if saved is not context.saved:
                    undo.callback(saved.close)
                volume = _RecordedVolume(self, self.volume.number + 1, medium, blocks)
                objects = ObjectTable(context, volume, saved)
                home = self.volume.medium.path
                self._close_medium(keep=bool(home and state_path(home) == context.saved.path))
                undo.pop_all()
            self.volume, self.objects = volume, objects
        if self.recorder is not None and self.recorder.active:
            self.recorder.exchanged(self.volume.capacity, self.describe() if taken else {})

    def describe(self) -> dict[str, Any]:
        """The medium apart from its content, as JSON holds it."""
        volume, saved = self.volume, self.objects.saved.snapshot_values()
        return {"saved": saved, "blocks": volume.capacity, "read_only": volume.medium.read_only}

    def insert(self) -> None:
        self._announced = False
        self._move(LoaderEvent.INSERT)
        self.context.report("objects", len(self.objects.entries))
        if self.context.powered:
            self.power.apply(Trigger.INSERT)
            self.announce_when_ready()

    def prevent(self, nexus: Nexus) -> None:
        self.preventers.add(nexus)
        self._apply_lock()

    def allow(self, nexus: Nexus | None) -> None:
        """Stop preventing removal for one login, or for all."""
        self.preventers = self.preventers - {nexus} if nexus else set()
        self._apply_lock()

    def close(self) -> None:
        self._set_boot_image(None)
        self._close_medium()

    def _set_boot_image(self, medium: Medium | None) -> None:
        if self._boot_image is not None:
            self._boot_image.close()
        self._boot_image = medium

    def _close_medium(self, *, keep: bool = False) -> None:
        if keep:  # its cache is empty, since it has been ejected
            self._set_boot_image(self.volume.medium)
        else:
            self.volume.close()
        if self.objects.saved is not self.context.saved:
            self.objects.saved.close()

    def _open(self, image: PathLike | None, blocks: int | None) -> tuple[Medium, SavedState] | None:
        if _same_file(self.volume.medium, image):
            return None  # we hold its lock already
        home, settings = self._boot_image, self.context.settings
        if home and _same_file(home, image):
            capacity(home, blocks, settings)  # which may refuse
            saved, self._boot_image = self._saved_state_of(image), None
            return home, saved
        with ExitStack() as undo:
            undo.callback((medium := open_sized(image, blocks, settings)).close)
            saved = self._saved_state_of(image)
            undo.pop_all()
        return medium, saved

    def _saved_state_of(self, image: PathLike | None) -> SavedState:
        """Objects go with their medium."""
        if image is None or "objects" not in self.context.settings.enable:
            return SavedState()
        if state_path(image) == self.context.saved.path:
            return self.context.saved
        return SavedState.beside(image)

    def _outcome(self, move: LoaderEvent) -> MediumState | Sense:
        if self.context.profile.tray and (state := TRAY_TRANSITIONS.get((move, self.state))):
            return codes.REMOVAL_PREVENTED if state is EMPTY and self.preventers else state
        return TRANSITIONS[move].get(self.state, self.state)

    def _after(self, move: LoaderEvent) -> MediumState:
        if isinstance(outcome := self._outcome(move), Sense):
            raise CheckCondition(outcome)
        return outcome

    def _move(self, move: LoaderEvent) -> None:
        self.state = self._after(move)
        self._apply_lock()

    def _apply_lock(self) -> None:
        self.state = self._after(LoaderEvent.PREVENT if self.preventers else LoaderEvent.ALLOW)
        self.present = self.state in (LOADED, LOCKED)
        self.context.report("medium", "LOADED" if self.present else self.state.name)
        self.context.report("prevent", "prevented" if self.preventers else "allowed")

    def _take_out(self, move: LoaderEvent, cause: Nexus | None) -> None:
        self._move(move)
        self.generation += 1
        if self.context.powered:
            self.power.apply(Trigger.EJECT)
            self.context.attentions.post_change(self.event(MediaEvent.MEDIUM_REMOVED), cause)

    def _announce(self, but: Nexus | None) -> None:
        if self.present:
            self._announced = True
            self.context.attentions.post_all(self.new_medium(), but=but)
            if self.context.profile.polled_events:
                self.context.attentions.post_all(self.event(MediaEvent.NEW_MEDIUM))


def _same_file(medium: Medium, other: PathLike | None) -> bool:
    """Whether a medium that is open can stand for the image `other`."""
    outdated = isinstance(medium, ImageMedium) and medium.is_outdated()
    if (path := medium.path) is None or other is None or outdated:
        return False
    try:
        return os.path.realpath(path) == os.path.realpath(other) or path.samefile(other)
    except (OSError, ValueError):
        return False
