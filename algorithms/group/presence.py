"""Whether a subject has a group component, or was only paired with it for want of better."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.group.consensus import Assignment, Subject
from fmrilica.algorithms.group.significance import fisher_z

N_SURROGATES = 99
CERTAIN_P = 0.01  # present, however unlike the others
DOUBTFUL_P = 0.2  # absent, however common the component
RUN_P = 0.05
EM_STEPS = 30


@dataclass(frozen=True)
class SubjectTest:
    """One subject against its own chance matches. Each is (templates,), on Fisher's scale."""

    observed: Array
    null_mean: Array
    null_std: Array
    p_values: Array
    runs: Array  # (runs, templates): those that hold the component, if the subject does


def compare_with_null(subject: Subject, assignment: Assignment, surrogates: Array) -> SubjectTest:
    """A subject who lacks a network is paired with the best of its components that other networks
    leave free. So the ``surrogates``, the templates in wrong places, choose from those too."""
    rows = surrogates.reshape(-1, surrogates.shape[2])
    null_matches = [np.abs(rows @ run.T).reshape(*surrogates.shape[:2], -1) for run in subject]
    observed = np.abs(assignment.correlation)
    taken = np.zeros(observed.shape, bool)
    for _ in range(3):
        runs = zip(null_matches, assignment.component, taken, strict=True)
        null = np.array([_best_free(*run) for run in runs]).swapaxes(0, 1)
        p_values = _p_value(observed.mean(axis=0), null.mean(axis=1))
        convincing = (_p_value(observed, null) <= RUN_P) | (observed == observed.max(axis=0))
        convincing &= assignment.component >= 0
        taken = convincing & (p_values <= DOUBTFUL_P)
    own = fisher_z(null.mean(axis=1))
    centre, std = own.mean(axis=0), own.std(axis=0) + 0.01
    return SubjectTest(fisher_z(observed.mean(axis=0)), centre, std, p_values, convincing)


def decide_presence(tests: list[SubjectTest]) -> Array:
    """(subjects, templates). Between the two p values, the likelier explanation wins.

    Members' similarities are modelled as normal, and fitted with the prevalence. So a weak match
    counts where all matches are weak, and not where the others are strong.
    """
    observed, centre, std, p_values = (
        np.array([getattr(test, name) for test in tests], float)
        for name in ("observed", "null_mean", "null_std", "p_values")
    )
    by_chance = -(((observed - centre) / std) ** 2) / 2 - np.log(std)
    posterior = np.where(p_values <= RUN_P, 0.99, 0.01)
    for _ in range(EM_STEPS):
        mean = np.average(observed, axis=0, weights=posterior)
        width = np.sqrt(np.average((observed - mean) ** 2, axis=0, weights=posterior))
        width = np.maximum(width, np.median(std, axis=0))
        as_member = -((np.minimum(observed - mean, 0) / width) ** 2) / 2 - np.log(width)
        odds = (posterior.sum(axis=0) + 1) / ((1 - posterior).sum(axis=0) + 1)
        posterior = np.clip(expit(np.log(odds) + as_member - by_chance), 1e-6, 1)
    return (p_values <= CERTAIN_P) | ((p_values <= DOUBTFUL_P) & (posterior > 0.5))


def _best_free(null_matches: Array, component: Array, taken: Array) -> Array:
    """(surrogates, templates), from ``null_matches`` (surrogates, templates, components)."""
    free = np.ones(null_matches.shape[1:], bool)
    free[:, component[taken]] = False
    free[taken, component[taken]] = True
    return (null_matches * free).max(axis=2)


def _p_value(observed: Array, null: Array) -> Array:
    return (1 + (null >= observed).sum(axis=0)) / (1 + len(null))
