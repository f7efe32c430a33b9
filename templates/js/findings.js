// A comparison's findings: each with its map, and a plot of the subjects' values.

import { BLUE, Chart, extent, HUES, ORANGE } from "./charts.js";
import { badge, el, fixed, noiseBadge, svg } from "./dom.js";

const VALUE_TITLES = {
  map: "mean in the region",
  amplitude: "amplitude",
  connectivity: "Fisher's z",
  presence: "found (1) or not (0)",
};
const GROUP_COLOURS = [BLUE, ORANGE, ...HUES.slice(2)];
const PLOT = { width: 330, height: 170 };

const meanOf = (values) => values.reduce((a, b) => a + b) / values.length;

function padded(values) {
  const [low, high] = extent(values);
  return [low - 0.08 * (high - low), high + 0.08 * (high - low)];
}

function namedDots(chart, xs, ys, names, colour) {
  chart.dots(xs, ys, colour);
  const dots = [...chart.marks.children].slice(-ys.length);
  for (const [i, dot] of dots.entries()) dot.append(svg("title", {}, names[i]));
}

function groupsPlot({ Groups, Subjects }, values, yLabel) {
  const x = [-0.5, Groups.length - 0.5];
  const xText = (tick) => Groups[tick] ?? "";
  const chart = new Chart({
    ...PLOT,
    x,
    y: padded(values),
    xLabel: "",
    yLabel,
    xText,
    xTicks: [...Groups.keys()],
  });
  for (const [place, group] of Groups.entries()) {
    const own = Object.entries(Subjects).flatMap(([id, value], i) =>
      value === group ? [[id, values[i]]] : [],
    );
    const ys = own.map(([, value]) => value);
    const xs = ys.map((_, i) => place + 0.4 * ((i + 0.5) / ys.length - 0.5));
    chart.line([place - 0.3, place + 0.3], [meanOf(ys), meanOf(ys)], "#333");
    namedDots(
      chart,
      xs,
      ys,
      own.map(([id]) => id),
      GROUP_COLOURS[place],
    );
  }
  return chart.node;
}

function slopePlot({ Column, Subjects }, values, yLabel) {
  const xs = Object.values(Subjects);
  const chart = new Chart({ ...PLOT, x: padded(xs), y: padded(values), xLabel: Column, yLabel });
  namedDots(chart, xs, values, Object.keys(Subjects), BLUE);
  return chart.node;
}

function findingCard(finding, facts, components, linkTo) {
  const ends = [finding.group_component, finding.other_component]
    .filter(Boolean)
    .map((name) => components.find((c) => c.metrics.group_component === name));
  const links = ends.flatMap(({ metrics: { group_component: name, network } }, i) => [
    i > 0 && " with ",
    el("a", { href: linkTo(name) }, network ? `${name} (${network})` : name),
  ]);
  const noise = ends.find(({ metrics }) => metrics.label === "noise")?.metrics;
  const pictures = finding.picture ? [finding.picture] : ends.map(({ picture }) => picture);
  const alt = finding.picture ? "Where the maps differ" : "The component's map";
  const where =
    finding.picture &&
    `, ${finding.n_voxels} voxels at ${[finding.x, finding.y, finding.z].map(Math.round).join(", ")} mm`;
  const plot = facts.Groups.length ? groupsPlot : slopePlot;
  return el(
    "figure",
    { class: "card" },
    el("h3", {}, `${finding.measure[0].toUpperCase()}${finding.measure.slice(1)} of `, links),
    el(
      "div",
      { class: "pictures" },
      pictures.map((src) => el("img", { src, alt })),
    ),
    plot(facts, finding.values, VALUE_TITLES[finding.measure]),
    el(
      "figcaption",
      {},
      el(
        "strong",
        {},
        `${finding.contrast}: ${finding.effect > 0 ? "+" : ""}${finding.effect.toPrecision(2)}`,
      ),
      `, t = ${fixed(finding.t, 1)}, corrected p = ${finding.p_corrected.toPrecision(2)}`,
      where,
      ". ",
      finding.p_all_measures > 0.05 && badge("only within its measure"),
      noise && noiseBadge(noise.noise_kind ?? "unstructured"),
    ),
  );
}

export function drawFindings({ comparisons = [], components }, linkTo) {
  for (const place of document.querySelectorAll("[data-group]:not([hidden]) [data-comparison]")) {
    const { findings, facts } = comparisons[place.dataset.comparison];
    const cards = findings.map((own) => findingCard(own, facts, components, linkTo));
    const inNoise = (card) => Boolean(card.querySelector(".bad"));
    place.replaceChildren(...cards.sort((a, b) => inNoise(a) - inNoise(b)));
  }
}
