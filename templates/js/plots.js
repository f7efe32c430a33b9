// This module draws the plots of one component.

import { BLUE, Chart, extent, HUES, legend, lineChart, ORANGE } from "./charts.js";
import { el, figure, payload, svg } from "./dom.js";
import { worded } from "./wording.js";

const MAX_LEGEND = 12;

/** Return curves as lists of numbers. A surface's page stores them as bytes. */
function unpacked(curves) {
  if (!curves?.rows) return curves;
  const value = (character) => curves.low + curves.step * character.charCodeAt(0);
  return curves.rows.map((row) => Array.from(atob(row), value));
}

/** Return the modelled response that a component follows best: one condition's, or the sum. */
function bestModel({ metrics }, { conditions, together }) {
  const best = conditions.find((c) => c.name === metrics.task_condition);
  // A model over a time course that does not follow it would suggest a fit that is not there.
  if (!best || metrics.follows_task === false) return undefined;
  if (together && Math.abs(metrics.all_conditions_r) > metrics.task_r) {
    return { name: "all conditions together", response: together, r: metrics.all_conditions_r };
  }
  return { name: `“${best.name}”`, response: best.response, r: metrics[`task_r_${best.name}`] };
}

function timeCourse(component, method, width) {
  const { times } = method;
  const best = bestModel(component, method);
  const sign = best?.r < 0 ? -1 : 1;
  const model = best ? best.response.map((value) => sign * value) : [];
  const bands = unpacked(component.bands);
  const y = extent([component.course, model, ...(bands ?? [])].flat());
  const chart = new Chart({
    width,
    height: 160,
    x: extent(times),
    y,
    xLabel: "seconds",
    yLabel: "SD",
  });
  const hues = method.conditions.map((c, i) => [c.name, HUES[i % HUES.length]]);
  for (const [i, { events }] of method.conditions.entries()) {
    for (const [onset, duration] of events) {
      if (onset + duration >= times[0])
        chart.box(onset, onset + duration, hues[i][1], duration ? 0.22 : 0.6);
    }
  }
  let caption = hues.length ? "Shading marks the events. " : "";
  if (bands) {
    chart.band(times, bands[0], bands[4], BLUE, 0.18);
    chart.band(times, bands[1], bands[3], BLUE, 0.3);
    const { quantiles } = payload("constants");
    const percent = (low, high) => Math.round(100 * (quantiles[high] - quantiles[low]));
    caption += method.exactBands
      ? `The bands contain ${percent(1, 3)}% and ${percent(0, 4)}% of the bootstrap estimates. `
      : "The bands show the scatter of the bootstrap estimates, laid around the time course. ";
  }
  if (best) {
    chart.line(times, model, "#333", true);
    caption += `The dashed line is the modelled response to ${best.name}${sign < 0 ? ", inverted" : ""}.`;
  }
  chart.line(times, component.course, BLUE);
  if (method.leftOut.length) {
    const at = (values) => method.leftOut.map((volume) => values[volume]);
    chart.dots(at(times), at(component.course), ORANGE);
    caption += " A dot marks a volume that was left out.";
  }
  return figure("Time course", "wide", [chart.node, legend(hues.slice(0, MAX_LEGEND))], caption);
}

function spectrum(component, method, width) {
  const hertz = component.spectrum.map((_, i) => (i + 1) / (component.course.length * method.tr));
  const options = { width, xLabel: "Hz", yLabel: "power", y: [0, 1] };
  const caption =
    "This is the power at each frequency, relative to the peak. Networks are mostly below 0.1 Hz.";
  return figure(
    "Spectrum",
    "",
    lineChart(options, hertz, [["", component.spectrum, BLUE]]),
    caption,
  );
}

export function histogram({ histogram: { counts, range }, map }, cut, width, unit) {
  const heights = counts.map((count) => Math.log10(count + 1));
  const yText = (power) => (Number.isInteger(power) ? `10${"⁰¹²³⁴⁵⁶⁷"[power]}` : "");
  const chart = new Chart({
    width,
    x: range,
    y: [0, Math.max(...heights)],
    xLabel: unit,
    yLabel: worded("voxels"),
    yText,
  });
  const step = (range[1] - range[0]) / counts.length;
  for (const [i, height] of heights.entries()) {
    const z = range[0] + (i + 0.5) * step;
    const colour = (map.twoSided ? Math.abs(z) : z) < cut ? "#aab3bf" : z > 0 ? ORANGE : BLUE;
    chart.box(z - 0.45 * step, z + 0.45 * step, colour, 1, height);
  }
  const caption =
    "The map's values are coloured beyond the threshold. A network has one long tail.";
  const plot = figure("Histogram", "", chart.node, caption);
  plot.id = "histogram";
  return plot;
}

/** Draw rings from the least to the greatest distance, and the mean (Ylipaavalniemi, 2005). */
function discs(metrics, width) {
  const scale = 66 / Math.SQRT2; // no two sign-aligned unit vectors are further apart
  const disc = (name, colour, cx) => {
    const [least, mean, most] = ["min", "mean", "max"].map(
      (s) => scale * (metrics[`${name}_${s}`] ?? 0),
    );
    const circle = (r, style) => svg("circle", { cx, cy: 70, r, fill: "none", ...style });
    return [
      circle(66, { stroke: "#dbe0e7" }),
      circle((least + most) / 2, { stroke: colour, "stroke-width": most - least, opacity: 0.35 }),
      circle(mean, { stroke: colour, "stroke-width": 1.5 }),
      svg(
        "text",
        { x: cx, y: 149, "text-anchor": "middle" },
        `${name} ${(mean / scale).toFixed(2)}`,
      ),
    ];
  };
  const viewBox = `0 0 ${width} 154`;
  const both = [
    ...disc("within", BLUE, width / 2 - 74),
    ...disc("between", ORANGE, width / 2 + 74),
  ];
  const caption =
    "Blue shows the distances between the component's bootstrap estimates, and orange their " +
    "distances to all other estimates. Each ring runs from the smallest to the largest distance. " +
    "A trustworthy component has a small blue disc that would fit in the orange ring's hole.";
  return figure(
    "Distances between the estimates",
    "",
    svg("svg", { class: "chart", viewBox }, both),
    caption,
  );
}

function variability({ variability: { picture, top } }) {
  const image = el("img", { class: "brain", src: picture, alt: "The spatial variability" });
  const caption =
    `The standard deviation of the map over the bootstrap estimates, from 0 (purple) to ${top} (yellow). ` +
    "The viewer's menu shows it too.";
  return figure("Spatial variability", "", image, caption);
}

export function componentPlots(component, method, width) {
  return [
    timeCourse(component, method, width),
    spectrum(component, method, width / 2),
    histogram(component, component.map.cut, width / 2, method.unit),
    ...(component.variability ? [discs(component.metrics, width / 2), variability(component)] : []),
  ];
}
