"""This module removes the noise time courses from every voxel, a few volumes at a time."""

from collections.abc import Collection, Iterator
from itertools import islice
from typing import TypeVar

import numpy as np

from fmrilica.algorithms.arrays import Array, unit_length

Volume = TypeVar("Volume")

BATCH_VOLUMES = 16
MIN_SINGULAR_VALUE = 1e-5  # time courses are stored with seven digits


class NoiseRegression:
    """The cleaned data are Y - N B, where N holds the noise columns of ``mixing``.

    B holds their least-squares weights. It is fitted together with the signal columns, so the
    variance that noise shares with signal stays. If ``aggressive``, N is fitted alone, and all the
    variance that it explains is removed.

    ``mixing`` (volumes after ``n_dummy``, components) comes from data without drifts and confounds,
    so it is orthogonal to them: they need no place in the fit, and N B holds nothing of them.
    """

    def __init__(self, mixing: Array, is_noise: Array, n_dummy: int, aggressive: bool) -> None:
        courses = unit_length((mixing - mixing.mean(axis=0)).T).T
        noise = courses[:, is_noise]
        inverse = np.linalg.pinv(noise if aggressive else courses, MIN_SINGULAR_VALUE)
        self._filters = (inverse if aggressive else inverse[is_noise]).astype(np.float32)
        self.rank = int(np.linalg.matrix_rank(noise, MIN_SINGULAR_VALUE)) if noise.size else 0
        self._noise, self._n_dummy = noise.astype(np.float32), n_dummy

    def weights(self, volumes: Iterator[Array]) -> Array:
        """Fit B (noise components, voxels) to all the run's volumes, each given as a vector.

        The weights of a voxel with a NaN are 0.
        """
        analysed = islice(volumes, self._n_dummy, None)
        first, done = next(analysed), 1
        weights = np.zeros((len(self._filters), len(first)), np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            for batch in _batches(analysed):
                batch -= first  # a large baseline would swamp float32
                weights += self._filters[:, done : done + len(batch)] @ batch
                done += len(batch)
        weights[:, ~np.isfinite(weights).all(axis=0)] = 0
        return weights

    def removed(self, weights: Array) -> Iterator[Array]:
        """Yield what to subtract from each volume of the input. For a dummy scan, that is 0."""
        noise = np.pad(self._noise, ((self._n_dummy, 0), (0, 0)))
        for start in range(0, len(noise), BATCH_VOLUMES):
            yield from noise[start : start + BATCH_VOLUMES] @ weights


def without_signal(noise: Array, signal: Array) -> Array:
    """Regress the ``signal`` time courses out of the ``noise`` ones. Each is one column.

    The time courses of spatial ICA are correlated. In a GLM, noise regressors that still hold the
    networks' fluctuations raise the rate of false positives.
    """
    return noise - signal @ np.linalg.lstsq(signal, noise, MIN_SINGULAR_VALUE)[0]


def replace_bad_volumes(
    volumes: Iterator[Volume], bad: Collection[int], first_good: Volume
) -> Iterator[Volume]:
    """Yield the volumes, with each bad one replaced by the last good one before it."""
    last = first_good
    for index, volume in enumerate(volumes):
        last = last if index in bad else volume
        yield last


def _batches(volumes: Iterator[Array]) -> Iterator[Array]:
    while batch := list(islice(volumes, BATCH_VOLUMES)):
        yield np.array(batch)
