"""The interactive page of `sbp2sim view`. See docs/view.md.

Python decodes the events into rows, time series and layouts. The scripts here only draw.
"""

from sbp2sim.view.page.page import Page, script_hash

__all__ = ["Page", "script_hash"]
