"""A target's logins, power, cache and waiting conditions, as lines that change over time."""

from typing import Any

from busmodel import BusReset, Event
from sbp2sim import events
from sbp2sim.protocol import Function
from sbp2sim.text import count, printable
from sbp2sim.trace.decoding import decoded
from sbp2sim.view.page.rows import Row, TimeSeries

#: An RBC unit reports only changes, and starts like this.
_AT_POWER_ON = {"power": "ACTIVE", "cache": "clean"}
_LOGIN_STATES = {"CONNECTED": "connected", "HELD": "awaits RECONNECT"}


class TargetStatus:
    """The labelled lines that the page shows of each target, beside its fetch agent."""

    def __init__(self) -> None:
        #: The targets whose inner state is in the trace.
        self.recorded: set[str] = set()
        self._all_series: dict[str, dict[str, TimeSeries]] = {}
        self._luns: dict[str, int] = {}
        self._logins: dict[str, dict[int, str]] = {}
        self._waiting: dict[str, dict[int, list[str]]] = {}
        self._names: dict[tuple[str, int], str] = {}

    def take(self, event: Event, row: Row) -> None:
        match event:
            case events.TargetAdded():
                self.recorded.add(event.node)
                self._luns[event.node] = len(event.units)
                self._show_logins(event.node, row)
                for lun, unit in enumerate(event.units):
                    for topic, value in _AT_POWER_ON.items() if "blocks" in unit else ():
                        self._set(event.node, self._label(event.node, lun, topic), row, value)
            case events.UnitChange():
                text = str(event.value)
                if event.topic == "cache" and isinstance(event.value, int):
                    dirty = f"{count(event.value, 'block')} not on the medium"
                    text = dirty if event.value else "clean"
                self._set(event.node, self._label(event.node, event.lun, event.topic), row, text)
            case decoded.LoginStored():
                self._names[event.actor, event.response.login_id] = event.peer
                if event.actor not in self.recorded:
                    self._login(event.actor, event.response.login_id, row, "granted")
            case events.LoginChange():
                state = f"LUN {event.lun}, {_LOGIN_STATES.get(event.new)}"
                self._login(event.node, event.login_id, row, None if event.new == "NONE" else state)
            case events.PendingSenseChanged():
                self._waiting.setdefault(event.node, {})[event.login_id] = event.pending
                self._show_logins(event.node, row)
            case BusReset():
                for target in self._logins.keys() - self.recorded:
                    for login in list(self._logins[target]):
                        self._login(target, login, row, "not seen since the bus reset")
            case decoded.StatusStored() if event.actor not in self.recorded and event.status.good:
                orb = event.transaction.management and event.transaction.management.orb
                if orb and orb.function == Function.RECONNECT:
                    self._login(event.actor, orb.id, row, "reconnected")
                elif orb and orb.function == Function.LOGOUT:
                    self._login(event.actor, orb.id, row, None)

    def _label(self, target: str, lun: int, topic: str) -> str:
        name = topic.replace("_", " ")
        return f"LUN {lun} {name}" if self._luns.get(target, 1) > 1 else name.capitalize()

    def _login(self, target: str, login: int, row: Row, state: str | None) -> None:
        logins = self._logins.setdefault(target, {})
        if state is None:
            logins.pop(login, None)
            self._waiting.get(target, {}).pop(login, None)
        else:
            who = self._names.get((target, login))
            logins[login] = f"{login}: {who}, {state}" if who else f"{login}: {state}"
        self._show_logins(target, row)

    def _show_logins(self, target: str, row: Row) -> None:
        logins, recorded = self._logins.get(target, {}), target in self.recorded
        nobody = "none" if recorded else "none seen"
        self._set(target, "Logins", row, *logins.values() or [nobody])
        if recorded:
            waiting = [
                f"login {login}: {sense}" if len(logins) > 1 else sense
                for login, pending in self._waiting.get(target, {}).items()
                for sense in pending
            ]
            self._set(target, "Attention", row, *waiting or ["none waiting"])

    def _set(self, target: str, label: str, row: Row, *lines: str) -> None:
        series = self._all_series.setdefault(target, {}).setdefault(printable(label), TimeSeries())
        series.set(row, "\n".join(map(printable, lines)))

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {
                "name": printable(target),
                "recorded": target in self.recorded,
                "lines": [[label, series.to_json()] for label, series in all_series.items()],
            }
            for target, all_series in self._all_series.items()
        ]
