"""The names of earlier releases, which keep working. New code uses none of them."""

from busmodel.bus import Bus
from busmodel.csr import CoreRegisters
from busmodel.link import Link
from busmodel.node import Node
from busmodel.space import RCodeError
from busmodel.timeline import Timeline
from busmodel.transactions import Transaction

__all__ = ["Refusal"]

Refusal = RCodeError

#: For each class, its members' earlier names and what they are called now.
RENAMED: dict[type, dict[str, str]] = {
    Bus: {"tamperer": "interceptor"},
    CoreRegisters: {"scratch": "maint_utility"},
    Node: {"on_interrupt": "on_reset_start"},
    Transaction: {"about": "tagged", "purpose": "tag"},
    Timeline: {"gateway": "bridge", "take_turn": "checkpoint"},
}
#: The hooks of `Link`. A subclass may override, and call, each under either name.
LINK_HOOKS = {"interrupted": "reset_started", "identified": "self_id_complete"}


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, to: setattr(self, name, to))


def _join_hooks(cls: type) -> None:
    for names in LINK_HOOKS.items():
        hook = next(vars(base)[n] for base in cls.__mro__ for n in names if n in vars(base))
        for name in names:
            setattr(cls, name, hook)


def _init_subclass(cls: type[Link], /, **options: object) -> None:
    super(Link, cls).__init_subclass__(**options)
    _join_hooks(cls)


_join_hooks(Link)
_join_hooks(Node)
setattr(Link, "__init_subclass__", classmethod(_init_subclass))  # noqa: B010
for _class, _members in RENAMED.items():
    for _old, _new in _members.items():
        setattr(_class, _old, _alias(_new))
