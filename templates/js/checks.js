// The charts of a run's checks.

import { BLUE, lineChart, ORANGE } from "./charts.js";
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
      ["the most that noise gives", logs(NoiseEdge), ORANGE, true],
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

export function drawChecks(run) {
  const find = (selector) => document.querySelector(`#checks [data-run]:not([hidden]) ${selector}`);
  const [order, motion] = [find('[data-chart="order"]'), find('[data-chart="motion"]')];
  order.replaceChildren(...orderChart(run.order, order.clientWidth));
  motion?.replaceChildren(...motionCharts(run.motion, motion.clientWidth / 3));
  find("[data-scale]")?.replaceChildren(...colourRamp("scale", 0, 1));
}
