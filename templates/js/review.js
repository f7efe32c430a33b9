// This module keeps a reviewer's labels of one decomposition in the browser, and exports them.

import { payload } from "./dom.js";

/** If the browser refuses to store the choices, they last until the page is closed. */
const unstored = new Map();

/**
 * Return the full path of a folder that is given relative to this page. FSLeyes looks for a
 * relative path beside the label file, which is usually in Downloads. Only the name is returned
 * if the page comes from a server, or if the path has commas, which FSLeyes may refuse.
 */
function pathOnDisk(relative) {
  const { protocol, host, pathname } = new URL(relative, location.href);
  const path = decodeURIComponent(pathname).replace(/^\/(?=[A-Za-z]:)/, "");
  if (protocol !== "file:" || path.includes(",")) return relative.split("/").at(-1);
  return host ? `//${host}${path}` : path;
}

/** Return the kind of noise that a verdict names, or null for signal. */
export const kindOf = (verdict) => (verdict === "signal" ? null : verdict);

export const tableText = (rows) => `${rows.map((cells) => cells.join("\t")).join("\n")}\n`;

/** A choice is { kind, reviewed, byGroup }. The kind is null for signal. */
export class Review {
  constructor(run, method, { components, identity, earlierIdentities = [], melodic }) {
    Object.assign(this, { run, method, identity, melodic });
    this.rows = components.map(({ metrics }) => metrics);
    // Choices are stored under the checksum. Earlier ones are of the same components.
    const checksums = [identity.split("-")[0], ...earlierIdentities];
    this.keys = checksums.map((checksum) => `fmrilica/${run}/${method}/${checksum}`);
    this.key = this.keys[0];
    this.choices = unstored.get(this.key) ?? this.stored();
  }

  stored() {
    try {
      const texts = this.keys.map((key) => localStorage.getItem(key));
      return JSON.parse(texts.find(Boolean) ?? "{}");
    } catch {
      return {};
    }
  }

  /** Return the choice made in this browser, or else the label that the page was built with. */
  of(metrics) {
    const built = { kind: metrics.noise_kind, reviewed: metrics.decided_by === "review" };
    const choice = this.choices[metrics.component] ?? built;
    return choice.reviewed ? choice : this.undecided(metrics);
  }

  /** Return the label that holds if this review makes no decision: the group's, or the rules'. */
  undecided({ group_verdict: verdict, rules_kind: kind }) {
    return { kind: verdict ? kindOf(verdict) : kind, reviewed: false, byGroup: Boolean(verdict) };
  }

  /** Say who gave a component its label. */
  reason(metrics) {
    const { reviewed, byGroup } = this.of(metrics);
    const { group_verdict: verdict, rules_kind: kind, rules_reason: seen } = metrics;
    const sentences = [
      reviewed && "Decided by the review.",
      byGroup && "Decided by the group review.",
      reviewed && verdict && `The group review says ${kindOf(verdict) ? "noise" : "signal"}.`,
      `The rules: ${kind ? "noise, because it " : ""}${seen}.`,
    ];
    return sentences.filter(Boolean).join(" ");
  }

  /** Record a choice. If no kind of noise is given, the current or former kind is kept. */
  choose(metrics, isNoise, kind = null) {
    const known = kind ?? this.of(metrics).kind ?? metrics.rules_kind ?? "unstructured";
    this.keep(metrics, { kind: isNoise ? known : null, reviewed: true });
  }

  undo(metrics) {
    this.keep(metrics, { reviewed: false });
  }

  keep({ component }, choice) {
    this.choices = { ...this.choices, ...(!unstored.has(this.key) && this.stored()) };
    this.choices[component] = choice;
    try {
      localStorage.setItem(this.key, JSON.stringify(this.choices));
    } catch {
      unstored.set(this.key, this.choices);
    }
  }

  get isStored() {
    return !unstored.has(this.key);
  }

  /** Count the labels that differ from those in the derivatives. */
  get nUnapplied() {
    return this.rows.filter((row) => this.of(row).kind !== row.noise_kind).length;
  }

  get name() {
    return `${this.run}_desc-${this.method}`;
  }

  asTable() {
    const header = ["component", "label", "noise_kind", "decided_by", "run", "decomposition"];
    // With the group's verdict beside it, a label that is edited later can be told from a repeat.
    const more = this.rows.some((row) => row.group_verdict) ? ["group_verdict"] : [];
    const rows = this.rows.map((row) => {
      const { kind, reviewed, byGroup } = this.of(row);
      const decider = reviewed ? "review" : byGroup ? "group review" : "rules";
      const label = [kind ? "noise" : "signal", kind ?? "n/a", decider];
      return [
        row.component,
        ...label,
        this.run,
        this.identity,
        ...more.map((c) => row[c] ?? "n/a"),
      ];
    });
    return [`${this.name}_labels.tsv`, tableText([[...header, ...more], ...rows])];
  }

  /** Export for FSL, which counts from 1. Only the file name can identify the decomposition. */
  asFix() {
    const kinds = this.rows.map((row) => this.of(row).kind);
    const rows = kinds.map((kind, i) =>
      kind ? `${i + 1}, ${payload("kinds")[kind][1]}, True` : `${i + 1}, Signal, False`,
    );
    const noise = kinds.flatMap((kind, i) => (kind ? [i + 1] : []));
    const lines = [pathOnDisk(this.melodic), ...rows, `[${noise.join(", ")}]`];
    return [`${this.name}_${this.identity}_labels.txt`, `${lines.join("\n")}\n`];
  }
}
