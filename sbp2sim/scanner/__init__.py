"""The scanner, which speaks the scanner commands of SCSI-2."""

from sbp2sim.scanner.unit import ScannerUnit

__all__ = ["ScannerUnit"]
