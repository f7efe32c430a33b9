// This module makes elements and reads the page's data. Strings only ever become text nodes.

import { worded } from "./wording.js";

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter(Boolean));
  return node;
}

export function el(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const parsed = new Map();

/** Return the block of JSON with this id. It is parsed when it is first needed. */
export function payload(id) {
  if (!parsed.has(id)) parsed.set(id, JSON.parse(byId(id).textContent));
  return parsed.get(id);
}

export const fixed = (value, digits = 2) => (value == null ? "n/a" : value.toFixed(digits));
export const percent = (value) => `${Math.round(100 * value)}%`;
export const badge = (text, kind = "") => el("span", { class: `badge ${kind}` }, text);

export const networkBadge = ({ network, network_score: score }) =>
  network && badge(`${network} (r ${fixed(score)})`, "named");
export const noiseBadge = (kind) => badge(`noise: ${payload("kinds")[kind][0]}`, "bad");

/** Fold away the list entries of noise components until one of them is wanted. */
export function folded(entries) {
  const title = `${entries.length} artefact${entries.length > 1 ? "s" : ""}`;
  const fold = el("details", {}, el("summary", {}, title), el("ol", {}, entries));
  return entries.length ? [el("li", { class: "fold" }, fold)] : [];
}

export function figure(title, width, content, caption) {
  return el(
    "figure",
    { class: width },
    el("h4", {}, title),
    content,
    el("figcaption", {}, caption),
  );
}

/** Replace the options of a select element, and keep its choice if that is still offered. */
export function setOptions(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => el("option", { value }, text)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

export function showOnly(attribute, value) {
  for (const node of document.querySelectorAll(`[${attribute}]`)) {
    node.hidden = node.getAttribute(attribute) !== value;
  }
}

export function markCurrent(container, node) {
  container.querySelector("[aria-current]")?.removeAttribute("aria-current");
  node?.setAttribute("aria-current", "true");
}

/** Scroll only the container to show the element. scrollIntoView would move the page too. */
export function reveal(container, node, margin = 0) {
  if (!node) return;
  node.closest("details")?.setAttribute("open", "");
  const outer = container.getBoundingClientRect();
  const inner = node.getBoundingClientRect();
  const overhang = (low, high) => Math.min(0, low - margin) + Math.max(0, high + margin / 2);
  container.scrollTop += overhang(inner.top - outer.top, inner.bottom - outer.bottom);
  container.scrollLeft += overhang(inner.left - outer.left, inner.right - outer.right);
}

const SHOWN_AS_LABEL = [
  "label",
  "noise_kind",
  "artefact",
  "decided_by",
  "group_verdict",
  "rules_kind",
  "rules_reason",
  "best_network",
];

function measureText(name, value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value);
  const isP = ["p_value", "task_p", "all_conditions_p"].includes(name);
  return isP ? value.toPrecision(2) : value.toFixed(3);
}

/** Show every measure with the sentence that explains it. */
export function showMeasures(metrics) {
  const meanings = payload("meanings");
  const rows = Object.entries(metrics)
    .slice(1)
    .filter(([name, value]) => value !== null && !SHOWN_AS_LABEL.includes(name))
    .map(([name, value]) => {
      const meaning = meanings[name] ?? "The correlation with this condition's modelled response.";
      return el(
        "tr",
        {},
        el("th", {}, name),
        el("td", {}, measureText(name, value)),
        el("td", {}, worded(meaning)),
      );
    });
  byId("measures").replaceChildren(...rows);
}
