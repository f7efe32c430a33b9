// This module unpacks the members of a group: the run components that were matched.

import { numberOf } from "./networks.js";

export class Members {
  constructor({ runs = [], states, components, method, subjectValues, givenPeak }) {
    this.method = method;
    this.all = components.map(() => []);
    this.bySubject = components.map(() => new Map());
    for (const run of runs) {
      for (const [group, number, similarity, state] of run.members) {
        const [label, decidedBy, verdict] = states[state];
        this.add(group, { run, number, similarity, label, decidedBy, verdict });
      }
    }
    // Given maps are not matched. Every subject has a version of each.
    for (const [subject, values] of Object.entries(givenPeak ? subjectValues : {})) {
      const run = { subject };
      for (const [group, similarity] of values.map_r.entries())
        this.add(group, { run, similarity });
    }
  }

  add(group, member) {
    this.all[group].push(member);
    const own = this.bySubject[group];
    if (!own.has(member.run.subject)) own.set(member.run.subject, []);
    own.get(member.run.subject).push(member);
  }

  /** Return all members of a group component. */
  of(name) {
    return this.all[numberOf(name)];
  }

  /** Return a subject's members of a group component, the one most like the group's first. */
  ofSubject(subject, name) {
    const own = this.bySubject[numberOf(name)].get(subject) ?? [];
    return own.toSorted((a, b) => b.similarity - a.similarity);
  }

  /** Return a member's name in its own run, such as bootica_07. */
  nameOf({ number }) {
    return `${this.method}_${String(number).padStart(2, "0")}`;
  }

  /** Return the address of a member in its subject's report. */
  linkTo(member) {
    const { subject, name } = member.run;
    return `${encodeURIComponent(subject)}.html#${name}/${this.nameOf(member)}`;
  }
}
