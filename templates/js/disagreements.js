// This module lists the run components whose label disagrees with that of their group component.

import { inBlindOrder, isBlind, shownName } from "./blinding.js";
import { badge, byId, el, fixed } from "./dom.js";
import { numberOf } from "./networks.js";

const ROWS_AT_ONCE = 100;

/** Name a member's run. A session's name can be a condition, so it is hidden like the subject's. */
function runText({ run }, { runCounts }) {
  const parts = run.name.split("_").filter((part) => /^(ses|run)-/.test(part));
  const isNamed = !isBlind() && runCounts.get(run.subject) > 1;
  return [shownName(run.subject), ...(isNamed ? parts : [])].join(" ");
}

/** Say who gave a member its label, and what the download will do to it. */
function fate({ decidedBy }, isDecided) {
  if (decidedBy === "review") return `by its run's review${isDecided ? ", so it stays" : ""}`;
  return `by the ${decidedBy}${isDecided ? "; will change" : ""}`;
}

function memberRow(member, row, view) {
  const { review, pictures } = view;
  const drawn = pictures[member.run.subject]?.matched[numberOf(row.component)];
  const link = el(
    "a",
    { href: review.members.linkTo(member), target: "_blank" },
    `${runText(member, view)}: ${review.members.nameOf(member)}`,
  );
  return el(
    "li",
    {},
    drawn?.source === member.run.name && el("img", { src: drawn.picture, alt: "" }),
    el(
      "span",
      {},
      link,
      el("span", { class: "note" }, ` similarity ${fixed(member.similarity)}`),
      el("br"),
      badge(member.label, member.label === "noise" ? "bad" : "good"),
      fate(member, review.of(row).reviewed),
    ),
  );
}

/** Add the members to a list, some at a time, because a large study can have thousands. */
function addRows(list, members, toRow) {
  list.append(...members.slice(0, ROWS_AT_ONCE).map(toRow));
  const rest = members.slice(ROWS_AT_ONCE);
  if (!rest.length) return;
  const more = el("li", {}, el("button", { type: "button" }, `Show more (${rest.length} left)`));
  more.firstChild.addEventListener("click", () => {
    more.remove();
    addRows(list, rest, toRow);
  });
  list.append(more);
}

function componentFold([row, members], view) {
  const label = view.review.of(row).kind ? "noise" : "signal";
  const title = ` is ${label}, but ${members.length} of its ${view.review.reached(row).length} members ${members.length > 1 ? "are" : "is"} not`;
  const list = el("ol");
  const fold = el("details", {}, el("summary", {}, el("strong", {}, row.component), title), list);
  const fill = () => {
    if (!fold.open || list.children.length) return;
    const byName = members.toSorted((a, b) => a.run.name.localeCompare(b.run.name));
    const ordered = inBlindOrder(byName, ({ run }) => run.subject);
    const isDrawn = ({ run }) => run.subject in view.pictures;
    ordered.sort((a, b) => isDrawn(b) - isDrawn(a));
    addRows(list, ordered, (member) => memberRow(member, row, view));
  };
  fold.addEventListener("toggle", fill);
  fold.open = row.component === view.name;
  fill();
  return fold;
}

/** Draw the list. The group component that is shown, whose name is given, comes first. */
export function drawDisagreements(review, { runs, pictures }, name) {
  const runCounts = new Map();
  for (const { subject } of runs) runCounts.set(subject, (runCounts.get(subject) ?? 0) + 1);
  const view = { review, pictures, runCounts, name };
  const found = review.rows
    .map((row) => [row, review.disagreeing(row)])
    .filter(([, members]) => members.length)
    .sort(([a], [b]) => (b.component === name) - (a.component === name));
  const count = found.reduce((sum, [, members]) => sum + members.length, 0);
  byId("disagreement-count").textContent =
    count === 1
      ? "1 run component disagrees with its group"
      : `${count ? count.toLocaleString("en") : "No"} run components disagree with their group`;
  const agrees = count > 0 && found[0][0].component !== name;
  byId("disagreement-list").replaceChildren(
    ...(agrees ? [el("p", {}, el("strong", {}, name), ": all of its members agree.")] : []),
    ...found.map((pair) => componentFold(pair, view)),
  );
  byId("disagreement-list").scrollTop = 0;
}
