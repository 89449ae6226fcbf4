"""Headless Chromium, for the tests, the benchmark and the README's pictures."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

PATIENCE = 30_000  # ms; generous, since a wait ends as soon as it is met


@contextmanager
def chromium(path):
    with sync_playwright() as playwright:
        # No name resolves, so a request that a test does not answer itself goes nowhere.
        flags = ["--disable-quic", "--disable-lcd-text", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        try:
            yield browser
        finally:
            browser.close()


def open_page(tab, path, link=""):
    """Load a page of `sbp2sim view`, and wait until it has drawn itself."""
    tab.set_default_timeout(PATIENCE)
    tab.goto(path.as_uri() + link)
    tab.wait_for_selector("body.ready")


def find(tab, text):
    """Put the cursor on the next row that holds `text`, by the keyboard."""
    tab.keyboard.press("/")
    tab.keyboard.insert_text(text)
    tab.keyboard.press("Enter")
