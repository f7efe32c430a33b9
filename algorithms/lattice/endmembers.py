"""``endmembers`` mode: Graña's linear mixing model, x = Ea + noise, with E made less noisy.

Nothing asks the abundances to be independent or uncorrelated, or the endmembers to be orthogonal.
"""

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import ACTIVE_Z, Array, unit_length
from fmrilica.algorithms.solvers import Solution, largest_change

# Ridges, for endmembers of length 1 among voxels whose noise is 1 in every direction. Voxels are
# assigned by all but plain least squares, which drives two endmembers on one network apart. The
# maps are shrunk more, as least squares magnifies noise wherever endmembers are alike.
ASSIGNMENT_RIDGE = 0.01
MAP_RIDGE = 0.5
_TIE_BREAK = 1e-6  # holds an endmember that has no pure voxels where it is


def unmixing_matrix(endmembers: Array, ridge: float) -> Array:
    """(EᵀE + ridge I)⁻¹Eᵀ, with the endmembers as rows. The paper's has no ridge."""
    return np.linalg.solve(endmembers @ endmembers.T + ridge * np.eye(len(endmembers)), endmembers)


def refine(whitened: Array, voxels: list[int], tol: float, max_iter: int) -> Solution:
    """Move each endmember from its one noisy voxel to the mean of its pure voxels."""
    points = np.ascontiguousarray(whitened.T)
    endmembers = unit_length(points[voxels].astype(np.float64))
    for n_iter in range(1, max_iter + 1):
        previous, endmembers = endmembers, _pure_means(points, endmembers)
        if largest_change(previous, endmembers) < tol:
            return Solution(unmixing_matrix(endmembers, MAP_RIDGE), n_iter, True)
    return Solution(unmixing_matrix(endmembers, MAP_RIDGE), max_iter, False)


def _pure_means(points: Array, endmembers: Array) -> Array:
    """A voxel belongs to the endmember of which it has most, in units of that abundance's SD, and
    weighs by how far that exceeds ACTIVE_Z."""
    unmixing = unit_length(unmixing_matrix(endmembers, ASSIGNMENT_RIDGE))
    abundances = points @ unmixing.T.astype(np.float32)
    owner = abundances.argmax(axis=1)
    excess = abundances[np.arange(len(points)), owner] - ACTIVE_Z
    pure = np.flatnonzero(excess > 0)
    weights = sparse.csr_array((excess[pure], (owner[pure], pure)), abundances.shape[::-1])
    return unit_length(weights @ points + _TIE_BREAK * endmembers)
