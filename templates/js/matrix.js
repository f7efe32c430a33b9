// This module draws the table of subjects by group components, one page of subjects at a time.

import { inBlindOrder, isBlind, shownName } from "./blinding.js";
import { byId, el, fixed, markCurrent, reveal, setOptions } from "./dom.js";

const PAGE_CELLS = 6000;
const MIN_PAGE_ROWS = 50;

function cell(member, column) {
  const node = el("td", { "data-column": column });
  if (member) {
    node.textContent = fixed(member.similarity).replace(/^0/, "");
    node.style.background = `hsl(207 75% ${92 - 68 * member.similarity}%)`;
    node.style.color = member.similarity > 0.65 ? "#fff" : "#000";
  }
  return node;
}

function row(subject, names, members) {
  const id = subject.participant_id;
  const link = el("a", { href: `${encodeURIComponent(id)}.html` }, shownName(id));
  return el(
    "tr",
    { "data-subject": id, class: subject.atypical ? "atypical" : "" },
    el("th", { scope: "row" }, link, subject.atypical && " ⚠"),
    el("td", { class: "plain" }, fixed(subject.typicality)),
    names.map((name) => cell(members.ofSubject(id, name)[0], name)),
  );
}

function head({ components, givenPeak }) {
  const title = (text, more) => el("th", { scope: "col", ...more }, text);
  const columns = components.map(({ metrics: { group_component: name, artefact } }) =>
    title(name.split("_").at(-1), {
      "data-heads": name,
      ...(artefact && { class: "noise", title: artefact }),
    }),
  );
  const leading = [title("Subject"), title(givenPeak ? "Mean" : "Typicality")];
  return el("thead", {}, el("tr", {}, leading, columns));
}

export class Matrix {
  /** Draw the first page of the subjects that the controls ask for. */
  constructor(data, members) {
    Object.assign(this, { members, page: null });
    this.names = data.components.map(({ metrics }) => metrics.group_component);
    this.size = Math.max(
      50 * Math.floor(PAGE_CELLS / 50 / (this.names.length || 1)),
      MIN_PAGE_ROWS,
    );
    const wanted = isBlind() ? "" : byId("search").value.trim();
    const found = data.subjects.filter((s) => s.participant_id.includes(wanted));
    this.subjects = inBlindOrder(found, (s) => s.participant_id);
    if (byId("sort").value === "typicality") {
      this.subjects.sort((a, b) => a.typicality - b.typicality);
    }
    const isDrawn = (subject) => subject.participant_id in (data.pictures ?? {});
    if (byId("sort").value === "drawn") this.subjects.sort((a, b) => isDrawn(b) - isDrawn(a));
    byId("sort-drawn").hidden = data.subjects.every(isDrawn);
    this.listed = this.subjects.map((subject) => subject.participant_id);
    const pages = Array.from({ length: Math.ceil(found.length / this.size) }, (_, i) => [
      String(i),
      `${i * this.size + 1}–${Math.min((i + 1) * this.size, found.length)} of ${found.length}`,
    ]);
    setOptions(byId("page"), pages);
    byId("page").hidden = pages.length < 2;
    byId("matrix").replaceChildren(head(data), el("tbody"));
    this.turnTo(0);
  }

  turnTo(page) {
    if (page === this.page) return;
    this.page = page;
    byId("page").value = page;
    const shown = this.subjects.slice(page * this.size, (page + 1) * this.size);
    const rows = shown.map((subject) => row(subject, this.names, this.members));
    byId("matrix").tBodies[0].replaceChildren(...rows);
  }

  mark(subject, component) {
    const index = this.listed.indexOf(subject);
    if (index >= 0) this.turnTo(Math.floor(index / this.size));
    const node = byId("matrix").querySelector(
      `[data-subject="${CSS.escape(subject)}"] [data-column="${component}"]`,
    );
    markCurrent(byId("matrix"), node);
    reveal(byId("matrix").parentElement, node, 40);
  }
}
