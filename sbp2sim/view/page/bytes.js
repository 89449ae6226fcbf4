// Bit diagrams. A layout says where the fields lie; this cuts the bytes there and draws them.

const MOST_ROWS = 300;
const DUMP_WIDTH = 16;

const hex = (number, digits) => number.toString(16).padStart(digits, "0");
const letters = (digits) => digits.replace(/../g, (pair) => {
  const code = parseInt(pair, 16);
  return code >= 32 && code < 127 ? String.fromCharCode(code) : "·";
});

class Bytes {
  constructor(trace) {
    this.trace = trace;
    for (const id of ["diagram", "fields"]) {
      $(id).addEventListener("pointerover", ({ target }) => {
        const field = target.closest("[data-fields]")?.dataset.fields.split(" ")[0];
        if (field) this.light(Number(field), id);
      });
    }
  }

  /** The diagrams for a row: its own, then its event's; for a command, those of all its steps.
   * `instead` is shown if there are none. */
  show(row, instead) {
    const { trace } = this;
    const { parts, packet } = trace.rows;
    this.parts = [...parts[row] ?? []];
    const [parent, moment] = [trace.parent(row), trace.moment(row)];
    let arrival = trace.arrival(row);
    if (trace.shape(row) === "command") {
      for (let step = row + 1; step <= trace.last[row]; step++) {
        if (trace.parent(step) === row && !packet[step]) this.parts.push(...parts[step]);
      }
      // The link that leads to this command is part of the ORB before it.
      const own = ({ rest, title }) => rest !== "value" && title !== "next_ORB";
      this.parts = this.parts.filter(([layout]) => own(trace.layouts[layout]));
      arrival = trace.last[row];
    } else if (packet[row] && parent >= 0 && this.parts.length === 1 && trace.arrival(parent) <= row) {
      this.parts.push(...parts[parent]);
    }
    $("early").hidden = moment >= arrival || !this.parts.length;
    this.faulty = trace.faulty[row] ?? [0, []];
    this.choose(this.faulty[0]);
    if (!this.parts.length) $("diagram").append(instead);
  }

  choose(index) {
    const focused = $("tabs").contains(document.activeElement);
    this.index = index;
    this.lit = -1;
    this.fields = [];
    $("tabs").replaceChildren(...this.parts.map(([layout], number) => {
      const tab = el("button", "", this.trace.layouts[layout].title);
      tab.setAttribute("aria-pressed", number === index);
      tab.addEventListener("click", () => this.choose(number));
      return tab;
    }));
    if (focused) $("tabs").children[index]?.focus();
    $("diagram").replaceChildren();
    $("fields").replaceChildren();
    $("diagram").scrollTop = $("fields").scrollTop = 0;
    if (this.parts.length) this.draw(...this.parts[index]);
    if (index === this.faulty[0]) this.markFaulty(this.faulty[1]);
    $("bytes").classList.toggle("wide", !this.fields.length);
  }

  /** Mark the fields that a finding is about. -1 stands for the reserved bits that are set. */
  markFaulty(fields) {
    for (const node of $("bytes").querySelectorAll("[data-fields], .reserved:has(b)")) {
      const own = node.dataset.fields?.split(" ") ?? ["-1"];
      node.classList.toggle("faulty", fields.some((field) => own.includes(String(field))));
    }
    this.reveal(".faulty");
  }

  /** Scroll the diagram and the list, but not the page, to the first node that matches. */
  reveal(selector, except) {
    for (const box of [$("diagram"), $("fields")].filter(({ id }) => id !== except)) {
      const [inner, outer] = [box.querySelector(selector), box].map((node) => node?.getBoundingClientRect());
      if (inner) box.scrollTop += Math.min(inner.top - outer.top, Math.max(inner.bottom - outer.bottom, 0));
    }
  }

  nextPart() {
    if (this.parts.length) this.choose((this.index + 1) % this.parts.length);
  }

  nextField(step) {
    if (this.fields.length) this.light(clamp(this.lit + step, 0, this.fields.length - 1));
  }

  /** Light a field in the diagram, the hex bytes and the list. `source` is not scrolled. */
  light(field, source) {
    this.lit = field;
    for (const node of $("bytes").querySelectorAll("[data-fields]")) {
      node.classList.toggle("lit", node.dataset.fields.split(" ").includes(String(field)));
    }
    this.reveal(".lit", source);
  }

  draw(number, digits, start, note) {
    const layout = this.trace.layouts[number];
    const length = digits.length / 2;
    const longRest = length - layout.size > 16 && layout.rest === "data";
    const dumped = longRest || (layout.rest === "data" && !layout.size);
    const drawn = dumped ? layout.size : Math.min(length, MOST_ROWS * layout.bits / 8);
    Object.assign(this, { layout, digits, first: 8 * start, end: 8 * (start + drawn) });
    const rest = { name: layout.rest, at: 8 * layout.size, hex: true, meaning: "", codes: {} };
    this.fields = [...layout.fields, { ...rest, width: this.end - rest.at }]
      .filter(({ at, width }) => width > 0 && at < this.end && at + width > this.first);
    if (drawn) $("diagram").append(this.grid());
    if (drawn < length) $("diagram").append(this.dump(digits.slice(2 * drawn)));
    if (note) $("diagram").append(el("p", "hint", note));
    if (this.fields.length) $("fields").append(this.list());
  }

  /** The bits from `at` up to `end` as a number, or null if the trace lacks any of them. */
  bits(at, end) {
    const from = (at - this.first) >> 2;
    const to = (end - this.first + 3) >> 2;
    const digits = this.digits.slice(from, to);
    if (digits.includes("?")) return null;
    return BigInt.asUintN(end - at, BigInt(`0x${digits}`) >> BigInt(4 * to - (end - this.first)));
  }

  /** A field's value within some bits, and what it stands for if they are the whole field. */
  read(field, from, to) {
    const [at, end] = [Math.max(field.at, from), Math.min(field.at + field.width, to)];
    const value = this.bits(at, end);
    if (value === null || field.unknown) return ["?", "not in the trace"];
    const digits = hex(value, Math.ceil((end - at) / 4));
    if (field.text) return [digits, `"${letters(digits)}"`];
    if (end - at < field.width) return [digits, ""];
    return [field.hex ? digits : String(value), field.codes[value] ?? (field.strict ? "reserved" : "")];
  }

  grid() {
    const { bits, origin = 0 } = this.layout;
    const grid = styled(el("div", `grid bits${bits}`, el("span")), { "--bits": bits });
    for (let bit = bits - 1; bit >= 0; bit--) {
      grid.append(el("span", "bit", bits === 8 || bit % 8 === 7 || !bit ? String(bit) : ""));
    }
    grid.append(el("span"));
    for (let row = this.first; row < this.end; row += bits) {
      const end = Math.min(row + bits, this.end);
      const here = [...this.fields.entries()].filter(([, f]) => f.at < end && f.at + f.width > row);
      grid.append(el("span", "offset", bits === 8 ? String(row / 8) : hex(origin + row / 8, 2)));
      let at = row;
      for (const [index, field] of [...here, [-1, { at: end }]]) {
        if (field.at > at) grid.append(this.reserved(at, field.at));
        if (index < 0) break;
        at = Math.max(field.at, row);
        const stop = Math.min(field.at + field.width, end);
        grid.append(this.cell(field, index, at, stop));
        at = stop;
      }
      const bytes = el("span", "hex");
      for (let bit = row; bit < end; bit += 8) {
        const owners = (from, width) => here.filter(([, f]) => f.at < from + width && f.at + f.width > from);
        const digit = (from) =>
          (owners(from, 4).some(([, f]) => f.unknown) ? "?" : this.digits[(from - this.first) / 4]);
        const byte = el("span", "", digit(bit) + digit(bit + 4));
        byte.dataset.fields = owners(bit, 8).map(([index]) => index).join(" ");
        bytes.append(byte);
      }
      grid.append(bytes);
    }
    return grid;
  }

  reserved(at, end) {
    const value = this.bits(at, end);
    const cell = el("span", "cell reserved", el("i", "", end - at > this.layout.bits / 6 ? "reserved" : "r"));
    if (value) cell.append(el("b", "", hex(value, 1)));
    return styled(cell, { "grid-column": `span ${end - at}` });
  }

  cell(field, index, at, end) {
    // As in the standards, a field too narrow for its name goes by its first letter.
    const narrow = this.layout.bits === 32 && end - at < 4 && field.name.length > 2 * (end - at) - 1;
    const [value] = this.read(field, at, end);
    const cell = el("span", "cell", el("i", "", narrow ? field.name[0] : field.name), el("b", "", value));
    cell.classList.toggle("continued", field.at < at && at - field.at >= this.layout.bits);
    cell.dataset.fields = index;
    cell.title = field.name;
    return styled(cell, { "grid-column": `span ${end - at}` });
  }

  list() {
    return el("ul", "", ...this.fields.map((field, index) => {
      const [value, reading] = this.read(field, this.first, this.end);
      const said = el("span", "", el("b", "", field.name), " ", el("code", "", value), reading && ` ${reading}`);
      const item = el("li", "", said, " ", el("span", "hint", field.meaning));
      item.dataset.fields = index;
      return item;
    }));
  }

  dump(digits) {
    const lines = [];
    for (let at = 0; at < digits.length; at += 2 * DUMP_WIDTH) {
      const line = digits.substr(at, 2 * DUMP_WIDTH);
      const quadlets = line.replace(/.{8}(?=.)/g, "$& ").padEnd(35);
      lines.push(`${hex(at / 2, 3)} ${quadlets} ${letters(line)}`);
    }
    return el("pre", "dump", lines.join("\n"));
  }
}
