// This module hides who the subjects are while a person reviews. A name such as sub-patient01,
// or the order of the names, would tell the reviewer a subject's group.

const aliases = new Map();

export const isBlind = () => document.body.classList.contains("reviewing");

function scrambled(text) {
  let hash = 0;
  for (const letter of text) {
    hash = Math.imul(hash ^ letter.codePointAt(0), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return Math.imul(hash, 0x85ebca6b);
}

/** Return the names in an order that looks random, and that is the same on every visit. */
export function shuffled(names) {
  const keyed = names.map((name) => [scrambled(name), name]);
  return keyed.sort(([a], [b]) => a - b).map(([, name]) => name);
}

/** Give each of these subjects a number, which stands in for its name. */
export function useSubjects(ids) {
  aliases.clear();
  for (const [i, id] of shuffled(ids).entries()) aliases.set(id, i + 1);
}

export const shownName = (id) => (isBlind() ? `Subject ${aliases.get(id)}` : id);

/** Return what stands for a subject in the page's address. */
export const addressOf = (id) => (isBlind() ? String(aliases.get(id)) : id);

/** Return the subject that a part of the address stands for, in either form. */
export const subjectAt = (part) =>
  aliases.has(part) ? part : [...aliases.keys()][Number(part) - 1];

/** Return the items in an order that tells nothing, if the subjects are hidden. */
export const inBlindOrder = (items, idOf) =>
  isBlind() ? items.toSorted((a, b) => aliases.get(idOf(a)) - aliases.get(idOf(b))) : [...items];
