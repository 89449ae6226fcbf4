"""The registers of the controller's PHY, and what its configuration packets do to the bus."""

from busmodel.codes import Speed
from busmodel.link import Link
from busmodel.ohci.formats import PhyConfig
from busmodel.topology import DEFAULT_GAP_COUNT, PORTS, SelfId

_RHB, _IBR = 0x80, 0x40  # register 1
_EXTENDED = 0xE0  # register 2
_LCTRL, _CONTENDER = 0x80, 0x40  # register 4
_ISBR = 0x40  # register 5
_PAGE_SELECT = 7


class Phy:
    """The base registers of IEEE 1394a. The paged ones read as zero."""

    def __init__(self, link: Link) -> None:
        self._link = link
        #: With link power, this decides whether the self-ID says that the link is active.
        self.link_control = True
        self._page = 0

    def read(self, register: int) -> int:
        link = self._link
        is_root = link.bus.links[-1:] == [link]
        return {
            0: (link.node_id & 0x3F) << 2 | is_root << 1 | 1,
            1: link.force_root * _RHB | self._gap_count(),
            2: _EXTENDED | PORTS,
            3: min(link.speed, Speed.S800) << 5,
            4: self.link_control * _LCTRL | link.contender * _CONTENDER,
            _PAGE_SELECT: self._page,
        }.get(register, 0)

    def write(self, register: int, value: int) -> None:
        link = self._link
        if register == 1:
            link.force_root = bool(value & _RHB)
            if value & 0x3F != self._gap_count():
                link.bus.gap_count = value & 0x3F
            if value & _IBR and link.plugged:
                link.bus.reset(link, long=True)
        elif register == 4:
            self.link_control, link.contender = bool(value & _LCTRL), bool(value & _CONTENDER)
        elif register == 5 and value & _ISBR and link.plugged:
            link.bus.reset(link)
        elif register == _PAGE_SELECT:
            self._page = value

    def transmit(self, quadlet: int) -> None:
        """Send a PHY packet. Only configuration packets have an effect, from the next reset on."""
        config, bus = PhyConfig.unpack(quadlet.to_bytes(4)), self._link.bus
        if config.identifier:
            return
        if config.t:
            bus.gap_count = config.gap_count
        if config.r:
            for phy_id, link in enumerate(bus.links):
                link.force_root = phy_id == config.root_id

    def _gap_count(self) -> int:
        bus = self._link.bus
        if bus.gap_count is not None:
            return bus.gap_count
        if bus.last_reset is None:
            return DEFAULT_GAP_COUNT
        return SelfId.unpack(bus.last_reset.self_ids[0].to_bytes(4)).gap_count
