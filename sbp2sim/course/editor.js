// Small helpers, the browser's storage, and the editor.

const $ = (id) => document.getElementById(id);

/** An element. Strings among the children become text, never markup. */
function el(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter(Boolean));
  return node;
}

/** Show a message above the lesson, until it is clicked or the student moves on. */
function notify(text) {
  $("notice").textContent = text;
  $("notice").hidden = !text;
}

function download(name, content) {
  const link = el("a", { href: URL.createObjectURL(new Blob([content])), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** Call `take` with each file that is chosen, even if it is the same one again. */
function onFile(input, take) {
  input.addEventListener("change", () => {
    const [file] = input.files;
    if (file) take(file).finally(() => (input.value = ""));
  });
}

/** Texts that outlast a reload. Where the browser refuses that, they last as long as the page. */
const kept = {
  unsaved: new Map(),
  get(key) {
    try {
      return this.unsaved.get(key) ?? localStorage.getItem(`sbp2sim-course/${key}`);
    } catch {
      return null;
    }
  },
  set(key, text) {
    try {
      localStorage.setItem(`sbp2sim-course/${key}`, text);
      this.unsaved.delete(key);
    } catch {
      this.unsaved.set(key, text);
      notify("This browser does not keep your work. Save it with “My answers” before you leave.");
    }
  },
};

const KEYWORDS = /\b(async|await|def|class|if|elif|else|for|while|return|continue|break|try|except|with|import|from|not|and|or|in|is)\b/;

class Editor {
  constructor(onChange) {
    this.area = $("text");
    this.area.addEventListener("input", () => {
      this.draw();
      onChange(this.area.value);
    });
    this.area.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || event.ctrlKey || event.metaKey || event.isComposing) return;
      const before = this.area.value.slice(0, this.area.selectionStart);
      const line = before.slice(before.lastIndexOf("\n") + 1);
      const deeper = this.python && line.endsWith(":") ? "    " : "";
      event.preventDefault();
      this.insert(`\n${/^ */.exec(line)[0]}${deeper}`);
    });
  }

  get text() { return this.area.value; }

  open(text, python) {
    this.area.value = text;
    this.python = python;
    $("lines").replaceChildren();
    this.draw();
  }

  /** Type over the selection, in a way that Undo can take back. */
  insert(text) {
    this.area.focus({ preventScroll: true });
    if (document.execCommand("insertText", false, text)) return;
    this.area.setRangeText(text, this.area.selectionStart, this.area.selectionEnd, "end");
    this.area.dispatchEvent(new Event("input"));
  }

  replace(text) {
    this.area.select();
    this.insert(text);
  }

  /** Colour the lines, and mark the one with the number `wrong`. */
  draw(wrong) {
    $("lines").replaceChildren(...this.text.split("\n").map((line, at) => {
      const [, code, comment] = /^((?:"[^"]*"|[^#])*)(.*)$/s.exec(line);
      const pieces = code.split(this.python ? KEYWORDS : /^(\s*(?:\w+: *)?\S+)/);
      const remark = !this.python && pieces[1]?.trim() === "say";
      return el(
        "div", { className: at + 1 === wrong ? "wrong" : isEdit(line) ? "edit" : "" },
        ...pieces.map((piece, place) => el("span", { className: place % 2 ? "word" : remark ? "remark" : "" }, piece)),
        el("span", { className: "comment" }, comment),
      );
    }));
  }

  /** Scroll a line, counted from 1, into the editor's window. */
  reveal(number) {
    const line = $("lines").children[number - 1];
    const box = $("editor");
    const depth = line ? line.offsetTop - box.scrollTop : 0;
    if (depth < 0 || depth > box.clientHeight * 0.85) box.scrollTop = line.offsetTop - box.clientHeight / 2;
  }

  /** Put the cursor at the end of a line. */
  goTo(number) {
    const end = this.text.split("\n", number).join("\n").length;
    this.area.setSelectionRange(end, end);
    this.area.focus({ preventScroll: true });
    this.reveal(number);
    $("editor").scrollIntoView({ block: "nearest" });
  }

  /** The numbers of the lines that are marked EDIT, in the order of their own numbers. */
  edits() {
    const marked = this.text.split("\n").map((line, at) => [isEdit(line), at + 1]).filter(([mark]) => mark);
    return marked.sort(([a], [b]) => a[1] - b[1]).map(([, number]) => number);
  }
}

const isEdit = (line) => /# *EDIT\b *(\d*)/.exec(line);
