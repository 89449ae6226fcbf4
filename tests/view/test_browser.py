"""The page as a reader uses it, in headless Chromium."""

import re
from itertools import combinations

import pytest
from playwright.sync_api import expect

from sbp2sim.cli import main
from sbp2sim.view.page import page as page_module
from tests.tools import need
from tests.view.browser import PATIENCE, chromium, find, open_page
from tests.view.pages import DEMO, MARKUP, PRODUCT, REMARK, VENDOR, events_of, page_of

pytestmark = pytest.mark.browser
expect.set_options(timeout=PATIENCE)

SELECTED = '[aria-selected="true"]'


@pytest.fixture(scope="module")
def window():
    """One for all tests, since a new one takes as long as most of them."""
    with chromium(need("chromium", "chromium")) as browser:
        context = browser.new_context(viewport={"width": 1366, "height": 680})
        context.new_page()  # the window would close with its last tab
        yield context


@pytest.fixture(scope="module")
def demo_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "demo.html"
    assert main(["demo", "--page", str(path)]) == 0
    return path


@pytest.fixture
def tab(window):
    """A tab that must log nothing and ask for nothing but the page itself."""
    tab, trouble = window.new_page(), []
    tab.on("console", lambda message: trouble.append(message.text))
    tab.on("pageerror", lambda error: trouble.append(error.stack))
    tab.on("request", lambda asked: asked.is_navigation_request() or trouble.append(asked.url))
    yield tab
    tab.close()
    assert trouble == []


@pytest.fixture
def demo(tab, demo_file):
    open_page(tab, demo_file)
    return tab


@pytest.fixture
def view(tab, tmp_path):
    def view(name, text=None, status=0):
        if text is not None:
            (tmp_path / name).write_text(text, "utf-8")
        assert main(["view", str(tmp_path / name), "-o", str(tmp_path / "page.html")]) == status
        open_page(tab, tmp_path / "page.html")
        return tab

    return view


def press(tab, keys):
    for key in keys.split():
        tab.keyboard.press(key)


def texts(tab, selector):
    return tab.locator(selector).all_text_contents()


def what(tab):
    return tab.text_content("#what")


def test_stepping_moves_every_panel(demo):
    find(demo, "writes DOORBELL")
    assert "carries no address" in demo.text_content("#why")
    assert texts(demo, ".state.lit") == ["SUSPENDED"]
    assert texts(demo, ".orb .link code") == ["40000400", "40000480", "null"]
    assert texts(demo, ".entry:has(.pointer) .title") == ["WRITE(10) lba 8, 16 blocks"]
    assert texts(demo, "#fifo .block")[0] == "40000480 GOOD"
    assert "17 blocks not on the medium" in texts(demo, "#target-status dd")

    press(demo, "ArrowDown")
    assert what(demo) == "disk reads next_ORB of 40000480 again: 400004c0"
    assert texts(demo, ".orb .link code")[-1] == "400004c0"
    assert texts(demo, ".orb.awaited code") == ["400004c0"]
    assert demo.locator(".entry.linked").count() == 3

    press(demo, "j")
    assert texts(demo, ".state.lit") == ["ACTIVE"]
    assert texts(demo, '.arrow.lit[data-old="SUSPENDED"] text.lit') == ["next_ORB is set"]
    assert texts(demo, ".entry:has(.pointer) code") == ["400004c0"]

    press(demo, "k ArrowUp")
    assert texts(demo, ".orb .link code")[-1] == "null"


def test_a_command_folds_open_into_steps_and_packets(demo):
    press(demo, "1")
    assert not demo.locator(".row", has_text="fetches ORB").count()
    find(demo, "WRITE(10) lba 8, 16 blocks →")
    expect(demo.locator(SELECTED)).to_have_attribute("aria-expanded", "false")
    assert texts(demo, "#tabs button") == ["ORB", "CDB", "Page table", "Data", "Status block"]
    assert texts(demo, ".chosen .outcome") == ["GOOD"]

    press(demo, "ArrowRight j j j")
    assert what(demo).startswith("disk fetches a page table of 2 segments")
    assert texts(demo, ".entry:has(.chosen) .piece") == ["4096 at 50001000", "4096 at 50000000"]
    press(demo, "ArrowRight j")
    assert "read_block_request" in what(demo)
    press(demo, "ArrowLeft ArrowLeft")
    assert not demo.locator(".row.packet").count()

    demo.click(f"{SELECTED} .fold")
    assert demo.locator(".row.packet").count() == 2
    demo.click(".row.command:has-text('READ CAPACITY') .label")
    assert what(demo) == "READ CAPACITY → GOOD"


def test_a_field_is_tied_to_its_bits_and_bytes(demo):
    find(demo, "fetches ORB 40000480")
    assert "".join(texts(demo, ".hex")[4:6]) == "829800022a000000"
    demo.hover('.cell[title="max_payload"]')
    assert texts(demo, ".hex .lit") == ["98"]
    assert texts(demo, "#fields .lit")[0].startswith("max_payload 9 2048 bytes")
    cell, whole = (demo.locator(f".cell{s}").first.bounding_box() for s in (".lit", ".continued"))
    assert cell["width"] / whole["width"] == pytest.approx(4 / 32, abs=0.01)

    demo.mouse.move(0, 0)
    press(demo, "b . . .")
    assert texts(demo, ".bit") == list("76543210")
    assert texts(demo, "#fields .lit b") == ["LBA"]
    assert texts(demo, ".hex .lit") == ["00", "00", "00", "08"]

    find(demo, "54004000")
    assert "Management_Agent 004000 register at fffff0010000" in texts(demo, "#fields li")


def test_search_counts_wraps_and_opens_folds(demo):
    find(demo, "reads agent_state")
    assert demo.text_content("#matches") == "1 of 3"
    assert texts(demo, f"{SELECTED} mark") == ["reads AGENT_STATE"]
    press(demo, "n")
    assert what(demo) == "host reads AGENT_STATE = SUSPENDED"
    press(demo, "N N")
    assert demo.text_content("#matches") == "3 of 3"
    find(demo, "#90 ")
    assert texts(demo, f"{SELECTED} .label")[0].startswith("#90 write_block_request")
    find(demo, "no such thing")
    assert demo.text_content("#matches") == "none"


def test_a_link_leads_back_to_its_event(demo, demo_file):
    find(demo, "unsolicited status: 01/5d")
    link, told = demo.get_attribute("#link", "href"), what(demo)
    expect(demo).to_have_url(re.compile(f"{link}$"))
    demo.goto("about:blank")
    open_page(demo, demo_file, link)
    assert what(demo) == told
    expect(demo.locator(SELECTED)).to_be_in_viewport()
    demo.goto(f"{demo_file.as_uri()}#p84")
    expect(demo.locator("#what")).to_contain_text("#84 read_block_response")


def panels(tab):
    return [tab.text_content(panel) for panel in ("#agent-step", "#orbs", "#fifo", "#why")]


@pytest.mark.parametrize(
    ("text", "keys", "end"),
    [
        ("READ(10) lba 0, 1 block →", "ArrowLeft", "-folded"),
        ("READ(10) lba 0, 1 block →", "1 ArrowRight", ""),
        ("fetches ORB 400004c0", "ArrowRight", "-open"),
    ],
)
def test_a_link_keeps_the_fold_that_the_panels_depend_on(demo, demo_file, text, keys, end):
    find(demo, text)
    press(demo, keys)
    link, shown = demo.get_attribute("#link", "href"), panels(demo)
    assert re.fullmatch(rf"#e\d+{end}", link)
    demo.goto("about:blank")
    open_page(demo, demo_file, link)
    assert panels(demo) == shown


def test_memory_shows_no_bytes_before_they_arrive(demo):
    find(demo, "READ(10) lba 0, 1 block →")
    assert texts(demo, ".orb .link code")[-1] == "null"
    assert "next_ORB" not in texts(demo, "#tabs button")
    expect(demo.locator("#early")).to_be_visible()
    press(demo, "j j ArrowRight j")
    assert "read_block_request" in what(demo)
    assert texts(demo, ".orb .link code")[-1] == "being read"
    assert texts(demo, "#tabs button") == ["Packet"]
    press(demo, "j")
    assert texts(demo, ".orb .link code")[-1] == "400004c0"
    find(demo, "fetches ORB 400004c0")
    assert texts(demo, ".chosen .outcome") == ["fetched"]
    press(demo, "ArrowRight j")
    assert texts(demo, ".orb.awaited > *") == ["400004c0", "being read"]
    press(demo, "j")
    assert texts(demo, ".chosen .outcome") == ["fetched"]


def test_an_orb_that_is_rewritten_while_it_is_being_read(view):
    tab = view(
        "race.sbp2",
        "login\nready\nagent-reset\npoke 1000 80000000 00000000 00000000 00000000 82900000\n"
        "answer orb after=1ms\nwrite-block orb_pointer 00000000 00001000\nwait 100us\n"
        "poke 1014 1b\nwait 5ms",
    )
    for text in "fetches ORB 00001000", "00001014":
        find(tab, text)
        assert texts(tab, ".orb > *") == ["00001000", "being read"]
    press(tab, "End")
    assert texts(tab, ".orb.awaited") == []


def test_a_finding_marks_its_field(view):
    tab = view("big.sbp2", "login\nready\nread 0 max-payload=4096\nexpect any")
    press(tab, "f")
    assert texts(tab, "#fields .faulty b") == ["max_payload"]
    assert texts(tab, ".hex .faulty") == ["a0"]
    press(tab, "k")
    assert not tab.locator(".faulty").count()


def test_search_goes_on_with_enter_and_finds_names_and_times(demo):
    press(demo, "1")
    find(demo, "READ(10) lba")
    press(demo, "Enter")
    assert demo.text_content("#matches").startswith("2 of ")
    find(demo, "CHECK_CONDITION")
    assert "CHECK CONDITION" in what(demo)
    for time, found in ("1.223", "1.223 ms"), ("1232 us", "1.232 ms"), ("1.2262", "1.223 ms"):
        find(demo, time)
        assert demo.text_content("#time") == found


def test_play_a_filter_and_links_give_a_sign(demo, demo_file):
    demo.click("#play")
    demo.click("#agent-title")
    assert demo.text_content("#play") == "Play"
    demo.click("#filter-button")
    demo.get_by_label("remarks").uncheck()
    assert demo.text_content("#filter-button") == "Filter: 1 on"
    press(demo, "Escape")
    demo.context.grant_permissions(["clipboard-read", "clipboard-write"])
    demo.click("#link")
    expect(demo.locator("#link")).to_have_attribute("data-said", "Copied")
    assert re.search(r"demo\.html#e\d+$", demo.evaluate("navigator.clipboard.readText()"))
    demo.goto("about:blank")
    open_page(demo, demo_file, "#e99999")
    expect(demo.get_by_text("This trace has no event for the link #e99999.")).to_be_visible()
    press(demo, "j")
    expect(demo.locator("#notice")).to_be_hidden()


LABELS = """() => [...document.querySelectorAll("#states text")].map((text) => {
  const { left, top, right, bottom } = text.getBoundingClientRect();
  const size = parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a;
  return { size, left, right, top: top + size / 6, bottom: bottom - size / 6 };
})"""


def test_labels_are_legible_and_the_step_buttons_stay_in_sight(demo):
    demo.set_viewport_size({"width": 1280, "height": 720})
    labels = demo.evaluate(LABELS)
    assert min(label["size"] for label in labels) > 11.5
    for a, b in combinations(labels, 2):
        beside = a["right"] <= b["left"] or b["right"] <= a["left"]
        assert beside or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
    press(demo, "+ + +")
    assert demo.evaluate(LABELS)[0]["size"] > 1.3 * labels[0]["size"]
    demo.set_viewport_size({"width": 390, "height": 720})
    demo.locator("#fields").scroll_into_view_if_needed()
    expect(demo.locator("#forward")).to_be_in_viewport()


def test_filters_theme_help_and_play_by_keyboard(demo):
    paper = "getComputedStyle(document.getElementById('sequence')).backgroundColor"
    assert demo.evaluate(paper) == "rgb(255, 255, 255)"
    press(demo, "t")
    assert demo.evaluate(paper) == "rgb(23, 29, 38)"

    press(demo, "?")
    expect(demo.locator("#help")).to_be_visible()
    press(demo, "Escape Space")
    assert demo.text_content("#play") == "Pause"
    first = what(demo)
    expect(demo.locator("#what")).not_to_have_text(first)
    press(demo, "Space")
    assert demo.text_content("#play") == "Play"

    press(demo, "1 Shift+Tab Shift+Tab Shift+Tab Enter Tab Space")
    assert texts(demo, ".row .label") == [
        "TEST UNIT READY → CHECK CONDITION 06/29/00",
        "fetch agent 0: SUSPENDED -> DEAD (a task failed)",
    ]
    press(demo, "Space")
    demo.get_by_label("remarks").uncheck()
    assert not demo.locator(".row.note").count()
    demo.get_by_label("host").uncheck()
    assert not demo.locator(".row.command").count()


def test_every_row_of_the_demo_can_be_drawn(demo):
    seen = demo.evaluate(
        """() => {
          const press = (key) =>
            document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
          const seen = new Set();
          for (press("3"); !seen.has(link.hash); press("j")) { seen.add(link.hash); press("b"); }
          return [seen.size, Number(cursor.max) + 1];
        }"""
    )
    steps = sum(event.kind == "step" for event in events_of(DEMO))
    assert seen[0] == seen[1] - steps


def test_markup_in_a_remark_a_name_or_a_vendor_string_stays_text(view):
    tab = view("<i>&amp;.sbp2", MARKUP)
    assert tab.text_content("h1") == "<i>&amp;.sbp2"
    assert texts(tab, ".note .label") == [REMARK]
    find(tab, "reads the ROM")
    assert f"{VENDOR} {PRODUCT}" in what(tab)
    assert PRODUCT in tab.text_content("#fields")
    find(tab, "sends 36 bytes")
    assert f'"{PRODUCT}"' in tab.text_content("#fields")
    assert not tab.locator("img").count()


def test_a_failed_expectation_and_a_finding_are_shown_in_place(view):
    tab = view("bug.sbp2", "login\nwrite-quadlet doorbell\nread 0\nexpect good\n", status=1)
    assert what(tab).startswith("failed: outcome: expected good, actual check")
    assert "bug.sbp2:4: expect good" in tab.text_content("#why")
    assert tab.text_content("#findings") == "2 findings"
    press(tab, "f")
    assert what(tab).startswith("warning doorbell-in-reset")
    press(tab, "k")
    assert what(tab) == "host writes DOORBELL"


def test_a_verdict_opens_at_its_packet_and_links_to_the_others(tab, tmp_path):
    page = page_of(events_of("login\nready\nread 0"))
    command = "sbp2sim test --repeat 'a  b' -- ./packet 3"
    told = "<b>In packet 12, and packets 20 to 22, 5 ms later; not packet 99999."
    page.verdict("<i>Lost", [("what", told), ("repeat", command)], [30, 31], "../index.html#x")
    (tmp_path / "case.html").write_text(page.html(), "utf-8")
    open_page(tab, tmp_path / "case.html")
    assert "#30 " in what(tab)
    assert texts(tab, "#verdict b") == ["<i>Lost"]
    assert texts(tab, "#verdict dd")[0] == told
    assert texts(tab, "#verdict dd a") == ["packet 12", "packets 20", "22", "30", "31"]
    assert tab.get_attribute("#verdict .back", "href") == "../index.html#x"
    for _ in range(2):  # the second time, the address already names the packet
        tab.click("#verdict >> text=packet 12")
        assert "#12 " in what(tab)
        press(tab, "j")
    tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab.click("#verdict button")
    expect(tab.locator("#verdict button")).to_have_attribute("data-said", "Copied")
    assert tab.evaluate("navigator.clipboard.readText()") == command


@pytest.mark.parametrize("back", ["javascript:alert(1)", " java\tscript:x", "//example.org/"])
def test_a_verdict_links_back_only_to_a_relative_address(back):
    with pytest.raises(ValueError, match="relative address"):
        page_of([]).verdict("Lost", [], back=back)


def test_a_capture_says_what_is_not_known(view):
    tab = view(
        "nosy.txt",
        "  1000  dest=0xffc0, tl=0x05, write_quadlet_request, src=0xffc1,"
        " offs=0xfffff0010030, data=0x00000000, ack_complete\n",
    )
    find(tab, "writes DOORBELL")
    assert "Inferred from its shape" in tab.text_content("#why")
    assert texts(tab, ".state.lit") == []
    assert tab.text_content("#agent-step") == "Its state is not in the capture."
    press(tab, "ArrowRight j")
    assert "rt ? not in the trace Retry code" in texts(tab, "#fields li")
    assert texts(tab, ".hex")[0] == "ffc01?0?"


def test_a_long_packed_trace_draws_only_what_is_in_sight(tab, tmp_path, monkeypatch):
    monkeypatch.setattr(page_module, "PLAIN_LIMIT", 1000)
    text = page_of(events_of("login\nready\nrepeat 300\nread 0\nend\nread 7")).html()
    assert "READ(10)" not in text
    (tmp_path / "long.html").write_text(text, "utf-8")
    open_page(tab, tmp_path / "long.html")
    press(tab, "End")
    assert what(tab) == "READ(10) lba 7, 1 block → GOOD"
    press(tab, "3")
    assert tab.locator(".row").count() < 60
    tab.evaluate("scroller.scrollTop = 0")
    expect(tab.locator(".row", has_text="is a target")).to_be_in_viewport()


def test_a_trace_with_no_events(view):
    tab = view("empty.jsonl", '{"format":"sbp2sim-trace","version":1,"targets":[]}\n{"kind":"end"}')
    press(tab, "j 3 End")
    tab.click("#play")
    assert what(tab) == "This trace has no events."
