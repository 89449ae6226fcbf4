"""The search: try a smaller scenario, and keep it if it fails in the same way."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

from busmodel.timeline import FOREVER
from sbp2sim.errors import InputError
from sbp2sim.scenario import parse_scenario
from sbp2sim.scenario.definitions import STEPS, Outcome
from sbp2sim.scripting.text import DataFile, expectation
from sbp2sim.scripting.trial import Trial, try_out
from sbp2sim.shrink.rows import (
    Rows,
    StepRow,
    changed,
    count_steps,
    lines_of,
    moved,
    parse_rows,
    walk,
)
from sbp2sim.shrink.simpler import number_in, shorter_runs, simpler_words

#: Up to this many rows, every pair of them is tried too, as some steps can go only together.
FEW_ROWS = 16
_DISTURBANCES = ("fault", "bus-reset", "power-off", "power-on", "power-cycle", "unplug", "plug")

#: Makes a whole scenario of a new version of one list of rows.
Rebuild = Callable[[Rows], Rows]


class Shrinker:
    """A search for the smallest scenario with the same failure. Raises InputError if it has none.

    The failure is the finding of `rule` if that is given. Otherwise it is the first unmet
    expectation, or else the first error finding. `text` gives the best so far, at any time.
    """

    def __init__(self, text: str, name: str, folder: Path, rule: str | None = None) -> None:
        self._name, self._folder = name, folder
        #: How many scenarios have been run.
        self.runs = 1
        #: Is called after each run.
        self.on_run: Callable[[], object] = lambda: None
        scenario = parse_scenario(text, name, folder)
        #: The other files that the scenario names.
        self.files = scenario.files
        first = try_out(scenario, FOREVER, until_unmet=rule is None)
        self._unmet = first.unmet[0] if first.unmet and rule is None else None
        if first.problem and not self._unmet:
            raise first.problem
        self._rule = None if self._unmet else _rule_to_keep(first, rule, name)
        #: The rules of the other errors that it draws.
        self.other_rules = sorted({x.rule for x in first.outline.errors} - {self._rule})
        self._max_packets = 2 * first.packets + 1000
        self._tried: set[int] = set()
        self._needs_disturbance = False
        rows = parse_rows(text, self._unmet.line if self._unmet else None)
        self._best = rows, self._run(rows)
        #: The steps that it began with.
        self.first_steps = self.steps
        if self._unmet and self._unmet.field.startswith("data"):
            self._needs_disturbance = self._passes_undisturbed(rows)

    @property
    def steps(self) -> int:
        """The steps of the best scenario so far."""
        return count_steps(self._rows)

    @property
    def _rows(self) -> Rows:
        return self._best[0]

    @property
    def failure(self) -> str:
        """The failure that is kept, in words."""
        if (unmet := self._unmet) is None:
            return f"'run --check' finds {self._rule}"
        return f"{unmet.field}: expected {unmet.expected}, actual {unmet.actual}"

    def text(self, folder: Path, data: DataFile) -> str:
        """The best scenario so far, for a file in `folder`. Steps that fail say that they do."""
        rows, trial = self._best
        results: defaultdict[int, list[dict[str, Any]]] = defaultdict(list)
        for result in trial.results:
            results[result["line"]].append(result)
        steps = (n for n, (line, _) in enumerate(lines_of(rows), 1) if not _is_tail(line))

        def expecting(row: StepRow) -> StepRow:
            found = results[next(steps)]
            if row.fails or row.verb not in STEPS or all(result["ok"] for result in found):
                return row
            outcomes = {expectation(Outcome(each["outcome"], fields=each)) for each in found}
            return replace(row, expect=outcomes.pop() if len(outcomes) == 1 else "any")

        rows = moved(changed(rows, expecting), self._folder, folder, data)
        return "".join(f"{line}\n" for line, _ in lines_of(rows))

    def shrink(self) -> None:
        """Search until no single change gives a smaller scenario."""
        before = None
        while before != self._rows:
            before = self._rows
            self._in_blocks(self._delete, lambda rows: rows, self._rows)
            self._in_blocks(self._replace, lambda rows: rows, self._rows)
            for index in range(sum(1 for _ in walk(self._rows))):
                self._simplify(index)
            if before == self._rows:
                self._delete_pair()

    def _run(self, rows: Rows) -> Trial:
        lines = list(lines_of(rows))
        failing = max((n for n, (_, row) in enumerate(lines, 1) if row.fails), default=None)
        self.runs += 1
        try:
            text = "\n".join(line for line, _ in lines)
            scenario = parse_scenario(text, self._name, self._folder)
        except InputError as error:
            return Trial(problem=error)
        trial = try_out(scenario, self._max_packets, until_unmet=failing or False)
        trial.unmet = [each for each in trial.unmet if each.line == failing]
        return trial

    def _fails_alike(self, trial: Trial) -> bool:
        if trial.problem:
            return False
        if (wanted := self._unmet) is None:
            return any(finding.rule == self._rule for finding in trial.outline.findings)
        found = [(each.field, each.expected, each.actual) for each in trial.unmet]
        return found == [(wanted.field, wanted.expected, wanted.actual)]

    def _passes_undisturbed(self, rows: Rows) -> bool:
        """Lost data looks like data that was never written. This tells the two apart."""
        trial = self._run(changed(rows, lambda row: None if row.verb in _DISTURBANCES else row))
        return not (trial.unmet or trial.problem)

    def _take(self, rows: Rows) -> bool:
        """Make these rows the best, if they are simpler and fail in the same way."""
        if self._unmet and not any(row.fails for row in walk(rows)):
            return False
        if _size(rows) >= _size(self._rows) or (key := hash(rows)) in self._tried:
            return False
        self._tried.add(key)
        trial = self._run(rows)
        good = self._fails_alike(trial)
        if good := good and (not self._needs_disturbance or self._passes_undisturbed(rows)):
            self._best = rows, trial
        self.on_run()
        return good

    def _in_blocks(self, work: Callable[[Rebuild, Rows], Rows], whole: Rebuild, rows: Rows) -> Rows:
        """Do some work on a list of rows, and then on the body of each block in it."""
        rows = work(whole, rows)
        for index in [index for index, row in enumerate(rows) if row.body]:

            def with_body(body: Rows, rows: Rows = rows, index: int = index) -> Rows:
                return (*rows[:index], replace(rows[index], body=body), *rows[index + 1 :])

            def rebuild(body: Rows, with_body: Rebuild = with_body) -> Rows:
                return whole(with_body(body))

            rows = with_body(self._in_blocks(work, rebuild, rows[index].body))
        return rows

    def _delete(self, whole: Rebuild, rows: Rows) -> Rows:
        """Delete ever shorter runs of rows, from the end, as later steps rely on earlier ones."""
        size = len(rows)
        while size:
            end = len(rows)
            while end > 0:
                fewer = rows[: max(end - size, 0)] + rows[end:]
                if self._take(whole(fewer)):
                    rows, end = fewer, end - size
                else:
                    end -= size if len(rows) > FEW_ROWS or size > 4 else 1
            size = min(size // 2 if size > 6 else size - 1, len(rows))
        return rows

    def _delete_pair(self) -> None:
        rows = self._rows
        for pair in combinations(range(len(rows) if len(rows) <= FEW_ROWS else 0), 2):
            if self._take(tuple(row for index, row in enumerate(rows) if index not in pair)):
                return

    def _replace(self, whole: Rebuild, rows: Rows) -> Rows:
        index = 0
        while index < len(rows):
            for size, new in shorter_runs(rows[index : index + 4]):
                if self._take(whole(other := rows[:index] + new + rows[index + size :])):
                    rows = other
                    break
            else:
                index += 1
        return rows

    def _simplify(self, index: int) -> None:
        """Leave out what can go of one row's words, and make the rest small and round."""

        def row() -> StepRow:
            return list(walk(self._rows))[index]

        def take(new: StepRow) -> bool:
            order = iter(range(FOREVER))
            return self._take(changed(self._rows, lambda old: new if next(order) == index else old))

        def take_word(at: int, word: str | None) -> bool:
            words = row().words
            return take(
                replace(row(), words=(*words[:at], *filter(None, [word]), *words[at + 1 :]))
            )

        take(replace(row(), who=""))
        for at in reversed(range(len(row().words))):
            if any(take_word(at, word) for word in simpler_words(row(), at)):
                continue
            if found := number_in(row(), at):
                _least(found[1], lambda n, at=at, name=found[0]: take_word(at, f"{name}{n}"))


def _least(number: int, works: Callable[..., bool]) -> None:
    """Try ever smaller numbers, as if all above some bound worked."""
    if any(small < number and works(small) for small in (0, 1)):
        return
    low = 1
    while number - low > 1:
        middle = (low + number) // 2
        low, number = (low, middle) if works(middle) else (middle, number)


def _size(rows: Rows) -> tuple[int, int, int, int, str]:
    """What makes one scenario simpler than another, the weightiest first."""
    flat = list(walk(rows))
    text = "\n".join(row.text for row in flat)
    return count_steps(rows), len(flat), sum(len(row.words) for row in flat), len(text), text


def _is_tail(line: str) -> bool:
    return line.split()[0] in ("expect", "end")


def _rule_to_keep(trial: Trial, rule: str | None, name: str) -> str:
    found = list(dict.fromkeys(finding.rule for finding in trial.outline.findings))
    if rule in found or (rule is None and trial.outline.errors):
        return rule or trial.outline.errors[0].rule
    others = f"; the checker finds only {', '.join(found)}" if found else ""
    if rule is not None:
        raise InputError(f"{name}: it does not draw the finding {rule}{others}")
    raise InputError(
        f"{name}: it meets its expectations and draws no error, so there is no failure to keep"
        f"{others}. Name a warning with --rule, or write what should happen in an 'expect' line of"
        " the scenario ('sbp2sim convert' makes one of a trace)"
    )
