"""Whether a subject has a group component, or was only paired with it for want of better."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.group.consensus import Assignment, Subject
from fmrilica.algorithms.group.significance import fisher

N_DECOYS = 99
CERTAIN_P = 0.01  # present, however unlike the others
DOUBTFUL_P = 0.2  # absent, however common the component
RUN_P = 0.05
EM_STEPS = 30


@dataclass(frozen=True)
class Trial:
    """One subject against its own chance matches. Each is (templates,), on Fisher's scale."""

    observed: Array
    chance_mean: Array
    chance_spread: Array
    p_values: Array
    runs: Array  # (runs, templates): those that hold the component, if the subject does


def try_subject(subject: Subject, assignment: Assignment, decoys: Array) -> Trial:
    """A subject who lacks a network is paired with the best of its components that other networks
    leave free. So that is what the ``decoys``, the templates in wrong places, may choose from."""
    rows = decoys.reshape(-1, decoys.shape[2])
    chance = [np.abs(rows @ run.T).reshape(*decoys.shape[:2], -1) for run in subject]
    observed = np.abs(assignment.correlation)
    taken = np.zeros(observed.shape, bool)
    for _ in range(3):
        runs = zip(chance, assignment.component, taken, strict=True)
        null = np.array([_best_free(*run) for run in runs]).swapaxes(0, 1)
        p_values = _p_value(observed.mean(axis=0), null.mean(axis=1))
        convincing = (_p_value(observed, null) <= RUN_P) | (observed == observed.max(axis=0))
        convincing &= assignment.component >= 0
        taken = convincing & (p_values <= DOUBTFUL_P)
    own = fisher(null.mean(axis=1))
    centre, spread = own.mean(axis=0), own.std(axis=0) + 0.01
    return Trial(fisher(observed.mean(axis=0)), centre, spread, p_values, convincing)


def decide(trials: list[Trial]) -> Array:
    """(subjects, templates). Between the two p values, the likelier explanation wins.

    Members' similarities are modelled as normal, and fitted with the prevalence. So a weak match
    counts where all matches are weak, and not where the others are strong.
    """
    observed, centre, spread, p_values = (
        np.array([getattr(trial, name) for trial in trials], float)
        for name in ("observed", "chance_mean", "chance_spread", "p_values")
    )
    by_chance = -(((observed - centre) / spread) ** 2) / 2 - np.log(spread)
    belief = np.where(p_values <= RUN_P, 0.99, 0.01)
    for _ in range(EM_STEPS):
        mean = np.average(observed, axis=0, weights=belief)
        width = np.sqrt(np.average((observed - mean) ** 2, axis=0, weights=belief))
        width = np.maximum(width, np.median(spread, axis=0))
        as_member = -((np.minimum(observed - mean, 0) / width) ** 2) / 2 - np.log(width)
        odds = (belief.sum(axis=0) + 1) / ((1 - belief).sum(axis=0) + 1)
        belief = np.clip(expit(np.log(odds) + as_member - by_chance), 1e-6, 1)
    return (p_values <= CERTAIN_P) | ((p_values <= DOUBTFUL_P) & (belief > 0.5))


def _best_free(chance: Array, component: Array, taken: Array) -> Array:
    """(decoys, templates), from ``chance`` (decoys, templates, components)."""
    free = np.ones(chance.shape[1:], bool)
    free[:, component[taken]] = False
    free[taken, component[taken]] = True
    return (chance * free).max(axis=2)


def _p_value(observed: Array, null: Array) -> Array:
    return (1 + (null >= observed).sum(axis=0)) / (1 + len(null))
