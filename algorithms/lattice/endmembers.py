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
CACHED_VOXELS = 512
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
        previous, (endmembers, support) = endmembers, _pure_means(whitened, points, endmembers)
        n_iter, settled = n_iter + 1, largest_change(previous, endmembers) < tol
        if settled and n_swaps < whitened.shape[0] - len(voxels):
            voxel, missed, its_support = _most_missed(whitened, points, endmembers)
            if its_support > CLEARLY_STRONGER * support.min():
                voxels[support.argmin()], endmembers[support.argmin()] = voxel, missed
                settled, n_swaps = False, n_swaps + 1
    return Solution(unmixing_matrix(endmembers, MAP_RIDGE), n_iter, settled), voxels


def _pure_means(whitened: Array, points: Array, endmembers: Array) -> tuple[Array, Array]:
    """The new endmembers, and the sum of each one's squared weights.

    A voxel belongs to the endmember of which it has most, in units of that abundance's SD, and
    weighs by how far that exceeds ACTIVE_Z. ``points`` is ``whitened``, stored voxel by voxel.
    """
    unmixing = unit_length(unmixing_matrix(endmembers, ASSIGNMENT_RIDGE))
    owner, largest = _largest_abundances(whitened, unmixing.astype(np.float32))
    is_pure = largest > ACTIVE_Z
    owner, excess = owner[is_pure], largest[is_pure] - ACTIVE_Z
    starts = np.concatenate([[0], np.cumsum(is_pure)])
    sums = sparse.csc_array((excess, owner, starts), (len(endmembers), len(points))) @ points
    support = np.bincount(owner, excess * excess, len(endmembers))
    return unit_length(sums + _TIE_BREAK * endmembers), support


def _largest_abundances(whitened: Array, unmixing: Array) -> tuple[Array, Array]:
    """Of each voxel: whose it is, and how large. numpy's argmax is slow over so short an axis."""
    count, n_voxels = len(unmixing), whitened.shape[1]
    from_the_end = np.arange(count, 0, -1, dtype=np.min_scalar_type(count))[:, None]
    owner, largest = np.empty(n_voxels, int), np.empty(n_voxels, np.float32)
    for start in range(0, n_voxels, CACHED_VOXELS):
        part = slice(start, start + CACHED_VOXELS)
        abundances = unmixing @ whitened[:, part]
        largest[part] = abundances.max(axis=0)
        owner[part] = count - ((abundances == largest[part]) * from_the_end).max(axis=0)
    return owner, largest


def _most_missed(whitened: Array, points: Array, endmembers: Array) -> tuple[int, Array, float]:
    """The voxel that is explained worst, the endmember that it leads to, and its support."""
    unexplained = points @ null_space(endmembers).astype(np.float32)
    voxel = int(np.vecdot(unexplained, unexplained).argmax())
    extended = np.vstack([endmembers, unit_length(points[voxel])])
    for _ in range(TRIAL_ROUNDS):
        extended, support = _pure_means(whitened, points, extended)
    return voxel, extended[-1], support[-1]
