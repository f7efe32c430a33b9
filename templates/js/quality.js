// This script runs the section on the quality of the runs. It needs no other part of the page.

import { BLUE, legend, ORANGE } from "./charts.js";
import { byId, el, payload, setOptions } from "./dom.js";
import { isBeyond, Strips } from "./strips.js";

const PAGE_ROWS = 100;
const COLOURS = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", ORANGE, "#6a51a3", "#7a7a1f"];
const NO_GROUP = "n/a";

const part = (name) => byId(`quality-${name}`);
const tables = payload("quality-data");
const view = { strips: [], sort: null, direction: 1, limit: PAGE_ROWS };
const natural = new Intl.Collator("en", { numeric: true }).compare;
const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;

/** The runs for the download, each with its reason. It begins with those that are excluded. */
const ticked = new Map(
  tables.flatMap(({ runs, excluded }) =>
    runs.map((run, row) => [run, excluded[row]]).filter(([, reason]) => reason),
  ),
);

const allRows = () => view.table.runs.map((_, row) => row);
const outlying = (row) => view.table.measures.filter((m) => isBeyond(m.values[row], m.limits));
const fullTitle = ({ title, unit }) => (unit ? `${title} (${unit})` : title);

function valueText({ values, digits }, row) {
  return values[row] === null ? "n/a" : values[row].toFixed(digits);
}

function reportOf(row) {
  const [run, place] = [view.table.runs[row], view.table.places[row]];
  return place && `${encodeURIComponent(run.split("_")[0])}.html#${run}/${place}`;
}

/** Return a run's name without the entities that all runs of the table share. */
function shortName(row) {
  const [subject, ...others] = view.table.runs[row].split("_");
  return [subject, ...others.filter((entity) => !view.shared.includes(entity))].join("_");
}

/** Return the group of each row, or nothing if the study has no groups. */
function grouping() {
  return view.table.groupings.find(([name]) => name === part("colour").value)?.[1];
}

const pageWidth = () => byId("quality").clientWidth;

function groupsOfRows() {
  const groupOf = grouping();
  if (!groupOf) return [{ name: "", colour: BLUE, rows: allRows() }];
  const names = [...new Set(groupOf)].sort((a, b) => !a - !b || natural(a, b));
  const colour = (index) => COLOURS[index] ?? `hsl(${index * 137.5} 55% 42%)`;
  return names.map((name, index) => ({
    name: name ?? NO_GROUP,
    colour: name ? colour(index) : "#8a94a1",
    rows: allRows().filter((row) => groupOf[row] === name),
  }));
}

function point(row) {
  for (const { strips, caption } of view.strips) {
    strips.highlight(row, row !== undefined && reportOf(row));
    caption.textContent =
      row === undefined ? "" : `${shortName(row)}: ${valueText(strips.measure, row)}`;
  }
}

function plot(measure, groups, width) {
  const strips = new Strips(measure, groups, view.table.excluded, width);
  const caption = el("figcaption");
  for (const type of ["pointermove", "pointerdown"]) {
    strips.node.addEventListener(type, (event) => point(strips.nearest(event)));
  }
  strips.node.addEventListener("pointerleave", ({ pointerType }) => {
    if (pointerType === "mouse") point(undefined);
  });
  view.strips.push({ strips, caption });
  const unit = measure.unit && el("span", { class: "note" }, ` ${measure.unit}`);
  const title = el("h4", { title: measure.description }, measure.title, unit);
  return el("figure", { "data-measure": measure.name }, title, strips.node, caption);
}

function drawPlots(groups) {
  const [place, { measures }] = [part("plots"), view.table];
  const room = place.clientWidth || 1000;
  const most = Math.max(1, Math.floor(room / Math.max(205, 60 + 22 * groups.length)));
  const even = Math.ceil(measures.length / Math.ceil(measures.length / most)) || 1;
  const across = Math.max(even, Math.min(most, 4));
  place.style.gridTemplateColumns = `repeat(${across}, minmax(0, 1fr))`;
  view.strips = [];
  place.replaceChildren(...measures.map((m) => plot(m, groups, Math.floor(room / across) - 8)));
}

function drawGroups() {
  view.drawnFor = pageWidth();
  const groups = groupsOfRows();
  const named = grouping() ? groups : [];
  const share = ({ name, rows }) =>
    `${rows.filter((row) => view.table.excluded[row]).length} of ${rows.length} in ${name}`;
  const keys = named.map(({ name, colour, rows }) => [`${name} (${rows.length})`, colour]);
  part("legend").replaceChildren(...legend(keys).children);
  part("by-group").textContent = named.length ? `(${named.map(share).join(", ")})` : "";
  drawPlots(groups);
  drawTable();
}

/** Return the table's columns. Each has a title, a value to sort by, and a way to make a cell. */
function tableColumns() {
  const { runs, measures, warnings, warningTexts, excluded } = view.table;
  const groupOf = grouping();
  const text = (content, attributes = {}) => el("td", { class: "text", ...attributes }, content);
  const runCell = (row) =>
    text(reportOf(row) ? el("a", { href: reportOf(row) }, shortName(row)) : shortName(row));
  const warningCell = (row) => {
    const items = warnings[row].map((index) => el("li", {}, warningTexts[index]));
    const count = el("summary", {}, String(items.length));
    return text(items.length ? el("details", {}, count, el("ul", {}, items)) : "");
  };
  const measureColumn = (measure) => ({
    title: fullTitle(measure),
    value: (row) => measure.values[row],
    first: measure.worse === "low" ? 1 : -1,
    cell: (row) => {
      const kind = isBeyond(measure.values[row], measure.limits) ? "outlier" : "";
      return el("td", { class: kind, title: kind }, valueText(measure, row));
    },
  });
  return [
    { title: "Run", kind: "text", value: (row) => runs[row], cell: runCell },
    groupOf && {
      title: part("colour").value,
      kind: "text",
      value: (row) => groupOf[row],
      cell: (row) => text(groupOf[row] ?? NO_GROUP, { class: "text" }),
    },
    ...measures.map(measureColumn),
    {
      title: "Warnings",
      kind: "text",
      first: -1,
      value: (row) => warnings[row].length,
      cell: warningCell,
    },
    {
      title: "Excluded",
      kind: "text",
      value: (row) => excluded[row],
      cell: (row) => text(excluded[row] && "yes", { title: excluded[row] ?? "" }),
    },
  ].filter(Boolean);
}

function listedRows(column) {
  const { runs, warnings, excluded } = view.table;
  const wanted = {
    all: () => true,
    outliers: (row) => view.nOutlying[row],
    warned: (row) => warnings[row].length,
    excluded: (row) => excluded[row],
    ticked: (row) => ticked.has(runs[row]),
  }[part("filter").value];
  const sought = part("search").value.trim().toLowerCase();
  const rows = allRows().filter((row) => wanted(row) && runs[row].toLowerCase().includes(sought));
  if (!column) return rows.sort((a, b) => view.nOutlying[b] - view.nOutlying[a]);
  const order = (a, b) => (typeof a === "string" ? natural(a, b) : a - b);
  const unknownLast = (a, b) =>
    a === null || b === null ? (a === null) - (b === null) : view.direction * order(a, b);
  return rows.sort((a, b) => unknownLast(column.value(a), column.value(b)));
}

function heading({ title, kind = "", first = 1 }, index) {
  const button = el("button", { type: "button" }, title);
  button.addEventListener("click", () => {
    view.direction = view.sort === title ? -view.direction : first;
    view.sort = title;
    drawTable();
    part("table").querySelectorAll("th button")[index].focus();
  });
  const order = view.direction > 0 ? "ascending" : "descending";
  return el("th", { class: kind, "aria-sort": view.sort === title ? order : "none" }, button);
}

function tableRow(row, columns) {
  const run = view.table.runs[row];
  const box = el("input", { type: "checkbox", "aria-label": `Exclude ${run}` });
  box.checked = ticked.has(run);
  box.addEventListener("change", () => {
    if (box.checked) tick(row);
    else ticked.delete(run);
    showTicked();
  });
  const cells = columns.map(({ cell }) => cell(row));
  const kind = view.table.excluded[row] ? "left-out" : "";
  const node = el("tr", { class: kind, "data-source": run }, el("td", {}, box), cells);
  node.addEventListener("pointerenter", () => point(row));
  return node;
}

function drawTable() {
  const columns = tableColumns();
  const sorted = columns.find(({ title }) => title === view.sort);
  const rows = listedRows(sorted);
  const shown = rows.slice(0, view.limit).map((row) => tableRow(row, columns));
  const head = el("tr", {}, el("th", { "aria-label": "Tick to exclude" }), columns.map(heading));
  part("table").replaceChildren(el("thead", {}, head), el("tbody", {}, shown));
  const order = sorted ? "" : ", with outliers first";
  part("shown").textContent = `Showing ${shown.length} of ${counted(rows.length, "run")}${order}.`;
  part("more").hidden = shown.length === rows.length;
  showTicked();
}

function tick(row) {
  const names = outlying(row).map(({ name }) => name);
  const reason = names.length ? `outlier in ${names.join(", ")}` : "";
  ticked.set(view.table.runs[row], view.table.excluded[row] ?? reason);
}

function showTicked() {
  part("download").textContent = `Download the list of ${counted(ticked.size, "run")}`;
  part("download").disabled = !ticked.size;
}

/** Return the file for --exclude. Earlier names that stand for no run on this page are kept. */
function exclusionList() {
  const entitiesOf = (name) => name.replace(/_(run|echo|res)-0+/g, "_$1-").split("_");
  const runs = tables.flatMap((table) => table.runs.map(entitiesOf));
  const isShown = (name) => {
    const wanted = entitiesOf(name);
    return runs.some((run) => wanted.every((entity) => run.includes(entity)));
  };
  const others = [...new Set(tables.flatMap(({ named }) => named))].filter((n) => !isShown(n));
  const line = ([run, reason]) => {
    const comment = reason
      .replace(/^named in --exclude(?: \((.*)\))?(?:; mean framewise.*)?$/, "$1")
      .replace(/\s+/g, " ");
    return comment ? `${run}  # ${comment}` : run;
  };
  const lines = [...[...ticked].map(line), ...others].sort(natural);
  return ["# Give this file to the group level of fmrilica with --exclude.", ...lines, ""].join(
    "\n",
  );
}

function download() {
  const href = URL.createObjectURL(new Blob([exclusionList()], { type: "text/plain" }));
  el("a", { href, download: "exclude.txt" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function showTexts() {
  const { name, runs, excluded, measures, unknown, isSelection } = view.table;
  const left = allRows().filter((row) => excluded[row]);
  const subjects = new Set(runs.map((run) => run.split("_")[0])).size;
  const outliers = view.nOutlying.filter(Boolean).length;
  const isJudged = measures.some(({ limits }) => limits.some((at) => at !== null));
  part("lead").textContent = [
    `${counted(runs.length, isSelection ? "selected run" : "run")} of ${counted(subjects, "subject")} in ${name}.`,
    isJudged ? `Outliers in at least one measure: ${outliers || "none"}.` : "",
    `Excluded: ${left.length || "none"}.`,
  ].join(" ");
  part("unknown").textContent = unknown.length
    ? `Not known for any run: ${unknown.join(", ")}.`
    : "";
  part("exclusions").hidden = !left.length;
  part("exclusions").open = left.length <= 12;
  part("count").textContent = `${counted(left.length, "run")} excluded`;
  const reason = (row) => el("li", {}, el("strong", {}, shortName(row)), `: ${excluded[row]}`);
  part("reasons").replaceChildren(...left.map(reason));
  part("tick").disabled = !outliers;
  part("meanings").replaceChildren(...measures.map(meaning));
}

function meaning(measure) {
  const side = { low: "below", high: "above", both: "from" }[measure.worse];
  const rule = `An outlier lies at least ${measure.least} ${side} the median.`;
  const cells = [el("th", {}, fullTitle(measure)), el("td", {}, `${measure.description} ${rule}`)];
  return el("tr", {}, cells);
}

function decimalsOf({ values, unit }) {
  if (values.every((value) => value === null || Number.isInteger(value))) return 0;
  return unit === "%" || values.some((value) => Math.abs(value) > 10) ? 1 : 3;
}

function showTable(name) {
  const table = tables.find((other) => other.name === name);
  if (!table || table === view.table) return;
  Object.assign(view, { table, limit: PAGE_ROWS });
  for (const measure of table.measures) measure.digits = decimalsOf(measure);
  const names = table.runs.map((run) => run.split("_"));
  view.shared = names[0].filter((entity) => names.every((other) => other.includes(entity)));
  view.nOutlying = allRows().map((row) => outlying(row).length);
  part("name").value = name;
  const variables = table.groupings.map(([variable]) => [variable, variable]);
  const chosen = part("colour").options.length > 1 ? part("colour").value : variables[0]?.[0];
  setOptions(part("colour"), [...variables, ["", "nothing"]]);
  if (variables.some(([variable]) => variable === chosen)) part("colour").value = chosen;
  part("colouring").hidden = !variables.length;
  showTexts();
  drawGroups();
}

const followGroup = () => showTable(byId("group")?.value.split("/")[0]);
const on = (name, type, listener) => part(name).addEventListener(type, listener);
const thenTable = (change) => () => {
  change();
  drawTable();
};
const fromTheTop = thenTable(() => Object.assign(view, { limit: PAGE_ROWS }));

followGroup();
if (!view.table) showTable(tables[0].name);
byId("group")?.addEventListener("change", followGroup);
addEventListener("load", followGroup);
on("name", "change", () => showTable(part("name").value));
on("colour", "change", drawGroups);
on("filter", "change", fromTheTop);
on("search", "input", fromTheTop);
on("table", "pointerleave", () => point(undefined));
on("download", "click", download);
const showMore = () => Object.assign(view, { limit: view.limit + 4 * PAGE_ROWS });
const tickOutliers = () => {
  for (const row of allRows()) if (view.nOutlying[row]) tick(row);
};
on("more", "click", thenTable(showMore));
on("tick", "click", thenTable(tickOutliers));
on(
  "clear",
  "click",
  thenTable(() => ticked.clear()),
);

// Draw again if the page gets another width, which it also does when a review ends.
const observer = new ResizeObserver(() => {
  if (pageWidth() !== view.drawnFor) requestAnimationFrame(drawGroups);
});
observer.observe(byId("quality"));
