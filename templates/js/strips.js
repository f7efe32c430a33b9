// This module draws one measure of quality as strips of dots, with one dot for each run.
// All dots of a group are a single path, so that thousands of runs are drawn quickly.

import { Chart, extent } from "./charts.js";
import { svg } from "./dom.js";

const HEIGHT = 190;
const REACH = 14; // pixels from the pointer within which a dot is found
const GOLDEN = 0.618034; // multiples of it spread evenly, and give a run one place in every plot

export function quantile(sorted, share) {
  const place = share * (sorted.length - 1);
  const below = Math.floor(place);
  return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
}

export const isBeyond = (value, [low, high]) =>
  value !== null && (value < (low ?? -Infinity) || value > (high ?? Infinity));

function shownRange({ values, limits }) {
  const known = values.filter((value) => value !== null);
  const possible = limits.filter((at) => at !== null && (at > 0 || known.some((v) => v < 0)));
  const [low, high] = extent([...known, ...possible]);
  return [low - 0.07 * (high - low), high + 0.07 * (high - low)];
}

export class Strips {
  /** Each of `groups` is { name, colour, rows }. `marks` says which rows are excluded. */
  constructor(measure, groups, marks, width) {
    const letters = Math.floor((width - 54) / groups.length / 6);
    const shortened = (name) => (name.length > letters ? `${name.slice(0, letters - 1)}…` : name);
    this.chart = new Chart({
      width,
      height: HEIGHT,
      x: [-0.5, groups.length - 0.5],
      y: shownRange(measure),
      xLabel: "",
      xTicks: letters > 2 ? groups.map((_, index) => index) : [],
      xText: (index) => shortened(groups[index].name),
    });
    this.node = this.chart.node;
    this.node.setAttribute("viewBox", `0 0 ${width} ${HEIGHT - 14}`);
    this.node.setAttribute("aria-label", `${measure.title}, with one dot for each run`);
    this.measure = measure;
    this.places = new Map();
    this.radius = Math.max(1.3, Math.min(3.6, 22 / marks.length ** 0.4));
    for (const [index, group] of groups.entries()) this.drawGroup(index, group, marks);
    this.drawLimits(groups.length);
    this.ring = svg("circle", { class: "pointed", r: 7, visibility: "hidden" });
    this.link = svg("a", { tabindex: -1 }, this.ring);
    this.node.append(this.link);
  }

  path(kind, d, attributes = {}) {
    if (d) this.chart.marks.append(svg("path", { class: kind, d, ...attributes }));
  }

  drawLimits(count) {
    const { chart } = this;
    const [low, high] = chart.yRange;
    const shown = this.measure.limits.filter((at) => at !== null && at > low && at < high);
    const line = (at) => `M${chart.x(-0.5)},${chart.y(at)}H${chart.x(count - 0.5)}`;
    this.path("limit", shown.map(line).join(""));
  }

  drawGroup(index, { colour, rows }, marks) {
    const { chart, radius } = this;
    const { values, limits } = this.measure;
    const known = rows.filter((row) => values[row] !== null);
    if (!known.length) return;
    const centre = chart.x(index);
    const half = Math.min(0.72 * (centre - chart.x(index - 0.5)), 16 + 2 * Math.sqrt(rows.length));
    for (const [order, row] of rows.entries()) {
      const x = centre + (half - 2) * (2 * ((0.5 + order * GOLDEN) % 1) - 1);
      if (values[row] !== null) this.places.set(row, [x, chart.y(values[row])]);
    }
    const at = (shape) => (row) =>
      `M${this.places.get(row).map((value) => value.toFixed(1))}${shape}`;
    const shapes = (wanted, shape) => known.filter(wanted).map(at(shape)).join("");
    const sorted = known.map((row) => values[row]).sort((a, b) => a - b);
    const [lower, median, upper] = [0.25, 0.5, 0.75].map((q) => chart.y(quantile(sorted, q)));
    const [arm, wide] = [Math.max(2.4, radius), Math.max(4.2, radius + 2)];
    const cross = `m${-arm},${-arm}l${2 * arm},${2 * arm}m0,${-2 * arm}l${-2 * arm},${2 * arm}`;
    const arcs = [2, -2].map((step) => `a${wide},${wide} 0 1 0 ${step * wide},0`).join("");
    const kept = shapes((row) => !marks[row], "h0");
    const crosses = shapes((row) => marks[row], cross);
    const rings = shapes((row) => isBeyond(values[row], limits), `m${-wide},0${arcs}`);
    this.path("box", `M${centre - half},${lower}V${upper}H${centre + half}V${lower}Z`);
    this.path("runs", kept, { stroke: colour, "stroke-width": 2 * radius });
    this.path("median", `M${centre - half - 4},${median}H${centre + half + 4}`);
    this.path("excluded", crosses);
    this.path("outliers", rings);
  }

  /** Return the row whose dot is nearest to a pointer event, or undefined if none is near. */
  nearest({ clientX, clientY }) {
    const point = new DOMPoint(clientX, clientY);
    const { x, y } = point.matrixTransform(this.node.getScreenCTM().inverse());
    let [best, least] = [undefined, REACH];
    for (const [row, place] of this.places) {
      const distance = Math.hypot(place[0] - x, place[1] - y);
      if (distance < least) [best, least] = [row, distance];
    }
    return best;
  }

  /** Put a ring around the dot of a row, as a link to `href`. Without a row, hide the ring. */
  highlight(row, href) {
    const [cx, cy] = this.places.get(row) ?? [0, 0];
    const visibility = this.places.has(row) ? "visible" : "hidden";
    for (const [name, value] of Object.entries({ cx, cy, visibility })) {
      this.ring.setAttribute(name, value);
    }
    if (href) this.link.setAttribute("href", href);
    else this.link.removeAttribute("href");
  }
}
