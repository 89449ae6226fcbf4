"""The results of a test as one HTML file, which has no scripts and needs no network."""

import html
import os
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from sbp2sim.testing.folder import GENERATOR
from sbp2sim.testing.results import CaseResult, Verdict, grouped
from sbp2sim.testing.summary import NOT_RUN, heading, stalled, totals
from sbp2sim.text import count, printable

_LABELS = {"device": "The device", "driver": "The driver", "advice": "What to do"}


def html_report(title: str, results: Sequence[CaseResult], folder: Path) -> str:
    """The report. Its links lead to the traces and pages in `folder`, where it is to be stored."""
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    failures, skips = grouped(results, Verdict.FAIL), grouped(results, Verdict.SKIP)
    stalls = [stalled(results)] if stalled(results) else []
    anchors = {
        result.case: f"group-{number}"
        for number, group in enumerate([*failures, *skips, *stalls], 1)
        for result in group
    }
    new = sum(not group[0].known for group in failures)
    verdict = f"{count(new, 'cause')} of failure" if new else "No new failures"
    parts = [
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n{GENERATOR}',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\';'
        " img-src data:; style-src 'unsafe-inline'\">",
        f'<title>{_text(title)} - sbp2sim test</title>\n<link rel="icon" href="data:,">',
        f"<style>\n{style}</style>\n</head>\n<body>",
        f"<header><p>sbp2sim test <code>{_text(title)}</code></p>",
        f'<h1 class="{"fail" if new else "pass"}">{verdict if failures else "No failures"}</h1>',
        f"<p>{count(len(results), 'case')}: {totals(results)}</p></header>",
        *_overview(results, anchors),
    ]
    for name, groups in ("Failures", failures), ("Skipped cases", skips), ("Long stalls", stalls):
        parts += [f"<h2>{name}</h2>"] if groups else []
        for group in groups:
            parts += _group(group, anchors[group[0].case], folder)
    return "\n".join([*parts, *_all_cases(results), "</body>\n</html>\n"])


def _overview(results: Sequence[CaseResult], anchors: dict[str, str]) -> Iterator[str]:
    """A square for each case, in a row for each family of cases."""
    families: dict[str, list[CaseResult]] = {}
    for result in results:
        families.setdefault(result.case.partition("/")[0], []).append(result)
    yield '<table class="overview">'
    for family, members in families.items():
        passed = sum(member.verdict is Verdict.PASS for member in members)
        yield f"<tr><th>{_text(family)}</th><td>{passed} of {len(members)}</td><td>"
        yield "".join(
            f'<a class="{heading(member).lower()}" title="{_text(member.case)}: {member.verdict}"'
            + (f' href="#{anchors[member.case]}"></a>' if member.case in anchors else "></a>")
            for member in members
        )
        yield "</td></tr>"
    yield "</table>"
    yield (
        "<p>Each mark is a case: green passed, blue passed after a long stall, red failed, brown"
        " was skipped and purple is a known failure. Click any but a green one for its reason.</p>"
    )


def _group(group: Sequence[CaseResult], anchor: str, folder: Path) -> Iterator[str]:
    first = group[0]
    word = heading(first)
    yield f'<section id="{anchor}" class="{word.lower()}">'
    yield f"<h3><span>{word}</span> {_text(first.cause)}"
    yield f"<small>{count(len(group), 'case')}</small>"
    yield f"</h3><dl><dt>Case</dt><dd><code>{_text(first.case)}</code></dd>"
    previous = None
    for label, text in first.details():
        if label != previous:
            yield f"<dt>{_LABELS.get(label, label.capitalize())}</dt>"
        previous = label
        if label in ("trace", "page"):
            yield f"<dd>{_link(Path(text), folder, Path(text).name)}</dd>"
        elif label in ("repeat", "output"):
            yield f'<dd><code class="{label}">{_text(text)}</code></dd>'
        else:
            yield f"<dd>{_text(text)}</dd>"
    yield "</dl>"
    if not all(result.run for result in group):
        yield f"<p>{NOT_RUN}</p>"
    elif len(group) > 1:
        yield f"<details><summary>{count(len(group) - 1, 'more case')}</summary><table>"
        for result in group[1:]:
            trace = _link(result.trace, folder, "trace") if result.trace else ""
            yield f"<tr><td><code>{_text(result.case)}</code></td>"
            yield f"<td>{_text(result.device)} {_text(result.message)}</td><td>{trace}</td></tr>"
        yield "</table></details>"
    yield "</section>"


def _all_cases(results: Sequence[CaseResult]) -> Iterator[str]:
    yield "<h2>All cases</h2><details><summary>Each case, and what the device does</summary><table>"
    for result in results:
        word = heading(result).lower()
        device = _text(result.device) if result.run else "It was not run."
        yield f'<tr><td class="{word}">{word}</td><td><code>{_text(result.case)}</code></td>'
        yield f"<td>{device}</td></tr>"
    yield "</table></details>"


def _link(path: Path, folder: Path, text: str) -> str:
    return f'<a href="{quote(os.path.relpath(path, folder))}">{_text(text)}</a>'


def _text(text: str) -> str:
    return html.escape(printable(text)).encode(errors="replace").decode()
