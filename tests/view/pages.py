"""Scenarios as events and as the data of a page."""

from bisect import bisect_right
from importlib import resources

from sbp2sim.scenario import Runner, parse_scenario
from sbp2sim.simulation import Simulation
from sbp2sim.view.page import Page

DEMO = resources.files("sbp2sim.cli").joinpath("demo.sbp2").read_text("utf-8")
VENDOR = "<b>[red]"
PRODUCT = "</script><i>&lt;"
REMARK = "</script><img src=x onerror=alert(1)> [bold]x[/bold] <!-- {{script}} &amp; é"
MARKUP = f"""
target vendor='{VENDOR}' product='{PRODUCT}'
say '{REMARK}'
login
ready
cdb 12 00 00 00 24 00 in=36
"""


def events_of(scenario):
    events = []
    with Simulation() as simulation:
        stop = simulation.subscribe(events.append)
        simulation.complete(Runner(simulation, parse_scenario(scenario)).run())
        stop()
    return events


def page_of(events, title="test"):
    page = Page(title)
    for event in events:
        page.feed(event)
    return page


class Shown:
    """A page's data, read as its scripts read it."""

    def __init__(self, source):
        self.data = page_of(events_of(source) if isinstance(source, str) else source).data()
        self.rows = self.data["rows"]
        self.texts, self.whys, self.shapes = (
            [self.data["strings"][number] for number in self.rows[name]]
            for name in ("text", "why", "shape")
        )

    def find(self, text, after=-1):
        return next(row for row, found in enumerate(self.texts) if text in found and row > after)

    def why(self, text, after=-1):
        return self.whys[self.find(text, after)]

    def children(self, parent):
        above = self.rows["above"]
        return [self.texts[row] for row, up in enumerate(above) if up and row - up == parent]

    def commands(self):
        return [text for text, s in zip(self.texts, self.shapes, strict=True) if s == "command"]

    def agent(self, track, row):
        return value_at(self.data["agents"][self.rows["fetcher"][row]][track], row)

    def target_status(self, row):
        return {label: value_at(track, row) for label, track in self.data["targets"][0]["lines"]}

    def part(self, row, number=0):
        layout, digits, _, note = self.rows["parts"][row][number]
        return self.data["layouts"][layout], digits, note


def value_at(track, row):
    rows, values = track
    return values[place - 1] if (place := bisect_right(rows, row)) else None
