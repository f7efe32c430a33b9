"""The table of methods. Each takes a conditioned run and returns a ``Decomposition``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fmrilica.algorithms.arrays import Array, random_orthonormal
from fmrilica.algorithms.bootstrap.bootica import bootstrap_ica
from fmrilica.algorithms.decomposition import (
    Decomposition,
    arrange,
    by_variance,
    heavier_tail,
    unmix,
)
from fmrilica.algorithms.ica.fastica import Solution
from fmrilica.algorithms.lattice import lica
from fmrilica.algorithms.preparation.conditioning import SPARE_COMPONENTS, Conditioned
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import SOLVERS, Solver, principal


@dataclass(frozen=True)
class Method:
    decompose: Callable[[Conditioned, Options], Decomposition]
    threshold: str = "mixture"  # the rule that `--threshold auto` stands for


def _single_solve(
    solver: Solver, run: Conditioned, options: Options, keep_order: bool = False
) -> Decomposition:
    count = run.n_components
    start = random_orthonormal(count, count, np.random.default_rng(options.random_seed))
    whitened = run.subspace.whiten(run.data, count, options.n_jobs)
    solution = solver(whitened, run.subspace.dewhitener(count), start, options)
    result = _from_solution(run, solution, False, options)
    order = np.arange(count) if keep_order else by_variance(result)
    return arrange(result, order, heavier_tail(result.maps))


def _from_solution(
    run: Conditioned, solution: Solution, focal: bool, options: Options
) -> Decomposition:
    filters = solution.unmixing @ run.subspace.whitener(solution.unmixing.shape[1])
    details = {"Converged": solution.converged, "Iterations": solution.n_iter}
    return replace(unmix(run, filters, focal, options.n_jobs), details=details)


def _lattice_ica(run: Conditioned, options: Options) -> Decomposition:
    find = _published_lica if options.lica_mode == "published" else _robust_lica
    result, endmembers, flips = find(run, options)
    result.metrics["seed_voxel"] = np.array(endmembers.voxels)
    result.details["Alpha"] = endmembers.alpha
    return arrange(result, by_variance(result), flips)


def _robust_lica(
    run: Conditioned, options: Options
) -> tuple[Decomposition, lica.Endmembers, Array]:
    subspace, n_dims = run.subspace, run.n_components + SPARE_COMPONENTS
    whitened = subspace.whiten(run.data, n_dims, options.n_jobs)
    endmembers = lica.robust_endmembers(
        whitened, subspace.dewhitener(n_dims), run.n_components, options.lica_alpha, subspace.rank
    )
    if len(endmembers.voxels) > run.n_components:  # the user's alpha gave more
        n_dims = len(endmembers.voxels) + SPARE_COMPONENTS
        whitened = subspace.whiten(run.data, n_dims, options.n_jobs)
    solution = lica.refine(whitened, endmembers.voxels, options.tol, options.max_iter)
    result = _from_solution(run, solution, True, options)
    return result, endmembers, heavier_tail(result.maps)


def _published_lica(
    run: Conditioned, options: Options
) -> tuple[Decomposition, lica.Endmembers, Array]:
    """The time courses are the voxels' own, so their signs stay as they are."""
    rng = np.random.default_rng(options.random_seed)
    endmembers, series = lica.published_endmembers(run, options.lica_alpha, rng)
    filters = np.linalg.pinv(series.astype(np.float64))
    result = unmix(run, filters, False, options.n_jobs)
    spread = np.linalg.norm(filters @ run.subspace.dewhitener(run.subspace.rank), axis=1)
    result = replace(result, mixing=series * spread, details={"Converged": True})
    return result, endmembers, np.ones(len(filters), np.float32)


METHODS = {
    "lica": Method(_lattice_ica, threshold="percentile"),
    "bootica": Method(bootstrap_ica),
    "fastica": Method(partial(_single_solve, SOLVERS["fastica"])),
    "infomax": Method(partial(_single_solve, SOLVERS["infomax"])),
    "topoica": Method(partial(_single_solve, SOLVERS["topoica"], keep_order=True)),
    "pca": Method(partial(_single_solve, principal)),
}
