"""This module draws the bootstrap estimates of a run's components.

Each resample draws voxels, whitens them anew, and runs independent component analysis (ICA) from
its own random start.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData, random_orthonormal, unit_length
from fmrilica.algorithms.bootstrap import resampling
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.parallel import for_each_chunk, thread_map
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.preparation.subspace import Subspace
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution, n_dimensions

# A resample chooses its principal components (PCs) among this many times as many PCs of the whole
# data. Later PCs are never chosen, and in a long run they would be most of the work.
CANDIDATES_PER_PC = 2
MIN_CANDIDATES = 40
MAX_ESTIMATES = 30_000  # comparing that many can take 20 GB


@dataclass(frozen=True)
class Estimates:
    """The estimates of all resamples, with one row per estimate.

    ``courses`` are their time courses, scaled to length 1, and ``filters`` give their spatial maps.
    ``resamples`` says which resample each estimate came from. ``solutions`` has one item per
    resample.
    """

    courses: Array
    filters: Array
    resamples: Array
    solutions: list[Solution]
    n_pcs: int
    sample_size: int
    block_shape: tuple[int, ...] | None

    @property
    def n_resamples(self) -> int:
        return len(self.solutions)


def draw_estimates(run: Conditioned, options: Options) -> Estimates:
    """Run ICA on each resample of the voxels, and collect all components that it finds."""
    return next(growing_estimates(run, options, [options.most_resamples]))


def growing_estimates(
    run: Conditioned, options: Options, counts: Iterable[int]
) -> Iterator[Estimates]:
    """Yield the estimates of all resamples so far, whenever their number reaches one of ``counts``.

    Each resample has its own seed, so it is the same however many others are drawn.
    """
    if options.most_resamples * run.n_components > MAX_ESTIMATES:
        raise UnsuitableData(
            f"the bootstrap can cluster at most {MAX_ESTIMATES} estimates. For {run.n_components} "
            f"components, ask for at most {MAX_ESTIMATES // run.n_components} resamples"
        )
    n_pcs = n_principal_components(run, options)
    axes = run.subspace.axes[:, : max(CANDIDATES_PER_PC * n_pcs, MIN_CANDIDATES)]
    scores = _voxel_scores(run.data, axes, options.n_jobs)
    size = resampling.sample_size(len(scores), options.bootstrap_fraction)
    draw, shape = resampling.sampler_for(run, size, options.bootstrap_resampling)

    def one_resample(seed: np.random.SeedSequence) -> tuple[Array, Array, Solution]:
        rng = np.random.default_rng(seed)
        return _solve(scores, draw(rng), axes, run.n_components, n_pcs, options, rng)

    seeds = np.random.SeedSequence(options.random_seed).spawn(options.most_resamples)
    results: list[tuple[Array, Array, Solution]] = []
    for count in counts:
        for result in thread_map(one_resample, seeds[len(results) : count], options.n_jobs):
            results.append(result)
            options.progress(len(results), len(seeds))
        courses, filters, solutions = zip(*results, strict=True)
        resamples = np.repeat(np.arange(count), [len(found) for found in courses])
        unit_courses, all_filters = unit_length(np.vstack(courses)), np.vstack(filters)
        yield Estimates(unit_courses, all_filters, resamples, list(solutions), n_pcs, size, shape)


def n_principal_components(run: Conditioned, options: Options) -> int:
    """Return how many principal components each resample keeps, or refuse an impossible number."""
    rank, count = run.subspace.rank, run.n_components
    n_pcs = options.bootstrap_pcs or n_dimensions(run, count, options)
    if not count <= n_pcs <= rank:
        raise UnsuitableData(
            f"the bootstrap cannot find {count} components in {n_pcs} principal components. The "
            f"data has rank {rank}, so ask for between {count} and {rank} principal components"
        )
    return n_pcs


def _voxel_scores(data: Array, axes: Array, n_jobs: int) -> Array:
    """Project the data on ``axes``, and return the scores (voxels, axes).

    In this layout, drawing a voxel reads one contiguous piece of memory.
    """
    axes = axes.astype(np.float32)
    scores = np.empty((data.shape[1], axes.shape[1]), np.float32)

    def project(chunk: slice) -> None:
        np.matmul(data[:, chunk].T, axes, out=scores[chunk])

    for_each_chunk(project, data.shape[1], n_jobs)
    return scores


def _solve(
    scores: Array,
    voxels: Array,
    axes: Array,
    count: int,
    n_pcs: int,
    options: Options,
    rng: np.random.Generator,
) -> tuple[Array, Array, Solution]:
    """Return the time courses and the filters of one resample of ``voxels``, as rows."""
    sample = scores.take(voxels, axis=0)
    if not (subspace := Subspace.from_data(sample.T)).rank:  # all draws were the same voxel
        sample, subspace = scores, Subspace.from_data(scores.T)
    n_pcs = min(n_pcs, subspace.rank)  # a sample of a few blocks may have a lower rank
    whitened = subspace.whiten(sample.T, n_pcs)
    courses = axes @ subspace.dewhitener(n_pcs)
    start = random_orthonormal(min(count, n_pcs), n_pcs, rng)
    solution = METHODS[options.bootstrap_algorithm].solver()(whitened, courses, start, options)
    filters = solution.unmixing @ subspace.whitener(n_pcs) @ axes.T
    return np.linalg.pinv(solution.unmixing).T @ courses.T, filters, solution
