"""The reports of the faults whose effects a replay takes from the recording: resets and delays.

Every other fault is set again in the new run, and reports itself.
"""

from dataclasses import replace

from sbp2sim.events import FaultHit
from sbp2sim.faults.fault import DELAY_FAULTS, RESET_FAULTS
from sbp2sim.replay.matching import role_of
from sbp2sim.replay.simulation import ReplaySimulation
from sbp2sim.text import kebab_name


def repeat_hit(simulation: ReplaySimulation, hit: FaultHit, after: int, *, deviated: bool) -> None:
    """Report a hit that the recording has `after` so many packets, if its packet is sent here.

    `deviated` says that the new run has already departed from the recording.
    """
    bus = simulation.bus
    if hit.action in DELAY_FAULTS and _is_waiting(simulation, hit, deviated):
        bus.emit(replace(hit, packet=bus.packets + 1))
    elif hit.action in RESET_FAULTS and bus.packets == after:
        bus.emit(replace(hit, packet=bus.packets))
    elif hit.action in RESET_FAULTS:
        text = "it comes as recorded, though the packet that set it off is not sent here"
        bus.emit(FaultHit(hit.action, None, text))


def _is_waiting(simulation: ReplaySimulation, hit: FaultHit, deviated: bool) -> bool:
    """Whether the packet that a fault delayed is about to be sent in the new run too."""
    kind, targets = hit.text.partition(" ")[0], simulation.targets
    if (target := targets.get(hit.sender or "")) is None:
        asked = any(not each.node.requester.idle for each in targets.values())
        return asked or not (deviated and kind.endswith("response"))
    for packet in simulation.bus.withheld(target.node):
        role = role_of(target.node, packet) if packet.is_request else None
        if kebab_name(packet.tcode) == kind and (role is None or f"({role})" in hit.text):
            return True
    return False
