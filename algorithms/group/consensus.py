"""Templates that the components of many subjects agree on.

A run is (components, features) with rows of mean 0 and length 1. A subject is a list of runs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from fmrilica.algorithms.arrays import Array, unit_length

Subject = list[Array]

ROUNDS = 4
# Two templates that agree this well are one network, and would share its subjects between them.
DUPLICATE = 0.65


@dataclass(frozen=True)
class Assignment:
    """Of one subject, each (runs, templates). ``component`` is -1 where a run had none left."""

    component: Array
    correlation: Array

    @property
    def similarity(self) -> Array:
        return np.abs(self.correlation).mean(axis=0)


def seed_templates(subjects: list[Subject]) -> Array:
    """Start from the components best supported by other subjects, each with its supporters."""
    firsts = [subject[0] for subject in subjects]
    rows, width = np.vstack(firsts), max(len(run) for run in firsts)
    owner = np.repeat(np.arange(len(firsts)), [len(run) for run in firsts])
    slot = np.concatenate([np.arange(len(run)) for run in firsts])
    gram = np.zeros((len(rows), len(firsts), width), np.float32)
    gram[:, owner, slot] = rows @ rows.T
    partner = np.abs(gram).argmax(axis=2)
    agreement = np.take_along_axis(gram, partner[..., None], axis=2)[..., 0]
    partner += np.searchsorted(owner, np.arange(len(firsts)))
    agreement *= partner[partner, owner[:, None]] == np.arange(len(rows))[:, None]  # mutual only
    free = np.ones(len(rows), bool)
    weights: list[Array] = []
    while free.any() and len(weights) < 1.5 * width + 2:
        votes = agreement * free[partner]
        seed = np.where(free, (votes**2).sum(axis=1), -1).argmax()
        weights.append(np.bincount(partner[seed], votes[seed], len(rows)))
        free[partner[seed][votes[seed] != 0]] = free[seed] = False
    return np.array(weights, np.float32) @ rows


def refine(
    subjects: list[Subject], templates: Array, prune: bool = True
) -> tuple[Array, list[Assignment]]:
    """Alternate assignment and averaging. No subject is scored against its own contribution."""
    assignments = [assign(subject, templates) for subject in subjects]
    for _ in range(ROUNDS):
        templates = np.zeros_like(templates)
        for subject, assignment in zip(subjects, assignments, strict=True):
            templates += contribution(subject, assignment)
        retained = _distinct(templates) if prune else slice(None)
        templates = templates[retained]
        assignments = [
            assign(subject, templates - contribution(subject, assignment)[retained])
            for subject, assignment in zip(subjects, assignments, strict=True)
        ]
    return templates, assignments


def assign(subject: Subject, templates: Array) -> Assignment:
    """Pair each run's components with templates, one to one, for the largest sum of r²."""
    templates = unit_length(templates)
    component = np.full((len(subject), len(templates)), -1)
    correlation = np.zeros(component.shape, np.float32)
    for index, run in enumerate(subject):
        r = templates @ run.T
        rows, columns = linear_sum_assignment(r * r, maximize=True)
        component[index, rows], correlation[index, rows] = columns, r[rows, columns]
    return Assignment(component, correlation)


def contribution(subject: Subject, assignment: Assignment) -> Array:
    """The subject's part of each template. Weighting by r keeps out those who lack the network.

    A template that the subject has to itself gets exactly this, so leaving it out leaves zero.
    """
    weights = assignment.correlation / len(subject)
    parts = zip(subject, assignment.component, weights, strict=True)
    return np.sum([run[chosen] * weight[:, None] for run, chosen, weight in parts], axis=0)


def _distinct(templates: Array) -> Array:
    """Positions of the templates that repeat no stronger one."""
    unit = unit_length(templates)
    overlap = np.abs(unit @ unit.T)
    retained: list[int] = []
    for index in np.argsort(-np.linalg.norm(templates, axis=1), kind="stable"):
        if overlap[index, retained].max(initial=0) < DUPLICATE:
            retained.append(index)
    return np.array(retained)
