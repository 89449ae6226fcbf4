// Moving between the lessons and the playground, and the file of answers.
//
// Addresses: #3, #3/watch, #3/watch/2 (at a remark), #3/exercise, #playground/NAME, #scenario=TEXT.

const OWN_SCENARIO = `# Write a scenario here, or choose an example above. "Steps" lists what you can write.
login
ready
write 0 out=c0ffee...
read 0
expect good data=c0ffee...
`;

const { lessons } = course;
const exercises = lessons.filter((lesson) => lesson.exercise);
const bench = new Bench((lesson, text) => {
  kept.set(`solved/${lesson.name}`, text);
  showProgress();
});

function showProgress() {
  const solved = exercises.filter(({ name }) => kept.get(`solved/${name}`));
  lessons.forEach((lesson, at) => $("lessons").children[at].classList.toggle("solved", solved.includes(lesson)));
  $("progress").textContent = `You have solved ${solved.length} of ${exercises.length} exercises.`;
}

function showView(id, place, title) {
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== id;
  document.body.classList.toggle("watching", id === "watch");
  $("watch").replaceChildren();
  [...$("lessons").children].forEach((link, at) => (link.ariaCurrent = at === place ? "page" : null));
  $("lessons").scrollLeft = $("lessons").children[place].offsetLeft - $("lessons").clientWidth / 2;
  $("title").textContent = title;
  $("tabs").hidden = place === lessons.length;
  document.title = `${title} - The SBP-2 course`;
  scrollTo(0, 0);
}

async function showLesson(number, view, remark = 0) {
  const lesson = lessons[number - 1];
  if (view === "exercise" && !lesson.exercise) view = "read";
  showView(view === "exercise" ? "bench" : view, number - 1, `${number}. ${lesson.title}`);
  for (const tab of $("tabs").children) {
    tab.href = `#${number}/${tab.dataset.view}`;
    tab.ariaCurrent = tab.dataset.view === view ? "page" : null;
    tab.hidden = tab.dataset.view === "exercise" && !lesson.exercise;
  }
  const next = number < lessons.length
    ? { href: `#${number + 1}`, text: `Next: ${lessons[number].title} →` }
    : { href: "#playground", text: "Next: the playground →" };
  showArticle(number, lesson.exercise ? { href: `#${number}/exercise`, text: "Do the exercise →" } : next);
  if (view === "exercise") bench.open({ key: `answer/${lesson.name}`, text: lesson.exercise.text, lesson, next });
  if (view === "watch") showPage($("watch"), await (await unpack(lesson.page)).text(), Number(remark));
}

/** How far the open lesson has been read, so that a look at its packets does not lose the place. */
const reading = { number: 0, depth: 0 };

function showArticle(number, onward) {
  if (number !== reading.number) {
    Object.assign(reading, { number, depth: 0 });
    $("article").innerHTML = lessons[number - 1].article; // which sbp2sim wrote, with its text escaped
    for (const figure of $("article").querySelectorAll("[data-remark]")) {
      figure.after(el("a", { className: "more", href: `#${number}/watch/${figure.dataset.remark}` }, "Step through this"));
    }
    $("welcome").hidden = number > 1;
    Object.assign($("onward"), onward);
  }
  if ($("read").hidden) return;
  $("read").focus({ preventScroll: true });
  $("read").scrollTop = document.documentElement.scrollTop = reading.depth;
}

function showPlayground(choice, key, text) {
  showView("bench", lessons.length, "Playground");
  if (choice === "#scenario") kept.set("link", scenarioLink(text));
  $("examples").lastChild.hidden = !kept.get("link");
  $("examples").value = choice;
  bench.open({ key, text });
}

/** Show what the address names. */
function route() {
  if (!$("read").hidden) reading.depth = $("read").scrollTop || scrollY;
  if (simulator.worker) notify("");
  const hash = location.hash || kept.get("place") || "#1";
  const [, number, view = "read", remark] = /^#(\d+)(?:\/(read|watch|exercise)(?:\/(\d+))?)?$/.exec(hash) ?? [];
  let text = "";
  try {
    text = decodeURIComponent(hash);
  } catch {
    // A link that was cut short names nothing.
  }
  const example = text.replace(/^#playground\//, "");
  if (lessons[number - 1]) {
    showLesson(Number(number), view, remark);
  } else if (text.startsWith("#scenario=")) {
    showPlayground("#scenario", text, text.slice("#scenario=".length));
  } else if (Object.hasOwn(course.examples, example)) {
    showPlayground(text, text, course.examples[example]);
  } else if (hash === "#playground") {
    showPlayground(hash, hash, OWN_SCENARIO);
  } else {
    showLesson(1, "read");
    if (location.hash) notify("This link leads to nothing in this course. It may have been cut short.");
    return;
  }
  kept.set("place", hash);
}

function saveAnswers() {
  const answers = exercises.map(({ name }) => [name, kept.get(`solved/${name}`) || kept.get(`answer/${name}`)]);
  const student = $("student").value.trim();
  const saved = { ...course.answers, student, answers: Object.fromEntries(answers.filter(([, text]) => text)) };
  download(`answers${student && "-"}${student.replace(/[^\p{L}\p{N}]+/gu, "-")}.json`, JSON.stringify(saved, null, 1));
}

/** Put saved answers into the editors. None is run, and none counts as solved until it is. */
async function openAnswers(file) {
  $("answers").hidePopover();
  const saved = await file.text().then(JSON.parse).catch(() => null);
  if (saved?.format !== course.answers.format || saved.version !== course.answers.version) {
    return notify(`${file.name} is not a file of answers that this course can read.`);
  }
  const found = exercises.filter(({ name }) => typeof saved.answers?.[name] === "string");
  const differing = found.filter(({ name }) => ![null, saved.answers[name]].includes(kept.get(`answer/${name}`)));
  if (differing.length && !confirm(`Replace your work on: ${differing.map(({ title }) => title).join("; ")}?`)) return;
  for (const { name } of found) {
    kept.set(`answer/${name}`, saved.answers[name]);
    if (kept.get(`solved/${name}`) !== saved.answers[name]) kept.set(`solved/${name}`, "");
  }
  kept.set("student", ($("student").value ||= String(saved.student ?? "")));
  showProgress();
  route();
  notify(`Answers to ${found.length} of the exercises are now in their editors. Run each to check it.`);
}

function listExamples() {
  const groups = Object.groupBy(Object.keys(course.examples), (name) => name.split("/")[0]);
  const option = (value, text) => el("option", { value }, text);
  $("examples").append(
    option("#playground", "My own scenario"),
    ...Object.entries(groups).map(([label, names]) =>
      el("optgroup", { label }, ...names.map((name) => option(`#playground/${name}`, name)))),
    option("#scenario", "From the last link or file"),
  );
  $("examples").addEventListener("change", ({ target }) => {
    location.hash = target.value === "#scenario" ? kept.get("link") : target.value;
  });
}

$("lessons").append(
  ...lessons.map(({ title }, at) => el("a", { href: `#${at + 1}`, title, ariaLabel: `${at + 1}. ${title}` }, `${at + 1}`)),
  el("a", { href: "#playground" }, "Playground"),
);
listExamples();
$("read").tabIndex = -1;
$("student").value = kept.get("student") ?? "";
$("student").addEventListener("input", ({ target }) => kept.set("student", target.value));
$("save-answers").addEventListener("click", saveAnswers);
onFile($("open-answers"), openAnswers);
$("print").addEventListener("click", () => print());
$("notice").addEventListener("click", () => notify(""));
addEventListener("hashchange", route);
showProgress();
route();
simulator.start();
