// This script runs the group page. Its address is #<group>/<method>/<group component>/<subject>.

import { addressOf, isBlind, shownName, subjectAt, useSubjects } from "./blinding.js";
import { BLUE, lineChart, ORANGE, sparkline } from "./charts.js";
import { drawConnectivity } from "./connectivity.js";
import { drawDisagreements } from "./disagreements.js";
import {
  badge,
  byId,
  el,
  figure,
  fixed,
  markCurrent,
  networkBadge,
  noiseBadge,
  payload,
  percent,
  reveal,
  showMeasures,
  showOnly,
} from "./dom.js";
import { drawFindings } from "./findings.js";
import { GroupReview } from "./groupreview.js";
import { Matrix } from "./matrix.js";
import { Members } from "./members.js";
import { byNetwork, listItems, numberOf, showPeaks } from "./networks.js";
import { onReview, showReview } from "./reviewbar.js";
import { onArrows, route } from "./routing.js";
import { Viewer } from "./viewer.js";
import { useSpace } from "./wording.js";

const viewer = new Viewer();
const state = {};

const pText = (p) => (p < 0.001 ? "p < 0.001" : `p = ${p.toFixed(3)}`);
const replicationText = (metrics) => `replication ${fixed(metrics.replication)}`;
const intervalText = ({ prevalence_low: low, prevalence_high: high }) =>
  low === undefined || state.data.subjects.length < 2
    ? ""
    : ` (${Math.round(100 * low)}–${percent(high)})`;
const brain = (src, alt) => el("img", { class: "brain", src, alt });
const address = (component, subject) =>
  [...state.key.split("/"), component, subject && addressOf(subject)].filter(Boolean);

function entry({ metrics, picture, course }) {
  const name = metrics.group_component;
  const link = el(
    "a",
    { class: "entry", href: `#${address(name).join("/")}`, "data-component": name },
    picture ? el("img", { src: picture, alt: "" }) : sparkline(course),
    el(
      "span",
      {},
      el("strong", {}, name),
      metrics.task_r != null && ` task |r| ${fixed(metrics.task_r)}`,
    ),
    "replication" in metrics && el("span", {}, replicationText(metrics)),
    "prevalence" in metrics &&
      el("span", {}, `found in ${percent(metrics.prevalence)}`, intervalText(metrics)),
    el("span", { class: "marks" }),
    metrics.artefact && el("span", { class: "reason" }, metrics.artefact),
  );
  return el("li", {}, link);
}

function showGroup(key) {
  const data = payload(`${key}/`);
  const [group, method] = key.split("/");
  const members = new Members({ ...data, method });
  data.components = byNetwork(data.components);
  const review = data.review?.nReached ? new GroupReview(group, method, data, members) : null;
  Object.assign(state, { key, data, members, review, name: null, subject: null });
  useSubjects(data.subjects.map((subject) => subject.participant_id));
  for (const node of document.querySelectorAll(".of-review, .verdict")) node.hidden = !review;
  byId("review-mode").hidden = !review && !isBlind();
  state.names = data.components.map(({ metrics }) => metrics.group_component);
  byId("group").value = key;
  showOnly("data-group", key);
  useSpace(data.space);
  byId("components").hidden = !data.components.length;
  byId("viewer").hidden = !data.space;
  byId("t-note").hidden = !data.components[0]?.t;
  byId("overview").replaceChildren(...listItems(data.components, entry, true));
  drawFindings(data, (name) => `#${address(name).join("/")}`);
  drawConnectivity(data);
  state.matrix = new Matrix(data, members);
  for (const row of review?.rows ?? []) markLabel(row);
}

function labelBadges(row) {
  const { kind, reviewed } = state.review.of(row);
  const decided = reviewed && badge(kind ? "reviewed" : "signal, reviewed", kind ? "" : "good");
  return [kind && noiseBadge(kind), decided].filter(Boolean);
}

/** Show a group component's label in the strip and above its column. */
function markLabel(row) {
  const marks = byId("overview").querySelector(`[data-component="${row.component}"] .marks`);
  const { kind, reviewed } = state.review.of(row);
  const decision = kind ? badge("noise, reviewed", "bad") : badge("signal, reviewed", "good");
  marks.replaceChildren(reviewed ? decision : "");
  const heading = byId("matrix").querySelector(`[data-heads="${row.component}"]`);
  heading.classList.toggle("noise", Boolean(kind));
}

/** Show the label of the group component in view, and everything that follows from the labels. */
function showLabel() {
  const { review, data, name } = state;
  if (!review) return;
  const row = review.row(name);
  markLabel(row);
  byId("marks").replaceChildren(...labelBadges(row));
  showReview(review, row);
  const nDecided = review.rows.filter((own) => review.of(own).reviewed).length;
  byId("review-count").append(`; ${nDecided} of ${review.rows.length} decided`);
  byId("download-tsv").disabled = !review.rows.some((own) => review.isExported(own));
  drawDisagreements(review, data, name);
}

function showComponent({ metrics, picture, map, t, peak, peaks }) {
  const badges = [
    networkBadge(metrics),
    el("span", { id: "marks" }),
    !state.review && metrics.label === "noise" && noiseBadge(metrics.noise_kind ?? "unstructured"),
    "replication" in metrics && badge(replicationText(metrics), "good"),
    "n_subjects" in metrics &&
      badge(`found in ${metrics.n_subjects} of ${state.data.subjects.length} subjects`),
    "p_value" in metrics && badge(pText(metrics.p_value)),
  ];
  byId("component-name").textContent = metrics.group_component;
  byId("badges").replaceChildren(...badges.filter(Boolean));
  showMeasures(metrics);
  showPeaks(peaks, (place) => viewer.goTo(place));
  const link = byId("overview").querySelector(`[data-component="${metrics.group_component}"]`);
  markCurrent(byId("overview"), link);
  reveal(byId("overview"), link);
  if (map) {
    const layers = t
      ? { "mean z": map, "descriptive t": t }
      : { [`given map, its peak ${state.data.givenPeak}`]: map };
    viewer.show({ picture, space: state.data.space, layers, places: { "Jump to peak": peak } });
  }
}

/** Format a probability. It is never shown as 0 or 1, because the model is never certain. */
function probabilityText(subject) {
  const value = state.data.probability?.[subject]?.[numberOf(state.name)];
  if (value === undefined) return "";
  const text = value > 0.99 ? "over 0.99" : value < 0.01 ? "under 0.01" : fixed(value);
  return `The probability that its best match is this component is ${text}. `;
}

const drawnOf = (subject, kind) => state.data.pictures[subject]?.[kind]?.[numberOf(state.name)];

function memberFigure(subject) {
  const [own, drawn] = [state.members.ofSubject(subject, state.name), drawnOf(subject, "matched")];
  const member = own.find(({ run }) => run.name === drawn?.source) ?? own[0];
  if (!member) {
    const caption = [
      probabilityText(subject),
      "The subject may still have the network: one run's ICA can miss or split it. ",
      el("a", { href: `${encodeURIComponent(subject)}.html` }, "Open its report"),
    ];
    return figure(`${shownName(subject)}: not found`, "", [], caption);
  }
  const runs = own.length > 1 ? `, the best of ${own.length} runs` : "";
  const caption = [
    `Similarity ${fixed(member.similarity)}${runs}. `,
    probabilityText(subject),
    !(subject in state.data.pictures) && "This page has no room for its map. ",
    el("a", { href: state.members.linkTo(member) }, "Open it in the subject's report"),
  ];
  const picture = drawn ? brain(drawn.picture, "The subject's map") : [];
  return figure(`${shownName(subject)}: ${state.members.nameOf(member)}`, "", picture, caption);
}

function dualRegressionFigure(subject) {
  const [values, drawn] = [state.data.subjectValues?.[subject], drawnOf(subject, "dual")];
  if (!values) return [];
  const [amplitude, r] = [values.amplitude, values.map_r].map((all) => all[numberOf(state.name)]);
  const runs = values.n_runs > 1 ? `, the mean of ${values.n_runs} runs` : "";
  const caption = `From dual regression${runs}. Amplitude ${amplitude?.toPrecision(2) ?? "n/a"}, and r = ${fixed(r)} with the group's map.`;
  const picture = drawn ? brain(drawn.picture, "The subject's own map") : [];
  return [figure(`${shownName(subject)}: its own map`, "own", picture, caption)];
}

function sliceText({ hemispheres, mask }) {
  if (!hemispheres) return "All slices pass through the peak of the group's map.";
  return mask ? "All slices pass through the group's highest subcortical voxel." : "";
}

function groupFigure(component, member) {
  if (component.picture) {
    return figure(
      "The group",
      "",
      brain(component.picture, "The group's map"),
      sliceText(state.data.space),
    );
  }
  const series = [
    ["group", component.course, BLUE],
    member?.course && [shownName(state.subject), member.course, ORANGE],
  ];
  const options = {
    width: byId("member").clientWidth,
    height: 190,
    xLabel: "seconds",
    yLabel: "SD",
  };
  const chart = lineChart(options, state.data.times, series.filter(Boolean));
  return figure(
    "Time course",
    "wide",
    chart,
    "The group's time course is the mean of the matched components.",
  );
}

/** Return the first listed subject that has a component, and if possible one with a picture. */
function firstHolder(name) {
  const holders = state.matrix.listed.filter((id) => state.members.ofSubject(id, name).length);
  return (
    holders.find((id) => id in state.data.pictures) ??
    holders[0] ??
    state.members.of(name)[0].run.subject
  );
}

function show([group, method, wanted, subject]) {
  const keys = [...byId("group").options].map((option) => option.value);
  const key = keys.includes(`${group}/${method}`) ? `${group}/${method}` : (state.key ?? keys[0]);
  if (key !== state.key) showGroup(key);
  const name = state.names.includes(wanted) ? wanted : (state.name ?? state.names[0]);
  if (!name) return false;
  const component = state.data.components[state.names.indexOf(name)];
  const isNew = name !== state.name;
  if (isNew) showComponent(component);
  Object.assign(state, { name, subject: subjectAt(subject) ?? firstHolder(name) });
  byId("member").replaceChildren(
    groupFigure(component, drawnOf(state.subject, "matched")),
    ...dualRegressionFigure(state.subject),
    ...(state.data.givenPeak ? [] : [memberFigure(state.subject)]),
  );
  state.matrix.mark(state.subject, name);
  if (isNew) showLabel();
  return name === wanted;
}

const go = route(show);

function redrawMatrix() {
  state.matrix = new Matrix(state.data, state.members);
  for (const row of state.review?.rows ?? []) markLabel(row);
  if (byId("search").value) state.matrix.mark(state.subject, state.name);
  else go(address(state.name));
}

function setReviewing(isOn) {
  document.body.classList.toggle("reviewing", isOn);
  byId("review-mode").setAttribute("aria-pressed", isOn);
  byId("review-mode").textContent = isOn ? "End the review" : "Start a review";
  history.replaceState({ isReviewing: isOn }, "");
}

function switchReview(isOn) {
  setReviewing(isOn);
  byId("search").value = "";
  redrawMatrix();
  showLabel();
}

// Each entry of the history remembers the review, so that a reload does not show the groups.
setReviewing(isBlind());
addEventListener("hashchange", () => setReviewing(isBlind()));

byId("group").addEventListener("change", () => go(byId("group").value.split("/")));
byId("sort").addEventListener("change", redrawMatrix);
byId("search").addEventListener("input", redrawMatrix);
byId("page").addEventListener("change", ({ target }) =>
  go(address(state.name, state.matrix.listed[target.value * state.matrix.size])),
);
byId("matrix").addEventListener("click", ({ target }) => {
  if (target.dataset.column)
    go(address(target.dataset.column, target.parentElement.dataset.subject));
});
byId("review-mode").addEventListener("click", () => {
  switchReview(!isBlind());
  byId("components").scrollIntoView();
});
onReview(
  () => [state.review, state.review?.row(state.name)],
  () => (isBlind() ? showLabel() : switchReview(true)),
);
onArrows((across, down) => {
  const { names, matrix } = state;
  const name = names[names.indexOf(state.name) + across];
  const subject = down ? matrix.listed[matrix.listed.indexOf(state.subject) + down] : state.subject;
  if (name && subject) go(address(name, subject));
});
