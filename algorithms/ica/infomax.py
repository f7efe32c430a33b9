"""Infomax (Bell and Sejnowski, 1995), solved by Picard (Ablin, Cardoso and Gramfort, 2018)."""

import warnings

import numpy as np

from fmrilica.algorithms.arrays import Array, nearest_orthonormal
from fmrilica.algorithms.decomposition import Decomposition
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution, solve_once


def decompose(run: Conditioned, options: Options) -> Decomposition:
    return solve_once(solve, run, options)


def solve(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    return infomax(whitened, start, options.tol, options.max_iter)


def infomax(samples: Array, start: Array, tol: float, max_iter: int) -> Solution:
    """Infomax is square, so it uses as many leading dimensions as ``start`` has rows."""
    from picard import picard  # late, because it brings in scikit-learn

    # We report convergence ourselves. A filter in a context would not be safe among threads.
    warnings.filterwarnings("ignore", "Picard did not converge")
    n_rows = len(start)
    unmixing = np.eye(*start.shape)
    if n_rows == 1:
        return Solution(unmixing, 0, True)
    _, unmixing[:, :n_rows], _, n_iter = picard(
        samples[:n_rows].astype(np.float64),
        ortho=False,
        extended=False,
        whiten=False,
        centering=False,
        w_init=nearest_orthonormal(start[:, :n_rows]),
        tol=tol,
        max_iter=max_iter,
        return_n_iter=True,
    )
    return Solution(unmixing, n_iter + 1, n_iter + 1 < max_iter)
