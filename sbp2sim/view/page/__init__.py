"""The interactive page of `sbp2sim view`. See docs/view.md.

Python decodes the events into rows, tracks and layouts; the scripts beside this file only draw.
"""

from sbp2sim.view.page.page import Page

__all__ = ["Page"]
