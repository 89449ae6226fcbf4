// The panel that says how a run was judged.

const PACKETS_NAMED = /(\bpackets? #?\d+(?:(?:, and |, | and | or | to |[-–])#?\d+\b(?![.,]\d| ?[mµun]?s\b| (?:block|byte|time)))*)/i;

/** Put text on the clipboard, and say on the element that was clicked whether that worked. */
async function copy(text, source) {
  const copied = await navigator.clipboard?.writeText(text).then(() => true, () => false);
  source.dataset.said = copied ? "Copied" : "Could not copy";
  setTimeout(() => delete source.dataset.said, 2000);
}

function packetLink(trace, number, text = number) {
  const row = trace.rows.packet.indexOf(Number(number) || -1);
  if (row < 0) return String(text);
  const link = Object.assign(el("a", "", String(text)), { href: `#p${number}` });
  link.dataset.row = row;
  return link;
}

/** Text in which each number of "packet 7" or "packets 7 to 9" is a link. */
function withPacketLinks(trace, text) {
  return text.split(PACKETS_NAMED).flatMap((piece, at) => {
    if (at % 2 === 0) return [piece];
    return piece.split(/((?:^\w+ )?#?\d+)/).map((part, place) =>
      (place % 2 ? packetLink(trace, /\d+/.exec(part)[0], part) : part));
  });
}

function showVerdict(trace) {
  if (!trace.verdict) return;
  const { title, details, packets, back } = trace.verdict;
  const lines = details.flatMap(([label, text]) => {
    if (!/repeat/i.test(label)) return [el("dt", "", label), el("dd", "", ...withPacketLinks(trace, text))];
    const button = el("button", "", "Copy");
    button.addEventListener("click", () => copy(text, button));
    return [el("dt", "", label), el("dd", "repeat", el("code", "", text), button)];
  });
  if (packets.length) {
    const links = packets.flatMap((number) => [", ", packetLink(trace, number)]).slice(1);
    lines.push(el("dt", "", packets.length > 1 ? "packets" : "packet"), el("dd", "", ...links));
  }
  const backLink = back && Object.assign(el("a", "back", "← Back to the report"), { href: back });
  $("verdict").append(el("summary", "", el("b", "", ...withPacketLinks(trace, title)), backLink), el("dl", "", ...lines));
  $("verdict").hidden = false;
}
