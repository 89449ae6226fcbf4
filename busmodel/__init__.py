"""A simulated IEEE 1394 bus in virtual time. It knows nothing of SBP-2. See docs/python.md."""

from busmodel.burst import Burst
from busmodel.bus import Bus, TopologyError
from busmodel.codes import BROADCAST, CONFIG_ROM, CSR_BASE, Ack, Csr, Lock, RCode, Speed, TCode
from busmodel.compat import Refusal
from busmodel.events import BusReset, Event, Plug, Unplug
from busmodel.link import Link
from busmodel.memory import Memory
from busmodel.node import Node
from busmodel.packet import Packet, crc32
from busmodel.space import RCodeError, Region, Register
from busmodel.timeline import Stalled, Timeline
from busmodel.transactions import Failure, TransactionError

__all__ = [
    "BROADCAST",
    "CONFIG_ROM",
    "CSR_BASE",
    "Ack",
    "Burst",
    "Bus",
    "BusReset",
    "Csr",
    "Event",
    "Failure",
    "Link",
    "Lock",
    "Memory",
    "Node",
    "Packet",
    "Plug",
    "RCode",
    "RCodeError",
    "Refusal",
    "Region",
    "Register",
    "Speed",
    "Stalled",
    "TCode",
    "Timeline",
    "TopologyError",
    "TransactionError",
    "Unplug",
    "crc32",
]
