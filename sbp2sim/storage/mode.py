"""The current, default and saved values of a unit's mode parameters."""

from dataclasses import asdict, replace
from typing import Any

from sbp2sim.scsi.unit import Nexus
from sbp2sim.storage.context import ModeValues, UnitContext
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.saved_state import number

_WIDTHS = {"performance": 8, "blocks": 40, "idle_timer": 32, "standby_timer": 32}
_WIDTHS |= dict.fromkeys(("wcd", "idle", "standby"), 1)


class ModeParameters:
    """The default and the saved mode values. The current ones are `UnitContext.mode`."""

    def __init__(self, context: UnitContext, loader: MediumLoader) -> None:
        self._context, self._loader = context, loader
        # What a run with another profile has saved of its own pages stays saved, and has no effect.
        self._own = {"wcd"}.union(*(page.changeable for page in context.profile.mode_pages))
        self.default = ModeValues(wcd=int(not context.settings.write_cache))
        self.saved = context.mode = context.saved.parse("mode", self._parse) or self.default

    def restore(self) -> None:
        """Go back to the saved values, as power-on and a reset do."""
        if self.saved.wcd:
            self._loader.volume.write_back()
        self._context.mode = self.saved

    def change(self, values: ModeValues, nexus: Nexus, *, save: bool) -> bool:
        """Make `values` current, and say whether they differ from the old ones."""
        context = self._context
        if values.wcd:
            self._loader.volume.flush(nexus.initiator)
        if save and values != self.saved:
            # What was left at its default goes on following the settings. What an earlier run
            # saved stays, even if this run's settings make it the default.
            default, old = asdict(self.default), context.saved.get("mode") or {}
            new = {k: v for k, v in asdict(values).items() if v != default[k] or v == old.get(k)}
            context.save("mode", new | {k: old[k] for k in old if k not in self._own} or None)
            self.saved = values
        if values == context.mode:
            return False
        context.mode = values
        self._loader.power.restart_timers()
        return True

    def _parse(self, saved: Any) -> ModeValues:
        values = {name: number(value, 0, (1 << _WIDTHS[name]) - 1) for name, value in saved.items()}
        return replace(self.default, **{name: values[name] for name in self._own & {*values}})
