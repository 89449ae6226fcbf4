"""The record of a run: what became of each request and each block, and what the driver was told.

It is made from the events alone, so a live run, a trace and a capture give the same record. The
verdicts of `sbp2sim test` and the diagnosis of `sbp2sim explain` both rest on it.
"""
