"""The test of a template, in subjects who had no part in it.

The null hypothesis is that their components match it no better than they match its surrogates. The
evidence is an e-value, a statistic whose mean under the null is at most 1. So e-values can be
averaged however they depend on each other, and 1 / e is a p value.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import logsumexp, rel_entr

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.group.assignment import Subject, assign
from fmrilica.algorithms.group.surrogates import Surrogate

# The alternatives: that a share (a rate) of the subjects match as well as only the top level of
# the chance matches do. Any choice of them gives a valid e-value, and only its power changes.
LEVELS = (0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002)
RATES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.99)
# Anatomy favours some places two or three times over, which a large study could confirm. Against
# alternatives of at least this many times chance, such a place loses evidence with each subject.
LEAST_EFFECT = 8
LEAST_LOG_E = 3.5  # an alternative that could not be expected to reach this would only dilute
CHANCE_MATCHES, MAX_COPIES = 1200, 300  # for each template and kind of surrogate
REFERENCE_SUBJECTS, MAX_RUNS = 24, 3


def log_e_values(
    templates: Array,
    subjects: list[Subject],
    surrogates: Sequence[Surrogate],
    rng: np.random.Generator,
) -> Array:
    """A subject's match is judged by the kind of surrogate that is least in its favour."""
    subjects = [subject[:MAX_RUNS] for subject in subjects]
    observed = np.array([assign(subject, templates).similarity for subject in subjects])
    reference = _Reference(subjects[:REFERENCE_SUBJECTS])
    count = min(CHANCE_MATCHES // reference.n_subjects, MAX_COPIES)

    def log_e(template: Array, similarity: Array) -> float:
        reached, n_draws = np.zeros(len(similarity)), 0
        for surrogate in surrogates:
            chance = np.sort(reference.best_matches(surrogate(template, count, rng)), axis=None)
            reached = np.maximum(reached, 1 - np.searchsorted(chance, similarity) / len(chance))
            n_draws += len(chance)
            if log_evidence(reached) < 0:  # further kinds could only lower it
                return -np.inf
        return log_evidence(reached + 1 / (1 + n_draws))

    return np.array([log_e(*pair) for pair in zip(templates, observed.T, strict=True)])


class _Reference:
    """The subjects in whom chance matches are counted."""

    def __init__(self, subjects: list[Subject]) -> None:
        runs = [run.maps for subject in subjects for run in subject]
        self.n_subjects, self._maps = len(subjects), np.vstack(runs)
        self._first_maps = np.cumsum([0, *map(len, runs[:-1])])
        self._n_runs = np.array([len(subject) for subject in subjects])

    def best_matches(self, copies: Array) -> Array:
        """(subjects, copies): the best |r| of a run, averaged over the subject's runs."""
        best = np.maximum.reduceat(np.abs(self._maps @ copies.T), self._first_maps)
        first_runs = np.cumsum(self._n_runs) - self._n_runs
        return np.add.reduceat(best, first_runs) / self._n_runs[:, None]


def log_evidence(p_values: Array) -> float:
    """The log e-value of n subjects' independent p values.

    If x of them are at most a level q, the likelihood ratio for a rate θ is
    (θ / q)^x · ((1 - θ) / (1 - q))^(n - x). The e-value is its mean over the alternatives.
    """
    level, rate = _alternatives(len(p_values))
    close = (p_values[:, None] <= level).sum(axis=0)
    others = len(p_values) - close
    ratios = close * np.log(rate / level) + others * np.log((1 - rate) / (1 - level))
    return float(logsumexp(ratios) - np.log(len(ratios)))


@cache
def _alternatives(n_subjects: int) -> tuple[Array, Array]:
    level, rate = np.meshgrid(LEVELS, RATES)
    expected = n_subjects * (rel_entr(rate, level) + rel_entr(1 - rate, 1 - level))
    tried = (rate >= np.minimum(LEAST_EFFECT * level, 0.8)) & (expected >= LEAST_LOG_E)
    return level[tried], rate[tried]


def adjusted_p_values(log_shares: Array) -> Array:
    """The e-BH step-up (Wang and Ramdas, 2022), which controls the false discovery rate under any
    dependence. ``log_shares`` are the logs of e-values over the number of tests."""
    order = np.argsort(-log_shares, kind="stable")
    rates = np.exp(np.clip(-log_shares[order] - np.log(np.arange(1, len(order) + 1)), -690, 0))
    return np.minimum.accumulate(rates[::-1])[::-1][np.argsort(order)]
