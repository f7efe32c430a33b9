"""This module finds templates in one half of the subjects and tests them in the other half.

A template is a group's consensus map. Each half finds its templates from scratch.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from fmrilica.algorithms.arrays import Array, correlate
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate
from fmrilica.algorithms.group import significance
from fmrilica.algorithms.group.assignment import Subject
from fmrilica.algorithms.group.consensus import Consensus, Loadings, find_consensus
from fmrilica.algorithms.parallel import thread_map
from fmrilica.algorithms.settings import Options

# Small studies are split more often, because there one split says little and costs little.
MAX_SPLITS, SPLIT_SUBJECTS = 5, 600
SAME_NETWORK = 0.5  # the least r at which a half's template stands for one of the whole study


@dataclass(frozen=True)
class Half:
    """A half holds some subjects, the templates found in them, and the evidence for those."""

    subjects: Array  # their positions in the study
    consensus: Consensus
    log_e: Array  # the log e-value of each template, tested in the other half

    def versions_of(self, templates: Array) -> tuple[Array, Array]:
        """Pair ``templates`` one to one with this half's templates.

        Return the index of each one's partner, and their correlation r, which is 0 if it has none.
        """
        r = correlate(templates, self.consensus.templates)
        rows, columns = linear_sum_assignment(r * r, maximize=True)
        version, agreement = np.zeros(len(templates), int), np.zeros(len(templates), np.float32)
        version[rows], agreement[rows] = columns, r[rows, columns]
        return version, agreement

    def loadings_for(self, templates: Array) -> dict[int, Loadings]:
        """Return each subject's loadings on this half's versions of ``templates``.

        The signs are changed to agree with ``templates``.
        """
        version, r = self.versions_of(templates)
        return {
            int(subject): [run[version] * np.sign(r)[:, None] for run in loadings]
            for subject, loadings in zip(self.subjects, self.consensus.loadings, strict=True)
        }


def tested_halves(
    study: list[Subject], surrogates: Sequence[Surrogate], in_time: bool, options: Options
) -> list[Half]:
    """Split the study several times, and find and test the templates of each half.

    In the result, the two halves of each split follow one another.
    """
    splits = _splits(len(study), np.random.default_rng([options.random_seed, 1]))
    sides = [side for first, second in splits for side in ((first, second), (second, first))]

    def one_half(index: int) -> Half:
        training, held_out = ([study[subject] for subject in half] for half in sides[index])
        found = find_consensus(training)
        rng = np.random.default_rng([options.random_seed, 2, index])
        log_e = significance.log_e_values(found.templates, held_out, surrogates, rng, in_time)
        return Half(sides[index][0], found, log_e)

    halves: list[Half] = []
    for half in thread_map(one_half, range(len(sides)), options.n_jobs):
        halves.append(half)
        options.progress(len(halves), len(sides))
    return halves


def _splits(count: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Draw distinct random splits of ``count`` subjects. A tiny study has only a few."""
    wanted = int(np.clip(SPLIT_SUBJECTS // count, 1, MAX_SPLITS))
    splits = {}
    for order in (rng.permutation(count) for _ in range(10 * wanted)):
        first, second = order[: count // 2], order[count // 2 :]
        splits[frozenset([frozenset(first), frozenset(second)])] = first, second
    return list(splits.values())[:wanted]


def p_values(templates: Array, halves: list[Half]) -> Array:
    """Return p values for the whole study's templates, adjusted for the false discovery rate.

    In each half, the e-value of a template's version is divided by the number of templates that the
    half tested. The results are averaged over the halves. Each e-value is used once, so under the
    null hypothesis their expected sum is at most 1. By Markov's inequality, the chance of any p ≤
    alpha is then at most alpha.
    """
    shares = []
    for half in halves:
        version, r = half.versions_of(templates)
        log_share = half.log_e[version] - np.log(len(half.log_e) * len(halves))
        shares.append(np.where(np.abs(r) >= SAME_NETWORK, log_share, -np.inf))
    return significance.adjusted_p_values(logsumexp(shares, axis=0))
