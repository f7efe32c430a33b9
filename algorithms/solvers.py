"""What all solvers share: their signature, their result, and the way from it to components."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fmrilica.algorithms.arrays import Array, random_orthonormal
from fmrilica.algorithms.decomposition import (
    Decomposition,
    arrange,
    by_variance,
    heavier_tail,
    unmix,
)
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options


@dataclass(frozen=True)
class Solution:
    """``unmixing`` (components, dims) turns whitened samples into sources."""

    unmixing: Array
    n_iter: int
    converged: bool


# Whitened samples (dims, voxels), the time courses of those dims (volumes, dims), and a random
# start (components, dims).
Solver = Callable[[Array, Array, Array, Options], Solution]


def largest_change(before: Array, after: Array) -> float:
    """1 - |cos| of the largest angle that a unit row moved by: scikit-learn's measure too."""
    return 1 - float(np.abs(np.vecdot(before, after)).min())


def solve_once(
    solver: Solver, run: Conditioned, options: Options, keep_order: bool = False
) -> Decomposition:
    """On all voxels, from one random start."""
    count = run.n_components
    start = random_orthonormal(count, count, np.random.default_rng(options.random_seed))
    whitened = run.subspace.whiten(run.data, count, options.n_jobs)
    solution = solver(whitened, run.subspace.dewhitener(count), start, options)
    result = components_of(solution, run, False, options)
    order = np.arange(count) if keep_order else by_variance(result)
    return arrange(result, order, heavier_tail(result.maps))


def components_of(
    solution: Solution, run: Conditioned, focal: bool, options: Options
) -> Decomposition:
    filters = solution.unmixing @ run.subspace.whitener(solution.unmixing.shape[1])
    details = {"Converged": solution.converged, "Iterations": solution.n_iter}
    return replace(unmix(run, filters, focal, options.n_jobs), details=details)
