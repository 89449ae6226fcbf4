"""Make the README's pictures from the real pages and the real terminal output.

python -m tests.view.pictures        (needs .ci/browser-packages, and Pillow to shrink the files)
"""

import io
import os
import pty
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from PIL import Image
from rich.console import Console
from rich.terminal_theme import TerminalTheme
from rich.text import Text

from sbp2sim.lessons import LESSONS
from tests.commandline import COMMAND
from tests.course.pyodide import PYODIDE, run
from tests.view.browser import chromium, find, open_page

IMAGES = Path(__file__).parents[2] / "docs" / "images"
DEMO = [*COMMAND, "demo"]
ANSI = "14181f ff8a82 5fd38d f0bd5a 6cb4ff c9a2ff 4cd0e1 d9d9d9"
COLOURS = [tuple(bytes.fromhex(colour)) for colour in ANSI.split()]
THEME = TerminalTheme(COLOURS[0], COLOURS[-1], COLOURS)
FRAME = (
    '<pre style="display: inline-block; margin: 0; padding: 14px 18px; color: #d9d9d9;'
    " background: #14181f; font: 14px/1.35 'DejaVu Sans Mono', monospace\">{code}</pre>"
)


def terminal_output():
    """What the demo prints to a terminal, colours and all."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": "", "COLUMNS": "100"}
    chunks = []
    with subprocess.Popen(DEMO, stdout=theirs, env=environment), open(ours, "rb", 0) as screen:
        os.close(theirs)
        with suppress(OSError):  # how Linux ends a terminal
            chunks.extend(iter(lambda: screen.read(4096), b""))
    return b"".join(chunks).decode().replace("\r", "")


def terminal_html():
    lines = Text.from_ansi(terminal_output()).split("\n")
    start, end = (
        next(number for number, line in enumerate(lines) if line.plain.startswith(opening))
        for opening in ("4. ", "The data read back")
    )
    console = Console(file=io.StringIO(), record=True, width=120)
    console.print(Text("\n").join([Text("$ sbp2sim demo\n[...]"), *lines[start : end - 1]]), end="")
    return console.export_html(theme=THEME, code_format=FRAME, inline_styles=True)


def course_picture(browser, path):
    """The doorbell exercise, tried with a doorbell and no link."""
    subprocess.run([*COMMAND, "lesson", "--course", path, "--pyodide", PYODIDE], check=True)
    tab = browser.new_page(viewport={"width": 1280, "height": 720}, color_scheme="light")
    tab.set_default_timeout(300_000)
    for number in 1, 2:
        tab.goto(f"{path.as_uri()}#{number}/exercise")
        run(tab, LESSONS[number - 1].text("solution"))
    tab.goto(f"{path.as_uri()}#3/exercise")
    tab.click("#hint")
    run(tab, LESSONS[2].text("exercise").replace("go here.", "go here.\nwrite-quadlet doorbell"))
    tab.frame_locator("#drawn iframe").locator("body.ready").wait_for()
    tab.mouse.move(0, 0)
    return tab.screenshot()


def save(png, name):
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(256, Image.Quantize.MEDIANCUT, kmeans=3).save(IMAGES / name, optimize=True)


def main():
    with chromium(shutil.which("chromium")) as browser, tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "demo.html"
        subprocess.run([*DEMO, "--page", page], check=True)
        tab = browser.new_page(viewport={"width": 1400, "height": 760}, color_scheme="light")
        open_page(tab, page)
        find(tab, "fetches ORB 400004c0")
        tab.fill("#search", "")
        tab.focus("#scroller")
        save(tab.screenshot(), "page.png")
        save(course_picture(browser, Path(folder) / "course.html"), "course.png")
        tab = browser.new_page()
        tab.set_content(terminal_html())
        save(tab.locator("pre").screenshot(), "terminal.png")


if __name__ == "__main__":
    main()
