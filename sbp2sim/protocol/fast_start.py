"""SBP-3's FAST_START register, which takes an ORB in the write that starts the fetch agent.

The layouts are those that Apple's IOFireWireSBP2 driver reads and writes.
"""

from dataclasses import dataclass
from typing import Self

from configrom.wire import Wire, bits, quadlet, wire
from sbp2sim.protocol.pagetable import PageTableElement
from sbp2sim.protocol.registers import POINTER_MASK, AgentRegister


@wire(size=3)
class FastStartEntry(Wire):
    """The value of unit directory entry 3Eh."""

    max_payload: int = bits(8, "Most quadlets in a FAST_START write; 0 if max_rec decides", at=8)
    offset: int = bits(8, "Quadlets from command_block_agent to FAST_START", hex=True)

    @property
    def register_offset(self) -> int:
        """The register's offset from command_block_agent, in bytes."""
        return 4 * self.offset

    @property
    def payload_bytes(self) -> int:
        """The longest write that this entry allows. The node's max_rec may allow less."""
        return 4 * self.max_payload or 4096

    @property
    def usable(self) -> bool:
        """Whether the register lies clear of the fetch agent's other registers."""
        return self.register_offset > AgentRegister.UNSOLICITED_STATUS_ENABLE


@wire(size=16)
class FastStartHeader(Wire):
    """The two pointers at the start of a write to FAST_START."""

    null: bool = bits(1, "No ORB comes before this one")
    previous_orb: int = bits(48, "The ORB that links to this one", at=quadlet(0, 15), hex=True)
    this_orb: int = bits(48, "Where the ORB below is in memory", at=quadlet(2, 15), hex=True)


@dataclass(frozen=True, slots=True)
class FastStart:
    """A whole write to FAST_START: a copy of an ORB, and of the start of its page table."""

    previous_orb: int | None
    this_orb: int
    orb: bytes
    page_table: bytes = b""

    def pack(self) -> bytes:
        header = FastStartHeader(self.previous_orb is None, self.previous_orb or 0, self.this_orb)
        return header.pack() + self.orb + self.page_table

    @classmethod
    def unpack(cls, data: bytes, orb_size: int) -> Self:
        """Parse a write to a target with this ORB_size. Raises WireError under 16 bytes."""
        header, end = FastStartHeader.unpack(data), FastStartHeader.SIZE + orb_size
        previous = None if header.null else header.previous_orb & POINTER_MASK
        table = data[end:]
        table = table[: len(table) - len(table) % PageTableElement.SIZE]
        return cls(previous, header.this_orb & POINTER_MASK, data[header.SIZE : end], table)
