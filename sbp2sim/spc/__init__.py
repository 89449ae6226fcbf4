"""The SCSI Primary Commands, which every kind of unit shares."""
