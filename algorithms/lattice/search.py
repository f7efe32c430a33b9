"""This module applies the Endmember Induction Heuristic Algorithm (EIHA) to a run.

It either follows the paper, or searches denoised voxels for a given number of endmembers.
"""

from dataclasses import dataclass

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData, unit_length
from fmrilica.algorithms.lattice import eiha
from fmrilica.algorithms.parallel import voxel_chunks
from fmrilica.algorithms.preparation.conditioning import Conditioned

PUBLISHED_ALPHA = 20.0
BISECTIONS = 16


@dataclass(frozen=True)
class Endmembers:
    """This class holds the ``voxels`` that EIHA chose with the margin ``alpha``."""

    voxels: list[int]
    alpha: float


def published_endmembers(
    run: Conditioned, alpha: float | None, rng: np.random.Generator
) -> tuple[Endmembers, Array]:
    """Return the endmembers as the paper finds them, and their time series.

    The pass starts at a random voxel, and then visits all voxels in storage order. ``run`` must not
    be normalised by its noise.
    """
    alpha = alpha or PUBLISHED_ALPHA
    data, rank = run.data, run.subspace.rank
    sigma = np.sqrt(run.subspace.axes**2 @ run.subspace.variances)
    visits = np.arange(data.shape[1])
    if run.domain is not None:  # a NIfTI file runs through its first axis fastest
        visits = np.argsort(run.domain.storage_index)
    visits = np.concatenate([[rng.integers(len(visits))], visits])
    norms = np.einsum("tv,tv->v", data, data)
    voxels = eiha.induce(lambda v: data[:, v].T, norms, visits, alpha * sigma, rank + 1, False)
    _check_count(voxels, alpha, rank)
    return Endmembers(voxels, alpha), data[:, voxels] + run.mean_course[:, None]


def _check_count(voxels: list[int], alpha: float, rank: int) -> None:
    """Raise an error if there are more endmembers than the data can unmix."""
    if len(voxels) > rank:
        raise UnsuitableData(
            f"an alpha of {alpha:g} gives more than {rank} endmembers, but the rank of the data "
            f"allows at most {rank}. Raise alpha"
        )


class _Search:
    """This class runs EIHA on voxels that are projected onto the leading time courses.

    Each volume is in units of its standard deviation σ.
    """

    def __init__(self, whitened: Array, courses: Array) -> None:
        self._whitened = whitened
        self._courses = np.ascontiguousarray(unit_length(courses).T, np.float32)
        self._norms, self._peaks = np.empty((2, whitened.shape[1]), np.float32)
        for chunk in voxel_chunks(whitened.shape[1]):
            series = self._courses.T @ whitened[:, chunk]
            self._norms[chunk] = np.einsum("tv,tv->v", series, series)
            self._peaks[chunk] = np.abs(series, out=series).max(axis=0)
        self._visits = np.argsort(-self._norms)
        self._peaks = self._peaks[self._visits]

    def at(self, alpha: float, limit: int) -> Endmembers:
        """Return up to ``limit`` endmembers that EIHA finds with the margin ``alpha``."""
        outside = self._peaks >= alpha  # Every endmember recalls a voxel that stays within alpha.
        outside[0] = True
        voxels = eiha.induce(self._series, self._norms, self._visits[outside], alpha, limit, True)
        return Endmembers(voxels, alpha)

    def bisect(self, count: int) -> Endmembers:
        """Return ``count`` endmembers, by searching for a suitable alpha by bisection.

        The number of endmembers jumps as alpha changes. If no alpha gives exactly ``count``, the
        first ``count`` endmembers of a larger set are kept.
        """
        low, high, best = 0.0, float(self._peaks.max()), self.at(0.0, count)
        for _ in range(BISECTIONS):
            found = self.at((low + high) / 2, count + 1)
            if len(found.voxels) < count:
                high = found.alpha
                continue
            low, best = found.alpha, Endmembers(found.voxels[:count], found.alpha)
            if len(found.voxels) == count:
                break
        # Data of very low rank has fewer sign patterns than dimensions.
        others = [int(v) for v in self._visits[: 2 * count] if v not in best.voxels]
        return Endmembers((best.voxels + others)[:count], best.alpha)

    def _series(self, voxels: Array) -> Array:
        return self._whitened[:, voxels].T @ self._courses


def denoised_endmembers(
    whitened: Array, courses: Array, count: int, alpha: float | None = None, rank: int = 0
) -> Endmembers:
    """Return ``count`` endmembers of the data ``courses @ whitened``.

    If ``alpha`` is given, return the endmembers that it gives instead. An ``alpha`` that gives more
    than ``rank`` endmembers raises an error.
    """
    search = _Search(whitened, courses)
    if alpha is None:
        return search.bisect(count)
    found = search.at(alpha, rank + 1)
    _check_count(found.voxels, alpha, rank)
    return found
