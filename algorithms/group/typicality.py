"""How much like the others a subject is."""

import numpy as np

from fmrilica.algorithms.arrays import Array, robust_std

MIN_SUBJECTS = 4
OUTLIER_Z = 2.5
OUTLIER_SHARE = 0.7  # of the median. In a very uniform group, a small z step means nothing.


def typicality(similarity: Array, presence: Array) -> Array:
    """The mean over group components (subjects, components), each weighted by its prevalence."""
    if not presence.any():
        return np.full(len(similarity), np.nan)
    return np.average(similarity, axis=1, weights=presence.mean(axis=0))


def atypical(scores: Array) -> Array:
    if len(scores) < MIN_SUBJECTS:
        return np.zeros(len(scores), bool)
    median = np.median(scores)
    std = robust_std(scores)
    return (scores < median - OUTLIER_Z * std) & (scores < OUTLIER_SHARE * median)
