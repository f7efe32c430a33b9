// This script runs the participant page. Its address is #<run>/<component>.

import { drawChecks } from "./checks.js";
import {
  badge,
  byId,
  el,
  markCurrent,
  networkBadge,
  payload,
  reveal,
  showMeasures,
  showOnly,
} from "./dom.js";
import { drawMosaic } from "./mosaic.js";
import { showPeaks } from "./networks.js";
import { listComponents, marks, offerChoices } from "./overview.js";
import { componentPlots, histogram } from "./plots.js";
import { Review } from "./review.js";
import { onReview, showReview } from "./reviewbar.js";
import { onArrows, route } from "./routing.js";
import { Viewer } from "./viewer.js";
import { useSpace, worded } from "./wording.js";

const viewer = new Viewer();
const state = { listed: [] };

const methodsOf = (run) =>
  [...document.querySelectorAll("[data-of]")].map((n) => n.dataset).filter((d) => d.of === run);
const methodData = (run, method) => payload(`${run}/${method}/`);
const named = (data, name) => data.components.find((c) => c.metrics.component === name);

/** Return the signal component that best follows a task, or else the first one. */
function leading(run, method) {
  const fit = ({ metrics }) => Math.max(metrics.task_r, Math.abs(metrics.all_conditions_r ?? 0));
  const better = (a, b) => (fit(b) > fit(a) ? b : a);
  const { components } = methodData(run, method);
  const signal = components.filter((c) => c.metrics.label === "signal");
  return (signal.length ? signal : components).reduce(better).metrics.component;
}

function openRun(run, method) {
  const names = methodsOf(run).map((m) => m.method);
  return [
    run,
    leading(
      run,
      [method, "bootica", names[0]].find((name) => names.includes(name)),
    ),
  ];
}

function showRun(run) {
  byId("run").value = run;
  showOnly("data-run", run);
  useSpace(payload(`${run}/`).space);
  drawChecks(payload(`${run}/`));
}

function showMethod(run, method) {
  const tabs = methodsOf(run).map(({ method: name, title }) => {
    const tab = el("button", { type: "button", "aria-pressed": name === method }, title);
    tab.addEventListener("click", () => go(openRun(run, name)));
    return tab;
  });
  byId("method-tabs").replaceChildren(...tabs);
  byId("download-fix").hidden = !methodData(run, method).melodic;
  offerChoices(methodData(run, method));
  state.review = new Review(run, method, methodData(run, method));
  state.listed = listComponents(methodData(run, method), state.review);
}

function showComponent(run, data, component) {
  const { metrics, map, variability, peak, seed, picture } = component;
  const width = byId("plots").clientWidth;
  const fsl = data.melodic && badge(`number ${data.components.indexOf(component) + 1} in FSL`);
  byId("component-name").replaceChildren(
    el("a", { href: `#${run}/${metrics.component}` }, metrics.component),
  );
  const partner = el("a", { href: `#${run}/${metrics.linked_to}` }, metrics.linked_to);
  const relations = [
    networkBadge(metrics),
    metrics.n_pieces > 1 && badge(`${metrics.n_pieces} pieces merged`),
    metrics.linked_to && badge(["mixes with ", partner]),
  ];
  byId("badges").replaceChildren(
    el("span", { id: "marks" }),
    ...[...relations, fsl].filter(Boolean),
  );
  showLabel(metrics);
  drawMosaic(byId("mosaic"), payload(`${run}/`).space, map, peak);
  byId("plots").replaceChildren(...componentPlots(component, data, width));
  showMeasures(metrics);
  showPeaks(component.peaks, (place) => viewer.goTo(place));
  viewer.onThreshold = (cut) =>
    byId("histogram").replaceWith(histogram(component, cut, width / 2, data.unit));
  viewer.show({
    picture,
    space: payload(`${run}/`).space,
    layers: { [`${data.unit} map`]: map, ...(variability && { variability }) },
    places: { "Jump to peak": peak, ...(seed && { [worded("Endmember's voxel")]: seed }) },
  });
  markListed();
}

function showLabel(metrics) {
  const listed = byId("overview").querySelector(`[data-component="${metrics.component}"] .marks`);
  for (const place of [byId("marks"), listed])
    place?.replaceChildren(...marks(metrics, state.review));
  showReview(state.review, metrics);
}

function markListed() {
  const entry = byId("overview").querySelector(`[data-component="${state.name}"]`);
  markCurrent(byId("overview"), entry);
  reveal(byId("overview"), entry);
}

function show([run, name = ""]) {
  const method = name.split("_")[0];
  const known = methodsOf(run).some((m) => m.method === method);
  const component = known && named(methodData(run, method), name);
  if (!component) {
    if (!state.run) show(openRun(byId("run").options[0].value));
    return false;
  }
  if (run !== state.run) showRun(run);
  if (run !== state.run || method !== state.method) showMethod(run, method);
  Object.assign(state, { run, method, name });
  showComponent(run, methodData(run, method), component);
  return true;
}

const go = route(show);

byId("run").addEventListener("change", () => go(openRun(byId("run").value, state.method)));
for (const control of ["sort", "filter"]) {
  byId(control).addEventListener("change", () => {
    state.listed = listComponents(methodData(state.run, state.method), state.review);
    if (state.listed.length) go([state.run, state.listed[0]]);
  });
}
onReview(
  () => [state.review, named(methodData(state.run, state.method), state.name).metrics],
  showLabel,
);
onArrows((across, down) => {
  const next = state.listed[state.listed.indexOf(state.name) + across + down];
  if (next) go([state.run, next]);
});
