"""``robust`` mode: symmetric fixed-point ICA with the contrast g(u) = max(u - 2, 0).

EIHA gives only its start. The one-sided contrast suits networks, whose maps have one long tail.
"""

import numpy as np

from fmrilica.algorithms.arrays import Array, nearest_orthonormal, signs, unit_length
from fmrilica.algorithms.ica.moments import moments_for
from fmrilica.algorithms.solvers import Solution, largest_change

PATIENCE = 50
_TIE_BREAK = 1e-6  # holds a row that has no extreme voxels where it is


def refine(whitened: Array, voxels: list[int], tol: float, max_iter: int) -> Solution:
    """W ← E[g(Wz) zᵀ] - E[g'(Wz)] W, made orthonormal, from the directions of ``voxels``.

    The rows are not normalised first, so of two on one network the stronger takes all of it.
    """
    unmixing = nearest_orthonormal(unit_length(whitened[:, voxels].T.astype(np.float64)))
    moments = moments_for(whitened, len(voxels), "excess")
    for n_iter in range(1, max_iter + 1):
        means, shares = moments(unmixing)
        update = means - (shares[:, None] - _TIE_BREAK) * unmixing
        previous, unmixing = unmixing, nearest_orthonormal(update)
        if largest_change(previous, unmixing) < tol:
            return Solution(unmixing, n_iter, True)
        if n_iter > PATIENCE:  # spare rows swing to and fro, which half steps settle
            flips = signs(np.vecdot(previous, unmixing))[:, None]
            unmixing = nearest_orthonormal(previous + flips * unmixing)
    return Solution(unmixing, max_iter, False)
