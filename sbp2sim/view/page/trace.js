// The data that Python prepared, and which of its rows are folded or filtered away.

const $ = (id) => document.getElementById(id);

/** An element. Strings among the children become text, never markup. */
function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

function styled(node, properties) {
  for (const [name, value] of Object.entries(properties)) node.style.setProperty(name, value);
  return node;
}

const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
/** Text as a search compares it: "CHECK_CONDITION" finds "CHECK CONDITION". Its length stays. */
const searchable = (text) => text.toLowerCase().replace(/[_-]/g, " ");
/** The page is a frame of the course, and has no address of its own. */
const embedded = location.protocol === "about:";
const plural = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** The place of the last item that is at most `limit` in a sorted list, or -1. */
function floorIndex(list, limit, key = (item) => item) {
  let low = 0;
  let high = list.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (key(list[middle]) <= limit) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

/** A series's value at a row, and the row that set it. */
const valueAt = ([rows, values], row) => values[floorIndex(rows, row)];
const changedAt = ([rows], row) => rows[floorIndex(rows, row)];

const COMMANDS = 0;
const STEPS = 1;
const PACKETS = 2;
const RAILS = 4;
const COLOURS = 6;

class Trace {
  constructor(data) {
    Object.assign(this, data);
    this.length = this.rows.time.length;
    this.open = new Uint8Array(this.length);
    this.level = STEPS;
    this.hiddenTopics = new Set();
    this.hiddenNodes = new Set();
    this.onlyErrors = false;
    this.last = Int32Array.from(this.rows.time, (_, row) => row); // of all that a row holds
    this.troubled = new Uint8Array(this.length); // it is an error, or holds one
    for (let row = this.length - 1; row >= 0; row--) {
      const parent = this.parent(row);
      if (this.style(row) === "bad" || this.shape(row) === "finding") this.troubled[row] = 1;
      if (parent < 0) continue;
      this.last[parent] = Math.max(this.last[parent], this.last[row]);
      this.troubled[parent] |= this.troubled[row];
    }
    this.commands = this.where((row) => this.shape(row) === "command");
    this.notes = this.where((row) => this.shape(row) === "note");
    this.findings = this.where((row) => this.shape(row) === "finding");
    this.errors = this.where((row) => this.style(row) === "bad" && this.shape(row) !== "command");
    this.stages = this.where((row) => ["note", "band"].includes(this.shape(row)));
    this.rails = Array.from({ length: RAILS }, () => []);
    for (const row of this.commands) {
      this.rails.find((rail) => !rail.length || this.last[rail.at(-1)] < row)?.push(row);
    }
  }

  shape(row) { return this.strings[this.rows.shape[row]]; }
  topic(row) { return this.strings[this.rows.topic[row]]; }
  actor(row) { return this.strings[this.rows.actor[row]]; }
  peer(row) { return this.strings[this.rows.peer[row]]; }
  text(row) { return this.strings[this.rows.text[row]]; }
  style(row) { return this.strings[this.rows.style[row]]; }
  why(row) { return this.strings[this.rows.why[row]]; }
  time(row) { return (this.rows.time[row] / 1e6).toFixed(3); }
  parent(row) { return this.rows.above[row] ? row - this.rows.above[row] : -1; }
  folds(row) { return this.last[row] > row; }
  colour(command) { return `var(--c${floorIndex(this.commands, command) % COLOURS})`; }

  where(test) {
    const found = [];
    for (let row = 0; row < this.length; row++) if (test(row)) found.push(row);
    return found;
  }

  /** The command that a row is part of, or -1. */
  command(row) {
    while (row >= 0 && this.shape(row) !== "command") row = this.parent(row);
    return row;
  }

  /** The row whose state is shown. A folded command has run to its end. A folded step has run
   * until its bytes arrived, or until something else happened before they did. */
  moment(row) {
    if (this.open[row]) return row;
    if (this.shape(row) === "command") return this.last[row];
    let moment = row;
    while (moment < this.arrival(row) && this.rows.packet[moment + 1]) moment++;
    return moment;
  }

  /** The row at which an event's bytes have all arrived. */
  arrival(row) { return row + this.rows.arrives[row]; }

  /** The end of a link to a row. It names the fold, because the state that is shown depends on it. */
  link(row) {
    const usual = this.shape(row) === "command";
    return `#e${row}${!this.folds(row) || Boolean(this.open[row]) === usual ? "" : usual ? "-folded" : "-open"}`;
  }

  setLevel(level) {
    this.level = level;
    this.open.fill(level === PACKETS);
    if (level === STEPS) for (const row of this.commands) this.open[row] = 1;
  }

  passes(row) {
    if (this.hiddenTopics.has(this.topic(row)) && !(this.rows.packet[row] && this.rows.above[row])) {
      return false;
    }
    if (this.hiddenNodes.has(this.actor(row)) || this.hiddenNodes.has(this.peer(row))) return false;
    return !this.onlyErrors || this.parent(row) >= 0 || this.troubled[row] === 1;
  }

  /** Whether the filters let a row and all that holds it through. */
  allowed(row) {
    for (; row >= 0; row = this.parent(row)) if (!this.passes(row)) return false;
    return true;
  }

  /** Work out `shown`. `wanted` is among them even if it is minor or filtered out. */
  refresh(wanted = -1) {
    const forced = new Set();
    for (let row = wanted; row >= 0; row = this.parent(row)) forced.add(row);
    for (const row of forced) if (row !== wanted) this.open[row] = 1;
    const visible = new Uint8Array(this.length);
    this.shown = this.where((row) => {
      const parent = this.parent(row);
      if (parent >= 0 && !(visible[parent] && this.open[parent])) return false;
      const worthIt = this.level === PACKETS || !this.rows.minor[row];
      visible[row] = (worthIt && this.passes(row)) || forced.has(row);
      return visible[row];
    });
    this.visible = visible;
  }

  search(query) {
    const wanted = searchable(query.trim());
    if (!wanted) return [];
    const hit = this.strings.map((text) => searchable(text).includes(wanted));
    const atTime = this.atTime(wanted);
    return this.where((row) => (hit[this.rows.text[row]] || atTime.has(row)) && this.allowed(row));
  }

  /** The rows at a time such as "1.223" (in ms) or "50us", or else the nearest before it. */
  atTime(query) {
    const [, whole, fraction = "", unit] = /^(\d+)(?:[.,](\d+))? ?([mµu]?s)?$/.exec(query) ?? [];
    if (!fraction && !unit) return new Set();
    const scale = { s: 1e9, us: 1e3, µs: 1e3 }[unit] ?? 1e6;
    const time = Number(`${whole}.${fraction}`) * scale;
    const { time: times } = this.rows;
    const candidates = this.where((row) => this.shape(row) !== "line" && this.allowed(row));
    // A time is shown rounded to the microsecond.
    const exact = candidates.filter((row) => Math.abs(times[row] - time) <= 500);
    const steps = exact.filter((row) => !this.rows.packet[row]);
    if (exact.length) return new Set(steps.length ? steps : exact);
    return new Set([candidates.findLast((row) => times[row] < time && !this.rows.packet[row]) ?? candidates[0]]);
  }
}
