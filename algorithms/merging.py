"""This module merges the pieces into which too high a model order splits a network.

Pieces of one network touch in space and share most of their time course. Task events are not used.
A network is never merged with an artefact, because cleaning would then remove both or neither.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from fmrilica.algorithms.arrays import Array, correlate, nearest_orthonormal, unit_length
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.preparation.subspace import apply_filters
from fmrilica.algorithms.settings import Options

# In real runs, distinct networks correlated by up to 0.64, and pieces of one by at least 0.66.
SHARED_COURSE_R = 0.65
FURTHER_PIECE_R = 0.6  # This is enough to join a network that is already known to be split.
# Time courses of a short run correlate by chance, so r must also be this many standard errors.
CHANCE_Z = 3.0
# Two maps touch if their positive parts correlate above this. Maps that lie apart give about 0.
TOUCHING_R = 0.05
MAX_VOXELS = 20_000  # This many voxels are enough to tell whether maps touch.


def network_weights(
    run: Conditioned, filters: Array, options: Options, n_pieces: list[int] | int = 1
) -> Array:
    """Return the weights (networks, components) of the components in the map of each network.

    ``filters`` must give maps of unit variance whose heavier tail is positive. The most similar
    pair is merged first, and is then compared with the rest as one component. Pieces are weighted
    by their amplitude. ``n_pieces`` says of how many pieces each component already consists.
    """
    if not run.merges:
        return np.eye(len(filters))
    dewhitener = run.subspace.dewhitener()
    # Once the maps are orthogonal, the correlations hardly depend on the method that found them.
    courses = nearest_orthonormal(filters @ dewhitener) @ dewhitener.T
    sample = run.data[:, :: run.data.shape[1] // MAX_VOXELS + 1]
    positive_parts = np.maximum(filters.astype(np.float32) @ sample, 0)
    touching = correlate(positive_parts, positive_parts) > TOUCHING_R
    weights, is_noise = np.diag(np.linalg.norm(courses, axis=1)), _labeller(run, filters, options)
    kept_apart = np.zeros(touching.shape, bool)
    while pair := _most_alike(
        weights @ courses,
        (weights @ touching @ weights.T > 0) & (weights @ kept_apart @ weights.T == 0),
        ((weights > 0) * n_pieces).sum(axis=1) > 1,
    ):
        first, second = (int(weights[row].argmax()) for row in pair)  # All pieces share one label.
        if is_noise(first) != is_noise(second):
            kept_apart[first, second] = kept_apart[second, first] = True
            continue
        weights[pair[0]] += weights[pair[1]]
        weights = np.delete(weights, pair[1], axis=0)
    return unit_length(weights)


def _labeller(run: Conditioned, filters: Array, options: Options) -> Callable[[int], bool]:
    """Return a function that says if a component is noise. Only candidates for merging need it."""
    dewhitener = run.subspace.dewhitener()
    mixing = dewhitener @ np.linalg.pinv(filters @ dewhitener)

    @cache
    def is_noise(index: int) -> bool:
        if options.is_noise is None:
            return False
        maps = apply_filters(filters[[index]], run.data, options.n_jobs)
        return options.is_noise(maps, mixing[:, [index]])[0]

    return is_noise


def _most_alike(courses: Array, touching: Array, split: Array) -> tuple[int, int] | None:
    """Return the most correlated pair of touching components that may be merged, or None.

    ``split`` marks the components that already consist of several pieces.
    """
    r = np.triu(correlate(courses, courses) * touching, 1)
    min_r = np.where(split[:, None] | split, FURTHER_PIECE_R, SHARED_COURSE_R)
    for first, second in sorted(np.argwhere(r >= min_r), key=lambda pair: -r[*pair]):
        n_independent = _independent_volumes(courses[first], courses[second])
        if r[first, second] >= CHANCE_Z / np.sqrt(n_independent):
            return first, second
    return None


def _independent_volumes(first: Array, second: Array) -> float:
    """Return the effective number of volumes for the correlation of two time courses.

    This is Bartlett's formula, n (1 - ab) / (1 + ab), for first-order autoregressive series with
    the autocorrelations a and b.
    """
    product = np.prod([row[1:] @ row[:-1] / (row @ row) for row in (first, second)])
    return float(len(first) * min((1 - product) / (1 + product), 1))
