"""The results of a test as one HTML file, which has no scripts and needs no network."""

import html
import os
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from sbp2sim.testing.folder import GENERATOR, TITLE_END, anchor
from sbp2sim.testing.results import CaseResult, Verdict, by_situation, grouped, heading
from sbp2sim.testing.summary import NOT_RUN, stalled, totals
from sbp2sim.text import count, printable

_LABELS = {"device": "The device", "driver": "The driver", "advice": "What to do"}


def html_report(title: str, results: Sequence[CaseResult], folder: Path) -> str:
    """The report. Its links lead to the traces and pages in `folder`, where it is to be stored."""
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    failures, skips = grouped(results, Verdict.FAIL), grouped(results, Verdict.SKIP)
    stalls = [stalled(results)] if stalled(results) else []
    new = sum(not group[0].known for group in failures)
    verdict = f"{count(new, 'cause')} of failure" if new else "No new failures"
    parts = [
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n{GENERATOR}',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\';'
        " img-src data:; style-src 'unsafe-inline'\">",
        f'<title>{_text(title[:200])}{TITLE_END}\n<link rel="icon" href="data:,">',
        f"<style>\n{style}</style>\n</head>\n<body>",
        f"<header><p>sbp2sim test <code>{_text(title)}</code></p>",
        f'<h1 class="{"fail" if new else "pass"}">{verdict if failures else "No failures"}</h1>',
        f"<p>{count(len(results), 'case')}: {totals(results)}</p></header>",
        *([] if all(result.run for result in results) else [f"<p>{NOT_RUN}</p>"]),
        *_overview([result for result in results if result.run]),
    ]
    for name, groups in ("Failures", failures), ("Skipped cases", skips), ("Long stalls", stalls):
        parts += [f"<h2>{name}</h2>"] if groups else []
        for group in groups:
            parts += _group(group, folder)
    return "\n".join([*parts, *_all_cases(results), "</body>\n</html>\n"])


def _overview(results: Sequence[CaseResult]) -> Iterator[str]:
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
            f' href="#{anchor(member.case)}"></a>'
            for member in members
        )
        yield "</td></tr>"
    yield "</table>"
    yield (
        "<p>Each mark is a case: green passed, blue passed after a long stall, red failed, brown"
        " was skipped and purple is a known failure. Click one for its reason.</p>"
    )


def _group(group: Sequence[CaseResult], folder: Path) -> Iterator[str]:
    first = group[0]
    word = heading(first)
    yield f'<section class="{word.lower()}"><h3><span>{word}</span> {_text(first.cause)}'
    yield f"<small>{count(len(group), 'case')}</small></h3>"
    for part in by_situation(group):
        if part[0].situation and len(part) < len(group):
            yield f"<h4>After {_text(part[0].situation)}</h4>"
        yield from _case(part[0], folder, advice=part[0] is first)
        if more := part[1:]:
            yield f"<details><summary>{count(len(more), 'more case')}</summary>"
            for result in more:
                yield from _case(result, folder, advice=False)
            yield "</details>"
    yield "</section>"


def _case(result: CaseResult, folder: Path, advice: bool) -> Iterator[str]:
    yield f'<dl id="{anchor(result.case)}"><dt>Case</dt><dd><code>{_text(result.case)}</code></dd>'
    previous = None
    for label, text in result.details():
        if label == "advice" and not advice:
            continue
        if label != previous:
            yield f"<dt>{_LABELS.get(label, label.capitalize())}</dt>"
        previous = label
        if label in ("trace", "page", "report"):
            yield f"<dd>{_link(Path(text), folder, Path(text).name)}</dd>"
        elif label in ("repeat", "output"):
            yield f'<dd><code class="{label}">{_text(text)}</code></dd>'
        else:
            yield f"<dd>{_text(text)}</dd>"
    yield "</dl>"


def _all_cases(results: Sequence[CaseResult]) -> Iterator[str]:
    yield "<h2>All cases</h2><details><summary>Each case, and what the device does</summary><table>"
    for result in results:
        word, name = heading(result).lower(), f"<code>{_text(result.case)}</code>"
        if not result.run:
            yield f"<tr><td>not run</td><td>{name}</td><td></td></tr>"
        elif word == "pass":
            yield f'<tr id="{anchor(result.case)}"><td class="pass">pass</td><td>{name}</td>'
            yield f"<td>{_text(result.device)} {_text(result.message)}</td></tr>"
        else:
            yield f'<tr><td class="{word}">{word}</td>'
            yield f'<td><a href="#{anchor(result.case)}">{name}</a></td>'
            yield f"<td>{_text(result.device)}</td></tr>"
    yield "</table></details>"


def _link(path: Path, folder: Path, text: str) -> str:
    return f'<a href="{quote(os.path.relpath(path, folder))}">{_text(text)}</a>'


def _text(text: str) -> str:
    return html.escape(printable(text)).encode(errors="replace").decode()
