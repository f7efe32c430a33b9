"""This module tests a template (a consensus map) in subjects who did not contribute to it.

The null hypothesis is that their components match it no better than they match its surrogates. The
evidence is an e-value, a statistic whose mean under the null is at most 1. So e-values can be
averaged however they depend on each other, and 1 / e is a p value.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate
from fmrilica.algorithms.group.assignment import Subject

# A match's p value is put into one of these bins. The surrogates cannot resolve finer ones.
EDGES = np.array([0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1])
# Under each alternative hypothesis, a share of the subjects match better than chance. Their matches
# are better by EFFECTS standard deviations on the normal scale, or lie in one of the TOP_SHARES of
# the chance matches. Any choice gives a valid e-value, and only its power changes.
PREVALENCES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 0.99)
EFFECTS, TOP_SHARES = (1.3, 1.8, 2.5), (0.002, 0.005, 0.01, 0.02, 0.05)
# Anatomy favours some places more than a tissue profile shows, and a large study could confirm this
# weak effect. So we use only alternatives that lose evidence when all subjects have such an effect.
# Its assumed size rises with the number of subjects tested, as a few could not confirm it anyway.
ANATOMY_EFFECTS, ANATOMY_SUBJECTS = (0.6, 0.9), (12, 50)
MIN_LOG_E = 3.5  # alternatives not expected to reach this would only dilute the evidence
CHANCE_MATCHES, MAX_COPIES = 1200, 300  # for each template and kind of surrogate
REFERENCE_SUBJECTS, MAX_RUNS = 24, 3


def log_e_values(
    templates: Array,
    subjects: list[Subject],
    surrogates: Sequence[Surrogate],
    rng: np.random.Generator,
    in_time: bool,
) -> Array:
    """Return the log e-value of each template in these subjects.

    A subject's match is judged by the kind of surrogate that is least in its favour.

    With ``in_time``, the copies do not compete with other templates. A time course has so few
    possible positions that its copies would mostly land on other templates and lose to them.
    """
    everyone = _Matcher(subjects, templates)
    rivals = np.zeros_like(templates) if in_time else templates
    reference = _Matcher(subjects[:REFERENCE_SUBJECTS], rivals)
    count = min(CHANCE_MATCHES // min(len(subjects), REFERENCE_SUBJECTS), MAX_COPIES)

    def log_e(index: int, template: Array) -> float:
        observed = everyone.template_matches(index)
        reached, n_draws = np.zeros(len(subjects)), 0
        for surrogate in surrogates:
            chance = np.sort(reference.matches(index, surrogate(template, count, rng)), axis=None)
            reached = np.maximum(reached, 1 - np.searchsorted(chance, observed) / len(chance))
            n_draws += len(chance)
            if log_evidence(reached) < 0:  # further kinds could only lower it
                return -np.inf
        return log_evidence(reached + 1 / (1 + n_draws))

    return np.array([log_e(*pair) for pair in enumerate(templates)])


class _Matcher:
    """This class measures how well subjects match a template, or a copy in its place.

    A match is the best absolute correlation among those of a run's components that no other
    template matches better. It is averaged over the subject's runs.
    """

    def __init__(self, subjects: list[Subject], templates: Array) -> None:
        self._runs = [run for subject in subjects for run in subject[:MAX_RUNS]]
        self._n_runs = np.minimum([len(subject) for subject in subjects], MAX_RUNS)
        self._r = np.abs(np.hstack([run.correlations(templates) for run in self._runs]))

    @cached_property
    def _maps(self) -> Array:
        return np.vstack([run.maps for run in self._runs])

    def template_matches(self, index: int) -> Array:
        """Return each subject's match with the template ``index``."""
        return self._best(index, self._r[index, :, None])[:, 0]

    def matches(self, index: int, copies: Array) -> Array:
        """Return the matches (subjects, copies) with copies that replace the template ``index``."""
        return self._best(index, np.abs(self._maps @ copies.T))

    def _best(self, index: int, r: Array) -> Array:
        rivals = np.delete(self._r, index, axis=0).max(axis=0, initial=0)[:, None]
        first_maps = np.cumsum([0, *(len(run.maps) for run in self._runs[:-1])])
        best = np.maximum.reduceat(r * (r >= rivals), first_maps)
        return np.add.reduceat(best, np.cumsum(self._n_runs) - self._n_runs) / self._n_runs[:, None]


def log_evidence(p_values: Array) -> float:
    """Combine the subjects' independent p values into a log e-value.

    The e-value is their likelihood ratio against the uniform distribution, averaged over the
    alternatives.
    """
    bins = np.clip(np.searchsorted(EDGES, p_values) - 1, 0, len(EDGES) - 2)
    ratios = _log_ratios(len(p_values))[:, bins].sum(axis=1)
    return float(logsumexp(ratios) - np.log(len(ratios)))


@cache
def _log_ratios(n_subjects: int) -> Array:
    """Return one subject's log likelihood ratios, of shape (usable alternatives, bins)."""
    null = np.diff(EDGES)
    members = [*map(_bin_shares, EFFECTS), *(null * (EDGES[1:] <= q) / q for q in TOP_SHARES)]
    shares = np.array([(1 - p) * null + p * member for p in PREVALENCES for member in members])
    ratios = np.log(shares / null)
    anatomy = float(np.interp(n_subjects, ANATOMY_SUBJECTS, ANATOMY_EFFECTS))
    large_enough = ratios @ _bin_shares(anatomy) < 0
    return ratios[large_enough & (n_subjects * np.vecdot(shares, ratios) >= MIN_LOG_E)]


def _bin_shares(effect: float) -> Array:
    """Return the share of p values in each bin, for an effect in standard deviations."""
    return np.diff(ndtr(ndtri(EDGES) + effect))


def adjusted_p_values(log_shares: Array) -> Array:
    """Return p values adjusted by the Benjamini-Hochberg procedure for e-values (e-BH).

    It controls the false discovery rate under any dependence (Wang and Ramdas, 2022).
    ``log_shares`` are the logs of the e-values divided by the number of tests.
    """
    order = np.argsort(-log_shares, kind="stable")
    rates = np.exp(np.clip(-log_shares[order] - np.log(np.arange(1, len(order) + 1)), -690, 0))
    return np.minimum.accumulate(rates[::-1])[::-1][np.argsort(order)]
