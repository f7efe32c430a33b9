// This script runs the group page. Its address is #<group>/<method>/<group component>/<subject>.

import { BLUE, lineChart, ORANGE, sparkline } from "./charts.js";
import { drawConnectivity } from "./connectivity.js";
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
import { cellKey, drawMatrix, markCell } from "./matrix.js";
import { byNetwork, listItems, numberOf, showPeaks } from "./networks.js";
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
  [...state.key.split("/"), component, subject].filter(Boolean);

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
      metrics.task_r != null && ` task r ${fixed(metrics.task_r)}`,
    ),
    "replication" in metrics && el("span", {}, replicationText(metrics)),
    "prevalence" in metrics &&
      el("span", {}, `found in ${percent(metrics.prevalence)}`, intervalText(metrics)),
    metrics.artefact && el("span", { class: "reason" }, metrics.artefact),
  );
  return el("li", {}, link);
}

function showGroup(key) {
  const data = payload(`${key}/`);
  const members = new Map(
    data.members.map((m) => [cellKey(m.participant_id, m.group_component), m]),
  );
  Object.assign(state, { key, data, members, name: null, subject: null });
  data.components = byNetwork(data.components);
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
  state.listed = drawMatrix(data, members);
}

function showComponent({ metrics, picture, map, t, peak, peaks }) {
  const badges = [
    networkBadge(metrics),
    metrics.label === "noise" && noiseBadge(metrics.noise_kind ?? "unstructured"),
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
  const value = state.data.probability?.[subject][numberOf(state.name)];
  if (value === undefined) return "";
  const text = value > 0.99 ? "over 0.99" : value < 0.01 ? "under 0.01" : fixed(value);
  return `The probability that its best match is this component is ${text}. `;
}

function memberFigure(member, subject) {
  const report = `${encodeURIComponent(subject)}.html`;
  if (!member) {
    const caption = [
      probabilityText(subject),
      "The subject may still have the network: one run's ICA can miss or split it. ",
      el("a", { href: report }, "Open its report"),
    ];
    return figure(`${subject}: not found`, "", [], caption);
  }
  const link = el(
    "a",
    { href: `${report}#${member.source}/${member.component}` },
    "Open it in the subject's report",
  );
  const runs = member.n_runs > 1 ? `, the best of ${member.n_runs} runs` : "";
  const caption = [
    `Similarity ${fixed(member.similarity)}${runs}. `,
    probabilityText(subject),
    link,
  ];
  const picture = member.picture ? brain(member.picture, "The subject's map") : [];
  return figure(`${subject}: ${member.component}`, "", picture, caption);
}

function dualRegressionFigure(subject) {
  const dual = state.data.subjectMaps?.[subject]?.[numberOf(state.name)];
  if (!dual) return [];
  const runs = dual.n_runs > 1 ? `, the mean of ${dual.n_runs} runs` : "";
  const caption = `By dual regression${runs}. Amplitude ${dual.amplitude.toPrecision(2)}, and r ${fixed(dual.map_r)} with the group's.`;
  const picture = dual.picture ? brain(dual.picture, "The subject's own map") : [];
  return [figure(`${subject}: its own map`, "own", picture, caption)];
}

function sliceText({ hemispheres, mask }) {
  if (!hemispheres) return "All pass through the group's peak.";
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
    member?.course && [state.subject, member.course, ORANGE],
  ];
  const options = {
    width: byId("member").clientWidth,
    height: 190,
    xLabel: "seconds",
    yLabel: "SD",
  };
  const chart = lineChart(options, state.data.times, series.filter(Boolean));
  return figure("Time course", "wide", chart, "The group's is the mean of its members'.");
}

function show([group, method, wanted, subject]) {
  const keys = [...byId("group").options].map((option) => option.value);
  const key = keys.includes(`${group}/${method}`) ? `${group}/${method}` : (state.key ?? keys[0]);
  if (key !== state.key) showGroup(key);
  const name = state.names.includes(wanted) ? wanted : (state.name ?? state.names[0]);
  if (!name) return false;
  const component = state.data.components[state.names.indexOf(name)];
  if (name !== state.name) showComponent(component);
  const known = state.data.subjects.some((s) => s.participant_id === subject);
  const holder = state.data.members.find((m) => m.group_component === name).participant_id;
  Object.assign(state, { name, subject: known ? subject : holder });
  const member = state.members.get(cellKey(state.subject, name));
  byId("member").replaceChildren(
    groupFigure(component, member),
    ...dualRegressionFigure(state.subject),
    ...(state.data.givenPeak ? [] : [memberFigure(member, state.subject)]),
  );
  markCell(state.subject, name);
  return name === wanted;
}

const go = route(show);

function redrawMatrix() {
  state.listed = drawMatrix(state.data, state.members);
  markCell(state.subject, state.name);
}

byId("group").addEventListener("change", () => go(byId("group").value.split("/")));
byId("sort").addEventListener("change", redrawMatrix);
byId("search").addEventListener("input", redrawMatrix);
byId("matrix").addEventListener("click", ({ target }) => {
  if (target.dataset.column)
    go(address(target.dataset.column, target.parentElement.dataset.subject));
});
onArrows((across, down) => {
  const name = state.names[state.names.indexOf(state.name) + across];
  const subject = down ? state.listed[state.listed.indexOf(state.subject) + down] : state.subject;
  if (name && subject) go(address(name, subject));
});
