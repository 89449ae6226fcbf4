"""The course as a student takes it: in headless Chromium, from file:// and with no network."""

import json
import re
from pathlib import Path
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from sbp2sim.cli import main
from sbp2sim.course import runtime
from sbp2sim.course.grading import check
from sbp2sim.lessons import LESSONS
from tests.commandline import ROOT, cli
from tests.course.own import REMARK, SOLUTION, own_lesson
from tests.course.pyodide import need_pyodide, run, wait_for_simulator
from tests.tools import need
from tests.view.browser import chromium

pytestmark = pytest.mark.browser
PATIENCE = 120_000  # ms; Python has to start in the browser, perhaps on a loaded machine
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with chromium(need("chromium", "chromium")) as browser:
        yield browser


def new_tab(browser, **options):
    tab = browser.new_page(viewport={"width": 1280, "height": 720}, **options)
    tab.set_default_timeout(PATIENCE)
    return tab


@pytest.fixture(scope="module")
def opened(browser, tmp_path_factory):
    """One tab for most tests, because the simulator takes seconds to load."""
    folder = tmp_path_factory.mktemp("course")
    flags = "--pyodide", str(need_pyodide()), "--lessons", str(own_lesson(folder))
    assert main(["lesson", "--course", str(folder / "course.html"), *flags]) == 0
    tab, trouble = new_tab(browser, offline=True), []
    tab.on("console", lambda message: trouble.append(message.text))
    tab.on("pageerror", lambda error: trouble.append(error.stack))
    tab.on("request", lambda asked: asked.url.startswith("http") and trouble.append(asked.url))
    tab.on("dialog", lambda d: d.accept() if d.type == "confirm" else trouble.append(d.message))
    tab.goto((folder / "course.html").as_uri())
    return tab, trouble


@pytest.fixture
def tab(opened):
    yield opened[0]
    assert opened[1] == []


@pytest.fixture(scope="module")
def from_cdn(tmp_path_factory):
    path = tmp_path_factory.mktemp("cdn") / "course.html"
    assert main(["lesson", "--course", str(path), "--no-solutions"]) == 0
    return path


def go(tab, link):
    tab.evaluate(
        """(link) => location.hash === link || new Promise((done) => {
          addEventListener("hashchange", done, { once: true });
          location.hash = link;
        })""",
        link,
    )


def saved(tab, button):
    with tab.expect_download() as download:
        tab.click(button)
    return Path(download.value.path()).read_bytes()


def open_file(tab, path):
    tab.set_input_files("#file", path)
    tab.wait_for_function("() => !document.getElementById('file').value")


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.name)
def test_an_exercise_fails_and_is_then_solved_with_the_native_trace(tab, lesson, tmp_path):
    link = tab.locator("#lessons a").nth(LESSONS.index(lesson))
    link.click()
    expect(tab.locator("#article h1")).to_have_text(lesson.title)
    tab.click("#onward")
    expect(tab.locator("#text")).to_have_value(lesson.text("exercise"))
    assert not run(tab).startswith("Solved")
    assert tab.locator("#goals .unmet").count()
    expect(tab.frame_locator("#drawn iframe").locator("#caption")).to_have_class(
        "bad about-finding"
    )
    for number, hint in enumerate(lesson.exercise.hints, 1):
        tab.click("#hint")
        assert tab.locator("#hints > div").all_text_contents()[number - 1 :] == [
            f"Hint {number}. {hint}"
        ]
    tab.click("#hint")
    tab.click("#use-solution")
    assert tab.input_value("#text") == lesson.text("solution")
    assert run(tab).startswith("Solved!")
    expect(link).to_have_class("solved")
    if lesson.is_driver:
        native = check(lesson, lesson.text("solution"), draw=True).trace
    else:
        trace = tmp_path / "native.jsonl"
        assert cli("run", "-q", lesson.folder / "solution.sbp2", "--trace", trace).status == 0
        native = trace.read_bytes()
    assert saved(tab, "#save-trace") == native


def test_a_teachers_lesson_and_its_saved_answer(tab, tmp_path):
    go(tab, "#10")
    assert tab.text_content("#article h1") == "The <b>last</b> block"
    assert tab.text_content("#article section p") == REMARK
    tab.click("#article .more")
    expect(tab.frame_locator("#watch iframe").locator("#what")).to_have_text(REMARK)
    go(tab, "#10/exercise")
    assert run(tab, SOLUTION).startswith("Solved!")
    tab.fill("#text", "a later experiment")
    tab.click("header >> text=My answers")
    tab.fill("#student", "Zoë")
    (tmp_path / "zoe.json").write_bytes(saved(tab, "#save-answers"))
    ran = cli("lesson", "--json", "--grade", tmp_path, "--lessons", own_lesson(tmp_path))
    assert ran.records[0]["student"] == "Zoë"
    assert ran.records[0]["exercises"]["last-block"]["mark"] == "solved"
    tab.set_input_files("#open-answers", tmp_path / "zoe.json")
    expect(tab.locator("#text")).to_have_value(SOLUTION)


def test_an_error_points_at_its_line(tab):
    go(tab, "#playground")
    assert run(tab, "login\n\n<i>raed 0").startswith("Line 3Unknown step '<i>raed'")
    assert tab.text_content("#lines .wrong") == "<i>raed 0"
    go(tab, "#9/exercise")
    assert run(tab, "async def copy(simulation):\n  1 / 0").startswith("Line 2ZeroDivisionError")


def test_the_playground_has_examples_and_opens_files(tab, tmp_path):
    go(tab, "#playground")
    tab.select_option("#examples", label="devices/rom-limits")  # which names another file
    expect(tab.locator("#lines")).to_contain_text("rom=")
    assert run(tab) == "The scenario ran to its end."
    for name, drawn in ("logs/timeout.txt", 0), ("linux/login.jsonl.gz", 1):
        open_file(tab, path := ROOT / "examples" / name)
        native = cli("explain", path).out.replace(str(path), path.name)
        assert tab.text_content("#output").split() == native.split()
        assert tab.locator("#drawn iframe").count() == drawn
    tab.click("text=Back to the editor")
    (tmp_path / "<b>.bin").write_bytes(bytes(range(256)))
    open_file(tab, tmp_path / "<b>.bin")
    assert tab.text_content("#outcome").startswith("<b>.bin: ")
    (tmp_path / "mine.txt").write_text("login # é\r\n", "utf-16")
    open_file(tab, tmp_path / "mine.txt")
    expect(tab.locator("#text")).to_have_value("login # é\n")


def test_a_link_carries_a_scenario_as_text(tab):
    text = f"say '{REMARK} 100%'\nlogin\n"
    go(tab, "#playground")
    tab.fill("#text", text)
    tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab.click("#share")
    link = tab.evaluate("navigator.clipboard.readText()")
    tab.fill("#text", "logout")
    go(tab, link[link.index("#") :])
    assert tab.input_value("#text") == text
    run(tab)
    expect(tab.frame_locator("#drawn iframe").locator(".note")).to_have_text(f"{REMARK} 100%")
    assert not tab.locator("img").count()
    go(tab, "#playground")
    assert tab.input_value("#text") == "logout"


def serve(tab, damaged):
    """Answer the requests for the CDN from the local folder."""
    folder, asked = need_pyodide(), []

    def answer(route):
        asked.append(url := route.request.url)
        body = (folder / url.rpartition("/")[2]).read_bytes() + b"\n" * damaged(url)
        route.fulfill(body=body, headers={"Access-Control-Allow-Origin": "*"})

    tab.context.route(re.compile("^https?:"), answer)
    return asked


def test_pyodide_from_the_cdn_and_a_run_that_never_ends(browser, from_cdn):
    tab, (own, npm) = new_tab(browser), runtime.ADDRESSES
    asked = serve(tab, lambda url: url == f"{own}pyodide.mjs")
    tab.goto(f"{from_cdn.as_uri()}#9/exercise")
    wait_for_simulator(tab)
    assert sorted(asked) == sorted([*(own + name for name in runtime.HASHES), f"{npm}pyodide.mjs"])
    tab.fill("#text", "while True: pass")
    tab.click("#run")
    tab.click("#stop")
    expect(tab.locator("#outcome")).to_have_text("You stopped the run.")
    go(tab, f"#scenario={quote('login')}")
    assert run(tab) == "The scenario ran to its end."
    tab.close()


def test_with_a_wrong_hash_nothing_runs_but_lessons_and_work_remain(browser, from_cdn):
    tab = new_tab(browser)
    asked = serve(tab, lambda url: url.endswith("/pyodide.asm.mjs"))
    tab.goto(from_cdn.as_uri())
    expect(tab.locator("#notice")).to_contain_text("pyodide.asm.mjs could not be fetched")
    assert {f"{address}pyodide.asm.mjs" for address in runtime.ADDRESSES} <= set(asked)
    expect(tab.locator("#article h1")).to_be_visible()
    go(tab, "#6/exercise")
    assert run(tab, "my work").startswith("The simulator did not load")
    tab.click("#hint")
    tab.reload()
    assert tab.input_value("#text") == "my work"
    tab.click("#hint")
    assert tab.locator("#hints > div").count() == 2
    expect(tab.locator("#hint")).to_be_hidden()  # this course has no solutions
    tab.click("header >> text=My answers")
    assert json.loads(saved(tab, "#save-answers"))["answers"] == {"unsolicited": "my work"}
    tab.emulate_media(media="print")
    expect(tab.locator(".on-paper pre")).to_be_visible()
    expect(tab.locator("#editor")).to_be_hidden()
    tab.close()
