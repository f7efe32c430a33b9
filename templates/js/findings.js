// This module shows each finding of a comparison, with its map and a plot of subjects' values.

import { el, noiseBadge } from "./dom.js";
import { effectPlot } from "./effects.js";
import { structureText } from "./wording.js";

// For each measure: its name on a card, and the label of the plot's vertical axis.
const MEASURE_TITLES = {
  map: ["Map", "mean in the region"],
  amplitude: ["Amplitude", "amplitude"],
  connectivity: ["Connectivity", "Fisher's z"],
  partial: ["Partial connectivity", "Fisher's z"],
  presence: ["Presence", "found (1) or not (0)"],
};

const rounded = (value, digits) => String(Number(value.toPrecision(digits))).replace("-", "−");

function regionText({ n_voxels: size, area_mm2: area, structure, x, y, z }) {
  const peak = [x, y, z].map((mm) => rounded(Math.round(mm), 3)).join(", ");
  const extent =
    area == null ? `${size} voxels` : `${size} vertices (${Math.round(area)}\u00a0mm²)`;
  return `${extent}${structure ? ` in the ${structureText(structure)},` : ""} at ${peak} mm`;
}

function effectText(finding) {
  const { contrast, effect, ci_low: low, ci_high: high, t } = finding;
  const interval = low == null ? "" : ` (95% CI ${rounded(low, 3)} to ${rounded(high, 3)})`;
  const place = finding.n_voxels == null ? "" : `, ${regionText(finding)}`;
  const value = `${effect > 0 ? "+" : ""}${rounded(effect, 3)}`;
  return `${contrast}: ${value}${interval}, t\u00a0=\u00a0${rounded(t, 3)}${place}. `;
}

/** Warn that cleaning removes a network where it is labelled noise, which lowers it there. */
function labelCaution(name, counts) {
  const parts = Object.entries(counts).map(([group, [n, all]]) => `${n} of ${all} ${group} runs`);
  return el(
    "p",
    { class: "warning" },
    `${name} was labelled noise more often in one group: in ${parts.join(", ")}. `,
    "Denoising removes it from such runs, which can cause a finding. Review those labels.",
  );
}

function findingCard(finding, facts, components, linkTo) {
  const names = [finding.group_component, finding.other_component].filter(Boolean);
  const ends = names.map((name) => components.find((c) => c.metrics.group_component === name));
  const links = ends.flatMap(({ metrics: { group_component: name, network } }, i) => [
    i > 0 && " with ",
    el("a", { href: linkTo(name) }, network ? `${name} (${network})` : name),
  ]);
  const noise = ends.find(({ metrics }) => metrics.label === "noise")?.metrics;
  const pictures = finding.picture ? [finding.picture] : ends.map(({ picture }) => picture);
  const alt = finding.picture ? "Where the maps differ" : "The component's map";
  const [title, yLabel] = MEASURE_TITLES[finding.measure];
  return el(
    "figure",
    { class: "card" },
    el("h3", {}, `${title} of `, links),
    el(
      "div",
      { class: "pictures" },
      pictures.map((src) => el("img", { src, alt })),
    ),
    effectPlot(facts, finding.values, yLabel),
    el(
      "figcaption",
      {},
      el("strong", {}, `p = ${rounded(finding.p_all_measures, 2)}, corrected for all tests`),
      el("br"),
      effectText(finding),
      noise && noiseBadge(noise.noise_kind ?? "unstructured"),
    ),
    names
      .filter((name) => name in facts.NoiseLabels)
      .map((name) => labelCaution(name, facts.NoiseLabels[name])),
  );
}

export function drawFindings({ comparisons = [], components }, linkTo) {
  for (const place of document.querySelectorAll("[data-group]:not([hidden]) [data-comparison]")) {
    const { findings, facts } = comparisons[place.dataset.comparison];
    const cards = findings.map((finding) => findingCard(finding, facts, components, linkTo));
    const inNoise = (card) => Boolean(card.querySelector(".bad"));
    place.replaceChildren(...cards.sort((a, b) => inNoise(a) - inNoise(b)));
  }
}
