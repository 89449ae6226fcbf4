"""How long a page of 100,000 packets takes to write, open, scroll and step through.

python -m tests.benchmarks.page
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.view.browser import chromium, open_page

RUNS = 3
#: Small commands make the most rows for a packet, and large ones the most bytes.
LOADS = {
    "1-block READs": "login\nready\nrepeat 12500\nread 0\nend\n",
    "64 KiB WRITEs": "login\nready\nrepeat 1370\nwrite 0 blocks=128 out=0123456789abcdef...\nend\n",
}
# Each frame moves by a third of the window, as a fast flick of the wheel does.
SCROLL = """async () => {
  const scroller = document.getElementById("scroller");
  const frames = [];
  scroller.scrollTop = scroller.scrollHeight / 2;
  let before = await new Promise(requestAnimationFrame);
  for (let frame = 0; frame < 240; frame++) {
    scroller.scrollTop += scroller.clientHeight / 3;
    const now = await new Promise(requestAnimationFrame);
    frames.push(now - before);
    before = now;
  }
  return frames;
}"""
PRESS = """(keys) => keys.map((key) => {
  const start = performance.now();
  document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  document.body.offsetHeight;  // lay it out now
  return performance.now() - start;
})"""


def sbp2sim(*arguments):
    start = time.perf_counter()
    command = [sys.executable, "-m", "sbp2sim", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def measure(browser, folder, name, scenario):
    source, trace, page = (folder / f"load.{suffix}" for suffix in ("sbp2", "jsonl", "html"))
    source.write_text(scenario)
    sbp2sim("run", "-q", source, "--trace", trace)
    with trace.open("rb") as lines:
        packets = sum(line.startswith(b'{"kind":"packet"') for line in lines)
    written = statistics.median(sbp2sim("view", trace, "-o", page) for _ in range(RUNS))
    opened, tab = [], None
    for _ in range(RUNS):
        if tab:
            tab.close()
        tab = browser.new_page(viewport={"width": 1440, "height": 800})
        start = time.perf_counter()
        open_page(tab, page)
        tab.evaluate("new Promise(requestAnimationFrame)")
        opened.append(time.perf_counter() - start)
    [unfolded] = tab.evaluate(PRESS, ["3"])
    frames = tab.evaluate(SCROLL)
    steps = tab.evaluate(PRESS, ["End", *"k" * 100])
    tab.close()
    print(f"{name}: {packets:,} packets, a page of {page.stat().st_size / 1e6:.1f} MB")
    print(f"  sbp2sim view        {written:6.2f} s")
    print(f"  open in Chromium    {statistics.median(opened):6.2f} s")
    print(f"  unfold all packets  {unfolded:6.0f} ms")
    print(f"  step                {statistics.median(steps):6.1f} ms")
    slow = statistics.quantiles(frames, n=20)[-1]
    print(f"  scrolling frame     {statistics.median(frames):6.1f} ms, 95th percentile {slow:.1f}")


def main():
    path = shutil.which("chromium")
    if path is None:
        sys.exit("this benchmark needs chromium on PATH")
    with chromium(path) as browser, tempfile.TemporaryDirectory() as folder:
        for name, scenario in LOADS.items():
            measure(browser, Path(folder), name, scenario)


if __name__ == "__main__":
    main()
