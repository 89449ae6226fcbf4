// The sequence diagram. Only the rows in sight exist as elements, so any length scrolls alike.

const ROW = 2.05; // heights and margins are in rem
const NOTE_LINE = 1.3;
const RAIL = 0.55;
const TALLEST = 8e6; // pixels; browsers cut a taller element short, so then scrolling is scaled

class Sequence {
  constructor(trace) {
    this.trace = trace;
    this.scroller = $("scroller");
    this.current = -1;
    this.query = "";
    this.drawn = new Map();
    this.ruler = document.createElement("canvas").getContext("2d");
    this.scroller.addEventListener("scroll", () => this.draw());
  }

  /** Measure everything again, after a fold, a filter or a change of size. */
  layOut() {
    const { trace } = this;
    const unit = rem();
    const digits = trace.length ? trace.time(trace.length - 1).length : 5;
    const rails = trace.rails.filter((rail) => rail.length).length;
    this.unit = unit;
    this.railsAt = (digits * 0.5 + 1.1) * unit;
    this.left = this.railsAt + (rails * RAIL + 1.6) * unit;
    this.right = this.scroller.clientWidth - 1.6 * unit;
    const pitch = (this.right - this.left) / Math.max(trace.lanes.length - 1, 1);
    this.lanes = new Map(trace.lanes.map(([name], lane) => [name, this.left + pitch * lane]));
    this.drawLanes(pitch);

    this.ruler.font = `${unit * 0.95}px ${getComputedStyle(this.scroller).fontFamily}`;
    const room = Math.max(this.scroller.clientWidth - 3.05 * unit, unit);
    const noteHeights = new Map();
    this.tops = new Float64Array(trace.shown.length + 1);
    trace.shown.forEach((row, place) => {
      let height = ROW;
      if (trace.shape(row) === "note") {
        const text = trace.text(row);
        if (!noteHeights.has(text)) noteHeights.set(text, this.lines(text, room) * NOTE_LINE + 1.5);
        height = noteHeights.get(text);
      }
      this.tops[place + 1] = this.tops[place] + Math.round(height * unit);
    });
    const total = this.tops.at(-1) + unit;
    const sight = this.scroller.clientHeight;
    this.scale = total > TALLEST ? (total - sight) / (TALLEST - sight) : 1;
    $("rows").style.height = `${Math.min(total, TALLEST)}px`;
    this.redraw();
  }

  lines(text, room) {
    let lines = 1;
    let used = 0;
    const space = this.ruler.measureText(" ").width;
    for (const word of text.split(/(?<= )/)) {
      const width = this.ruler.measureText(word).width;
      if (used && used + width - space > room) [lines, used] = [lines + 1, 0];
      for (used += width; used - space > room; used -= room) lines++;
    }
    return Math.min(lines, 12);
  }

  drawLanes(pitch) {
    const { lanes } = this.trace;
    $("lanes").replaceChildren(...lanes.map(([name, role], lane) => {
      const head = el("span", "lane", el("b", "", name), role && ` ${role}`);
      const shift = lane === 0 ? "-1.4rem" : lane === lanes.length - 1 ? "calc(1.4rem - 100%)" : "-50%";
      head.title = head.textContent;
      return styled(head, {
        left: `${this.lanes.get(name)}px`,
        transform: `translateX(${shift})`,
        "max-width": `${pitch * 0.7}px`,
      });
    }));
    const xs = [...this.lanes.values()];
    styled($("rows"), {
      "background-image": xs.map(() => "linear-gradient(var(--lane), var(--lane))").join(),
      "background-position": xs.map((x) => `${Math.round(x) - 1}px 0`).join(),
    });
  }

  get offset() { return this.scroller.scrollTop * this.scale; }
  set offset(pixels) { this.scroller.scrollTop = pixels / this.scale; }

  /** How far below the top of the window a row is. */
  depth(row) { return this.tops[Math.max(floorIndex(this.trace.shown, row), 0)] - this.offset; }

  /** Put the cursor on a row, at `depth` if given, and with a few rows in sight around it. */
  select(row, depth) {
    this.current = row;
    const place = floorIndex(this.trace.shown, row);
    if (place >= 0) {
      const sight = this.scroller.clientHeight;
      const margin = Math.min(3 * ROW * this.unit, sight / 4);
      const lowest = sight - margin - (this.tops[place + 1] - this.tops[place]);
      let wanted = depth ?? this.depth(row);
      if (wanted < -sight / 2 || wanted > 1.5 * sight) wanted = sight / 3;
      this.offset = this.tops[place] - (depth === wanted ? wanted : clamp(wanted, margin, lowest));
    }
    this.draw();
  }

  redraw() {
    this.drawn.clear();
    $("rows").replaceChildren();
    this.draw();
  }

  draw() {
    const { shown } = this.trace;
    const { offset } = this;
    const spare = this.scroller.clientHeight / 2;
    const first = Math.max(floorIndex(this.tops, offset - spare), 0);
    const last = Math.min(floorIndex(this.tops, offset + 3 * spare), shown.length - 1);
    const drawn = new Map();
    let previous = null;
    for (let place = first; place <= last; place++) {
      const row = shown[place];
      const node = this.drawn.get(row) ?? this.row(row, place);
      node.style.top = `${this.tops[place] - offset + this.scroller.scrollTop}px`;
      node.setAttribute("aria-selected", row === this.current);
      if (!node.isConnected) previous ? previous.after(node) : $("rows").prepend(node);
      drawn.set(row, (previous = node));
    }
    for (const [row, node] of this.drawn) if (!drawn.has(row)) node.remove();
    this.drawn = drawn;
    this.scroller.setAttribute("aria-activedescendant", `row${this.current}`);
  }

  row(row, place) {
    const { trace, unit } = this;
    const shape = trace.shape(row);
    const label = el("span", "label", ...this.marked(trace.text(row)));
    const node = el("div", `row ${shape} ${trace.style(row)}`);
    Object.assign(node, { id: `row${row}`, role: "treeitem" });
    node.dataset.row = row;
    node.style.height = `${this.tops[place + 1] - this.tops[place]}px`;
    if (shape === "note") {
      node.append(label);
      return node;
    }
    label.title = trace.text(row);
    node.append(el("span", "time", trace.time(row)), ...this.rails(row));
    if (trace.rows.packet[row]) node.classList.add("packet");
    if (trace.folds(row)) {
      node.setAttribute("aria-expanded", trace.open[row] === 1);
      node.append(styled(el("span", "fold"), { left: `${this.left - 1.5 * unit}px` }));
    }
    const from = this.lanes.get(trace.actor(row)) ?? this.left;
    const to = this.lanes.get(trace.peer(row)) ?? from;
    const [low, high] = [Math.min(from, to), Math.max(from, to)];
    let [start, end] = [this.left - 0.2 * unit, this.right + 0.9 * unit];
    if (["read", "write", "response"].includes(shape)) {
      const arrow = el("span", `arrow ${from > to ? "leftward" : "rightward"}`);
      node.append(styled(arrow, { left: `${low}px`, width: `${Math.max(high - low, unit)}px` }));
      const nearerRight = low - this.left > this.right - high;
      start = (nearerRight ? this.left : low) + 0.9 * unit;
      end = (nearerRight ? high : this.right) - 0.5 * unit;
      node.classList.toggle("to-right", nearerRight);
    } else if (shape === "mark") {
      const nearerRight = from > (this.left + this.right) / 2;
      if (nearerRight) end = from + 0.9 * unit;
      else start = from - 0.2 * unit;
      node.classList.toggle("to-right", nearerRight);
    } else if (shape === "command") {
      node.style.setProperty("--own", trace.colour(row));
      // Where there is too little room, the request is cut rather than how it ended.
      label.replaceChildren(...trace.text(row).split(/(?= → )/).map((half) => el("span", "", ...this.marked(half))));
    } else if (trace.actor(row)) {
      label.prepend(`${trace.actor(row)}${shape === "finding" ? ":" : ""} `);
    }
    node.append(styled(el("span", "slot", label), { left: `${start}px`, width: `${end - start}px` }));
    return node;
  }

  rails(row) {
    const { trace } = this;
    const own = trace.command(row);
    return trace.rails.map((rail, column) => {
      const command = rail[floorIndex(rail, row)];
      if (command === undefined || trace.last[command] < row || !trace.visible[command]) return null;
      if (!trace.open[command] && command !== row) return null;
      const ends = trace.last[command] < (trace.shown[floorIndex(trace.shown, row) + 1] ?? Infinity);
      const node = el("span", "rail");
      node.classList.toggle("own", command === own);
      node.classList.toggle("starts", command === row);
      node.classList.toggle("ends", ends || !trace.open[command]);
      const left = `${this.railsAt + column * RAIL * this.unit}px`;
      return styled(node, { left, color: trace.colour(command) });
    }).filter(Boolean);
  }

  marked(text) {
    const at = this.query ? searchable(text).indexOf(this.query) : -1;
    if (at < 0) return [text];
    const end = at + this.query.length;
    return [text.slice(0, at), el("mark", "", text.slice(at, end)), text.slice(end)];
  }
}
