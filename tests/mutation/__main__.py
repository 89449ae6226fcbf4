"""`make mutation`: change the example driver in each small way, and list what no case notices.

The case that notices a change is kept in noticed.tsv, and is tried first in the next run. Those
that noticed other changes in the same function come next.
"""

import argparse
import os
import sys
import tempfile
from collections import Counter

from sbp2sim import workers
from tests.mutation.mutants import NOTICED, Builder, all_changes, first_failure, harmless, noticed


def main():
    parser = argparse.ArgumentParser(prog="make mutation ARGS=", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the changes whose name has one of these")
    parser.add_argument("--quick", action="store_true", help="try only the cases of noticed.tsv")
    parser.add_argument("--new", action="store_true", help="leave out what the last run noticed")
    parser.add_argument("--harmless", action="store_true", help="also try the harmless changes")
    parser.add_argument("--jobs", type=int, help="the number of processes")
    options = parser.parse_args()
    every, reasons, counts = all_changes(), harmless(), Counter()
    noticed_by = noticed()
    chosen = [
        change
        for change in every
        if any(word in change.name for word in options.words or [""])
        and not (options.new and change.name in noticed_by)
    ]

    def attempt(change):
        if change.name in reasons and not options.harmless:
            return "harmless", None, []
        if not (program := builder.build(change, str(os.getpid()))):
            return "without effect", None, []
        near = [case for name, case in noticed_by.items() if name.startswith(change.function)]
        first = [noticed_by.get(change.name), *near]
        failed, skipped = first_failure(program, first, only=options.quick)
        if failed:
            return "noticed", failed, []
        return "harmless" if change.name in reasons else "not noticed", None, skipped

    with tempfile.TemporaryDirectory() as folder:
        builder = Builder(folder)
        with workers.in_parallel(attempt, chosen, options.jobs) as results:
            for change, (outcome, failed, skipped) in zip(chosen, results, strict=True):
                counts[outcome] += 1
                noticed_by.pop(change.name, None)
                if failed:
                    noticed_by[change.name] = failed
                names = [each.name for each in every if each.name in noticed_by]
                NOTICED.write_text("".join(f"{n}\t{noticed_by[n]}\n" for n in names), "utf-8")
                if failed and change.name in reasons:
                    print(
                        f"{change.name}\n    is listed as harmless, but fails {failed}", flush=True
                    )
                if outcome == "not noticed":
                    note = (
                        f"\n    makes {len(skipped)} skip, such as {skipped[0]}" if skipped else ""
                    )
                    print(change.name + note, flush=True)
    share = counts["noticed"] / (counts["noticed"] + counts["not noticed"] or 1)
    print(f"\n{len(chosen)} changes:", ", ".join(f"{n} {what}" for what, n in counts.most_common()))
    print(f"{share:.1%} of those that are not harmless fail a case.")
    return share < 0.95


sys.exit(main())
