"""The names of earlier releases, which keep working. New code uses none of them."""

from busmodel.node import Node
from busmodel.space import RCodeError
from busmodel.timeline import Timeline

__all__ = ["Refusal"]

Refusal = RCodeError

#: For each class, its members' earlier names and what they are called now.
RENAMED: dict[type, dict[str, str]] = {
    Node: {"on_interrupt": "on_reset_start"},
    Timeline: {"gateway": "bridge", "take_turn": "checkpoint"},
}


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, to: setattr(self, name, to))


for _class, _members in RENAMED.items():
    for _old, _new in _members.items():
        setattr(_class, _old, _alias(_new))
