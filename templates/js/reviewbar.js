// This module connects the controls and keys of a review.

import { byId, el, payload } from "./dom.js";
import { isTaken } from "./routing.js";

export function showReview(review, metrics) {
  const { kind } = review.of(metrics);
  byId("as-signal").setAttribute("aria-pressed", !kind);
  byId("as-noise").setAttribute("aria-pressed", Boolean(kind));
  byId("kind").value = kind ?? "";
  byId("reason").textContent = review.reason(metrics);
  const nNoise = review.rows.filter((row) => review.of(row).kind).length;
  byId("review-count").textContent = `${review.rows.length - nNoise} signal, ${nNoise} noise`;
  const kept = review.isStored ? "kept in this browser" : "lost on a reload in this browser";
  const command = el("code", {}, `participant --labels FILE --denoise-method ${review.method}`);
  const { nUnapplied } = review;
  const hint = [`${nUnapplied} changed, ${kept}. To apply the labels and denoise, run: `, command];
  byId("review-hint").replaceChildren(...(nUnapplied ? hint : []));
}

function download([name, text]) {
  const href = URL.createObjectURL(new Blob([text], { type: "text/plain" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function actionOf(key) {
  const kind = /^\d$/.test(key) && Object.keys(payload("kinds")).at(Number(key) - 1);
  if (kind) return (review, metrics) => review.choose(metrics, true, kind);
  return {
    s: (review, metrics) => review.choose(metrics, false),
    n: (review, metrics) => review.choose(metrics, true),
    u: (review, metrics) => review.undo(metrics),
  }[key];
}

/**
 * Handle choices. current() gives the review and the metrics shown, or no review if there is
 * nothing to label. changed(metrics) follows each choice.
 */
export function onReview(current, changed) {
  const perform = (action) => {
    action(...current());
    changed(current()[1]);
  };
  byId("as-signal").addEventListener("click", () => perform(actionOf("s")));
  byId("as-noise").addEventListener("click", () => perform(actionOf("n")));
  byId("kind").addEventListener("change", ({ target }) =>
    perform((review, metrics) => review.choose(metrics, true, target.value)),
  );
  byId("download-tsv").addEventListener("click", () => download(current()[0].asTable()));
  byId("download-fix")?.addEventListener("click", () => download(current()[0].asFix()));
  const listener = (event) => {
    const action = actionOf(event.key.toLowerCase());
    if (!action || isTaken(event) || !current()[0]) return;
    event.stopPropagation();
    perform(action);
    // A label must not change out of sight.
    byId("reason").scrollIntoView({ block: "nearest" });
  };
  addEventListener("keydown", listener, { capture: true });
}
