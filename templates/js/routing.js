// The address says what is shown, so that every view can be linked to.

import { byId } from "./dom.js";

function addressParts() {
  try {
    return location.hash.slice(1).split("/").map(decodeURIComponent);
  } catch {
    return [];
  }
}

/**
 * Calls show(parts) now and at every change. It returns whether the address named a view, and
 * shows a first view if there is none yet. Returns go(parts), which does not move the page.
 */
export function route(show) {
  const follow = () => {
    const explorer = byId("components");
    if (show(addressParts()) && Math.abs(explorer.getBoundingClientRect().top) > 200) {
      explorer.scrollIntoView();
    }
  };
  const go = (parts) => {
    history.replaceState(history.state, "", `#${parts.join("/")}`);
    show(parts);
  };
  addEventListener("hashchange", follow);
  document.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#"]');
    if (!link || event.ctrlKey || event.metaKey) return;
    if (link.classList.contains("entry")) {
      event.preventDefault();
      go(link.hash.slice(1).split("/"));
    } else if (link.hash === location.hash) follow();
  });
  queueMicrotask(follow);
  return go;
}

export function isTaken(event) {
  const inControl = event.target.matches('input:not([type="checkbox"]), select');
  return inControl || event.altKey || event.ctrlKey || event.metaKey;
}

/** Call step(columns, rows) when an arrow key is pressed, unless a control needs that key. */
export function onArrows(step) {
  const steps = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  const listener = (event) => {
    const move = steps[event.key];
    if (!move || isTaken(event)) return;
    // Up and down scroll the page, except while the components fill the screen.
    const box = byId("components").getBoundingClientRect();
    if (move[1] && (box.top > innerHeight / 2 || box.bottom < innerHeight / 2)) return;
    event.preventDefault();
    event.stopPropagation();
    step(...move);
  };
  addEventListener("keydown", listener, { capture: true });
  addEventListener("change", (event) => event.target.matches("select") && event.target.blur());
}
