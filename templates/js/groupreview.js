// This module keeps a reviewer's labels of the group components, and exports them for every run.

import { numberOf } from "./networks.js";
import { kindOf, Review, tableText } from "./review.js";

const COLUMNS = [
  ...["group_component", "component", "label", "noise_kind"],
  ...["decided_by", "run", "decomposition"],
];

/** Describe a group component as a run's. The vote of its members takes the place of the rules. */
function asComponent({ metrics }, verdicts) {
  const [component, voted] = [metrics.group_component, metrics.noise_kind ?? null];
  const verdict = verdicts[numberOf(component)];
  const label = verdict
    ? { noise_kind: kindOf(verdict), decided_by: "review" }
    : { noise_kind: voted, decided_by: "rules" };
  return { metrics: { component, rules_kind: voted, ...label } };
}

export class GroupReview extends Review {
  constructor(group, method, { components, review }, members) {
    const rows = components.map((component) => asComponent(component, review.verdicts));
    super(group, method, { components: rows, identity: review.identity });
    this.members = members;
  }

  row(name) {
    return this.rows.find((row) => row.component === name);
  }

  /** Return the members that can get a label. The others' runs have changed since the matching. */
  reached(row) {
    return this.members.of(row.component).filter(({ run }) => run.identity);
  }

  /** Return the members whose present label is not that of their group component. */
  disagreeing(row) {
    const label = this.of(row).kind ? "noise" : "signal";
    return this.reached(row).filter((member) => member.label !== label);
  }

  /** Return whether the download has rows for a component: a decision, or its withdrawal. */
  isExported(row) {
    return this.of(row).reviewed || row.component in this.choices;
  }

  reason(row) {
    const members = this.reached(row);
    const nNoise = members.filter(({ label }) => label === "noise").length;
    const decided = this.of(row).reviewed ? "Decided by the group review." : "Not decided yet.";
    return `${decided} In the runs, ${members.length - nNoise} of its members are now signal and ${nNoise} noise.`;
  }

  /** Count the decisions that some run does not have yet. */
  get nUnapplied() {
    const isUnapplied = (row) => {
      const { kind, reviewed } = this.of(row);
      const wanted = reviewed ? (kind ?? "signal") : null;
      return this.reached(row).some(({ verdict }) => verdict !== wanted);
    };
    return this.rows.filter((row) => this.isExported(row) && isUnapplied(row)).length;
  }

  asTable() {
    const lines = this.rows
      .filter((row) => this.isExported(row))
      .flatMap((row) => {
        const { kind, reviewed } = this.of(row);
        const label = reviewed ? [kind ? "noise" : "signal", kind ?? "n/a"] : ["withdrawn", "n/a"];
        return this.reached(row).map((member) => [
          ...[row.component, this.members.nameOf(member), ...label],
          ...["group review", member.run.name, member.run.identity],
        ]);
      });
    return [`group_${this.name}_labels.tsv`, tableText([COLUMNS, ...lines])];
  }
}
