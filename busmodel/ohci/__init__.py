"""An OHCI 1.1 host controller, without isochronous contexts. See docs/architecture.md."""

from busmodel.ohci.controller import Controller
from busmodel.ohci.dma import HostMemory
from busmodel.ohci.pci import ConfigSpace

__all__ = ["ConfigSpace", "Controller", "HostMemory"]
