"""The verdict on a run, and the sentences that explain it.

`verdict.py` holds the duties of a driver. It asks `copy.py` what became of the blocks, and
`stops.py` and `waits.py` where and why the driver stopped or stalled; `allowances.py` says when
it may. They all read the
`RunEvidence` of the run, and word it with `story.py`. `advice.py` never changes a verdict.
"""
