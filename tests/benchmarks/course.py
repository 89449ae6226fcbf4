"""The course in Chromium: how soon it can be read, and what a run costs beside a native one."""

import shutil
import sys
import time

from sbp2sim.course.grading import check
from sbp2sim.lessons import find_lesson
from tests.benchmarks.measure import REPEATS, command, row
from tests.course.pyodide import PYODIDE, run, wait_for_simulator
from tests.view.browser import chromium

#: The seconds from the start of loading until the text of the first lesson was painted.
READABLE = """() => new Promise((done) => new PerformanceObserver((list) => {
  const lesson = list.getEntries().find(({ element }) => element?.closest("#read"));
  if (lesson) done(lesson.startTime / 1000);
}).observe({ type: "largest-contentful-paint", buffered: true }))"""


def course(folder):
    path = shutil.which("chromium")
    if path is None or not PYODIDE.is_dir():
        sys.exit("this benchmark needs chromium and Pyodide; .ci/browser-packages installs both")
    file = folder / "course.html"
    command("lesson", "--course", file, "--pyodide", PYODIDE)
    with chromium(path) as browser:
        session = browser.new_browser_cdp_session()

        def used():
            """The processor time of the processes that hold the page and its worker."""
            processes = session.send("SystemInfo.getProcessInfo")["processInfo"]
            return sum(each["cpuTime"] for each in processes if each["type"] == "renderer")

        readable = []
        for _ in range(3):
            for context in browser.contexts:
                context.close()
            tab = browser.new_page(viewport={"width": 1280, "height": 720}, offline=True)
            tab.set_default_timeout(300_000)
            before = used()
            tab.goto(file.as_uri(), wait_until="commit")
            readable.append((tab.evaluate(READABLE), used() - before))
        wait_for_simulator(tab)
        size, loading = file.stat().st_size / 1e6, used() - before
        wall, processor = map(min, zip(*readable, strict=True))
        row("course: the first lesson is on the screen", wall, "1 s of wall time", f"{size:.1f} MB")
        row("course: the same", processor, "1 s of processor time")
        row("course: the simulator has loaded", loading, "1 s of processor time")
        for number in "3", "8", "9":
            lesson = find_lesson(number)
            tab.goto(f"{file.as_uri()}#{number}/exercise")
            tab.wait_for_selector(f"#title:has-text('{number}. ')")
            text, ours, native = lesson.text("solution"), [], []
            run(tab, text)
            for _ in range(REPEATS):
                assert run(tab).startswith("Solved")
                ours.append(float(tab.get_attribute("#report", "data-milliseconds")) / 1000)
                tab.frame_locator("#drawn iframe").locator("body.ready").wait_for()
                start = time.perf_counter()
                check(lesson, text).page.html()
                native.append(time.perf_counter() - start)
            # A worker can read no clock of processor time, so both are wall times.
            detail = f"{min(ours) * 1000:.0f} ms, best of {REPEATS}"
            work = f"course: a later run of exercise {number}, with page"
            row(work, min(ours) / min(native), "the same in this Python", detail)
