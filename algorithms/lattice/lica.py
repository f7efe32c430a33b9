"""Lattice ICA (Graña, García-Sebastián and Hernández, 2009): extreme voxels as time courses."""

from dataclasses import dataclass, replace

import numpy as np

from fmrilica.algorithms.arrays import (
    Array,
    UnsuitableData,
    nearest_orthonormal,
    signs,
    unit_length,
)
from fmrilica.algorithms.decomposition import (
    Decomposition,
    arrange,
    by_variance,
    heavier_tail,
    unmix,
)
from fmrilica.algorithms.ica.kernel import FusedMoments
from fmrilica.algorithms.lattice import eiha
from fmrilica.algorithms.parallel import voxel_chunks
from fmrilica.algorithms.preparation.conditioning import SPARE_COMPONENTS, Conditioned
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution, components_of, largest_change

PUBLISHED_ALPHA = 20.0
BISECTIONS = 16
PATIENCE = 50
_TIE_BREAK = 1e-6  # holds an endmember that has no extreme voxels where it is


@dataclass(frozen=True)
class Endmembers:
    """The ``voxels`` that EIHA chose with the margin ``alpha``."""

    voxels: list[int]
    alpha: float


def decompose(run: Conditioned, options: Options) -> Decomposition:
    find = _published if options.lica_mode == "published" else _robust
    result, endmembers, flips = find(run, options)
    result.metrics["seed_voxel"] = np.array(endmembers.voxels)
    result.details["Alpha"] = endmembers.alpha
    return arrange(result, by_variance(result), flips)


def solve(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    endmembers = robust_endmembers(whitened, courses, len(start))
    return refine(whitened, endmembers.voxels, options.tol, options.max_iter)


def _robust(run: Conditioned, options: Options) -> tuple[Decomposition, Endmembers, Array]:
    subspace, n_dims = run.subspace, run.n_components + SPARE_COMPONENTS
    whitened = subspace.whiten(run.data, n_dims, options.n_jobs)
    endmembers = robust_endmembers(
        whitened, subspace.dewhitener(n_dims), run.n_components, options.lica_alpha, subspace.rank
    )
    if len(endmembers.voxels) > run.n_components:  # the user's alpha gave more
        n_dims = len(endmembers.voxels) + SPARE_COMPONENTS
        whitened = subspace.whiten(run.data, n_dims, options.n_jobs)
    solution = refine(whitened, endmembers.voxels, options.tol, options.max_iter)
    result = components_of(solution, run, True, options)
    return result, endmembers, heavier_tail(result.maps)


def _published(run: Conditioned, options: Options) -> tuple[Decomposition, Endmembers, Array]:
    """The time courses are the voxels' own, so their signs stay as they are."""
    rng = np.random.default_rng(options.random_seed)
    endmembers, series = published_endmembers(run, options.lica_alpha, rng)
    filters = np.linalg.pinv(series.astype(np.float64))
    result = unmix(run, filters, False, options.n_jobs)
    std = np.linalg.norm(filters @ run.subspace.dewhitener(run.subspace.rank), axis=1)
    result = replace(result, mixing=series * std, details={"Converged": True})
    return result, endmembers, np.ones(len(filters), np.float32)


def published_endmembers(
    run: Conditioned, alpha: float | None, rng: np.random.Generator
) -> tuple[Endmembers, Array]:
    """The paper's pass, in storage order from a random voxel, and the members' own series.

    ``run`` must not be normalised by noise.
    """
    alpha = alpha or PUBLISHED_ALPHA
    data, rank = run.data, run.subspace.rank
    sigma = np.sqrt(run.subspace.axes**2 @ run.subspace.variances)
    visits = np.arange(data.shape[1])
    if run.geometry is not None:  # a NIfTI file runs through its first axis fastest
        visits = np.lexsort(np.nonzero(run.geometry.mask))
    visits = np.concatenate([[rng.integers(len(visits))], visits])
    norms = np.einsum("tv,tv->v", data, data)
    voxels = eiha.induce(lambda v: data[:, v].T, norms, visits, alpha * sigma, rank + 1, False)
    _check_count(voxels, alpha, rank)
    return Endmembers(voxels, alpha), data[:, voxels] + run.mean_course[:, None]


def _check_count(voxels: list[int], alpha: float, rank: int) -> None:
    if len(voxels) > rank:
        raise UnsuitableData(
            f"an alpha of {alpha:g} gives more than {rank} endmembers, the most that this data "
            "can unmix. Raise alpha"
        )


class _Search:
    """EIHA on voxels that are projected on leading time courses, with volumes in units of σ."""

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
        outside = self._peaks >= alpha  # any endmember recalls a voxel that stays within alpha
        outside[0] = True
        voxels = eiha.induce(self._series, self._norms, self._visits[outside], alpha, limit, True)
        return Endmembers(voxels, alpha)

    def bisect(self, count: int) -> Endmembers:
        """The count jumps with alpha, so where none gives ``count``, the first of more are kept."""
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


def robust_endmembers(
    whitened: Array, courses: Array, count: int, alpha: float | None = None, rank: int = 0
) -> Endmembers:
    """``count`` endmembers, or those that ``alpha`` gives, of the data ``courses @ whitened``.

    An ``alpha`` that gives more than ``rank`` is refused.
    """
    search = _Search(whitened, courses)
    if alpha is None:
        return search.bisect(count)
    found = search.at(alpha, rank + 1)
    _check_count(found.voxels, alpha, rank)
    return found


def refine(whitened: Array, voxels: list[int], tol: float, max_iter: int) -> Solution:
    """Move each endmember from its one noisy voxel to the weighted mean of its extreme voxels.

    A voxel counts by how far its abundance exceeds ACTIVE_Z. The means are not normalised before
    they are made orthonormal, so of two endmembers on one network the stronger takes all of it.
    """
    unmixing = nearest_orthonormal(unit_length(whitened[:, voxels].T.astype(np.float64)))
    moments = FusedMoments(whitened, len(voxels), "excess")
    for n_iter in range(1, max_iter + 1):
        means, shares = moments(unmixing)
        # Voxels chosen for a high abundance lean towards the endmember even if they are pure noise,
        # by one unit a voxel. Leaving that in would slow the iteration to a crawl.
        update = means - (shares[:, None] - _TIE_BREAK) * unmixing
        previous, unmixing = unmixing, nearest_orthonormal(update)
        if largest_change(previous, unmixing) < tol:
            return Solution(unmixing, n_iter, True)
        if n_iter > PATIENCE:  # spare endmembers swing to and fro, which half steps settle
            flips = signs(np.vecdot(previous, unmixing))[:, None]
            unmixing = nearest_orthonormal(previous + flips * unmixing)
    return Solution(unmixing, max_iter, False)
