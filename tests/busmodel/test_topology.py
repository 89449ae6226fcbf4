import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import BROADCAST, Bus, Failure, Speed, TopologyError, TransactionError
from busmodel.topology import parents, path_speed
from tests.busmodel.nodes import add_node, finish, make_bus, record


def test_self_ids_of_two_nodes():
    bus, _, host = make_bus()
    host.contender = True
    bus.reset(host)
    bus.timeline.run()
    assert bus.last_reset.self_ids == (0x80458094, 0x814588D6)
    assert (bus.generation, host.node_id) == (2, 0xFFC1)


def test_the_tree_of_a_real_bus_is_rebuilt_from_its_self_ids():
    self_ids = 0x807FC464, 0x813F84E6, 0x827F8FC0
    assert parents(self_ids) == [1, 2, 2]
    assert path_speed(self_ids, 0xFFC0, 0xFFC2) == Speed.S400


def test_the_middle_of_a_chain_is_root_unless_another_is_forced():
    bus = Bus()
    chain = [add_node(bus, "0")]
    for name in "1234":
        chain.append(add_node(bus, name, to=chain[-1]))
    bus.timeline.run()
    assert bus.last_reset.nodes == ("0", "1", "4", "3", "2")
    assert bus.last_reset.self_ids[0] >> 16 & 63 == 10  # gap_count for four hops
    chain[0].force_root = True
    bus.reset()
    bus.timeline.run()
    assert bus.last_reset.nodes == ("4", "3", "2", "1", "0")


def test_plugging_and_unplugging_renumber_the_nodes():
    bus, first, second = make_bus()
    assert (first.node_id, second.node_id) == (0xFFC0, 0xFFC1)
    third = add_node(bus, "third")
    bus.timeline.run()
    assert (first.node_id, second.node_id, third.node_id) == (0xFFC2, 0xFFC0, 0xFFC1)
    bus.unplug(first)
    bus.timeline.run()
    assert (first.node_id, second.node_id, third.node_id) == (BROADCAST, 0xFFC0, 0xFFC1)
    assert bus.generation == 3


def test_a_bus_holds_63_nodes():
    bus, *nodes = make_bus(63)
    assert sorted(node.node_id for node in nodes) == list(range(0xFFC0, 0xFFFF))
    assert finish(bus, nodes[62].read_quadlet(nodes[30].node_id, 0)) == bytes(4)
    with pytest.raises(TopologyError, match="63"):
        add_node(bus, "one too many")


def test_resets_of_one_instant_count_once():
    bus, first, _ = make_bus()
    resets = record(bus, "reset")
    bus.reset()
    bus.reset(first, long=True)
    bus.timeline.run()
    assert [(reset.by, reset.long) for reset in resets] == [("n0", True)]


def test_a_slow_phy_on_the_path_swallows_fast_packets():
    bus = Bus()
    middle = add_node(bus, "middle", Speed.S200)
    left, right = add_node(bus, "left", to=middle), add_node(bus, "right", to=middle)
    bus.timeline.run()
    assert path_speed(bus.last_reset.self_ids, left.node_id, right.node_id) == Speed.S200
    assert finish(bus, left.read_quadlet(right.node_id, 0, Speed.S200)) == bytes(4)
    with pytest.raises(TransactionError) as caught:
        finish(bus, left.read_quadlet(right.node_id, 0, Speed.S400))
    assert caught.value.failure is Failure.MISSING_ACK


@given(st.lists(st.integers(-20, 40), max_size=40))
def test_any_plugging_leaves_one_tree_that_the_self_ids_describe(moves):
    bus, *nodes = make_bus(1)
    for index, move in enumerate(moves):
        if move < 0 and len(nodes) > 1:
            bus.unplug(nodes.pop(move % len(nodes)))
        else:
            free = bus._topology.free(nodes)
            nodes.append(add_node(bus, f"x{index}", to=free[move % len(free)]))
    bus.timeline.run()
    assert sorted(bus.last_reset.nodes) == sorted(node.name for node in nodes)
    for phy_id, parent in enumerate(parents(bus.last_reset.self_ids)[:-1]):
        assert parent > phy_id
        assert bus.links[parent] in bus._topology.neighbours(bus.links[phy_id])
