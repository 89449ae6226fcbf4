// The caption, the fetch agent and the initiator's memory, as they are at one row.

const SHOWN_ORBS = 12;
const SHOWN_STATUSES = 3;

function showCaption(trace, row) {
  const shape = trace.shape(row);
  const note = trace.notes[floorIndex(trace.notes, row)];
  const text = trace.text(row);
  let subject = shape === "command" || shape === "finding" ? "" : trace.actor(row);
  const noVerb = shape === "mark" ? !/^(is|stores|takes) /.test(text) : /^(unsolicited )?status/.test(text);
  if (subject && noVerb) subject += ":";
  const phrase = trace.rows.packet[row] ? `→ ${trace.peer(row)}: ${text}` : text;
  $("caption").className = `${trace.style(row)} about-${shape}`;
  $("chapter").textContent = note === undefined || note === row ? "" : trace.text(note);
  $("chapter").title = $("chapter").textContent;
  $("time").textContent = `${trace.time(row)} ms`;
  $("link").href = trace.link(row);
  $("what").textContent = subject ? `${subject} ${phrase}` : phrase;
  $("why").textContent = trace.why(row);
  if (shape === "command" && !trace.open[row]) {
    $("why").append(" The panels show how it ended; press → to go through it.");
  } else if (row === trace.shown[0] || row === trace.notes[0]) {
    $("why").append(" ", el("span", "hint", "Press ↓ to step, Space to play, ? for help."));
  }
}

/** `since` is the row that the reader saw last: what changed after it is marked as fresh. */
function showAgent(trace, row, since) {
  const agent = trace.agents[trace.rows.fetcher[row]];
  const [old, state, cause] = (agent && valueAt(agent.steps, row)) ?? [];
  const login = agent?.login ?? null;
  $("agent-title").textContent =
    `Fetch agent${agent ? ` of ${agent.target}` : ""}${login === null ? "" : `, login ${login}`}`;
  for (const node of $("states").querySelectorAll(".state")) {
    node.classList.toggle("lit", node.dataset.state === state);
    node.classList.toggle("former", node.dataset.state === old && old !== state);
  }
  for (const arrow of $("states").querySelectorAll(".arrow")) {
    const taken = Boolean(old) && [old, "any"].includes(arrow.dataset.old) && arrow.dataset.new === state;
    for (const label of arrow.querySelectorAll("text")) {
      label.classList.toggle("lit", taken && label.dataset.cause === cause);
    }
    arrow.classList.toggle("lit", taken && arrow.dataset.causes.split(", ").includes(cause));
  }
  const recorded = trace.targets.some((target) => target.recorded);
  let step = agent ? "Its state is not in the capture." : "None seen yet.";
  if (!agent && recorded) step = "None yet: each login gets one.";
  if (old) {
    step = `Last step: ${old === state ? `stayed ${state}` : `${old} → ${state}`} (${cause})`;
  } else if (cause) {
    step = state ? `${state}: ${cause}` : cause;
  }
  $("agent-step").textContent = $("agent-step").title = step;

  const lists = trace.targets.flatMap((target) => {
    const list = el("dl");
    for (const [label, series] of target.lines) {
      const value = valueAt(series, row);
      const fresh = changedAt(series, row) > since ? "fresh" : "";
      if (value === undefined) continue;
      list.append(el("dt", "", label), Object.assign(el("dd", fresh, value), { title: value }));
    }
    return trace.targets.length > 1 ? [el("h3", "", target.name), list] : [list];
  });
  if (!recorded) lists.push(el("p", "hint", "Power, cache and unit attentions are not in a capture."));
  $("target-status").replaceChildren(...lists);
}

/** For a row without bytes: the lines of the state table that apply now. */
function agentRules(trace, row) {
  const agent = trace.agents[trace.rows.fetcher[row]];
  const [, state] = (agent && valueAt(agent.steps, row)) ?? [];
  if (!state) return el("p", "hint", "Pick an arrow or a command to see its bytes here.");
  const line = (tag, cells) => el("tr", "", ...cells.map((cell) => el(tag, "", cell)));
  return el(
    "table", "rules",
    line("th", [`The agent is ${state}. After this event`, "it will", "and then be"]),
    ...trace.rules[state].map((rule) => line("td", rule)),
  );
}

const orbOf = ([address, title, chain, header, fetched, ended, link, buffer, progress]) =>
  ({ address, title, chain, header, fetched, ended: ended ?? Infinity, link, buffer, progress });

/** The ORBs to draw at a row: the present list and what is left of earlier ones. */
function orbsAt(agent, row, command) {
  const chain = valueAt(agent.chains, row) ?? 0;
  const newest = floorIndex(agent.orbs, row, (orb) => orb[4]);
  const own = floorIndex(agent.orbs, command, (orb) => orb[3]);
  const focus = own >= 0 && agent.orbs[own][3] === command ? Math.min(own, newest) : newest;
  const end = Math.min(newest, focus + SHOWN_ORBS / 2) + 1;
  const belongs = (orb) => orb.chain === chain || orb.ended > row || orb.header === command;
  const start = Math.max(end - SHOWN_ORBS, 0);
  const orbs = agent.orbs.slice(start, end).map(orbOf).filter(belongs);
  return { orbs, earlier: start > 0 && agent.orbs[start - 1][2] === chain, later: newest + 1 - end };
}

function showMemory(trace, row, since, command) {
  const agent = trace.agents[trace.rows.memory[row]];
  $("memory-title").textContent =
    agent ? `Memory of ${agent.initiator}, as ${agent.target} has seen it` : "Initiator memory";
  if (!agent) {
    $("orbs").replaceChildren(el("p", "hint", "The target has been given no address yet."));
    $("fifo").replaceChildren();
    return;
  }
  const { orbs, earlier, later } = orbsAt(agent, row, command);
  const reading = valueAt(agent.reading, row);
  const awaited = later ? null : reading ?? valueAt(agent.awaited, row);
  const pointer = valueAt(agent.pointer, row);
  const recorded = trace.targets.some(({ name, recorded }) => name === agent.target && recorded);
  const register = agent.management ? "MANAGEMENT_AGENT" : recorded ? "ORB_POINTER" : "latest address";
  const pointed = awaited === pointer ? -1 : orbs.findLastIndex((orb) => orb.address === pointer);
  const fresh = (series) => (changedAt(series, row) > since ? " fresh" : "");
  const nodes = orbs.map((orb, index) => {
    const [outcome, style] = valueAt(orb.progress, row);
    const link = valueAt(orb.link, row);
    const box = el(
      "div", `orb${orb.header === command ? " chosen" : ""}`,
      el("div", "line", el("code", "", orb.address), el("span", `outcome ${style}`, outcome.replace("CHECK CONDITION", "CHECK"))),
      el("div", "title", orb.title),
      link && el("div", `link${fresh(orb.link)}`, "next_ORB ", el("code", "", link)),
    );
    box.title = `${orb.title}: ${outcome}`;
    box.dataset.row = orb.header;
    const entry = el("div", "entry", el("div", "holder", box));
    if (index === pointed) box.before(el("span", "pointer", register));
    if (link && link === (orbs[index + 1]?.address ?? awaited)) entry.classList.add("linked");
    const [lines, flow] = valueAt(orb.buffer, row) ?? [];
    if (lines) {
      const content = lines.map((line, at) => el("div", at ? "piece" : "", line));
      entry.append(el("div", `buffer${fresh(orb.buffer)}`, ...content, flow && el("div", "flow", flow)));
    }
    return styled(entry, { "--own": trace.colour(orb.header) });
  });
  if (awaited) {
    const box = el("div", "orb awaited", el("code", "", awaited), el("div", "", reading ? "being read" : "not read yet"));
    nodes.push(el("div", "entry", el("div", "holder", awaited === pointer && el("span", "pointer", register), box)));
  }
  if (!nodes.length) nodes.push(el("p", "hint", "The agent has no list of ORBs."));
  if (earlier) nodes.unshift(el("p", "hint", "⋮ earlier ORBs of this list"));
  if (later) nodes.push(el("p", "hint", `⋮ ${plural(later, "later ORB")}`));
  $("orbs").replaceChildren(...nodes);
  showFifo(agent, row, since);
  const focus = ($("orbs").querySelector(".chosen") ?? $("orbs").lastChild).closest(".entry, p");
  const middle = focus.offsetTop + focus.offsetHeight / 2;
  $("orbs").scrollTop = middle - $("orbs").clientHeight / 2;
}

function showFifo(agent, row, since) {
  const [rows, values] = agent.statuses;
  const end = floorIndex(rows, row) + 1;
  const address = valueAt(agent.fifos, row);
  const blocks = [];
  for (let at = end - 1; at >= Math.max(end - SHOWN_STATUSES, 0); at--) {
    const [written, subject, outcome, style] = values[at];
    if (written !== address) continue;
    const block = el("span", `block ${style}${rows[at] > since ? " fresh" : ""}`, el("code", "", subject), ` ${outcome}`);
    block.title = block.textContent;
    block.dataset.row = rows[at];
    blocks.push(block);
  }
  $("fifo").replaceChildren(
    el("h3", "", "Status_FIFO ", address && el("code", "", address), blocks.length > 1 && ", newest first"),
    el("div", "blocks", ...blocks, !blocks.length && el("span", "hint", "nothing written yet")),
  );
}
