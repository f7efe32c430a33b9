// This module draws the charts in the Checks section of a run.

import { BLUE, Chart, extent, HUES, legend, lineChart, ORANGE } from "./charts.js";
import { el } from "./dom.js";
import { colourRamp } from "./viewer.js";

function orderChart({ Eigenvalues, NoiseEdge, Used }, width) {
  const shown = Math.min(Eigenvalues.length, Math.max(30, 2 * Used));
  const logs = (values) => values.slice(0, shown).map((value) => Math.log10(Math.max(value, 1e-9)));
  const numbers = Array.from({ length: shown }, (_, i) => i + 1);
  return lineChart(
    { width, height: 240, xLabel: "principal component", yLabel: "log₁₀ eigenvalue" },
    numbers,
    [
      ["data", logs(Eigenvalues), BLUE],
      ["the limit of noise", logs(NoiseEdge), ORANGE, true],
    ],
  );
}

function motionCharts(motion, width) {
  const volumes = motion.trans_x.map((_, i) => i);
  const axes = (kind, factor) =>
    [
      ["x", BLUE],
      ["y", ORANGE],
      ["z", "#009e73"],
    ].map(([axis, colour]) => [
      axis,
      motion[`${kind}_${axis}`].map((value) => value * factor),
      colour,
    ]);
  const charts = {
    "translation, mm": axes("trans", 1),
    "rotation, degrees": axes("rot", 180 / Math.PI),
    "displacement, mm": [["", motion.framewise_displacement, "#333"]],
  };
  return Object.entries(charts).map(([yLabel, series]) =>
    el(
      "div",
      { class: "third" },
      lineChart({ width, height: 170, xLabel: "volume", yLabel }, volumes, series),
    ),
  );
}

function sweepCharts(rows, width) {
  const hues = [BLUE, ORANGE, HUES[2], HUES[3], HUES[0], "#333"];
  const methods = [...new Set(rows.map((row) => row.title))].map((title, i) => [title, hues[i]]);
  const measures = {
    task_r: "task |r|",
    quantisation_error: "quantisation error",
    stability: "stability",
    seconds: "seconds",
  };
  const padded = (values, share) => {
    const [low, high] = extent(values);
    return [low - share * (high - low), high + share * (high - low)];
  };
  const shown = Object.entries(measures).filter(([key]) => rows[0][key] !== null);
  const charts = shown.map(([key, yLabel]) => {
    const columns = (table) => ["n_components", key].map((name) => table.map((row) => row[name]));
    const [x, y] = columns(rows).map((values) => padded(values, 0.06));
    const chart = new Chart({ width, height: 190, x, y, xLabel: "components", yLabel });
    for (const [title, colour] of methods) {
      const points = columns(rows.filter((row) => row.title === title));
      chart.line(...points, colour);
      chart.dots(...points, colour);
    }
    return el("div", {}, chart.node);
  });
  return [...charts, el("div", { class: "wide" }, legend(methods))];
}

function drawDvars({ before, after, first }) {
  const place = document.querySelector('#cleaning [data-run]:not([hidden]) [data-chart="dvars"]');
  const y = [0, extent([...before, ...after])[1] * 1.05];
  const options = { width: place.clientWidth, height: 170, y, xLabel: "volume", yLabel: "DVARS" };
  const series = [
    ["before", before, ORANGE],
    ["after", after, BLUE],
  ];
  const volumes = before.map((_, i) => first + i);
  place.replaceChildren(...lineChart(options, volumes, series));
}

export function drawChecks(run) {
  const find = (selector) => document.querySelector(`#checks [data-run]:not([hidden]) ${selector}`);
  const [order, motion] = [find('[data-chart="order"]'), find('[data-chart="motion"]')];
  order.replaceChildren(...orderChart(run.order, order.clientWidth));
  motion?.replaceChildren(...motionCharts(run.motion, motion.clientWidth / 3));
  const sweep = find('[data-chart="sweep"]');
  sweep?.replaceChildren(...sweepCharts(run.sweep, sweep.clientWidth / 2));
  for (const bar of document.querySelectorAll("[data-scale]")) {
    bar.replaceChildren(...colourRamp("scale", 0, bar.dataset.scale));
  }
  if (run.dvars) drawDvars(run.dvars);
}
