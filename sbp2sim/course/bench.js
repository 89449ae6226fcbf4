// The editor with the run beside it, for an exercise and for the playground.

const PLAYGROUND = "Change a scenario and run it. You can also open a scenario, a trace, a capture or a kernel log from your disk.";
const sentence = (text) => text[0].toUpperCase() + text.slice(1);

/** A `sheet` is what is being edited: its `key` in the storage, its first `text`, and for an
 * exercise the `lesson` and the `next` one's link. */
class Bench {
  constructor(onSolved) {
    this.onSolved = onSolved;
    this.results = new Map();
    this.editor = new Editor((text) => kept.set(this.sheet.key, text));
    const clicks = {
      run: () => this.run(),
      stop: () => simulator.stop(),
      hint: () => this.showHints(1),
      "next-edit": () => this.nextEdit(),
      share: () => this.share(),
      reset: () => this.replace(this.sheet.text, "Start again from the text that you were given?"),
      enlarge: () => this.enlarge(!$("bench").classList.contains("enlarged")),
      "save-trace": () => download("trace.jsonl", this.result.trace),
      "save-page": () => download("trace.html", this.result.page),
    };
    for (const [id, action] of Object.entries(clicks)) $(id).addEventListener("click", action);
    onFile($("file"), (file) => this.openFile(file));
    addEventListener("keydown", (event) => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && !$("bench").hidden) this.run();
    });
    $("reference").addEventListener("toggle", ({ newState }) => {
      if (newState === "open") $("find-step").focus();
    });
    $("find-step").addEventListener("input", ({ target }) => {
      for (const entry of $("reference").querySelectorAll("dl > div")) {
        entry.hidden = !entry.textContent.toLowerCase().includes(target.value.trim().toLowerCase());
      }
    });
  }

  get exercise() { return this.sheet.lesson?.exercise; }

  open(sheet) {
    this.sheet = sheet;
    const { exercise, editor } = this;
    $("bench").classList.toggle("python", Boolean(exercise?.python));
    editor.open(kept.get(sheet.key) ?? sheet.text, exercise?.python);
    $("task").textContent = exercise ? exercise.task : PLAYGROUND;
    $("sources").hidden = Boolean(exercise);
    // A link carries only a scenario, because a driver is a program.
    $("share").hidden = $("steps").hidden = Boolean(exercise?.python);
    $("next-edit").hidden = !exercise?.python;
    $("editor").scrollTop = this.edit = 0;
    editor.reveal(editor.edits()[0]);
    this.enlarge(false);
    this.showHints(0);
    this.show(this.results.get(sheet.key));
  }

  enlarge(on) {
    $("bench").classList.toggle("enlarged", on);
    $("enlarge").textContent = on ? "Back to the editor" : "Enlarge";
  }

  nextEdit() {
    const lines = this.editor.edits();
    if (lines.length) this.editor.goTo(lines[this.edit++ % lines.length]);
  }

  replace(text, question) {
    const untouched = [this.sheet.text, text].includes(this.editor.text);
    if (untouched || confirm(`${question} Your changes will be lost.`)) this.editor.replace(text);
  }

  /** Give `more` further hints. The solution comes after the last. */
  showHints(more) {
    const { hints = [], solution } = this.exercise ?? {};
    const key = `hints/${this.sheet.lesson?.name}`;
    const given = Number(kept.get(key)) + more;
    if (more) kept.set(key, given);
    const boxes = hints.slice(0, given).map((hint, at) => el("div", {}, el("b", {}, `Hint ${at + 1}. `), hint));
    if (solution && given > hints.length) {
      const use = el("button", { id: "use-solution" }, "Put it into the editor");
      use.addEventListener("click", () => this.replace(solution.text, "Use the solution?"));
      boxes.push(el("div", {}, el("b", {}, "A solution has these new lines:"), el("pre", {}, solution.changed), use));
    }
    $("hints").replaceChildren(...boxes);
    if (more) boxes.at(-1).scrollIntoView({ block: "nearest" });
    $("hint").hidden = given >= hints.length + Boolean(solution);
    $("hint").textContent = given < hints.length ? `Hint ${given + 1} of ${hints.length}` : "Solution";
  }

  async share() {
    const link = location.href.split("#")[0] + scenarioLink(this.editor.text);
    try {
      await navigator.clipboard.writeText(link);
      $("share").textContent = "Copied";
      setTimeout(() => ($("share").textContent = "Copy link"), 2000);
    } catch {
      prompt("Copy this link:", link);
    }
  }

  /** Ask the simulator, with Stop on show. What goes wrong becomes the result's problem. */
  async ask(...request) {
    $("run").disabled = $("file").disabled = true;
    $("stop").hidden = false;
    $("report").className = "";
    $("outcome").textContent = $("loading").textContent ? "Waiting for the simulator to load…" : "Running…";
    try {
      return await simulator.call(...request);
    } catch (error) {
      return { problem: error instanceof Stopped ? "You stopped the run." : error.message };
    } finally {
      $("run").disabled = $("file").disabled = false;
      $("stop").hidden = true;
    }
  }

  async run() {
    if ($("run").disabled) return;
    const { sheet, editor: { text } } = this;
    const result = { ...(await this.ask("run", sheet.lesson?.name ?? "", text)), text };
    if (sheet.lesson && !result.problem) this.onSolved(sheet.lesson, text);
    this.finish(sheet, result);
  }

  async openFile(file) {
    const { sheet } = this;
    const content = await file.arrayBuffer().catch(() => null);
    if (!content) return notify(`The browser could not read ${file.name}.`);
    const result = await this.ask("open_file", file.name, new Uint8Array(content));
    if (result.scenario === undefined) return this.finish(sheet, { ...result, file: file.name });
    this.show(this.results.get(this.sheet.key));
    location.hash = scenarioLink(result.scenario);
  }

  finish(sheet, result) {
    this.results.set(sheet.key, result);
    if (sheet.key !== this.sheet.key) return;
    this.enlarge(Boolean(result.file && result.page));
    this.show(result);
    $("report").scrollIntoView({ block: "nearest" });
  }

  show(result) {
    const { exercise, editor } = this;
    const { problem, line, goals = [], output = "", page, trace, text, milliseconds } = result ?? {};
    this.result = result;
    $("report").className = !result || (result.file && !problem) ? "" : problem ? "bad" : "good";
    $("report").dataset.milliseconds = milliseconds ?? "";
    $("outcome").replaceChildren(...this.outcome(result).filter(Boolean));
    $("goals").replaceChildren(...(exercise?.goals ?? []).map((goal, at) =>
      el("li", { className: at in goals ? (goals[at] ? "met" : "unmet") : "" }, goal)));
    $("output").textContent = output;
    $("result").classList.toggle("only-text", Boolean(output && !page));
    $("save-trace").hidden = !trace?.length;
    if (page) showPage($("drawn"), page);
    else $("drawn").replaceChildren();
    if (text !== editor.text) return; // the lines may have moved since
    editor.draw(line);
    editor.reveal(line);
  }

  outcome(result) {
    const { lesson, next } = this.sheet;
    if (!result) return [lesson ? "Press Run to check these goals." : "Press Run to see what happens."];
    if (result.problem) {
      const place = result.line && el("button", { onclick: () => this.editor.goTo(result.line) }, `Line ${result.line}`);
      return [place, result.file ? result.problem : sentence(result.problem)];
    }
    if (result.file) return [`Your file: ${result.file}`];
    return lesson ? ["Solved!", el("a", { href: next.href }, next.text)] : ["The scenario ran to its end."];
  }
}

const scenarioLink = (text) => `#scenario=${encodeURIComponent(text.toWellFormed()).replace(/[!'()*.]/g, (c) => `%${c.charCodeAt(0).toString(16)}`)}`;
