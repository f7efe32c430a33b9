"""``endmembers`` mode: Graña's linear mixing model, x = Ea + noise, with E made less noisy.

Nothing asks the abundances to be independent or uncorrelated, or the endmembers to be orthogonal.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from fmrilica.algorithms.arrays import ACTIVE_Z, Array, unit_length
from fmrilica.algorithms.solvers import Solution, largest_change

# Ridges, for endmembers of length 1 among voxels whose noise is 1 in every direction. Voxels are
# assigned by all but plain least squares, which drives two endmembers on one network apart. The
# maps are shrunk more, as least squares magnifies noise wherever endmembers are alike.
ASSIGNMENT_RIDGE = 0.01
MAP_RIDGE = 0.5
TRIAL_ROUNDS = 5
CLEARLY_STRONGER = 1.5  # or endmembers of noise would replace each other without end
_TIE_BREAK = 1e-6  # holds an endmember that has no pure voxels where it is


def unmixing_matrix(endmembers: Array, ridge: float) -> Array:
    """(EᵀE + ridge I)⁻¹Eᵀ, with the endmembers as rows. The paper's has no ridge."""
    return np.linalg.solve(endmembers @ endmembers.T + ridge * np.eye(len(endmembers)), endmembers)


def refine(
    whitened: Array, voxels: list[int], tol: float, max_iter: int
) -> tuple[Solution, list[int]]:
    """Move each endmember from its one noisy voxel to the mean of its pure voxels.

    With the voxels that they began as: a network that EIHA missed replaces a weaker endmember.
    """
    points, voxels = np.ascontiguousarray(whitened.T), list(voxels)
    endmembers = unit_length(points[voxels].astype(np.float64))
    n_iter, settled, n_swaps = 0, False, 0
    while n_iter < max_iter and not settled:
        previous, (endmembers, support) = endmembers, _pure_means(points, endmembers)
        n_iter, settled = n_iter + 1, largest_change(previous, endmembers) < tol
        if settled and n_swaps < whitened.shape[0] - len(voxels):
            voxel, missed, its_support = _most_missed(points, endmembers)
            if its_support > CLEARLY_STRONGER * support.min():
                voxels[support.argmin()], endmembers[support.argmin()] = voxel, missed
                settled, n_swaps = False, n_swaps + 1
    return Solution(unmixing_matrix(endmembers, MAP_RIDGE), n_iter, settled), voxels


def _pure_means(points: Array, endmembers: Array) -> tuple[Array, Array]:
    """The new endmembers, and the sum of each one's squared weights.

    A voxel belongs to the endmember of which it has most, in units of that abundance's SD, and
    weighs by how far that exceeds ACTIVE_Z.
    """
    unmixing = unit_length(unmixing_matrix(endmembers, ASSIGNMENT_RIDGE))
    abundances = points @ unmixing.T.astype(np.float32)
    owner = abundances.argmax(axis=1)
    excess = abundances[np.arange(len(points)), owner] - ACTIVE_Z
    pure = np.flatnonzero(excess > 0)
    weights = sparse.csr_array((excess[pure], (owner[pure], pure)), abundances.shape[::-1])
    return unit_length(weights @ points + _TIE_BREAK * endmembers), weights.power(2).sum(axis=1)


def _most_missed(points: Array, endmembers: Array) -> tuple[int, Array, float]:
    """The voxel that is explained worst, the endmember that it leads to, and its support."""
    unexplained = points @ null_space(endmembers).astype(np.float32)
    voxel = int(np.vecdot(unexplained, unexplained).argmax())
    extended = np.vstack([endmembers, unit_length(points[voxel])])
    for _ in range(TRIAL_ROUNDS):
        extended, support = _pure_means(points, extended)
    return voxel, extended[-1], support[-1]
