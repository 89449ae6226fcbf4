"""Subclasses that were written for the hooks' earlier names."""

import pytest

from busmodel import Failure, Node
from tests.busmodel.nodes import Scripted, make_bus


@pytest.mark.parametrize(
    ("start", "end"), [("interrupted", "identified"), ("reset_started", "self_id_complete")]
)
def test_a_subclass_overrides_the_hooks_under_either_name(start, end):
    calls = []

    def started(self):
        calls.append("start")
        getattr(Node, start)(self)

    mixin = type("Mixin", (), {end: lambda self, reset: calls.append(reset.generation)})
    parent = type("Parent", (mixin, Node), {start: started})

    class Child(parent):
        def interrupted(self):
            super().interrupted()

    (bus,) = make_bus(0)
    bus.plug(node := Child(bus, "node", b""))
    bus.plug(peer := Scripted(bus, "peer"))
    bus.timeline.run()
    transaction = node.read_quadlet(peer.node_id, 0)
    bus.reset()
    bus.timeline.run()
    assert calls == [1, "start", 2]
    assert transaction.error.failure is Failure.BUS_RESET
