// The cursor, and all that moves it: keys, clicks, play, search and links.

const FEW_COMMANDS = 40;
const MOST_MARKS = 400;

class Viewer {
  constructor(trace) {
    this.trace = trace;
    this.sequence = new Sequence(trace);
    this.bytes = new Bytes(trace);
    this.row = -1;
    this.matches = [];
    this.zoom = 1;
    if (trace.notes.length) trace.hiddenTopics.add("scenario lines");
    showVerdict(trace);
    this.buildFilters();
    this.buildScrubber();
    this.listen();
    this.setLevel(trace.commands.length > FEW_COMMANDS ? COMMANDS : STEPS);
    if (!trace.length) $("what").textContent = "This trace has no events.";
    else if (!this.followLink()) this.go(trace.start ?? trace.shown[0] ?? 0, { link: false });
    if (!embedded) $("scroller").focus({ preventScroll: true });
  }

  /** Move the cursor, opening whatever holds the row. */
  go(row, { depth, link = true } = {}) {
    const { trace } = this;
    if (row === undefined || row < 0 || row >= trace.length) return;
    if (!trace.visible[row]) {
      trace.refresh(row);
      this.sequence.layOut();
    }
    this.row = row;
    $("notice").hidden ||= link;
    this.sequence.select(row, depth);
    const moment = trace.moment(row);
    const since = trace.moment(trace.shown[floorIndex(trace.shown, row) - 1] ?? row);
    showCaption(trace, row);
    showAgent(trace, moment, since);
    showMemory(trace, moment, since, trace.command(row));
    this.bytes.show(row, agentRules(trace, moment));
    $("cursor").value = row;
    $("cursor").setAttribute("aria-valuetext", `${trace.time(row)} ms`);
    this.countMatches();
    // Browsers limit how often the address may change.
    clearTimeout(this.linking);
    if (link && !embedded) this.linking = setTimeout(() => history.replaceState(null, "", trace.link(row)), 200);
  }

  step(rows) {
    const { shown } = this.trace;
    this.go(shown[clamp(floorIndex(shown, this.row) + rows, 0, shown.length - 1)]);
  }

  /** Go to the next or previous of some rows, round the ends. */
  jump(rows, direction) {
    const place = direction > 0 ? floorIndex(rows, this.row) + 1 : floorIndex(rows, this.row - 1);
    if (rows.length) this.go(rows.at(place % rows.length));
  }

  followLink() {
    const { trace } = this;
    const [, kind, number, fold] = /^#([ep])(\d+)(?:-(open|folded))?$/.exec(location.hash) ?? [];
    const row = kind === "p" ? trace.rows.packet.indexOf(Number(number) || -1) : Number(number);
    const found = row >= 0 && row < trace.length;
    $("notice").hidden = found || !location.hash;
    $("notice").textContent = `This trace has no ${kind === "p" ? "packet" : "event"} for the link ${location.hash}.`;
    if (!found) return false;
    trace.open[row] = fold ? fold === "open" : trace.shape(row) === "command";
    trace.refresh(row);
    this.sequence.layOut();
    this.go(row, { link: false });
    return true;
  }

  /** After a fold or filter, keep the cursor where it is on screen, on the nearest row left. */
  rearrange(change, link = true) {
    const { trace, sequence } = this;
    const depth = this.row < 0 ? 0 : sequence.depth(this.row);
    change();
    trace.refresh(link ? -1 : this.row);
    sequence.layOut();
    if (this.row < 0) return;
    let row = this.row;
    while (row >= 0 && !trace.visible[row]) row = trace.parent(row);
    if (row < 0) row = trace.shown[Math.max(floorIndex(trace.shown, this.row), 0)];
    this.go(row, { depth, link });
  }

  /** After a change of size, which leaves the cursor and the address as they are. */
  resized() {
    this.rearrange(() => {}, false);
  }

  setLevel(level) {
    this.rearrange(() => this.trace.setLevel(level));
    [...$("levels").children].forEach((button, at) => button.setAttribute("aria-pressed", at === level));
  }

  fold(open = !this.trace.open[this.row]) {
    const { trace, row } = this;
    if (trace.folds(row) && Boolean(trace.open[row]) !== open) {
      this.rearrange(() => (trace.open[row] = open));
    } else if (open) {
      this.step(1);
    } else {
      this.go(trace.parent(row));
    }
  }

  play(on = !this.playing) {
    clearTimeout(this.playing);
    this.playing = 0;
    $("play").setAttribute("aria-pressed", on);
    $("play").textContent = on ? "Pause" : "Play";
    if (!on) return;
    const next = () => {
      this.step(1);
      if (this.row >= this.trace.shown.at(-1)) return this.play(false);
      const words = $("what").textContent.length + $("why").textContent.length;
      this.playing = setTimeout(next, this.trace.rows.packet[this.row] ? 600 : 800 + 15 * words);
    };
    next();
  }

  search() {
    this.matches = this.trace.search($("search").value);
    this.sequence.query = searchable($("search").value.trim());
    this.sequence.redraw();
    this.countMatches();
  }

  countMatches() {
    const place = floorIndex(this.matches, this.row);
    const count = this.matches.length;
    let text = count ? `${count} found` : "none";
    if (this.matches[place] === this.row) text = `${place + 1} of ${count}`;
    $("matches").textContent = this.sequence.query ? text : "";
  }

  switchTheme() {
    const root = document.documentElement;
    const dark = matchMedia("(prefers-color-scheme: dark)").matches;
    root.dataset.theme = (root.dataset.theme ?? (dark ? "dark" : "light")) === "dark" ? "light" : "dark";
  }

  resizeText(factor) {
    this.zoom = clamp(this.zoom * factor, 0.6, 1.5);
    document.documentElement.style.setProperty("--zoom", this.zoom);
    this.resized();
  }

  buildFilters() {
    const { trace } = this;
    const choice = (label, checked, change) => {
      const box = Object.assign(el("input"), { type: "checkbox", defaultChecked: checked });
      box.addEventListener("change", () => {
        this.rearrange(() => change(box.checked));
        this.search();
        const on = [...$("filters").elements].filter((each) => each.checked !== each.defaultChecked).length;
        $("filter-button").textContent = on ? `Filter: ${on} on` : "Filter";
        $("filter-button").classList.toggle("on", on > 0);
      });
      return el("label", "", box, label);
    };
    const member = (hidden) => (name) =>
      choice(name, !hidden.has(name), (on) => (on ? hidden.delete(name) : hidden.add(name)));
    const topics = new Set(trace.where((row) => !(trace.rows.packet[row] && trace.rows.above[row]))
      .map((row) => trace.topic(row)));
    topics.delete("other");
    $("filters").append(
      choice("only errors and findings", false, (on) => (trace.onlyErrors = on)),
      el("h2", "", "Kinds"), ...[...topics].sort().map(member(trace.hiddenTopics)),
      el("h2", "", "Nodes"), ...trace.lanes.map(([name]) => name).map(member(trace.hiddenNodes)),
    );
  }

  buildScrubber() {
    const { trace } = this;
    const last = Math.max(trace.length - 1, 1);
    $("cursor").max = last;
    for (const [kind, rows] of [["progress", trace.stages], ["error", trace.errors], ["error", trace.findings]]) {
      for (const place of new Set(rows.map((row) => Math.round(MOST_MARKS * row / last)))) {
        $("marks").append(styled(el("span", kind), { left: `${100 * place / MOST_MARKS}%` }));
      }
    }
    const found = trace.findings.length;
    $("findings").textContent = found ? plural(found, "finding") : "No findings";
    $("findings").disabled = !found;
    $("findings").classList.toggle("errors", trace.findings.some((row) => trace.style(row) === "bad"));
  }

  keys() {
    const { trace, bytes } = this;
    const screenful = () => Math.max(Math.floor($("scroller").clientHeight / (ROW * rem())) - 2, 1);
    return {
      ArrowDown: () => this.step(1), j: () => this.step(1),
      ArrowUp: () => this.step(-1), k: () => this.step(-1),
      PageDown: () => this.step(screenful()), PageUp: () => this.step(-screenful()),
      End: () => this.step(Infinity), Home: () => this.step(-Infinity),
      ArrowRight: () => this.fold(true), ArrowLeft: () => this.fold(false),
      Enter: () => trace.folds(this.row) && this.fold(),
      1: () => this.setLevel(COMMANDS), 2: () => this.setLevel(STEPS), 3: () => this.setLevel(PACKETS),
      " ": () => this.play(),
      "]": () => this.jump(trace.stages, 1), "[": () => this.jump(trace.stages, -1),
      "/": () => $("search").select(),
      n: () => this.jump(this.matches, 1), N: () => this.jump(this.matches, -1),
      f: () => this.jump(trace.findings, 1), F: () => this.jump(trace.findings, -1),
      e: () => this.jump(trace.errors, 1), E: () => this.jump(trace.errors, -1),
      b: () => bytes.nextPart(), ".": () => bytes.nextField(1), ",": () => bytes.nextField(-1),
      t: () => this.switchTheme(),
      "+": () => this.resizeText(1.1), "=": () => this.resizeText(1.1), "-": () => this.resizeText(1 / 1.1),
      "?": () => $("help").togglePopover(),
    };
  }

  listen() {
    const { trace } = this;
    const keys = this.keys();
    document.addEventListener("keydown", (event) => {
      const { key, target } = event;
      const altGr = event.getModifierState("AltGraph") || (event.altKey && "[]".includes(key));
      if (!trace.length || (!altGr && (event.ctrlKey || event.metaKey || event.altKey))) return;
      // Enter leaves the search box, so that the other keys work, but goes on to find the next match.
      const searching = target === $("search") || (this.searching && key === "Enter");
      if (key !== "Shift") this.searching = searching && key === "Enter";
      if (searching) {
        this.play(false);
        if (key === "Enter") this.jump(this.matches, event.shiftKey ? -1 : 1);
        if (key === "Enter" || key === "Escape") $("scroller").focus({ preventScroll: true });
        return;
      }
      // A control or panel that has the focus keeps the keys that are its own.
      if ([" ", "Enter"].includes(key) && target.matches("button, input[type=checkbox], a, summary")) return;
      if (/^(Arrow|Page|Home|End)/.test(key) && target.matches("[tabindex]:not(#scroller):focus-visible")) return;
      if (!Object.hasOwn(keys, key)) return;
      event.preventDefault();
      if (key !== " ") this.play(false);
      keys[key]();
    });
    const buttons = { back: "k", forward: "j", play: " ", findings: "f", theme: "t" };
    for (const [id, key] of Object.entries(buttons)) $(id).addEventListener("click", keys[key]);
    [...$("levels").children].forEach((button, at) => button.addEventListener("click", keys[at + 1]));
    document.addEventListener("pointerdown", ({ target }) => {
      this.searching = false;
      if (target !== $("play")) this.play(false);
    });
    addEventListener("blur", () => this.play(false));
    $("link").addEventListener("click", (event) => {
      event.preventDefault();
      history.replaceState(null, "", $("link").href);
      copy(location.href, $("link"));
    });
    document.addEventListener("click", ({ target, detail }) => {
      const row = Number(target.closest("[data-row]")?.dataset.row ?? -1);
      if (row >= 0) {
        this.go(row, { depth: target.closest("#rows") ? this.sequence.depth(row) : undefined });
        if (trace.folds(row) && (target.matches(".fold") || detail === 2)) this.fold();
      }
      // After a click with the mouse, the keys go on moving the cursor.
      if (detail && !target.closest("#search, [popover], [popovertarget]") && getSelection().isCollapsed) {
        $("scroller").focus({ preventScroll: true });
      }
    });
    $("search").addEventListener("input", () => this.search());
    $("cursor").addEventListener("input", () => {
      this.go(trace.shown[Math.max(floorIndex(trace.shown, $("cursor").valueAsNumber), 0)]);
    });
    addEventListener("message", ({ source, data }) => {
      if (!embedded || source !== parent) return;
      this.go(trace.notes[Number(data.remark)], { depth: 0 });
      $("scroller").focus({ preventScroll: true });
    });
    addEventListener("hashchange", () => this.followLink());
    $("verdict").addEventListener("toggle", () => this.resized());
    addEventListener("resize", () => this.resized());
  }
}

function start(json) {
  document.body.classList.toggle("embedded", embedded);
  new Viewer(new Trace(JSON.parse(json)));
  document.body.classList.add("ready");
}

function unpack(base64) {
  const text = atob(base64);
  const packed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) packed[at] = text.charCodeAt(at);
  return new Response(new Response(packed).body.pipeThrough(new DecompressionStream("gzip"))).text();
}

const content = $("data").textContent;
if (content.startsWith("{")) start(content);
else unpack(content).then(start);
