// This module plots a finding: the subjects' values against the tested variables.

import { shuffled } from "./blinding.js";
import { BLUE, Chart, extent, HUES, legend, ORANGE } from "./charts.js";
import { svg } from "./dom.js";

const GROUP_COLOURS = [BLUE, ORANGE, ...HUES.slice(2)];
const PLOT = { width: 330, height: 170 };

const meanOf = (values) => values.reduce((a, b) => a + b) / values.length;

function padded(values) {
  const [low, high] = extent(values);
  return [low - 0.08 * (high - low), high + 0.08 * (high - low)];
}

function groupedBy(points, key) {
  const groups = new Map();
  for (const point of points) {
    if (!groups.has(point[key])) groups.set(point[key], []);
    groups.get(point[key]).push(point);
  }
  return groups;
}

/** Return a factor's groups. Numbers are split at their median, so that they get colours too. */
function asGroups({ Name, Groups, Values }) {
  if (Groups.length) return { names: Groups, labels: Values };
  const median = Values.toSorted((a, b) => a - b)[(Values.length - 1) >> 1];
  const names = [`low ${Name}`, `high ${Name}`];
  return { names, labels: Values.map((value) => names[Number(value > median)]) };
}

/** Return one series per combination of the factors that are not on the horizontal axis. */
function seriesOf(factors, count) {
  const combined = (all, { names, labels }) => ({
    names: all.names.flatMap((first) => names.map((name) => `${first} ${name}`.trim())),
    labels: all.labels.map((first, i) => `${first} ${labels[i]}`.trim()),
  });
  return factors.map(asGroups).reduce(combined, { names: [""], labels: Array(count).fill("") });
}

function axesFor({ Name, Groups, Values }, values, yLabel) {
  const common = { ...PLOT, y: padded(values), xLabel: Name, yLabel };
  if (!Groups.length) return new Chart({ ...common, x: padded(Values) });
  const x = [-0.5, Groups.length - 0.5];
  return new Chart({ ...common, x, xText: (tick) => Groups[tick], xTicks: [...Groups.keys()] });
}

function addDots(chart, points, colour) {
  for (const { x, y, subject } of points.filter((point) => point.isPlotted)) {
    chart.dots([x], [y], colour);
    chart.marks.lastChild.append(svg("title", {}, subject));
  }
}

function addLine(chart, points, colour, kind) {
  const sorted = points.toSorted((a, b) => a.x - b.x);
  const [xs, ys] = ["x", "y"].map((key) => sorted.map((point) => point[key]));
  chart.line(xs, ys, colour);
  chart.marks.lastChild.classList.add(kind);
}

function drawWithinSubjects(chart, points, colour, inGroups) {
  for (const visits of groupedBy(points, "subject").values()) {
    if (visits[0].isPlotted) addLine(chart, visits, colour, "subject");
  }
  addDots(chart, points, colour);
  if (!inGroups) return;
  const means = [...groupedBy(points, "x")].map(([x, at]) => ({
    x,
    y: meanOf(at.map((p) => p.y)),
  }));
  addLine(chart, means, colour, "mean");
}

function drawGroups(chart, points, colourAt, width) {
  for (const [x, members] of groupedBy(points, "x")) {
    const y = meanOf(members.map((point) => point.y));
    chart.line([x - width / 2, x + width / 2], [y, y], "#333");
    const offset = (i) => 0.7 * width * ((i + 0.5) / members.length - 0.5);
    const spread = members.map((point, i) => ({ ...point, x: x + offset(i) }));
    addDots(chart, spread, colourAt(x));
  }
}

/** Plot a finding. The horizontal axis prefers a within-subject factor, and then a number. */
export function effectPlot({ Factors, Observations, stride }, values, yLabel) {
  const across =
    Factors.findLast((factor) => factor.Within) ??
    Factors.find((factor) => !factor.Groups.length) ??
    Factors.at(-1);
  const others = Factors.filter((factor) => factor !== across);
  const { names, labels } = seriesOf(others, values.length);
  const [chart, inGroups] = [axesFor(across, values, yLabel), across.Groups.length > 0];
  const colourOf = (index) => GROUP_COLOURS[index % GROUP_COLOURS.length];
  const width = 0.6 / names.length;
  const subjects = [...new Set(Observations)];
  const plotted = new Set(shuffled(subjects).filter((_, i) => i % stride === 0));
  for (const [index, name] of names.entries()) {
    const shift = (across.Within ? 0.3 : 1.2) * width * (index - (names.length - 1) / 2);
    const place = (value) => (inGroups ? across.Groups.indexOf(value) + shift : value);
    const points = values
      .map((y, i) => ({ x: place(across.Values[i]), y, subject: Observations[i] }))
      .map((point) => ({ ...point, isPlotted: plotted.has(point.subject) }))
      .filter((_, i) => labels[i] === name);
    if (across.Within) drawWithinSubjects(chart, points, colourOf(index), inGroups);
    else if (inGroups) drawGroups(chart, points, (x) => colourOf(others.length ? index : x), width);
    else addDots(chart, points, colourOf(index));
  }
  return [chart.node, others.length > 0 && legend(names.map((name, i) => [name, colourOf(i)]))];
}
