// This module shows the list of a method's components, sorted and filtered.

import { sparkline } from "./charts.js";
import { badge, byId, el, fixed, noiseBadge, percent, setOptions } from "./dom.js";
import { byNetwork, isNoise, listItems } from "./networks.js";

const SORTS = {
  task_r: "task correlation",
  all_conditions_r: "correlation with all conditions",
  stability: "stability",
  run_fraction: "share of resamples",
  variance_explained: "variance explained",
  motion_r: "motion correlation",
  noise_score: "noise score",
};
const FILTERS = {
  all: ["all", () => true],
  reliable: ["reliable", (metrics) => metrics.reliable],
  following: ["following the task", (metrics) => metrics.follows_task],
  task: ["task |r| of 0.4 or more", (metrics) => metrics.task_r >= 0.4],
  doubtful: ["close calls", (metrics) => Math.abs(metrics.noise_score - 1) < 0.4],
};

export function marks(metrics, review) {
  const reliable = metrics.reliable ? badge("reliable", "good") : badge("not reliable");
  const { kind, reviewed, byGroup } = review.of(metrics);
  return [
    "reliable" in metrics && reliable,
    metrics.borderline && badge("borderline"),
    kind && noiseBadge(kind),
    reviewed && badge(kind ? "reviewed" : "signal, reviewed"),
    byGroup && badge(kind ? "by the group review" : "signal, by the group review"),
  ].filter(Boolean);
}

/** Return the fit to the best condition, or to all conditions together if that is better. */
function taskFit({ task_r: best, all_conditions_r: together }) {
  const isJoint = Math.abs(together) > best + 0.005;
  return isJoint ? `all conditions r ${fixed(together)}` : `task |r| ${fixed(best)}`;
}

function entry({ metrics, picture, course }, review) {
  const scores = [
    metrics.task_r !== null && taskFit(metrics),
    "run_fraction" in metrics && `in ${percent(metrics.run_fraction)} of resamples`,
    `variance ${fixed(100 * metrics.variance_explained, 1)}%`,
  ];
  const link = el(
    "a",
    {
      class: "entry",
      href: `#${review.run}/${metrics.component}`,
      "data-component": metrics.component,
    },
    el("img", { src: picture, alt: "" }),
    el(
      "span",
      { class: "scores" },
      el("strong", {}, metrics.component),
      scores.map((s) => s && el("span", {}, s)),
    ),
    sparkline(course),
    el("span", { class: "marks" }, marks(metrics, review)),
    metrics.artefact && el("span", { class: "reason" }, metrics.artefact),
  );
  return el("li", {}, link);
}

/** Offer the sort orders and filters for which this method has measures. */
export function offerChoices({ components, conditions }) {
  const has = (name) => components[0].metrics[name] != null;
  const sorts = Object.entries(SORTS).filter(([name]) => has(name));
  const each =
    conditions.length > 1 ? conditions.map((c) => [`task_r_${c.name}`, `|r| with ${c.name}`]) : [];
  setOptions(byId("sort"), [
    ["", components.some((c) => c.metrics.network) ? "network" : "number"],
    ...sorts,
    ...each,
  ]);
  const lacking = [
    !has("reliable") && "reliable",
    !has("follows_task") && "following",
    !has("task_r") && "task",
  ];
  const filters = Object.entries(FILTERS).filter(([name]) => !lacking.includes(name));
  setOptions(
    byId("filter"),
    filters.map(([name, [title]]) => [name, title]),
  );
}

/**
 * List the components, and return their names in the order shown. A review moves nothing until
 * it is applied, so that stepping through the list meets every component once.
 */
export function listComponents({ components }, review) {
  const [key, passes] = [byId("sort").value, FILTERS[byId("filter").value][1]];
  const passing = components.filter(({ metrics }) => passes(metrics));
  const size = ({ metrics }) => Math.abs(metrics[key]);
  const shown = key
    ? passing.sort((a, b) => isNoise(a) - isNoise(b) || size(b) - size(a))
    : byNetwork(passing);
  const none = shown.length
    ? []
    : [el("li", { class: "note" }, "No component passes this filter.")];
  const items = listItems(shown, (component) => entry(component, review), !key);
  byId("overview").replaceChildren(...items, ...none);
  return shown.map(({ metrics }) => metrics.component);
}
