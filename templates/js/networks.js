// This module orders lists by network, and shows a component's table of peaks.

import { byId, el, fixed, folded } from "./dom.js";
import { structureText } from "./wording.js";

export const isNoise = ({ metrics }) => metrics.label === "noise";
export const numberOf = (name) => Number(name.split("_").at(-1));

/** Sort by network, in order of first appearance. Unnamed components follow, and then noise. */
export function byNetwork(components) {
  const names = [...new Set(components.map((c) => c.metrics.network).filter(Boolean))];
  const place = (c) =>
    c.metrics.network ? names.indexOf(c.metrics.network) : names.length + isNoise(c);
  return components.toSorted((a, b) => place(a) - place(b));
}

/** Return the items of a list. If it has headings, its components must come from byNetwork. */
export function listItems(components, entry, withHeadings) {
  const signal = components.filter((c) => !isNoise(c));
  const titles = signal.map(({ metrics }) => metrics.network ?? "no name");
  const headed = withHeadings && signal.some(({ metrics }) => metrics.network);
  const items = signal.flatMap((component, i) => [
    ...(headed && titles[i] !== titles[i - 1] ? [el("li", { class: "network" }, titles[i])] : []),
    entry(component),
  ]);
  return [...items, ...folded(components.filter(isNoise).map(entry))];
}

/** Show the peaks, with template coordinates for a raw run. goTo(place) moves the viewer. */
export function showPeaks(peaks = [], goTo) {
  const place = (peak, prefix) => ["x", "y", "z"].map((axis) => peak[prefix + axis]);
  const text = (mm) => mm.map((value) => fixed(value, 0)).join(", ");
  const registered = peaks.length > 0 && "mni_x" in peaks[0];
  const onSurface = peaks.length > 0 && "structure" in peaks[0];
  const size = ({ area_mm2: area, volume_mm3: volume }) => {
    if (area != null) return `${fixed(area, 0)} mm²`;
    return onSurface ? `${fixed(volume, 0)} mm³` : fixed(volume / 1000, 1);
  };
  const row = (peak, i) => {
    const [{ structure, vertex }, mm] = [peak, place(peak, "")];
    const button = el("button", { type: "button" }, text(mm));
    button.addEventListener("click", () => goTo(onSurface ? { structure, vertex, mm } : mm));
    const isFirst = peak.cluster !== peaks[i - 1]?.cluster;
    const cells = [
      isFirst && String(peak.cluster),
      isFirst && size(peak),
      fixed(peak.peak, 1),
      ...(onSurface ? [structureText(structure), String(vertex ?? "")] : []),
      button,
      ...(registered ? [text(place(peak, "mni_"))] : []),
    ];
    return el(
      "tr",
      {},
      cells.map((cell) => el("td", {}, cell)),
    );
  };
  const titles = [
    "Cluster",
    onSurface ? "Size" : "cm³",
    "Peak",
    ...(onSurface ? ["Structure", "Vertex"] : []),
    "x, y, z in mm",
    ...(registered ? ["in MNI space"] : []),
  ];
  byId("peaks").hidden = !peaks.length;
  byId("peak-table").replaceChildren(
    el(
      "tr",
      {},
      titles.map((title) => el("th", {}, title)),
    ),
    ...peaks.map(row),
  );
}
