"""The SCSI Block Commands. RBC is a subset of them, and a CD drive borrows some too."""
